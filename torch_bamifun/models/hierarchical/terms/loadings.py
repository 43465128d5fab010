"""Each feature's weights on the core, the deviations and the factors. They are drawn with its mean, as one vector."""

from typing import Any, ClassVar

import torch

from ....numerics.layouts import Saved
from ..conditionals.population import PopulationPrior, update_population
from ..context import Context
from ..plan import Plan, Turn
from ..state import Population, Sizes, layout
from ..term import Stage, Step, Term
from ..work import Sweep

SMALL = 0.05  # where the loadings of a new term start


def _is_shared(context: Context) -> bool:
    return not any("population" in term.replaces for term in context.design.terms)


def draw_loading_population(work: Sweep) -> None:
    given = work.shared.loadings, work.shared.loading_population, work.prior.loadings
    work.set_shared(loading_population=update_population(*given, work.random))


class Loadings(Term):
    shared: ClassVar = {
        "loadings": Saved("loadings", "feature loading", fresh=SMALL),
        "loading_population": layout(
            Population,
            Saved("loading_population.centre", "centred loading", is_prior=True),  # one for all, or one a feature
            Saved("loading_population.variance", "1 loading", is_prior=True),
        ),
    }
    centre, variance = 0.0, 1.0  # of their population's mean

    def prior(self, context: Context) -> dict[str, Any]:
        centre, variance, scale = map(context.tensor, (self.centre, self.variance, 0.005))
        return {"loadings": PopulationPrior(centre, variance, 1.0, scale)}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        components = sizes.core + sizes.deviation
        loadings = context.random.normal(chains, context.design.data.feature_count, components + sizes.factor)
        loadings[..., sizes.core : components] = 1
        loadings[..., components:] *= SMALL
        centre, variance = context.prior.loadings.start(chains, 1, loadings.shape[-1])
        centre = centre if _is_shared(context) else centre.repeat(1, loadings.shape[1], 1)
        return {"loadings": loadings, "loading_population": Population(centre, variance)}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        return [(Stage.POPULATIONS, draw_loading_population)] if _is_shared(context) else []


class MatrixLoadings(Loadings):
    """They stay near one. Near zero, they and a huge component would hold each other in place."""

    centre, variance = 1.0, 0.005

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        found = super().start(context, sizes, chains)
        return found | {"loadings": torch.ones_like(found["loadings"])}
