"""What a posterior asks of a fitted model. Results are latent values, as (feature, time, subject, draw)."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np
from torch import Tensor

from ..numerics import records
from ..numerics.random import Random
from ..numerics.team import Team
from .blocks import Design

EVERY = slice(None)


class Cells(Protocol):
    """Some subjects under a batch of draws. `of` is "curve", "fit" or "value"; the cells' own noise stands apart."""

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Mean and variance, stacked. `noise`, (draw,), is the multiple of the cells' own noise that is included."""

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Over the draws too: (feature, time, subject)."""

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Of all the white noise, the cells' own and any that features share."""

    def noise_variance(self) -> Tensor: ...
    def draw(self, of: str, random: Random) -> Tensor: ...


class Reconstructor(Protocol):
    def __call__(self, draws: Any, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
        """Under the draws that `index` chooses. For the rest, see `Reconstruction`."""


@dataclass(frozen=True)
class Fit(ABC):
    predicts: ClassVar[bool] = False  # whether it answers for new subjects and times, and has latent values
    has_certain_curves: ClassVar[bool] = False  # whether a draw leaves no uncertainty but the noise

    design: Design
    draws: Any
    chains: int = field(default=2, kw_only=True)  # consecutive draws come from the chains in turn

    @property
    def count(self) -> int:
        return len(next(records.named_tensors(self.draws))[1])

    def spread(self, count: int) -> np.ndarray:
        """That many draws, evenly spaced in time and shared among the chains; past all of them, round again."""
        if count >= self.count:
            return np.arange(count) % self.count
        order = np.concatenate([np.arange(chain, self.count, self.chains) for chain in range(self.chains)])
        return order[((np.arange(count) + 0.5) * self.count / count).astype(int)]

    @abstractmethod
    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        """A function from a batch of draws to these subjects at these columns of the grid."""

    def select(self, index: Sequence[int] | np.ndarray) -> Any:
        chosen = self.design.tensor(np.asarray(index))
        return records.apply(lambda tensor: tensor[chosen], self.draws)

    def thinned(self, count: int) -> "Fit":
        """With about that many of the draws, as many from each chain."""
        sweeps, kept = self.count // self.chains, max(1, count // self.chains)
        if kept >= sweeps:
            return self
        starts = ((np.arange(kept) + 0.5) * sweeps / kept).astype(int) * self.chains
        return replace(self, draws=self.select((starts[:, None] + np.arange(self.chains)).ravel()))

    def noise_parameter(self, index: np.ndarray) -> Tensor:
        """The noise's own, in the chosen draws."""
        return self.design.tensor(np.ones(len(index)))

    def latent(self, rows: np.ndarray, features: np.ndarray) -> Tensor:
        """(draw, cell): the latent values of observations that are known only to lie in an interval."""
        raise NotImplementedError

    def effects(self, draws: Any, columns: np.ndarray) -> Tensor | None:
        """The covariates' effects at these columns of the grid: (draw, feature, covariate, time)."""
        return None

    def ahead(self, count: int, share: float) -> "Fit | None":
        """On a grid of that many times, over a share of the fitted range past its end; if it can forecast."""
        return None

    def without_subjects(self) -> "Fit":
        raise NotImplementedError

    def for_new_subjects(
        self, design: Design, key: Sequence[int], team: Team, with_pairs: bool
    ) -> "tuple[Fit, Callable[[], Fit]]":
        """One that is good only for `paired_moments`, and a function that makes the whole, which takes far longer."""
        raise NotImplementedError

    def paired_moments(self, subjects: np.ndarray, of: str, key: Sequence[int]) -> Tensor | None:
        """The latent mean and variance of new subjects' cells, (2, feature, time, subject); None for fitted ones."""
        return None

    def from_prior(self, design: Design, count: int, key: Sequence[int], team: Team) -> "Fit":
        """For subjects with no observations, under that many draws."""
        raise NotImplementedError

    def redrawn(self, design: Design, key: Sequence[int], team: Team) -> "Fit":
        """For other subjects, under each of these very draws."""
        raise NotImplementedError

    def mean_splines(self, subjects: np.ndarray, index: np.ndarray) -> Tensor:
        """The mean curves that their covariates imply, in the chosen draws: (feature, function, subject, draw)."""
        raise NotImplementedError

    def variances(self, draws: Any) -> Tensor:
        """Those that are traced, as (draw, quantity)."""
        return draws.noise[:, None]

    def walkers(self, draws: Any) -> dict[str, Tensor]:
        """For each kind of Metropolis step, some of the numbers that it moves: (draw, quantity)."""
        return {}

    @abstractmethod
    def sizes(self) -> dict[str, int]: ...

    @abstractmethod
    def residual_variance(self) -> Tensor:
        """(draw, feature)."""

    @abstractmethod
    def pack(self) -> dict[str, Tensor]:
        """Under their saved names."""

    @classmethod
    @abstractmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str) -> "Fit": ...
