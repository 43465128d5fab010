"""All that a sweep reads and never changes: the data in blocks, the priors and the random streams."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ...numerics.random import Random
from ...numerics.team import Team
from ...settings import Priors
from ..blocks import Block, Design
from .priors import PROFILE_SIZE, ModelPrior, model_prior
from .state import Shared, State
from .terms import process
from .terms.covariance import Curves, cell_curves
from .terms.effects import EffectPrior, effect_prior


@dataclass(frozen=True, eq=False)
class Context:
    design: Design
    blocks: Sequence[Block]
    randoms: Sequence[Random]  # a stream for each block makes the result independent of the threads
    random: Random  # for the shared parameters: the same in every process
    team: Team
    prior: ModelPrior
    effects: EffectPrior
    covariate_precision: Tensor
    frequency: Tensor  # (function,)
    cell_coverage: process.Coverage
    visit_coverage: process.Coverage

    @classmethod
    def build(
        cls,
        design: Design,
        groups: Sequence[np.ndarray],
        streams: Sequence[Random],
        team: Team,
        priors: Priors,
        covariate_precision: Tensor,
        ties: np.ndarray,
    ) -> "Context":
        """`streams` has the shared one and then each block's."""
        with team.working(design.device):
            blocks, frequency = [design.block(group) for group in groups], design.tensor(design.basis.frequency)
            count, size = design.data.feature_count, min(PROFILE_SIZE, design.basis.size - 1)
            cells = team.total(lambda block: process.coverage(block.cells, count, size), blocks)
            visits = team.total(lambda block: process.coverage(block.visits, 1, size), blocks)
        prior = model_prior(priors, frequency, design.tensor(ties), cells.observations)
        subjects = sum(team.gather(len(design.covariates)))
        values = sum(team.gather(int(np.sum(~np.isnan(design.data.values))))) / count
        effects = effect_prior(design, subjects, values, any(team.gather(design.limits is not None)))
        return cls(
            design, blocks, streams[1:], streams[0], team, prior, effects, covariate_precision, frequency, cells, visits
        )

    def with_blocks(self, blocks: Sequence[Block]) -> "Context":
        """The same subjects, with other cells observed."""
        count, size = self.cell_coverage.profile_gram.shape[:2]
        coverage = self.team.total(lambda block: process.coverage(block.cells, count, size), blocks)
        return replace(self, blocks=blocks, cell_coverage=coverage)

    def log_frequency(self, shared: Shared) -> Tensor:
        """Of the basis functions in use."""
        return self.prior.log_frequency[: shared.mean.coefficients.shape[-1]]

    def cell_curves(self, state: State) -> list[Curves]:
        return self.team.map(lambda block, local: cell_curves(block, state.shared, local), self.blocks, state.locals)
