"""What kind of value a feature holds, and which function makes it normal. docs/model.md gives the rules."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.special

from ..data.observations import AT_LEAST, AT_MOST
from .monotone import REACH, Shape, from_function, from_levels, from_scores, typical

MOST_LEVELS = 20  # of an ordinal feature
FEWEST = 12  # values from which to tell a kind
HEAP, LARGE_HEAP = 0.02, 0.15  # shares of tied values that make a heap, and that call for normal scores
NEAR = 3.0  # standard deviations within which a bound that no value crosses is taken as real
JUDGED = 2500  # values on which functions are compared
# The gain in log likelihood, for each value and in all, by which a function must beat a simpler one.
GAIN, TOTAL_GAIN, SCORES_GAIN = 0.03, 4.0, 0.05
MOSTLY_SIGNAL = 0.15  # the unexplained share of the variance under which skew may not be the noise's
SMALLER_ERROR = 0.99
Function = Callable[[np.ndarray], np.ndarray]


class Column(NamedTuple):
    """A feature's values in whole curves, sorted by curve and time; and the extremes and levels of all its values."""

    values: np.ndarray
    flags: np.ndarray
    curve: np.ndarray
    time: np.ndarray
    landmarks: np.ndarray


class Choice(NamedTuple):
    shape: Shape
    words: list[str]
    rival: "Choice | None" = None  # the identity, where skew may come from a signal that the model can follow

    def also(self, words: list[str]) -> "Choice":
        return Choice(self.shape, self.words + words, self.rival and self.rival.also(words))


def _standard(values: np.ndarray) -> tuple[float, float]:
    size = float(np.abs(values).max()) or 1.0  # so that huge and tiny units are safe
    return float((values / size).mean() * size), float((values / size).std() * size)


def identity(values: np.ndarray) -> Shape:
    centre, scale = _standard(values)
    return Shape(np.array([-REACH, REACH]), centre + np.array([-REACH, REACH]) * (scale or abs(centre) or 1.0))


def power(values: np.ndarray, exponent: float, origin: float, sign: int = 1) -> Shape:
    """Box and Cox's function of the distance from the origin; with sign -1, of the distance below it."""
    if not exponent:
        return from_function(
            lambda y: sign * np.log(sign * (y - origin)), lambda z: origin + sign * np.exp(sign * z), values
        )
    return from_function(
        lambda y: sign * (sign * (y - origin)) ** exponent,
        lambda z: origin + sign * np.sign(sign * z) * np.abs(z) ** (1 / exponent),
        values,
    )


def logit(values: np.ndarray, low: float, high: float) -> Shape:
    width = high - low
    return from_function(
        lambda y: scipy.special.logit((y - low) / width), lambda z: low + width * scipy.special.expit(z), values
    )


def _heaps(counts: np.ndarray) -> np.ndarray:
    return counts >= max(3, HEAP * counts.sum())


def normal_scores(values: np.ndarray, whole: bool) -> Shape:
    distinct, counts = np.unique(values, return_counts=True)
    above = counts.cumsum() / counts.sum()
    return from_scores(distinct, above - counts / counts.sum(), above, _heaps(counts))._replace(whole=whole)


def ordinal(column: Column) -> Shape:
    levels = np.union1d(column.values, column.landmarks)
    return from_levels(levels, np.bincount(levels.searchsorted(column.values), minlength=len(levels)).clip(0.5))


