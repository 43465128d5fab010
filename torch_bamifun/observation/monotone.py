"""Piecewise linear functions from a latent value to an observed one. A flat piece is a heap of tied values."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..kernels.operands import TABLE_DEVIATION, TABLE_MEAN

REACH = 8.0  # latent units that the knots span on either side; beyond, the last piece goes on
SPACING = 0.25  # between the knots of normal scores
CROWD = 4  # the fewest different values that a knot of normal scores is the mean of, so that it is nobody's own
NARROW = 0.2  # a value whose latent interval is narrower counts as known exactly, and its draws are rounded
STEP, DEVIATIONS = 1 / 16, 24  # of the table of expectations


class Shape(NamedTuple):
    """One feature's function: interpolate, then round to its step if it has one, then keep within its bounds."""

    latent: np.ndarray  # (knot,)
    value: np.ndarray
    step: float = 0.0
    low: float = -np.inf
    high: float = np.inf

    def _crossing(self, values: np.ndarray, side: str) -> np.ndarray:
        """Where the function first reaches the values (left), or last has them (right)."""
        right = np.searchsorted(self.value, values, side).clip(1, len(self.value) - 1)  # type: ignore[call-overload]
        rise = self.value[right] - self.value[right - 1]
        share = np.divide(values - self.value[right - 1], rise, out=np.full_like(values, 0.5), where=rise > 0)
        return self.latent[right - 1] + share * (self.latent[right] - self.latent[right - 1])

    def interval(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The latent values that give each of these. One beyond a bound counts as on it."""
        values, half = values.clip(self.low, self.high), 0.5 * self.step
        lower = np.where(values - half <= self.low, -np.inf, self._crossing(values - half, "left"))
        return lower, np.where(values + half >= self.high, np.inf, self._crossing(values + half, "right"))


def typical(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A point in each interval: the median of a standard normal in it, where floats can tell it."""
    middle = scipy.special.ndtri((scipy.special.ndtr(lower) + scipy.special.ndtr(upper)) / 2)
    return np.where(lower < upper, middle.clip(-REACH, REACH), lower).clip(lower, upper)


def as_working(lower: Tensor, upper: Tensor, is_wide: Tensor, is_gap: Tensor) -> tuple[Tensor, ...]:
    """Latent values and their limits, in torch. An interval that is not wide is its middle."""
    centred = ((lower.clamp_min(-REACH) * 0.5**0.5).erf() + (upper.clamp_max(REACH) * 0.5**0.5).erf()) / 2
    inner = (centred.clamp(2e-14 - 1, 1 - 2e-14).erfinv() * 2**0.5).clamp(lower, upper)  # faster than ndtri
    middle = inner.where(is_wide, (lower + upper) / 2)
    return tuple(
        own.masked_fill(is_gap, torch.nan)
        for own in (middle, lower.where(is_wide, middle), upper.where(is_wide, middle))
    )


def from_function(
    forward: Callable[[np.ndarray], np.ndarray], inverse: Callable[[np.ndarray], np.ndarray], values: np.ndarray
) -> Shape:
    """The function under which forward(values), standardised, are the latent values."""
    transformed = forward(values)
    centre, scale = transformed.mean(), transformed.std() or 1.0
    ends = (np.array([transformed.min(), transformed.max()]) - centre) / scale
    latent = np.linspace(min(np.floor(ends[0]) - 2, -5), max(np.ceil(ends[1]) + 2, 5), 97)
    return Shape(latent, inverse(centre + scale * latent))


def from_levels(levels: np.ndarray, counts: np.ndarray) -> Shape:
    """Steps, which give each level its share of a standard normal."""
    cuts = scipy.special.ndtri(counts.cumsum()[:-1] / counts.sum())
    latent = np.concatenate([[-REACH], cuts.repeat(2), [REACH]])
    return Shape(latent, levels.repeat(2), 0.0, levels[0], levels[-1])


def _smoothed(scores: np.ndarray, values: np.ndarray, before: float | None, after: float | None) -> list[np.ndarray]:
    """Knots, as (score, value), for a run of values between these heaps. Each is a mean over a block of them."""
    if len(values) < CROWD:
        if before is not None and after is not None:
            return []
        origin = before if before is not None else after if after is not None else 0.0
        return [np.array([scores.mean(), origin + float(f"{values.mean() - origin:.1g}")])]
    starts = [0]
    for n in (
        np.r_[CROWD, np.flatnonzero(np.diff(np.floor(scores / SPACING))) + 1, len(values) - CROWD]
        .clip(CROWD)
        .astype(int)
    ):
        starts += [n] if starts[-1] + CROWD <= n <= len(values) - CROWD else []
    knots = [own.mean(0) for own in np.split(np.c_[scores, values], starts[1:])]
    for end, heap in ((0, before), (-1, after)) if len(knots) > 1 else ():  # or draws would fall in the empty stretch
        knots[end][0] = knots[end][0] if heap is None else scores[end]
    return knots


def from_scores(distinct: np.ndarray, below: np.ndarray, above: np.ndarray, heaps: np.ndarray) -> Shape:
    """Normal scores, from the probabilities of less than and of at most each distinct value. Heaps stay flat.

    The other quantiles are smoothed, and the tails go on at the slope of their last unit.
    """
    scores = scipy.special.ndtri(np.stack([below, (below + above) / 2, above]).clip(1e-9, 1 - 1e-9))
    knots: list[np.ndarray] = []
    for first, last in itertools.pairwise([-1, *np.flatnonzero(heaps), len(distinct)]):
        before, after = (distinct[n] if 0 <= n < len(distinct) else None for n in (first, last))
        if last > first + 1:
            knots += _smoothed(scores[1, first + 1 : last], distinct[first + 1 : last], before, after)
        knots += [] if after is None else [np.array([own, after]) for own in scores[::2, last]]
    latent, value = np.transpose(knots)
    if len(latent) < 2:
        return Shape(np.array([-REACH, REACH]), value.repeat(2))
    slopes = [abs(value[end] - np.interp(latent[end] + inward, latent, value)) for end, inward in ((0, 1), (-1, -1))]
    tails = value[0] - slopes[0] * (latent[0] + REACH), value[-1] + slopes[1] * (REACH - latent[-1])
    return Shape(np.concatenate([[-REACH], latent, [REACH]]), np.concatenate([tails[:1], value, tails[1:]]))


def stack(shapes: Sequence[Shape]) -> dict[str, np.ndarray]:
    """Arrays with a row for each feature. Further knots along its last piece make all rows equally long."""
    size, knots = max(len(shape.latent) for shape in shapes), []
    for shape in shapes:
        own, more = np.stack(shape[:2]), np.arange(1, size - len(shape.latent) + 1)
        knots.append(np.hstack([own, own[:, -1:] + (own[:, -1:] - own[:, -2:-1]) * more]))
    return {"knots": np.stack(knots, 1), "limits": np.array([shape[2:] for shape in shapes], float).T}


def expectations(function: Callable[[Tensor], Tensor], features: int) -> Tensor:
    """E function(m + s e), for e standard normal: (feature, deviation s, mean m), as `kernels.look_up` takes it."""
    half, fine = int(TABLE_MEAN / STEP), int((TABLE_MEAN + 4 * TABLE_DEVIATION) / STEP)
    points = torch.arange(-fine, fine + 1, dtype=torch.float64, device="cpu") * STEP
    inner = (torch.arange(8, dtype=torch.float64, device="cpu") - 3.5) * (STEP / 8)
    averages = function((points[:, None] + inner).flatten().expand(features, -1)).unflatten(1, (-1, 8)).mean(2)
    deviations = torch.linspace(0, 1, DEVIATIONS, dtype=torch.float64, device="cpu").square() * TABLE_DEVIATION
    # The averages over each step have been smoothed a little already.
    weights = (-0.5 * points.square() / (deviations[:, None].square() - STEP**2 / 12).clamp_min(1e-9)).softmax(1)
    size = 4 * fine + 4
    spectrum = torch.fft.rfft(averages, size)[:, None] * torch.fft.rfft(weights, size)
    return torch.fft.irfft(spectrum, size)[..., 2 * fine - half : 2 * fine + half + 1].contiguous()
