"""Some subjects under a batch of draws. Results are latent values, as (feature, time, subject, draw)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..numerics.random import Random

EVERY = slice(None)
GOLDEN = (5**0.5 - 1) / 2  # its multiples, modulo one, are spread more evenly than random numbers


class Cells(Protocol):
    """`of` is "curve" (no white noise), "fit" (with that which features share) or "value" (with all of it)."""

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Mean and variance, stacked. Over the draws, these normals mix to the cell's distribution."""

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Over the draws too: (feature, time, subject)."""

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Of all the white noise."""

    def noise_variance(self) -> Tensor:
        """Of the cells' own noise."""

    def covariates(self) -> Tensor:
        """(draw, subject, covariate), standardised, with the gaps as they were drawn with these cells."""

    def draw(self, of: str, random: Random) -> Tensor: ...


class Reconstructor(Protocol):
    def __call__(self, index: np.ndarray, random: Random | None, redraw: bool = True, draws: Any = None) -> Cells:
        """Under the draws that `index` chooses, by default among the fit's. For the rest, see `Reconstruction`."""


class Part(NamedTuple):
    cells: Cells
    weight: Tensor  # (feature, time, its subject, draw); any axis can be shared
    places: Tensor | None = None  # of its subjects, if it has only some
    columns: Tensor | None = None  # then also (its covariate, covariate), which places those


def _tile(values: Tensor, features: slice, times: slice) -> Tensor:
    return values[features if values.shape[0] > 1 else EVERY, times if values.shape[1] > 1 else EVERY]


class Combined:
    """offset + the sum of weight x part, for independent parts. Weights of zero and one choose among them."""

    def __init__(self, parts: Sequence[Part], subjects: int, offset: Tensor | None = None) -> None:
        self.parts, self.subjects, self.offset = parts, subjects, offset

    def _sum(
        self, weighted: Callable[[Cells, Tensor], Tensor], features: slice = EVERY, times: slice = EVERY
    ) -> Tensor:
        def placed(part: Part) -> Tensor:
            found = weighted(part.cells, _tile(part.weight, features, times))
            if part.places is None:
                return found
            return found.new_zeros(*found.shape[:-2], self.subjects, found.shape[-1]).index_copy(-2, part.places, found)

        return functools.reduce(torch.add, map(placed, self.parts))

    def moments(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        def weighted(cells: Cells, weight: Tensor) -> Tensor:
            return torch.stack([weight, weight.square()]) * cells.moments(of, features, times)

        found = self._sum(weighted, features, times)
        return found if self.offset is None else torch.stack([found[0] + _tile(self.offset, features, times), found[1]])

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        def weighted(cells: Cells, weight: Tensor) -> Tensor:
            return weight.mean(-1, keepdim=True) * cells.mean(of, features, times)[..., None]

        found = self._sum(weighted, features, times)[..., 0]
        return found if self.offset is None else found + _tile(self.offset, features, times).mean(-1)

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self._sum(lambda cells, weight: weight.square() * cells.white_variance(features, times), features, times)

    def noise_variance(self) -> Tensor:
        return self._sum(lambda cells, weight: weight.square() * cells.noise_variance())

    def covariates(self) -> Tensor:
        if self.parts[-1].columns is None:
            return self.parts[-1].cells.covariates()
        each: dict[int, Any] = {id(part.cells): part.columns for part in self.parts}
        found = self._sum(
            lambda cells, weight: weight * (cells.covariates() @ each[id(cells)]).permute(2, 1, 0)[:, None]
        )
        return found[:, 0].permute(2, 1, 0)

    def draw(self, of: str, random: Random) -> Tensor:
        found = self._sum(lambda cells, weight: weight * cells.draw(of, random))
        return found if self.offset is None else found + self.offset
