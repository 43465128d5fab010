"""The smooth low-rank core: each subject's scores on functions of time, on which each feature has a loading.

Its steps draw the deviations and their functions too, since the two are one regression.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from ....numerics import tensors
from ....numerics.layouts import Saved
from ....numerics.random import Random
from ....observation.noise import Noise
from ....rules import Trial
from ...blocks import Block
from ..conditionals import centring, components, scores, shifts
from ..conditionals.core import Centred, CoreBlock
from ..conditionals.population import update_population
from ..conditionals.smoothness import prior_variance, spectrum_prior
from ..context import Context
from ..plan import Plan, Turn
from ..scene import Batch, Scene
from ..state import Shared, Sizes, Splines, splines_layout
from ..term import Stage, Step, Study, Term
from ..work import Sweep, Work
from .mean import leading_covariates, own_means
from .modes import about_centres

AMPLITUDE = 0.1
# Short series cannot tell a slope from a rough part, and a slope that is shrunk away extrapolates far too surely.
SLOPE_FLOOR = 0.01  # under `Plan.slopes`, added to the prior variance of two components' level and trend
FEWEST_TOGETHER = 1.5  # features at a visit, from which factors can be told from noise
SPARSE_VISITS = 0.25  # the share of the features at a visit under which the factors cannot do without a core
# The core, the deviations and the factors can stand in for each other. Where the factors and the rough part already do
# the job, keeping all three predicts no better, covers worse and mixes far more slowly.
WITHOUT_CORE = Trial(
    "try_without_core",
    "a model with no smooth core",
    "the visit factors do the work of the smooth core",
    "the model has a smooth core beside the visit factors",
    "rank=",
    margin=1.15,  # the factors gain up to 10% more from the sizes that warm-up gives them, and trials vary by 5%
)


def can_do_without(study: Study) -> bool:
    """Whether visits hold enough features for the factors to take the core's place."""
    together = study.observed / len(study.visits.time)
    levels = sum(study.modes.shape) if study.modes else study.features
    return len(study.visits.subjects) > 1 and together >= max(FEWEST_TOGETHER, SPARSE_VISITS * levels)


def _draw_core(work: Sweep, centred: list[Centred]) -> None:
    chosen = components.choose_components(work.shared.components, work.random)

    def draw(n: int) -> tuple[Tensor, Tensor]:
        own = CoreBlock(*work.own(n), work.cells[n], centred[n] if centred else None)
        conditional = own.score_conditional(work.covariate_precision)
        work.locals[n] = own.draw_scores(conditional, work.randoms[n], work.reflection)
        return own.component_statistics(work.locals[n], chosen)

    likelihood = components.component_likelihood(*work.total(draw))
    floor = components.slope_floor(work.prior.component_floor, work.plan.sizes) if work.plan.slopes else None
    given = work.shared.components, likelihood, chosen, work.log_frequency, floor
    work.set_shared(components=components.update_components(*given, work.random, work.reflection))


def draw_scores_and_components(work: Sweep) -> None:
    """With levels and rough parts integrated out, and any factors centred on the core."""
    if not work.factors:
        return _draw_core(work, [])
    information = work.total(lambda n: centring.information(work.cells[n], work.factors[n]))
    projected, loadings = centring.projection(work.shared, work.plan.sizes.core, *information), work.shared.loadings
    work.locals = work.map(lambda n: centring.less_core(*work.own(n), -projected))
    work.shared = centring.centre_loadings(work.shared, projected)
    _draw_core(work, [Centred(part, projected) for part in work.factors])
    work.locals = work.map(lambda n: centring.less_core(*work.own(n), projected))
    work.set_shared(loadings=loadings)


def draw_scores(work: Work) -> None:
    work.locals = work.map(
        lambda n: scores.redraw(*work.own(n), work.cells[n].covariance, work.covariate_precision, work.randoms[n])
    )


def shift_means(work: Sweep) -> None:
    with own_means(work), about_centres(work), leading_covariates(work) as floor:
        statistics = work.total(lambda n: shifts.score_statistics(work.locals[n]))
        work.shared, shift = shifts.shift_means(work.shared, statistics, work.log_frequency, floor, work.random)
        work.locals = [shifts.shift_scores(local, shift) for local in work.locals]


def draw_component_population(work: Sweep) -> None:
    splines = work.shared.components
    population = update_population(splines.spectrum, splines.population, work.prior.components, work.random)
    work.set_shared(components=splines._replace(population=population))


class Core(Term, ABC):
    shared: ClassVar = {"components": splines_layout("components", "component")}  # its own, then the deviations'
    own: ClassVar = {"scores": Saved("scores", "subject core", fresh=0.0)}

    def prior(self, context: Context) -> dict[str, Any]:
        floor = context.tensor(SLOPE_FLOOR, SLOPE_FLOOR, *[0.0] * (len(context.frequency) - 2))
        return {"components": spectrum_prior(context.design, AMPLITUDE), "component_floor": floor[None]}

    def start(self, context: Context, sizes: Sizes, chains: int) -> dict[str, Any]:
        """Small random functions, different in every chain."""
        population = context.prior.components.start(chains, 1, 3)
        spectrum = population.centre.repeat(1, sizes.core + sizes.deviation, 1)
        spectrum[..., 1] += 1
        deviation = 0.5 * prior_variance(spectrum, context.log_frequency[: sizes.basis]).sqrt()
        return {"components": Splines(deviation * context.random.normal(*deviation.shape), spectrum, population)}

    def start_subjects(self, block: Block, shared: Shared, sizes: Sizes, noise: Noise) -> dict[str, Tensor]:
        return {"scores": shared.loadings.new_zeros(len(shared.loadings), len(block.subjects), sizes.core)}

    def steps(self, context: Context, plan: Plan, turn: Turn) -> list[Step]:
        steps: list[Step] = [(Stage.POPULATIONS, draw_component_population)]
        if not plan.no_core:
            steps += [(Stage.SCORES, draw_scores_and_components), (Stage.SHIFTS, shift_means)]
        return steps

    def subject_steps(self, work: Work) -> list[Step]:
        return [(Stage.SCORES, draw_scores)]

    def redraw(self, batch: Batch, random: Random | None) -> Batch:
        has_unkept = batch.local.deviations.shape[-1] or batch.block.unknown is not None
        if batch.wants_scores is None or not (batch.wants_scores or has_unkept):
            return batch
        return batch._replace(local=scores.redraw(*batch[:5], random))

    @abstractmethod
    def weights(self, loadings: Tensor, scores: Tensor) -> Tensor:
        """Of each curve on each function: (draw, feature, subject, core)."""

    def predict(self, scene: Scene) -> None:
        shared, rank = scene.shared, scene.local.scores.shape[-1]
        weights = self.weights(shared.loadings[..., :rank], scene.local.scores)
        scene.add_components(weights, shared.components.coefficients[:, :rank])


class MatrixCore(Core):
    """Functional principal components."""

    def weights(self, loadings: Tensor, scores: Tensor) -> Tensor:
        return torch.mul(scores, loadings)[:, None]


class TensorCore(Core):
    """A CP decomposition, whose unfolding along time is the Khatri-Rao product below times the functions."""

    def weights(self, loadings: Tensor, scores: Tensor) -> Tensor:
        return tensors.khatri_rao(loadings, scores).unflatten(1, (loadings.shape[1], -1))
