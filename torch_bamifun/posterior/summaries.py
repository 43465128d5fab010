"""Latent moments, quantiles and joint draws for a block of subjects, as (..., subject, feature, time)."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .. import kernels
from ..models.cells import Cells, Reconstructor
from ..models.fit import Fit
from ..models.hierarchical.reconstruct import Reconstruction
from ..numerics.random import Random

BLOCK_CELLS = 5_000, 400_000  # output cells in a block of subjects: the usual, and the most for `VECTOR` of them
BATCH_CELLS = 1_000_000  # draws x cells of joint draws at a time
TILE_CELLS = 500_000  # and of moments
GPU_ROOM = 32  # times those three, off the CPU
VECTOR, BULK_BATCHES = 16, 8  # the draws or subjects that a kernel treats at once; and the batches that may fill it
PIECE = 80  # draws
WORK = 1.5e7  # draws x cells for a whole summary, as far as the limits on draws allow
MEAN_DRAWS, MIXTURE_DRAWS = 48, (64, 400)  # the fewest; the fewest and the most
CURVE_DRAWS, CURVE_WORK = 1200, 16  # the most; and the multiple of `WORK`
EXPECTATION_DRAWS = 32
WEIGHTED_DRAWS = 200  # tails need many quantiles of the noise's variance
Source = Callable[[Fit, np.ndarray], Reconstructor]  # of some subjects' cells


class Step(Protocol):
    """A change on the way from draws to answers. Several tables come first, and then an assumption about dropout."""

    def cells(self, earlier: Source, fit: Fit, subjects: np.ndarray) -> Reconstructor:
        """`earlier` gives them after the steps before, under this fit or under another."""

    def joined(self, drawn: Tensor, subjects: np.ndarray, stream: Sequence[int]) -> Tensor:
        """Finish a whole set of joint draws of values."""


def _as_fitted(fit: Fit, subjects: np.ndarray) -> Reconstructor:
    return fit.cells(subjects)


def _room(fit: Fit) -> int:
    """A CPU's pieces must fit its cache, while a GPU pays for each launch and each read."""
    return 1 if fit.design.device.type == "cpu" else GPU_ROOM


