"""The published methods' kept draws, and how they answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...numerics import layouts, trees
from ...numerics.random import Random
from ..blocks import Design
from ..cells import EVERY, Cells, Reconstructor
from ..fit import Fit
from . import sampler as published


@dataclass(frozen=True)
class LowRankCells:
    """Given a draw, the published model has no uncertainty but its noise."""

    draws: published.Factors
    basis: Tensor
    offset: Tensor  # (feature, time, 1, 1)

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        draws = self.draws._replace(loadings=self.draws.loadings[:, features])
        mean = published.reconstruct(draws, self.basis[times])  # (draw, subject, feature, time)
        mean = mean.permute(2, 3, 1, 0) + self.offset[features, times]
        return torch.stack([mean, (draws.noise * (of == "value")).expand_as(mean)])

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self.moments(of, features, times)[0].mean(-1)

    def covariates(self) -> Tensor:
        return self.draws.scores.new_ones(*self.draws.scores.shape[:2], 1)

    def noise_variance(self) -> Tensor:
        return self.draws.noise.expand(*self.offset.shape[:2], self.draws.scores.shape[1], -1)

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self.noise_variance()[features, times]

    def draw(self, of: str, random: Random) -> Tensor:
        mean, variance = self.moments(of)
        return mean + variance.sqrt() * random.normal(*mean.shape) if of == "value" else mean


@dataclass(frozen=True)
class PublishedFit(Fit):
    has_certain_curves = True

    draws: published.Factors
    offset: Tensor  # (feature, time): the mean curves that were taken off
    smooth: bool  # False for BAMITA

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        design = self.design
        columns = np.arange(len(design.data.grid)) if columns is None else columns
        basis = design.basis(design.data.grid[columns]) if self.smooth else np.eye(len(design.data.grid))[columns]
        theta, offset = design.tensor(basis), self.offset[:, design.tensor(columns), None, None]

        def cells(index: np.ndarray, random: Random | None, redraw: bool = True, draws: Any = None) -> Cells:
            every = self.draws if draws is None else draws
            chosen, rows = (torch.as_tensor(own, device=every.scores.device) for own in (index, subjects))
            found = published.Factors(every.scores[chosen[:, None], rows], *trees.take(every[1:], chosen))
            return LowRankCells(trees.moved(found, design.device), theta, offset)

        return cells

    def sizes(self) -> dict[str, int]:
        rank, basis = self.draws.coefficients.shape[1:]
        return {"rank": rank, "basis": basis} if self.smooth else {"rank": rank}

    def residual_variance(self, draws: published.Factors) -> Tensor:
        return draws.noise[:, None]

    def pack(self) -> dict[str, Tensor]:
        return {"fit.offset": self.offset} | layouts.pack(published.LAYOUT, self.draws, "draws.")

    @classmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str) -> Fit:
        data = design.data
        sizes = {"subject": len(data.subjects), "feature": data.feature_count, "time": len(data.grid)}
        sizes["function"] = design.basis.size if method == "published" else len(data.grid)
        layouts.check_axes("fit.offset", tensors["fit.offset"], "feature time", sizes)
        draws = layouts.unpack(published.LAYOUT, tensors, "draws.", sizes)
        return cls(design, design.kept(draws), tensors["fit.offset"].to(design.device), method == "published")
