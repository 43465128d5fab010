"""All that a sweep reads and never changes: the data in blocks, the terms, their priors and the random streams."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from torch import Tensor

from ...numerics.random import Random
from ...numerics.team import Team
from ...settings import Priors
from ..blocks import Block, Design
from .conditionals import process
from .conditionals.covariance import Curves, cell_curves
from .conditionals.effects import EffectPrior
from .conditionals.population import PopulationPrior
from .conditionals.spreads import SpreadPrior
from .state import State

Whole = TypeVar("Whole")


class Prior(NamedTuple):
    """The constants of the priors. The term that gives each says what it is."""

    mean: PopulationPrior
    effects: EffectPrior
    components: PopulationPrior
    component_floor: Tensor
    loadings: PopulationPrior
    cells: process.ProcessPrior
    least_share: Tensor
    level_tilt: float
    spreads: SpreadPrior
    factors: process.ProcessPrior
    factor_means: Tensor
    added: dict[str, Any]


def assemble(kind: Callable[..., Whole], terms: Sequence[Any], part_of: Callable[[Any], Any]) -> Whole:
    """A `Shared`, a `Local` or a `Prior`, from each term's part of it."""
    parts = [(term.name, part_of(term)) for term in terms]
    fields = {field: value for name, part in parts if not name for field, value in part.items()}
    return kind(**fields, added={name: part for name, part in parts if name})


@dataclass(frozen=True, eq=False)
class Context:
    design: Design
    terms: tuple[Any, ...]  # each a `Term`
    blocks: Sequence[Block]
    randoms: Sequence[Random]  # a stream for each block makes the result independent of the threads
    random: Random  # for the shared parameters: the same in every process
    team: Team
    settings: Priors
    prior: Prior
    covariate_precision: Tensor
    frequency: Tensor  # (function,)
    log_frequency: Tensor
    cell_coverage: process.Coverage
    visit_coverage: process.Coverage
    subjects: int  # in all processes, as are the next two
    counts: np.ndarray  # (feature,) observations
    ties: np.ndarray  # (feature,) those that are exact and tied

    @classmethod
    def build(
        cls,
        design: Design,
        terms: tuple[Any, ...],
        partition: Sequence[np.ndarray],
        streams: Sequence[Random],
        team: Team,
        settings: Priors,
        covariate_precision: Tensor,
        ties: np.ndarray,
    ) -> "Context":
        """`streams` has the shared one and then each block's."""
        with team.working(design.device):
            blocks, frequency = (
                [design.block(subjects) for subjects in partition],
                design.tensor(design.basis.frequency),
            )
            count, size = design.data.feature_count, process.profile_size(design.basis.size)
            cells = team.total(lambda block: process.coverage(block.cells, count, size), blocks)
            visits = team.total(lambda block: process.coverage(block.visits, 1, size), blocks)
        context = cls(
            design=design,
            terms=terms,
            blocks=blocks,
            randoms=streams[1:],
            random=streams[0],
            team=team,
            settings=settings,
            prior=cast(Prior, None),  # which the terms make from the rest
            covariate_precision=covariate_precision,
            frequency=frequency,
            log_frequency=frequency.clamp_min(1e-3).log(),
            cell_coverage=cells,
            visit_coverage=visits,
            subjects=sum(team.gather(len(design.covariates))),
            counts=np.sum(team.gather(design.data.entries.by_feature), 0),
            ties=ties,
        )
        return replace(context, prior=assemble(Prior, terms, lambda term: term.prior(context)))

    def tensor(self, *values: float) -> Tensor:
        return self.design.tensor(np.array(values, float))

    def cell_curves(self, state: State) -> list[Curves]:
        return self.team.map(lambda block, local: cell_curves(block, state.shared, local), self.blocks, state.locals)