def subject_blocks(fit: Fit) -> list[np.ndarray]:
    data = fit.design.data
    cells = data.feature_count * max(len(data.grid), 8 * int(np.diff(data.starts).max()))
    usual = BLOCK_CELLS[0] * _room(fit)
    size = max(1, usual // cells, min(max(VECTOR, 48 // data.feature_count), BLOCK_CELLS[1] // cells))
    size -= size % VECTOR if size > VECTOR else 0
    count = -(-len(data.subjects) // size)
    return np.array_split(np.arange(len(data.subjects)), count + (count % 2 and count > 1 and size > 1))


def _even(length: int, most: int) -> int:
    """The size of equal pieces, none above `most`."""
    return math.ceil(length / math.ceil(length / max(1, most)))


class Summariser:
    """Its answers for a block depend on the fit and the block alone, so asking twice gives the same answer."""

    def __init__(self, fit: Fit, key: Sequence[int], subjects: np.ndarray, steps: Sequence[Step] = ()) -> None:
        data = fit.design.data
        source: Source = _as_fitted
        for step in steps:
            source = functools.partial(step.cells, source)
        self.fit, self.key, self.cells = fit, [*key, int(subjects[0])], source(fit, subjects)
        self.rows, self.steps = subjects, steps
        self.subjects, self.tile_cells = len(subjects), TILE_CELLS * _room(fit)
        visits = int((data.starts[subjects + 1] - data.starts[subjects]).max())
        fitting = BATCH_CELLS * _room(fit) / (len(subjects) * data.feature_count * max(len(data.grid), 8 * visits))
        self.batch = max(1, int(fitting), min(VECTOR, int(fitting * BULK_BATCHES / 2)))
        self.bulk = max(1, int(fitting)) * BULK_BATCHES
        self.affordable = int(WORK / (len(data.subjects) * data.feature_count * max(len(data.grid), 8 * visits)))

    def _random(self, *purpose: int) -> Random:
        return Random([*self.key, *purpose], self.fit.design.device, self.fit.design.dtype)

    def _index(self, limits: tuple[int, int]) -> np.ndarray:
        return self.fit.spread(min(self.fit.count, int(np.clip(self.affordable, *limits))))

    def _tiled(self, draws: int, summarise: Callable[[slice, slice], Tensor]) -> Tensor:
        """Summaries (k, feature, time, subject) of tiles that fit the cache, joined as (k, subject, feature, time)."""
        features, times = self.fit.design.data.feature_count, len(self.fit.design.data.grid)
        room = max(1, self.tile_cells // (self.subjects * draws))
        height = _even(features, max(math.isqrt(room), room // times))
        width = _even(times, room // height)
        rows = [
            torch.cat([summarise(slice(j, j + height), slice(t, t + width)) for t in range(0, times, width)], 2)
            for j in range(0, features, height)
        ]
        return torch.cat(rows, 1).permute(0, 3, 1, 2)

    def _mixture(self, limits: tuple[int, int] = MIXTURE_DRAWS) -> np.ndarray:
        """The draws whose normals make up a cell's distribution."""
        index = self._index(limits)
        return self.fit.spread(max(len(index), WEIGHTED_DRAWS)) if self.fit.design.noise.has_weights else index

    def mean(self, of: str) -> Tensor:
        # The subjects' own parameters are integrated out, and the rest change too slowly to need every draw.
        index = self._index((MEAN_DRAWS, max(MEAN_DRAWS, self.fit.count // 2)))
        cells = self.cells(index, None)
        return self._tiled(len(index), lambda *tile: cells.mean(of, *tile)[None])[0]

    def white_variance(self) -> Tensor:
        """Of all the noise that a curve leaves out."""
        index = self._index((MEAN_DRAWS, MEAN_DRAWS))
        cells = self.cells(index, None, redraw=False)
        return self._tiled(len(index), lambda *tile: cells.white_variance(*tile).mean(-1)[None])[0]

    def expectation(
        self,
        of: str,
        function: Callable[[Tensor, Tensor, slice], Tensor],
        white: Callable[[Tensor, slice], Tensor] | None,
    ) -> Tensor:
        """`function` is `Values.expect_mixture`. It is also given what `white` makes of the white noise's variance."""
        most = max(EXPECTATION_DRAWS, self.affordable // 10)  # these cost about ten times as much as moments
        index, centres = self._mixture((most, most)), self.mean(of).permute(1, 2, 0)
        cells = self.cells(index, self._random(4), redraw=False)

        def summarise(features: slice, times: slice) -> Tensor:
            means, variances = cells.moments(of, features, times)
            # These draws' own mean has more Monte Carlo error than `mean`, so they are moved onto that.
            means = means + (centres[features, times] - means.mean(-1))[..., None]
            if white:
                variances = variances + white(cells.white_variance(features, times).flatten(1), features).view_as(means)
            return function(means.flatten(1, 2), variances.flatten(1, 2), features).view(1, *means.shape[:3])

        return self._tiled(len(index), summarise)[0]

    def quantiles(self, probabilities: Sequence[float], of: str) -> Tensor:
        """Of the mixture of each draw's normal."""
        index, has_more = self._mixture(), of != "value" and not self.fit.has_certain_curves
        if has_more:  # with no noise, the subjects' own terms are most of the spread, so they are drawn more often
            index = self.fit.spread(int(np.clip(CURVE_WORK * self.affordable, len(index), CURVE_DRAWS)))
        cells = self.cells(index, self._random(4), redraw=has_more)

        def summarise(features: slice, times: slice) -> Tensor:
            means, variances = cells.moments(of, features, times)
            if of != "value" and self.fit.has_certain_curves:
                return torch.quantile(means, means.new_tensor(probabilities), -1)
            found = kernels.mixture_quantiles(means.flatten(0, 2), variances.flatten(0, 2), probabilities)
            return found.unflatten(1, means.shape[:3])

        return self._tiled(len(index), summarise)

    def central_variance(self, of: str) -> Tensor:
        """That of the normal with the same central 68% interval, which heavy tails do not inflate."""
        lower, upper = self.quantiles(scipy.special.ndtr([-1.0, 1.0]).tolist(), of)
        return ((upper - lower) / 2).square()

    def _drawn(self, index: np.ndarray, of: str, stream: Sequence[int], size: int) -> Iterator[tuple[Cells, Tensor]]:
        random = self._random(5, *stream)
        for start in range(0, len(index), size):
            yield (cells := self.cells(index[start : start + size], random)), cells.draw(of, random)

    def draws(self, index: np.ndarray, of: str, stream: Sequence[int] = (0,), in_bulk: bool = False) -> Tensor:
        """Joint draws, as (draw, subject, feature, time). The faster way, `in_bulk`, takes more memory."""
        parts = [drawn for _, drawn in self._drawn(index, of, stream, self.bulk if in_bulk else self.batch)]
        found = torch.cat(parts, -1).permute(3, 2, 0, 1)
        for step in self.steps if of == "value" else ():
            found = step.joined(found, self.rows, stream)
        return found

    def many(self, count: int, of: str, subject: Tensor, time: Tensor) -> Iterator[Tensor]:
        """About that many draws that are joint over the features of those visits, in pieces of (draw, feature, visit).
        Where other summaries take fewer draws of the parameters, so do these, and each then serves several times."""
        repeats = 1 if self.steps or of != "value" else max(1, count // max(self.affordable, MIXTURE_DRAWS[0] * 3 // 2))
        index, random = self.fit.spread(count // repeats), self._random(6)
        for number, own in enumerate(np.array_split(index, -(-len(index) // min(PIECE, self.bulk)))):
            if self.steps:
                yield self.draws(own, of, (6, number), in_bulk=True).transpose(1, 2)[..., subject, time]
                continue
            cells = self.cells(own, random)
            if of == "value" and isinstance(cells, Reconstruction) and cells.grid.drift is None and not cells.futures:
                yield from cells.draws_at(subject, time, repeats, random)
            else:
                yield from (cells.draw(of, random)[:, time, subject].movedim(-1, 0) for _ in range(repeats))

    def covariates(self, index: np.ndarray, of: str) -> Tensor:
        """(draw, subject, covariate): those that go with `draws`."""
        return torch.cat([cells.covariates() for cells, _ in self._drawn(index, of, (0,), self.batch)])
