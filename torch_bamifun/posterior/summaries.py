"""Latent moments, quantiles and joint draws for a block of subjects, as (..., subject, feature, time)."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import torch
from torch import Tensor

from .. import kernels
from ..models.fit import Fit
from ..numerics.random import BulkRandom, Random
from ..observation.noise import Noise

# The answers of saved models depend on all but the tiles' size.
BLOCK_CELLS = 5_000, 400_000  # output cells in a block of subjects: the usual, and the most that 20 subjects may take
BATCH_CELLS = 1_000_000  # draws x cells of joint draws at a time
TILE_CELLS = 500_000  # and of moments
GPU_ROOM = 32  # times those three, off the CPU
BULK_BATCHES = 8  # so that the kernels' vectors of draws are full
WORK = 1.5e7  # draws x cells for a whole summary, as far as the limits on draws allow
MEAN_DRAWS, MIXTURE_DRAWS = 48, (64, 400)  # the fewest; the fewest and the most
EXPECTATION_DRAWS = 32
WEIGHTED_DRAWS = 200  # tails need many quantiles of the noise's variance
GOLDEN = (5**0.5 - 1) / 2


def _room(fit: Fit) -> int:
    """A CPU's pieces must fit its cache, while a GPU pays for each launch and each read."""
    return 1 if fit.design.device.type == "cpu" else GPU_ROOM


def subject_blocks(fit: Fit) -> list[np.ndarray]:
    data = fit.design.data
    cells = data.feature_count * max(len(data.grid), 8 * int(np.diff(data.starts).max()))
    usual = BLOCK_CELLS[0] * _room(fit)
    size = max(1, usual // cells, min(max(20, 48 // data.feature_count), BLOCK_CELLS[1] // cells))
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
        self.subjects, self.tile_cells = len(subjects), TILE_CELLS * _room(fit)
        visits = int((data.starts[subjects + 1] - data.starts[subjects]).max())
        self.batch = max(
            1, BATCH_CELLS * _room(fit) // (len(subjects) * data.feature_count * max(len(data.grid), 8 * visits))
        )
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

    def _mixture(self, of: str, limits: tuple[int, int] = MIXTURE_DRAWS) -> tuple[np.ndarray, Tensor | None]:
        """The draws whose normals make up a cell's distribution, and each one's multiple of the noise's variance."""
        index, noise = self._index(limits), self.fit.design.noise
        index = self.fit.spread(max(len(index), WEIGHTED_DRAWS)) if noise.has_weights else index
        ranks = np.argsort(np.argsort(np.arange(len(index)) * GOLDEN % 1))
        multipliers = noise.multipliers(
            self.fit.noise_parameter(index).double().cpu().numpy(), (ranks + 0.5) / len(index)
        )
        return index, self.fit.design.tensor(multipliers) if of == "value" else None

    def mean(self, of: str) -> Tensor:
        # The subjects' own parameters are integrated out, and the rest change too slowly to need every draw.
        index = self._index((MEAN_DRAWS, max(MEAN_DRAWS, self.fit.count // 2)))
        cells = self.cells(self.fit.draws, index, None)
        return self._tiled(len(index), lambda *tile: cells.mean(of, *tile)[None])[0]

    def white_variance(self) -> Tensor:
        """Of all the noise that a curve leaves out."""
        index = self._index((MEAN_DRAWS, MEAN_DRAWS))
        cells = self.cells(self.fit.draws, index, None, redraw=False)
        return self._tiled(len(index), lambda *tile: cells.white_variance(*tile).mean(-1)[None])[0]

    def expectation(
        self,
        of: str,
        function: Callable[[Tensor, Tensor, slice], Tensor],
        white: Callable[[Tensor, slice], Tensor] | None,
    ) -> Tensor:
        """`function` is `Values.expect_mixture`. It is also given what `white` makes of the white noise's variance."""
        most = max(EXPECTATION_DRAWS, self.affordable // 10)  # these cost about ten times as much as moments
        (index, multipliers), centres = self._mixture(of, (most, most)), self.mean(of).permute(1, 2, 0)
        cells = self.cells(self.fit.draws, index, self._random(4), redraw=False)

        def summarise(features: slice, times: slice) -> Tensor:
            means, variances = cells.moments(of, multipliers, features, times)
            # These draws' own mean has more Monte Carlo error than `mean`, so they are moved onto that.
            means = means + (centres[features, times] - means.mean(-1))[..., None]
            if white:
                variances = variances + white(cells.white_variance(features, times).flatten(1), features).view_as(means)
            return function(means.flatten(1, 2), variances.flatten(1, 2), features).view(1, *means.shape[:3])

        return self._tiled(len(index), summarise)[0]

    def quantiles(self, probabilities: Sequence[float], of: str) -> Tensor:
        """Of the mixture of each draw's normal."""
        index, multipliers = self._mixture(of)
        cells = self.cells(self.fit.draws, index, self._random(4), redraw=False)

        def summarise(features: slice, times: slice) -> Tensor:
            means, variances = cells.moments(of, multipliers, features, times)
            if of != "value" and self.fit.has_certain_curves:
                return torch.quantile(means, means.new_tensor(probabilities), -1)
            found = kernels.mixture_quantiles(means.flatten(0, 2), variances.flatten(0, 2), probabilities)
            return found.unflatten(1, means.shape[:3])

        return self._tiled(len(index), summarise)

    def central_variance(self, of: str) -> Tensor:
        """That of the normal with the same central 68% interval, which heavy tails do not inflate."""
        lower, upper = self.quantiles(scipy.special.ndtr([-1.0, 1.0]).tolist(), of)
        return ((upper - lower) / 2).square()

    def draws(self, index: np.ndarray, of: str, stream: Sequence[int] = (0,), in_bulk: bool = False) -> Tensor:
        """Joint draws, as (draw, subject, feature, time). The faster way, `in_bulk`, gives other ones."""
        random, results, size = self._random(5, *stream), [], self.batch
        if in_bulk:
            random, size = BulkRandom([*self.key, 8, *stream], random.device, random.dtype), BULK_BATCHES * size
        for start in range(0, len(index), size):
            chosen = index[start : start + size]
            cells = self.cells(self.fit.draws, chosen, random)
            value = cells.draw(of, random)
            if of == "value":
                value = add_noise(
                    value, cells.noise_variance(), self.fit.design.noise, self.fit.noise_parameter(chosen), random
                )
            results.append(value)
        return torch.cat(results, -1).permute(3, 2, 0, 1)


def add_noise(value: Tensor, variance: Tensor, noise: Noise, parameter: Tensor, random: Random) -> Tensor:
    """To (feature, time, subject, draw), given the noise's variance at weight one."""
    value, variance = value.movedim(-1, 0), noise.fresh_variance(parameter, variance.movedim(-1, 0), random)
    return (value + variance.sqrt() * random.normal(*value.shape)).movedim(0, -1)
