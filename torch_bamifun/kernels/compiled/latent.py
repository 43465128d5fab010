"""Latent values that are known only to lie in an interval."""

import math

from torch import Tensor

from ..operands import FARTHEST, ROOMY, Covariance
from .elementary import ROOT_TWO_PI, exp, mills, tail_point
from .launch import grid, kernel
from .memory import Real, Scratch, real
from .simd import LANES, Vector, absolute, any_lane, at_least, at_most, filled, helper, log, sqrt, where

__all__ = ["draw_latent"]


@helper
def _log_tail(x: Vector) -> Vector:
    ratio = mills(absolute(x)) * (1 / ROOT_TWO_PI)
    return log(where(x < 0.0, 1.0 - ratio * exp(-0.5 * x * x), ratio)) - where(x < 0.0, 0.0, 0.5 * x * x)


@helper
def _truncated_normal(lower: Vector, upper: Vector, uniform: Vector) -> Vector:
    lower, upper = at_most(at_least(lower, -FARTHEST), FARTHEST), at_most(at_least(upper, -FARTHEST), FARTHEST)
    mirrored = lower + upper < 0.0
    near, far = where(mirrored, 0.0 - upper, lower), where(mirrored, 0.0 - lower, upper)
    start = _log_tail(near)
    tail = start + log(1.0 - uniform + uniform * exp(_log_tail(far) - start))
    is_upper = tail < -math.log(2.0)
    x = tail_point(where(is_upper, tail, log(at_least(1.0 - exp(tail), 1e-8))))
    x = at_most(at_least(where(is_upper, x, 0.0 - x), near), far)
    return where(mirrored, 0.0 - x, x)


@kernel
def _latent(
    c: int, j: int, _: int, first: int, last: int,
    cov: Covariance, residual: Tensor, latent: Tensor, limits: Tensor, uniform: Tensor, out: Tensor, moved: Tensor,
    reflection: Real, lines: Scratch,
) -> None:  # fmt: skip
    slots, back = out.shape[2], filled(out, real(reflection))
    fresh, room = sqrt(1.0 - back * back), where(back > 0.0, ROOMY, filled(out, math.inf))
    for start in range(first, last, LANES):
        i = slice(start, last)
        mean = slope = curvature = shift = filled(out, 0)
        for s in range(slots):
            standard = residual[c, j, s, i] * cov.inverse_deviation[c, j, s, i]
            lines[0, s] = standard - cov.decay[c, j, s, i] * mean
            mean = standard - cov.kept[c, j, s, i] * lines[0, s]
        for s in range(slots - 1, -1, -1):
            link, kept, weight = (
                cov.decay[c, j, s, i],
                cov.kept[c, j, s, i],
                cov.root[c, j, s, i] * cov.root[c, j, s, i],
            )
            lines[1, s], lines[2, s] = slope, curvature
            slope = link * (weight * lines[0, s] + kept * slope)
            curvature = link * link * (weight + kept * kept * curvature)
        for s in range(slots):
            link, kept, weight = (
                cov.decay[c, j, s, i],
                cov.kept[c, j, s, i],
                cov.root[c, j, s, i] * cov.root[c, j, s, i],
            )
            error, shift, gain = lines[0, s] - link * shift, kept * link * shift, 1.0 - kept
            old = new = latent[c, j, s, i]
            lower, upper, inverse = limits[0, c, j, s, i], limits[1, c, j, s, i], cov.inverse_deviation[c, j, s, i]
            is_free = (lower < upper) & (weight > 0.0)
            if any_lane(is_free):
                root = sqrt(at_least(weight + gain * gain * lines[2, s], 1e-20))
                centre, unit = (gain * (lines[1, s] - lines[2, s] * shift) - weight * error) / root, root * inverse
                low, high = (lower - old) * unit - centre, (upper - old) * unit - centre
                is_roomy = (0.0 - low > room) & (high > room)
                ends = where(is_roomy, -FARTHEST, low), where(is_roomy, FARTHEST, high)
                drawn = _truncated_normal(ends[0], ends[1], uniform[c, j, s, i])
                reflected = back * centre + fresh * drawn
                is_beyond = (
                    (absolute(centre) > at_most(0.0 - low, high)) & (low + reflected < 0.0) & (high + reflected > 0.0)
                )
                other = where(is_beyond, 0.0 - reflected, 0.0 - centre)
                drawn = where(is_roomy, where((low < reflected) & (reflected < high), reflected, other), drawn)
                new = where(is_free, at_most(at_least(old + (centre + drawn) / unit, lower), upper), old)
                shift += gain * (new - old) * inverse
            out[c, j, s, i], moved[c, j, s, i] = residual[c, j, s, i] + (new - old), new


def draw_latent(
    covariance: Covariance, residual: Tensor, latent: Tensor, limits: Tensor, uniform: Tensor, reflection: float = 0.0
) -> tuple[Tensor, Tensor]:
    (chains, features, slots, subjects), out = uniform.shape, [uniform.new_empty(uniform.shape) for _ in range(2)]
    tasks = grid(chains, features, subjects, 200 * slots)
    _latent(uniform.dtype, tasks, covariance, residual, latent, limits, uniform, *out, reflection, Scratch(3, slots))
    return out[0], out[1]
