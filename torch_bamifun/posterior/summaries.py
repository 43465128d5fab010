"""Means, quantiles and joint draws for a block of subjects, on the model's scale, as (subject, feature, time)."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..numerics.random import Random
from .fit import Fit
from .mixture import mixture_quantile

BLOCK_CELLS = 40_000  # output cells in a block of subjects
BATCH_CELLS = 300_000  # draws x cells at a time
WORK = 1.5e7  # draws x cells for a whole summary, as far as the limits on draws allow
MEAN_DRAWS, MIXTURE_DRAWS = (48, 400), (64, 400)
BAND_DRAWS = 600
GOLDEN = (5**0.5 - 1) / 2


def subject_blocks(fit: Fit) -> list[np.ndarray]:
    data = fit.design.data
    width = max(len(data.grid), 4 * int(np.diff(data.starts).max()))
    size = max(1, BLOCK_CELLS // (data.feature_count * width), min(32, 128 // data.feature_count))
    return np.array_split(np.arange(len(data.subjects)), -(-len(data.subjects) // size))


class Summariser:
    """Its answers for a block depend on the fit and the block alone, so asking twice gives the same answer."""

    def __init__(self, fit: Fit, key: Sequence[int], subjects: np.ndarray) -> None:
        data = fit.design.data
        self.fit, self.key, self.cells = fit, [*key, int(subjects[0])], fit.cells(subjects)
        visits = int((data.starts[subjects + 1] - data.starts[subjects]).max())
        self.batch = max(1, BATCH_CELLS // (len(subjects) * data.feature_count * max(len(data.grid), 8 * visits)))
        self.affordable = int(WORK / (len(data.subjects) * data.feature_count * max(len(data.grid), 8 * visits)))

    def _random(self, *purpose: int) -> Random:
        return Random([*self.key, *purpose], self.fit.design.device, self.fit.design.dtype)

    def _batches(self, index: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
        for start in range(0, len(index), self.batch):
            chosen = index[start : start + self.batch]
            yield start + np.arange(len(chosen)), self.fit.select(chosen)

    def _index(self, limits: tuple[int, int]) -> np.ndarray:
        return self.fit.spread(min(self.fit.count, int(np.clip(self.affordable, *limits))))

    def mean(self, of: str) -> Tensor:
        index = self._index(MEAN_DRAWS)
        total = sum(self.cells(draws, None).mean(of).sum(0) for _, draws in self._batches(index))
        return torch.as_tensor(total / len(index)).permute(2, 0, 1)

    def mixture(self, of: str) -> tuple[Tensor, Tensor]:
        """Means and variances of the normal for each draw, as (draw, feature, time, subject)."""
        index, random = self._index(MIXTURE_DRAWS), self._random(4)
        if self.fit.noise_df(self.fit.draws) is not None:  # tails need many quantiles of the noise's variance
            index = self.fit.spread(max(len(index), 200))
        ranks = np.argsort(np.argsort(np.arange(len(index)) * GOLDEN % 1))
        means, variances = [], []
        for place, draws in self._batches(index):
            cells = self.cells(draws, random)
            variance = cells.variance(of)
            if of == "value":
                multiplier = self.fit.noise_multipliers(draws, (ranks[place] + 0.5) / len(index))
                variance = variance + cells.noise_variance() * multiplier
            means.append(cells.mean(of))
            variances.append(variance)
        return torch.cat(means), torch.cat(variances)

    def quantiles(self, probabilities: Sequence[float], of: str) -> list[Tensor]:
        means, variances = self.mixture(of)
        shape = means.shape[1:]
        if not bool(variances.any()):  # a curve of the published model: nothing is left to integrate
            levels = means.new_tensor(probabilities)
            return [part.permute(2, 0, 1) for part in torch.quantile(means, levels, 0)]
        size = max(1, BATCH_CELLS // len(means))
        pieces = zip(means.flatten(1).split(size, 1), variances.sqrt_().flatten(1).split(size, 1), strict=True)
        found = [[mixture_quantile(*piece, level) for level in probabilities] for piece in pieces]
        return [torch.cat(parts).view(shape).permute(2, 0, 1) for parts in zip(*found, strict=True)]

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
        for _, draws in self._batches(index):
            cells = self.cells(draws, random)
            value = cells.draw(of, random)
            results.append(
                add_noise(value, cells.noise_variance(), self.fit.noise_df(draws), random) if of == "value" else value
            )
        return torch.cat(results).permute(0, 3, 1, 2)


def add_noise(value: Tensor, variance: Tensor, df: Tensor | None, random: Random) -> Tensor:
    """Normal noise, or Student noise with each draw's degrees of freedom."""
    if df is not None:
        half = (df / 2)[:, None, None, None].expand_as(variance)
        variance = variance / random.gamma(half, half)
    return value + variance.sqrt() * random.normal(*value.shape)
