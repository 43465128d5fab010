"""Passes along each curve. A task takes chain c, feature j and some subjects, of which i holds a vector's worth."""

import math

import torch
from torch import Tensor

from ..operands import Covariance, Law, Panel
from .elementary import LOG2_E, decay, exp
from .launch import Grid, grid, kernel, summed
from .memory import Scratch, integers
from .simd import LANES, Vector, any_lane, at_least, exp2, filled, helper, log, routine, sqrt, total, where, within

__all__ = [
    "build_covariance",
    "correlation_likelihood",
    "draw_level",
    "draw_scales",
    "profile_likelihood",
    "scale_evidence",
    "split_noise",
]


def curve_tasks(shape: tuple[int, ...], work: float) -> Grid:
    """For cells of this shape, with this much work in each."""
    return grid(shape[0], shape[1], shape[3], shape[2] * work, least=LANES * -(-32 // shape[2]))


def _lines(panel: Panel) -> Scratch:
    """Rows that can hold a curve at its visits, or at its slots."""
    return Scratch(3, panel.basis.shape[1])


@helper
def at_slot(panel: Panel, lines: Scratch, row: int, j: int, s: int, i: slice) -> Vector:
    """A row that holds a curve at its visits."""
    return lines[row, integers(panel.visit)[j, s, i]] if panel.visit.shape[0] else lines[row, s]


@routine
def used_slots(roots: Tensor, c: int, j: int, i: slice) -> int:
    """The number up to the last that holds an observation in any lane. `roots` is the covariance's."""
    count = roots.shape[2]
    while count and not any_lane(roots[c, j, count - 1, i] > 0.0):
        count -= 1
    return count


@helper
def _visits_of(panel: Panel, slots: int) -> int:
    """The number of visits among which the first slots lie."""
    return panel.basis.shape[1] if panel.visit.shape[0] else slots


@routine
def _deviation(panel: Panel, law: Law, c: int, j: int, i: slice, slots: int, lines: Scratch) -> None:
    """For that many slots, leave the inverse of S in row 1, and (1 + tanh(profile / bound)) / 2 in row 2."""
    end = _visits_of(panel, slots) - 1
    for v in range(0, end + 1, 4):  # four sums do not wait for each other
        w, x, y = min(v + 1, end), min(v + 2, end), min(v + 3, end)
        a0 = a1 = a2 = a3 = filled(lines, 0)
        for n in range(1, law.profile.shape[2] + 1):
            own = law.profile[c, j, n - 1]
            a0, a1 = a0 + own * panel.basis[n, v, i], a1 + own * panel.basis[n, w, i]
            a2, a3 = a2 + own * panel.basis[n, x, i], a3 + own * panel.basis[n, y, i]
        lines[0, v], lines[0, w], lines[0, x], lines[0, y] = a0, a1, a2, a3
    bound = law.bound[c]
    size = 1.0 / sqrt(at_least(law.variance[c, j] * law.scale[c, j, i], 1e-20))
    for s in range(slots):
        lines[2, s] = 1.0 / (1.0 + exp(at_slot(panel, lines, 0, j, s, i) * (-2 / bound)))
    for s in range(slots):  # apart, since the processor overlaps the turns of a short loop better
        lines[1, s] = size * exp2((0.5 - lines[2, s]) * (bound * LOG2_E))


@helper
def predict(link: Vector, variance: Vector, signal: Vector) -> tuple[Vector, Vector]:
    """The state's variance at the next slot, and the part of it that the step adds."""
    square = link * link
    fresh = at_least(signal - signal * square, 0.0)
    return fresh + square * variance, fresh


@kernel
def _build(
    c: int, j: int, _: int, first: int, last: int, panel: Panel, law: Law, out: Covariance, lines: Scratch
) -> None:
    slots, share, rate = panel.gap.shape[1], law.share[c, j], -LOG2_E / law.length[c, j]
    for start in range(first, last, LANES):
        i = slice(start, last)
        _deviation(panel, law, c, j, i, slots, lines)
        variance = mean = information = later = filled(lines, 0)
        for s in range(slots):
            link, precision = decay(panel.gap[j, s, i], rate), law.weight[c, j, s, i] * (1 / share)
            predicted = predict(link, variance, 1 - share)[0]
            kept = 1.0 / (1.0 + precision * predicted)
            error = lines[1, s] - link * mean
            variance, mean, weight = predicted * kept, lines[1, s] - kept * error, precision * kept
            information += weight * error * error
            lines[2, s] = weight * error
            out.inverse_deviation[c, j, s, i], out.decay[c, j, s, i] = lines[1, s], link
            out.kept[c, j, s, i], out.root[c, j, s, i] = kept, sqrt(weight)
        out.level_spread[c, j, i] = 1.0 / (information + 1 / law.level_variance[c, j])
        for s in range(slots - 1, -1, -1):
            kept = out.kept[c, j, s, i]
            out.pull[c, j, s, i] = (lines[2, s] - (1.0 - kept) * later) * lines[1, s]
            later = out.decay[c, j, s, i] * (lines[2, s] + kept * later)


def build_covariance(panel: Panel, law: Law) -> Covariance:
    shape, new = (*law.variance.shape, *panel.gap.shape[1:]), law.variance.new_empty
    out = Covariance(*[new(shape) for _ in range(5)], new(*shape[:2], shape[3]), law.level_variance)
    _build(law.variance.dtype, curve_tasks(shape, 60), panel, law, out, _lines(panel))
    return out


@kernel
def _level(
    c: int, j: int, _: int, first: int, last: int,
    pull: Tensor, spread: Tensor, values: Tensor, noise: Tensor, levels: Tensor, out: Tensor,
) -> None:  # fmt: skip
    for start in range(first, last, LANES):
        i = slice(start, last)
        level = filled(out, 0)
        for s in range(pull.shape[2]):
            level += pull[c, j, s, i] * values[c, j, s, i]
        level *= spread[c, j, i]
        if noise.shape[0]:
            level += sqrt(spread[c, j, i]) * noise[c, j, i]
        levels[c, j, i] = level
        for s in range(pull.shape[2]):
            out[c, j, s, i] = values[c, j, s, i] - level


def draw_level(covariance: Covariance, values: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    pull, spread = covariance.pull, covariance.level_spread
    level, out = pull.new_empty(spread.shape), pull.new_empty(pull.shape)
    _level(out.dtype, curve_tasks(out.shape, 4), pull, spread, values, noise, level, out)
    return level, out


@kernel
def _split(
    c: int, j: int, _: int, first: int, last: int,
    shares: Tensor, cov: Covariance, values: Tensor, noise: Tensor, white: Tensor, precision: Tensor, lines: Scratch,
) -> None:  # fmt: skip
    slots, share = white.shape[2], shares[c, j]
    for start in range(first, last, LANES):
        i = slice(start, last)
        variance = mean = state = link = filled(lines, 0)
        for s in range(slots):
            standard, kept = values[c, j, s, i] * cov.inverse_deviation[c, j, s, i], cov.kept[c, j, s, i]
            variance = predict(cov.decay[c, j, s, i], variance, 1 - share)[0] * kept
            mean = standard - kept * (standard - cov.decay[c, j, s, i] * mean)
            lines[0, s], lines[1, s] = mean, variance
        for s in range(slots - 1, -1, -1):
            predicted, fresh = predict(link, lines[1, s], 1 - share)
            inverse, gain = cov.inverse_deviation[c, j, s, i], lines[1, s] / predicted
            state = (1.0 - gain * link * link) * lines[0, s] + gain * link * state
            if noise.shape[0]:
                state += noise[c, j, s, i] * sqrt(gain * fresh)
            white[c, j, s, i] = values[c, j, s, i] - state / inverse
            precision[c, j, s, i] = where(cov.root[c, j, s, i] > 0.0, inverse * inverse * (1 / share), 0.0)
            link = cov.decay[c, j, s, i]


def split_noise(law: Law, covariance: Covariance, values: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    shape = covariance.pull.shape
    out = values.new_empty(shape), values.new_empty(shape)
    _split(values.dtype, curve_tasks(shape, 30), law.share, covariance, values, noise, *out, Scratch(2, shape[2]))
    return out


@routine
def _add_gradient(panel: Panel, lines: Scratch, visits: int, i: slice, sums: Scratch) -> None:
    """Row 0 times each function after the constant."""
    end = sums.shape[0] - 1
    for n in range(0, end + 1, 4):
        p, q, r = min(n + 1, end), min(n + 2, end), min(n + 3, end)
        a0, a1, a2, a3 = sums[n], sums[p], sums[q], sums[r]
        for v in range(visits):
            own = lines[0, v]
            a0, a1 = a0 + own * panel.basis[n + 1, v, i], a1 + own * panel.basis[p + 1, v, i]
            a2, a3 = a2 + own * panel.basis[q + 1, v, i], a3 + own * panel.basis[r + 1, v, i]
        sums[n], sums[p], sums[q], sums[r] = a0, a1, a2, a3


@kernel
def _profile(
    c: int, j: int, part: int, first: int, last: int,
    panel: Panel, law: Law, cov: Covariance, values: Tensor, out: Tensor, squares: Tensor,
    lines: Scratch, weighted: Scratch, sums: Scratch,
) -> None:  # fmt: skip
    size, value = law.profile.shape[2], filled(lines, 0)
    for n in range(size):
        sums[n] = 0
    for start in range(first, last, LANES):
        i = slice(start, last)
        slots = used_slots(cov.root, c, j, i)
        _deviation(panel, law, c, j, i, slots, lines)
        mean = later = square = filled(lines, 0)
        for s in range(slots):
            standard, root = values[c, j, s, i] * lines[1, s], cov.root[c, j, s, i]
            error = standard - cov.decay[c, j, s, i] * mean
            mean = standard - cov.kept[c, j, s, i] * error
            lines[1, s], weighted[s] = standard, error * root * root
            square += error * weighted[s]
        squares[c, j, i] = square
        value -= 0.5 * square
        for v in range(_visits_of(panel, slots)):
            lines[0, v] = 0
        for s in range(slots - 1, -1, -1):
            kept, squashed, seen = cov.kept[c, j, s, i], lines[2, s], panel.mask[j, s, i]
            slope = ((weighted[s] - (1.0 - kept) * later) * lines[1, s] - seen) * squashed * (1.0 - squashed)
            later = cov.decay[c, j, s, i] * (weighted[s] + kept * later)
            value -= law.bound[c] * squashed * seen
            if panel.visit.shape[0]:
                lines[0, integers(panel.visit)[j, s, i]] = slope
            else:
                lines[0, s] = slope
        _add_gradient(panel, lines, _visits_of(panel, slots), i, sums)
    out[part, c, j, 0] = total(value)
    for n in range(size):
        out[part, c, j, n + 1] = 2 * total(sums[n])


def profile_likelihood(panel: Panel, law: Law, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
    shape, size = covariance.pull.shape, law.profile.shape[-1]
    tasks = curve_tasks(shape, 60)
    out, squares = values.new_empty(tasks.parts, *shape[:2], 1 + size), values.new_empty(*shape[:2], shape[3])
    scratch = _lines(panel), Scratch(shape[2]), Scratch(size)
    _profile(out.dtype, tasks, panel, law, covariance, values, out, squares, *scratch)
    return summed(out), squares


@kernel
def _correlation(
    c: int, j: int, _: int, first: int, last: int,
    panel: Panel, law: Law, roots: Tensor, values: Tensor, rises: Tensor, squares: Tensor, lines: Scratch,
) -> None:  # fmt: skip
    share, rate = law.share[c, j], -LOG2_E / law.length[c, j]
    for start in range(first, last, LANES):
        i = slice(start, last)
        slots = used_slots(roots, c, j, i)
        _deviation(panel, law, c, j, i, slots, lines)
        variance = mean = square = rise = filled(lines, 0)
        ratio = filled(lines, 1)
        for s in range(slots):
            link, precision = decay(panel.gap[j, s, i], rate), law.weight[c, j, s, i] * (1 / share)
            predicted, standard = predict(link, variance, 1 - share)[0], values[c, j, s, i] * lines[1, s]
            kept, error = 1.0 / (1.0 + precision * predicted), standard - link * mean
            variance, mean, weight = predicted * kept, standard - kept * error, precision * kept
            square += weight * error * error
            ratio *= where(weight > 0.0, roots[c, j, s, i] * roots[c, j, s, i] / weight, 1.0)
            if s % 8 == 7:  # eight ratios cannot overflow, so they share one logarithm
                rise, ratio = rise + log(ratio), filled(lines, 1)
        rises[c, j, i], squares[c, j, i] = rise + log(ratio), square


def correlation_likelihood(panel: Panel, law: Law, covariance: Covariance, values: Tensor) -> tuple[Tensor, Tensor]:
    out = [values.new_empty(covariance.level_spread.shape) for _ in range(2)]
    _correlation(
        values.dtype, curve_tasks(covariance.pull.shape, 60), panel, law, covariance.root, values, *out, _lines(panel)
    )
    return out[0], out[1]


@routine
def _scale_likelihood(squares: Vector, count: Vector, scales: Tensor, out: Scratch) -> None:
    best = filled(out, -1e30)
    for k in range(scales.shape[0]):
        out[k] = squares * (-0.5 * LOG2_E / scales[k]) - count * (0.5 * math.log2(scales[k]))
        best = at_least(out[k], best)
    for k in range(scales.shape[0]):
        out[k] = exp2(at_least(out[k] - best, -86.0))


@kernel
def _evidence(
    c: int, j: int, part: int, first: int, last: int,
    squares: Tensor, count: Tensor, scales: Tensor, weights: Tensor, out: Tensor, likelihood: Scratch,
) -> None:  # fmt: skip
    for start in range(first, last, LANES):
        i = slice(start, last)
        _scale_likelihood(squares[c, j, i], count[j, i], scales, likelihood)
        for m in range(weights.shape[0]):
            mixed = filled(likelihood, 0)
            for k in range(scales.shape[0]):
                mixed += weights[m, k] * likelihood[k]
            out[part, j, c, m] += total(where(within(last - start), log(mixed), 0.0))


def scale_evidence(squares: Tensor, count: Tensor, scales: Tensor, weights: Tensor) -> Tensor:
    tasks = grid(*squares.shape, 200, least=8 * LANES)
    out = squares.new_zeros(tasks.parts, squares.shape[1], len(squares), len(weights))
    _evidence(out.dtype, tasks, squares, count, scales, weights, out, Scratch(len(scales)))
    return out.sum((0, 1))


@kernel
def _scales(
    c: int, j: int, _: int, first: int, last: int,
    squares: Tensor, count: Tensor, scales: Tensor, weights: Tensor, uniform: Tensor, out: Tensor, sums: Scratch,
) -> None:  # fmt: skip
    for start in range(first, last, LANES):
        i = slice(start, last)
        _scale_likelihood(squares[c, j, i], count[j, i], scales, sums)
        running, chosen = filled(sums, 0), filled(sums, scales[0])
        for k in range(scales.shape[0]):
            running += weights[c, k] * sums[k]
            sums[k] = running
        for k in range(1, scales.shape[0]):
            chosen = where(sums[k - 1] < running * uniform[c, j, i], scales[k], chosen)
        out[c, j, i] = chosen


def draw_scales(squares: Tensor, count: Tensor, scales: Tensor, weights: Tensor, uniform: Tensor) -> Tensor:
    out, tasks = torch.empty_like(uniform), grid(*squares.shape, 100, least=8 * LANES)
    _scales(out.dtype, tasks, squares, count, scales, weights, uniform, out, Scratch(len(scales)))
    return out
