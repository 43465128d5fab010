"""What a posterior asks of a fitted model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from torch import Tensor

from ..numerics import trees
from ..numerics.team import Team
from .blocks import Design
from .cells import Reconstructor


def spread(count: int, total: int, chains: int) -> np.ndarray:
    """That many of the draws, evenly spaced in time and shared among the chains; past all of them, round again."""
    if count >= total:
        return np.arange(count) % total
    order = np.concatenate([np.arange(chain, total, chains) for chain in range(chains)])
    return order[((np.arange(count) + 0.5) * total / count).astype(int)]


@dataclass(frozen=True)
class Fit(ABC):
    predicts: ClassVar[bool] = False  # whether it answers for new subjects and times, and has latent values
    has_certain_curves: ClassVar[bool] = False  # whether a draw leaves no uncertainty but the noise

    design: Design
    draws: Any  # on the design's device, or in main memory: see `Design.kept`
    chains: int = field(default=2, kw_only=True)  # consecutive draws come from the chains in turn

    @property
    def count(self) -> int:
        return trees.count(self.draws)

    def spread(self, count: int) -> np.ndarray:
        return spread(count, self.count, self.chains)

    @abstractmethod
    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        """A function from a batch of draws to these subjects at these columns of the grid."""

    def select(self, index: Sequence[int] | np.ndarray) -> Any:
        return trees.take(self.draws, np.asarray(index))

    def thinned(self, count: int) -> Self:
        """With about that many of the draws, as many from each chain."""
        sweeps, kept = self.count // self.chains, max(1, count // self.chains)
        if kept >= sweeps:
            return self
        starts = ((np.arange(kept) + 0.5) * sweeps / kept).astype(int) * self.chains
        return replace(self, draws=self.select((starts[:, None] + np.arange(self.chains)).ravel()))

    def on_grid(self, grid: np.ndarray) -> Self:
        """At other times, in the user's units. Only for one that `predicts`."""
        return replace(self, design=self.design.on_grid(self.design.given.on_grid(grid)))

    def latent(self, rows: np.ndarray, features: np.ndarray) -> Tensor:
        """(draw, cell), in main memory: the latent values of observations that are known only within an interval."""
        raise NotImplementedError

    def effects(self, draws: Any, columns: np.ndarray) -> Tensor | None:
        """The covariates' effects at these columns of the grid: (draw, feature, covariate, time)."""
        return None

    def without_law(self) -> "Fit":
        """Under its normal terms alone: see `hierarchical.free`."""
        return self

    def without_subjects(self) -> "Fit":
        raise NotImplementedError

    def for_new_subjects(
        self, design: Design, key: Sequence[int], team: Team, with_pairs: bool
    ) -> "tuple[Fit, Callable[[], Fit]]":
        """One that is good only for `paired_mean`, and a function that makes the whole, which takes far longer."""
        raise NotImplementedError

    def paired_mean(
        self, subjects: np.ndarray, of: str, key: Sequence[int], expect: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor | None:
        """For new subjects, `expect` of the latent mean and variance; None for fitted ones. All three are
        (subject, feature, time), in float64 and main memory."""
        return None

    def from_prior(self, design: Design, count: int, key: Sequence[int], team: Team) -> "Fit":
        """For subjects with no observations, under that many draws."""
        raise NotImplementedError

    def redrawn(self, design: Design, key: Sequence[int], team: Team) -> "Fit":
        """For other subjects, under each of these very draws."""
        raise NotImplementedError

    def with_covariance_of(self, group: int, key: Sequence[int], team: Team) -> "Fit":
        """These subjects again, about their own groups' means, as if they varied as that group's do."""
        raise NotImplementedError

    def walkers(self, draws: Any) -> dict[str, Tensor]:
        """For each kind of Metropolis step, some of the numbers that it moves: (draw, quantity)."""
        return {}

    @abstractmethod
    def sizes(self) -> dict[str, int]: ...

    @abstractmethod
    def residual_variance(self, draws: Any) -> Tensor:
        """(draw, feature), or one for all features: of the values about the fit's fixed part."""

    @abstractmethod
    def pack(self) -> dict[str, Tensor]:
        """Under their saved names."""

    @classmethod
    @abstractmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str) -> "Fit":
        """The tensors are in main memory."""