def _sum_by(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each value's group's sum, along the last axis. The groups are runs."""
    starts = np.flatnonzero(np.diff(groups, prepend=-1))
    return np.add.reduceat(values, starts, -1)[..., np.cumsum(np.diff(groups, prepend=-1) != 0) - 1]


def _predict(latent: np.ndarray, curve: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A quick stand-in for the model: each value's mean and deviation given the others, (function, value).

    It has a mean curve, the curve's level and neighbours, and a variance that differs by time and by curve.
    """
    unit = (time - time.min()) / (np.ptp(time) or 1.0)
    basis = np.cos(np.pi * unit[:, None] * np.arange(int(np.clip(len(time) // 40, 2, 12))))
    basis = np.c_[basis, unit]
    rest = latent - np.linalg.solve(basis.T @ basis + 1e-6 * np.eye(basis.shape[1]), basis.T @ latent.T).T @ basis.T
    size = _sum_by(curve, np.ones(len(curve)))
    joined, gap = np.diff(curve, prepend=-1) == 0, np.diff(unit, prepend=0).clip(1e-6)
    usual = np.median(gap[joined]) if joined.any() else 1.0
    before = joined / gap
    after = np.roll(before, -1)
    line = (before * np.roll(rest, 1, 1) + after * np.roll(rest, -1, 1)) / (before + after).clip(1e-9)
    level, close = (_sum_by(curve, rest) - rest) / size, (before + after) / (before + after + 2 / usual)
    columns = np.stack([level, line, level * close, line * close], 1)
    weights = np.linalg.solve(columns @ columns.swapaxes(1, 2) + 1e-6 * np.eye(4), columns @ rest[..., None])
    errors = rest - (weights * columns).sum(1)
    squares, period = errors**2 + 1e-12, np.eye(4)[np.searchsorted(np.quantile(unit, [0.25, 0.5, 0.75]), unit)]
    by_time = (squares @ period + 10 * squares.mean(1, keepdims=True)) / (period.sum(0) + 10) @ period.T
    by_curve = (_sum_by(curve, squares / by_time) - squares / by_time + 5) / (size + 4)
    return latent - errors, np.sqrt(by_time * by_curve)


def _judge(shapes: list[Shape], column: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each function's mean log likelihood, its squared error, and the latent variance that is left unexplained.

    A value counts as a small interval, so that all functions compare.
    """
    values, flags, curve, time = (part[:JUDGED] for part in column[:4])
    half = 1e-4 * np.ptp(values)
    lower = np.stack([np.where(flags == AT_MOST, -np.inf, shape.interval(values - half)[0]) for shape in shapes])
    upper = np.stack([np.where(flags == AT_LEAST, np.inf, shape.interval(values + half)[1]) for shape in shapes])
    mean, deviation = _predict(typical(lower, upper), curve, time)
    sign, best = np.where(lower > mean, -1, 1), np.full(len(shapes), -np.inf)  # floats resolve the lower tail only
    for widening in (1.0, 1.25) if np.isinf(upper - lower).any() else (1.0,):  # filled intervals understate the spread
        ends = [scipy.special.ndtr(sign * (end - mean) / (widening * deviation)) for end in (lower, upper)]
        best = np.maximum(best, np.log(np.abs(ends[1] - ends[0]) + 1e-12).mean(1))
    nodes = mean + deviation * 3**0.5 * np.array([-1, 0, 1])[:, None, None]  # of a three-point Gauss-Hermite rule
    errors = [
        values - np.array([1, 4, 1]) / 6 @ np.interp(own, *shape[:2])
        for shape, own in zip(shapes, nodes.swapaxes(0, 1), strict=True)
    ]
    return best, np.mean(np.square(np.array(errors) / np.ptp(values)), 1), np.mean(deviation**2, 1)


def _skewed(values: np.ndarray, low: float, high: float) -> list[Shape]:
    """Functions for values with a long tail on one side, or between two bounds. The first is the most natural."""
    centre, scale = _standard(values)
    sign = 1 if (((values - centre) / scale) ** 3).mean() >= 0 else -1
    edge, bound = (values.min(), low) if sign > 0 else (values.max(), high)
    bound = 0.0 if sign > 0 and edge > 0 and not np.isfinite(bound) else bound
    step = abs(np.median(values) - edge) or scale
    shapes = [power(values, 0, bound, sign)] if np.isfinite(bound) and bound != edge else []
    shapes += [power(values, 0, edge - sign * offset * step, sign) for offset in (0.15, 0.7, 3)]
    shapes += [power(values, 0.5, bound, sign)] if np.isfinite(bound) else []
    return shapes + (
        [logit(values, low, high)] if -np.inf < low < values.min() and values.max() < high < np.inf else []
    )


def _best(column: Column, whole: bool, low: float, high: float) -> Choice:
    values, count = column.values, min(JUDGED, len(column.values))
    skewed, scores = _skewed(values, low, high), normal_scores(values, whole)
    shapes = [shape._replace(whole=whole, low=low, high=high) for shape in (identity(values), scores, *skewed)]
    (found, errors, unexplained), margin = _judge(shapes, column), max(GAIN, TOTAL_GAIN / count)
    if values.min() < 0 and not np.isfinite([low, high]).any():
        # Such values have often been transformed already, and features may be related linearly as they are.
        found[1:] = np.where(errors[1:] < SMALLER_ERROR * errors[0], found[1:], -np.inf)
    found[3:] -= margin / 3  # the natural function extrapolates best, so it wins near ties
    best = 2 + int(found[2:].argmax())
    best = best if found[best] > found[0] + margin else 0
    if not column.flags.any() and found[1] > found[best] + SCORES_GAIN + len(scores.latent) / count:
        best = 1
    rival = Choice(shapes[0], ["normal"]) if best and unexplained[best] < MOSTLY_SIGNAL else None
    return Choice(shapes[best], [("normal", "normal scores", "skewed")[min(best, 2)]], rival)


def choose(column: Column, low: float, high: float, signed_is_normal: bool = False) -> Choice:
    """`low` and `high` are the declared bounds. The last says not to judge continuous values of either sign."""
    values, every = column.values, np.union1d(column.values, column.landmarks)
    distinct, counts = np.unique(values[column.flags == 0], return_counts=True)
    least, most, whole = every[0], every[-1], bool((every == every.round()).all() and np.abs(every).max() < 2**40)
    if len(every) < 2 or not len(counts) or (len(values) < FEWEST and not (whole and (least, most) == (0, 1))):
        return Choice(identity(values)._replace(low=low, high=high), ["normal"])
    heaps, scale = _heaps(counts), _standard(values)[1]
    is_flag = len(every) == 2
    is_count = whole and bool((np.diff(every[:4]) == 1).all()) and least >= 0 and not heaps[-1] and not is_flag
    has_levels = len(every) <= MOST_LEVELS and np.sum(counts == 1) <= 0.01 * len(values) + is_flag
    if has_levels and not (is_count or column.flags.any() or (high > most and np.isfinite(high) and whole)):
        return Choice(ordinal(column), ["binary" if is_flag else "ordinal"])
    words = ["whole"] * whole
    # A heap at an end marks a bound if it stands above its neighbour; otherwise it is only the last of many ties.
    stands = [heaps[end] and len(counts) > 1 and counts[end] > counts[end + step] for end, step in ((0, 1), (-1, -1))]
    if not np.isfinite(low) and not (column.flags == AT_MOST).any() and stands[0] and distinct[0] == least:
        low = least
    elif not np.isfinite(low) and 0 <= least < NEAR * scale:
        low = 0.0
    if not np.isfinite(high) and not (column.flags == AT_LEAST).any() and stands[1] and distinct[-1] == most:
        high = most
    elif not np.isfinite(high) and low == 0 and 0.9 < most <= 1:
        high = 1.0
    words += [f"heaped at {end:g}" for end in (low, high) if end in distinct[heaps]]
    words += ["non-negative"] * bool(low == 0 and not (heaps[0] and least == 0))
    if counts.max() >= LARGE_HEAP * len(values) and heaps.any():
        return Choice(normal_scores(values, whole)._replace(low=low, high=high), ["normal scores", *words])
    if signed_is_normal and least < 0 and not words and not np.isfinite([low, high]).any():
        return Choice(identity(values), ["normal"])
    return _best(column, whole, low, high).also(words)
