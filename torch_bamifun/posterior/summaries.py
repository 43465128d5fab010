"""Means, quantiles and joint draws for a block of subjects, on the model's scale, as (subject, feature, time)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .. import kernels
from ..numerics.random import Random
from .fit import Fit, LowRankCells

BLOCK_CELLS = 5_000, 400_000  # output cells in a block of subjects: the usual, and the most that 20 subjects may take
BATCH_CELLS = 1_000_000  # draws x cells of joint draws at a time
TILE_CELLS = 500_000  # and of moments
WORK = 1.5e7  # draws x cells for a whole summary, as far as the limits on draws allow
MEAN_DRAWS, MIXTURE_DRAWS = 48, (64, 400)  # the fewest; the fewest and the most
BAND_DRAWS = 600
GOLDEN = (5**0.5 - 1) / 2


def subject_blocks(fit: Fit) -> list[np.ndarray]:
    data = fit.design.data
    cells = data.feature_count * max(len(data.grid), 8 * int(np.diff(data.starts).max()))
    size = max(1, BLOCK_CELLS[0] // cells, min(max(20, 48 // data.feature_count), BLOCK_CELLS[1] // cells))
    count = -(-len(data.subjects) // size)
    return np.array_split(np.arange(len(data.subjects)), count + (count % 2 and count > 1 and size > 1))


def _even(length: int, most: int) -> int:
    """The size of equal pieces, none above `most`."""
    return math.ceil(length / math.ceil(length / max(1, most)))


class Summariser:
    """Its answers for a block depend on the fit and the block alone, so asking twice gives the same answer."""

    def __init__(self, fit: Fit, key: Sequence[int], subjects: np.ndarray) -> None:
        data = fit.design.data
        self.fit, self.key, self.cells = fit, [*key, int(subjects[0])], fit.cells(subjects)
        self.subjects, self.tile_cells = len(subjects), TILE_CELLS * (1 if fit.design.device.type == "cpu" else 64)
        visits = int((data.starts[subjects + 1] - data.starts[subjects]).max())
        self.batch = max(1, BATCH_CELLS // (len(subjects) * data.feature_count * max(len(data.grid), 8 * visits)))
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

    def mean(self, of: str) -> Tensor:
        # The subjects' own parameters are integrated out, and the rest change too slowly to need every draw.
        index = self._index((MEAN_DRAWS, max(MEAN_DRAWS, self.fit.count // 2)))
        cells = self.cells(self.fit.draws, index, None)
        return self._tiled(len(index), lambda *tile: cells.moments(of, None, *tile)[:1].mean(-1))[0]

    def quantiles(self, probabilities: Sequence[float], of: str) -> list[Tensor]:
        """Of the mixture of each draw's normal."""
        index = self._index(MIXTURE_DRAWS)
        if self.fit.noise_df(index) is not None:  # tails need many quantiles of the noise's variance
            index = self.fit.spread(max(len(index), 200))
        ranks = np.argsort(np.argsort(np.arange(len(index)) * GOLDEN % 1))
        multiplier = self.fit.noise_multipliers(index, (ranks + 0.5) / len(index))
        cells = self.cells(self.fit.draws, index, self._random(4), redraw=False)

        def summarise(features: slice, times: slice) -> Tensor:
            means, variances = cells.moments(of, multiplier if of == "value" else None, features, times)
            if of != "value" and isinstance(cells, LowRankCells):  # nothing is left to integrate
                return torch.quantile(means, means.new_tensor(probabilities), -1)
            found = kernels.mixture_quantiles(means.flatten(0, 2), variances.flatten(0, 2), probabilities)
            return found.unflatten(1, means.shape[:3])

        return list(self._tiled(len(index), summarise))

    def variance(self, of: str) -> Tensor:
        """That of the normal with the same central 68% interval, which heavy tails do not inflate."""
        lower, upper = self.quantiles(scipy.special.ndtr([-1.0, 1.0]).tolist(), of)
        return ((upper - lower) / 2).square()

    def band(self, level: float, of: str, included: Tensor) -> list[Tensor]:
        """Centre plus or minus a multiple of the standard deviation, one multiple for each curve.

        Half of the draws give the centre and deviation and the others the multiple, so neither flatters the other.
        """
        first, second = (self.draws(self.fit.spread(BAND_DRAWS // 2), of, [stream]) for stream in (1, 2))
        centre, deviation = first.mean(0), first.std(0).clamp_min(1e-12)
        largest = ((second - centre).abs() / deviation * included).amax(-1, keepdim=True)
        half = torch.quantile(largest, level, 0, interpolation="higher") * deviation
        return [centre - half, centre + half]

    def draws(self, index: np.ndarray, of: str, stream: Sequence[int] = (0,)) -> Tensor:
        """Joint draws, as (draw, subject, feature, time)."""
        random, results = self._random(5, *stream), []
        for start in range(0, len(index), self.batch):
            chosen = index[start : start + self.batch]
            cells = self.cells(self.fit.draws, chosen, random)
            value = cells.draw(of, random)
            results.append(
                add_noise(value, cells.noise_variance(), self.fit.noise_df(chosen), random) if of == "value" else value
            )
        return torch.cat(results, -1).permute(3, 2, 0, 1)


def add_noise(value: Tensor, variance: Tensor, df: Tensor | None, random: Random) -> Tensor:
    """Normal noise, or Student noise with each draw's degrees of freedom. The draws are the last axis."""
    value, variance = value.movedim(-1, 0), variance.movedim(-1, 0)
    if df is not None:
        half = (df / 2)[:, None, None, None].expand_as(variance)
        variance = variance / random.gamma(half, half)
    return (value + variance.sqrt() * random.normal(*value.shape)).movedim(0, -1)
