"""What a `Posterior` asks of a fitted model, and how the two model families answer.

Results are standardised, as (feature, time, subject, draw).
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..models.blocks import Design
from ..models.hierarchical.draws import Draw, unpack
from ..models.hierarchical.prediction.interpolate import EVERY
from ..models.hierarchical.prediction.reconstruct import Reconstruction, build_grid
from ..models.published import sampler as published
from ..numerics import records
from ..numerics.random import Random


class Cells(Protocol):
    """Some subjects under a batch of draws. `of` is "curve", "fit" or "value"; the cells' own noise stands apart."""

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Mean and variance, stacked. `noise`, (draw,), is the multiple of the cells' own noise that is included."""

    def noise_variance(self) -> Tensor: ...
    def draw(self, of: str, random: Random) -> Tensor: ...


class Reconstructor(Protocol):
    def __call__(self, draws: Any, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
        """Under the draws that `index` chooses. For the rest, see `Reconstruction`."""


@dataclass(frozen=True)
class Fit(ABC):
    design: Design
    draws: Any

    @property
    def count(self) -> int:
        return len(next(records.named_tensors(self.draws))[1])

    def spread(self, count: int) -> np.ndarray:
        """That many draws, evenly spaced in time and taken from the chains in turn; past all of them, round again."""
        if count >= self.count:
            return np.arange(count) % self.count
        order = np.concatenate([np.arange(0, self.count, 2), np.arange(1, self.count, 2)])
        return order[((np.arange(count) + 0.5) * self.count / count).astype(int)]

    @abstractmethod
    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        """A function from a batch of draws to these subjects at these columns of the grid."""

    def select(self, index: Sequence[int] | np.ndarray) -> Any:
        chosen = self.design.tensor(np.asarray(index))
        return records.apply(lambda tensor: tensor[chosen], self.draws)

    def noise_df(self, index: np.ndarray) -> Tensor | None:
        """The degrees of freedom of Student noise, in the chosen draws."""
        return None

    def noise_multipliers(self, index: np.ndarray, probabilities: np.ndarray) -> Tensor:
        """Student noise is normal noise with a random variance. This gives each draw one quantile of its multiplier."""
        df = self.noise_df(index)
        if df is None:
            return self.design.tensor(np.ones(len(index)))
        half = df.double().cpu().numpy() / 2
        return self.design.tensor(half / scipy.special.gammaincinv(half, probabilities))

    @abstractmethod
    def sizes(self) -> dict[str, int]: ...

    @abstractmethod
    def residual_variance(self) -> Tensor:
        """(draw, feature)."""

    def with_draws(self, draws: Any) -> "Fit":
        return replace(self, draws=draws)


@dataclass(frozen=True)
class HierarchicalFit(Fit):
    draws: Draw
    covariate_precision: Tensor
    scales: Tensor  # the values that a subject's scale can take
    student: bool

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        block, grid = self.design.block(subjects), build_grid(self.design, subjects, columns)

        def cells(draws: Draw, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
            shared, local = unpack(draws, block, self.design.tensor(index))
            return Reconstruction(block, grid, shared, local, self.covariate_precision, random, redraw)

        return cells

    def noise_df(self, index: np.ndarray) -> Tensor | None:
        return self.draws.shared.noise_df[self.design.tensor(index)] if self.student else None

    def residual_variance(self) -> Tensor:
        return self.draws.shared.cells.variance

    def sizes(self) -> dict[str, int]:
        count, basis = self.draws.shared.components.coefficients.shape[1:]
        rank = self.draws.scores.shape[-1]
        return {"rank": rank, "basis": basis, "deviations": count - rank, "visit factors": self.draws.factors.shape[1]}


@dataclass(frozen=True)
class LowRankCells:
    """Given a draw, the published model has no uncertainty but its noise."""

    draws: published.Factors
    basis: Tensor
    offset: Tensor  # (feature, time, 1, 1)

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        draws = self.draws._replace(loadings=self.draws.loadings[:, features])
        mean = published.reconstruct(draws, self.basis[times]).permute(2, 3, 1, 0) + self.offset[features, times]
        return torch.stack([mean, (draws.noise * (0 if noise is None else noise)).expand_as(mean)])

    def noise_variance(self) -> Tensor:
        return self.draws.noise.expand(*self.offset.shape[:2], self.draws.scores.shape[1], -1)

    def draw(self, of: str, random: Random) -> Tensor:
        return self.moments(of)[0]


@dataclass(frozen=True)
class PublishedFit(Fit):
    draws: published.Factors
    offset: Tensor  # (feature, time): the mean curves that were taken off
    smooth: bool  # False for BAMITA

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        design = self.design
        columns = np.arange(len(design.data.grid)) if columns is None else columns
        basis = design.basis(design.data.grid[columns]) if self.smooth else np.eye(len(design.data.grid))[columns]
        rows, theta, offset = (
            design.tensor(subjects),
            design.tensor(basis),
            self.offset[:, design.tensor(columns), None, None],
        )

        def cells(draws: published.Factors, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
            chosen = design.tensor(index)
            scores, rest = draws.scores[chosen[:, None], rows], (part[chosen] for part in draws[1:])
            return LowRankCells(published.Factors(scores, *rest), theta, offset)

        return cells

    def sizes(self) -> dict[str, int]:
        rank, basis = self.draws.coefficients.shape[1:]
        return {"rank": rank, "basis": basis} if self.smooth else {"rank": rank}

    def residual_variance(self) -> Tensor:
        return self.draws.noise[:, None]
