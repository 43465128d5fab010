"""How well a function makes a feature's values predictable, under a quick stand-in for the model."""

import numpy as np
import scipy.special

from ..data.observations import AT_LEAST, AT_MOST
from .base import Column
from .monotone import Shape, typical

JUDGED = 2500  # values on which functions are compared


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


def judge(shapes: list[Shape], column: Column) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
