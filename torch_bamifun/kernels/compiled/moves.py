"""Metropolis steps that are taken in turn. The lanes run along a spline's functions, or along the factors."""

import math

from torch import Tensor

from ..operands import SPECTRUM_STEPS, VARIANCE_FLOOR, WIDEST_SPECTRA, Chance, Rotations, Spectra
from .elementary import exp
from .launch import grid, kernel
from .memory import integers
from .simd import LANES, Vector, at_least, at_most, filled, lane, log, routine, sqrt, total, where, within

__all__ = ["move_spectra", "rotate", "spectrum_variance"]
GRADIENT, DIAGONAL, CHANGE = range(3)  # the rows of a move's working memory


@routine
def _variance(amplitude: float, cutoff: float, steepness: float, log_frequency: Vector) -> Vector:
    square = exp(filled(log_frequency, 2 * amplitude))
    roll_off = at_least(exp(filled(log_frequency, steepness)) * (cutoff - log_frequency), -40.0)
    return square / (1.0 + exp(0.0 - roll_off)) + VARIANCE_FLOOR


@kernel
def _variances(_: int, __: int, ___: int, first: int, last: int, spectrum: Tensor, logs: Tensor, out: Tensor) -> None:
    size = logs.shape[0]
    for r in range(first, last):
        for n in range(0, size, LANES):
            out[r, n:size] = _variance(spectrum[r, 0], spectrum[r, 1], spectrum[r, 2], logs[n:size])


def spectrum_variance(spectrum: Tensor, log_frequency: Tensor) -> Tensor:
    size, flat = len(log_frequency), spectrum.reshape(-1, 3)
    out = spectrum.new_empty(len(flat), size)
    _variances(out.dtype, grid(1, 1, len(out), 30 * size, least=64), flat, log_frequency, out)
    return out.view(*spectrum.shape[:-1], size)


@routine
def _push(work: Tensor, precision: Tensor, c: int, j: int, row: int, change: float) -> None:
    """The gradient after a change in one entry."""
    end = work.shape[3]
    for n in range(0, end, LANES):
        work[c, j, GRADIENT, n:end] -= change * precision[c, j, row, n:end]


@kernel
def _spectra(
    c: int, _: int, __: int, first: int, last: int,
    given: Spectra, precision: Tensor, linear: Tensor, point: Tensor, logs: Tensor, floor: Tensor, chance: Chance,
    coefficients: Tensor, spectrum: Tensor, work: Tensor,
) -> None:  # fmt: skip
    curves, size = coefficients.shape[2], coefficients.shape[3]
    for j in range(first, last):
        for m in range(curves * size):
            coefficients[c, j, m // size, m % size] = given.coefficients[c, j, m // size, m % size]
            pushed = filled(logs, 0)
            for n in range(0, point.shape[2], LANES):
                pushed += precision[c, j, m, n : point.shape[2]] * point[c, j, n : point.shape[2]]
            work[c, j, GRADIENT, m], work[c, j, DIAGONAL, m] = linear[c, j, m] - total(pushed), precision[c, j, m, m]
        for r in range(curves):
            spectrum[c, j, r, 0:3] = given.spectrum[c, j, r, 0:3]
        for move in range(chance.normal.shape[0] * curves):
            turn, r = move // curves, move % curves
            offset, end, own = r * size, (r + 1) * size, spectrum[c, j, r, 0:3]
            reach = SPECTRUM_STEPS[0] * (SPECTRUM_STEPS[1] / SPECTRUM_STEPS[0]) ** chance.uniform[turn, c, j, r, 0]
            spread = at_least(given.variance[c, 0, r, 0:3], 1e-30)
            step = reach * at_most(sqrt(spread), WIDEST_SPECTRA) * chance.normal[turn, c, j, r, 0:3]
            proposal, gain = own + step, step * (given.centre[c, 0, r, 0:3] - own - 0.5 * step) / spread
            for n in range(0, size, LANES):
                old = _variance(lane(own, 0), lane(own, 1), lane(own, 2), logs[n:size])
                new = _variance(lane(proposal, 0), lane(proposal, 1), lane(proposal, 2), logs[n:size])
                if floor.shape[0]:
                    old, new = old + floor[r, n:size], new + floor[r, n:size]
                information, before = work[c, j, DIAGONAL, offset + n : end], coefficients[c, j, r, n:size]
                square = (information + 1.0 / old) / (information + 1.0 / new)
                after = before * sqrt(square)
                work[c, j, CHANGE, n:size] = change = after - before
                terms = 0.5 * (log(square * old / new) - after * after / new + before * before / old)
                gain += where(within(size - n), terms + work[c, j, GRADIENT, offset + n : end] * change, 0.0)
            for n in range(0, size, LANES):
                pushed = filled(logs, 0)
                for m in range(size):
                    pushed += work[c, j, CHANGE, m] * precision[c, j, offset + m, offset + n : end]
                gain -= 0.5 * pushed * work[c, j, CHANGE, n:size]
            if math.log(chance.uniform[turn, c, j, r, 1]) < total(gain):
                spectrum[c, j, r, 0:3] = proposal
                for m in range(size):
                    coefficients[c, j, r, m] += work[c, j, CHANGE, m]
                    _push(work, precision, c, j, offset + m, work[c, j, CHANGE, m])


def move_spectra(
    splines: Spectra,
    precision: Tensor,
    linear: Tensor,
    point: Tensor,
    log_frequency: Tensor,
    floor: Tensor | None,
    chance: Chance,
) -> tuple[Tensor, Tensor]:
    (chains, features, curves, size), new = splines.coefficients.shape, point.new_empty
    out, work = (new(chains, features, curves, size), new(chains, features, curves, 3)), curves * size
    tasks = grid(chains, 1, features, len(chance.normal) * work * (100 + work), least=1, unit=1)
    given = splines, precision, linear, point, log_frequency, floor, chance
    _spectra(point.dtype, tasks, *given, *out, new(chains, features, 3, work))
    return out


@routine
def _energy(products: Tensor, gram: Tensor, pull: Tensor, rows: Tensor, c: int, f: int, row: int) -> float:
    """Of factor f, if it took this row of the two matrices."""
    count, energy = pull.shape[1], filled(rows, 0)
    for n in range(0, count, LANES):
        forward = backward = filled(rows, 0)
        for g in range(count):
            forward += rows[0, c, row, g] * products[c, f, g, n:count]
            backward += rows[1, c, row, g] * gram[c, f, g, n:count]
        energy += 0.5 * forward * rows[0, c, row, n:count]
        energy += (0.5 * backward - pull[c, f, n:count]) * rows[1, c, row, n:count]
    return total(energy)


@kernel
def _rotate(
    c: int, _: int, __: int, ___: int, count: int,
    products: Tensor, gram: Tensor, pull: Tensor, deviation: Tensor, proposals: Rotations, rows: Tensor,
) -> None:  # fmt: skip
    for f in range(count):
        rows[0, c, f, f] = rows[1, c, f, f] = 1
    for turn in range(proposals.first.shape[0]):
        for pair in range(proposals.first.shape[1]):
            f, g = integers(proposals.first)[turn, pair], integers(proposals.second)[turn, pair]
            upper, lower = proposals.upper[turn, c, pair], proposals.lower[turn, c, pair]
            angle, ratio = math.sqrt(abs(upper * lower)) + 1e-12, deviation[c, f] / deviation[c, g]
            even = math.cos(angle) if upper * lower < 0 else math.cosh(angle)
            odd = (math.sin(angle) if upper * lower < 0 else math.sinh(angle)) / angle
            upper, lower = upper * odd * ratio, lower * odd / ratio
            for side in range(2):  # the two rows after the last hold the proposal
                above, below = (-lower, -upper) if side else (upper, lower)
                for n in range(count):
                    rows[side, c, count, n] = even * rows[side, c, f, n] + above * rows[side, c, g, n]
                    rows[side, c, count + 1, n] = even * rows[side, c, g, n] + below * rows[side, c, f, n]
            gain = _energy(products, gram, pull, rows, c, f, f) - _energy(products, gram, pull, rows, c, f, count)
            gain += _energy(products, gram, pull, rows, c, g, g) - _energy(products, gram, pull, rows, c, g, count + 1)
            for side in range(2 if proposals.threshold[turn, c, pair] < gain else 0):
                for n in range(count):
                    rows[side, c, f, n], rows[side, c, g, n] = rows[side, c, count, n], rows[side, c, count + 1, n]


def rotate(products: Tensor, gram: Tensor, pull: Tensor, deviation: Tensor, proposals: Rotations) -> Tensor:
    chains, count = deviation.shape
    rows = deviation.new_zeros(2, chains, count + 2, count)
    tasks = grid(chains, 1, count, 20 * count**2, least=count, unit=1)
    _rotate(rows.dtype, tasks, products, gram, pull, deviation, proposals, rows)
    return rows[:, :, :count]
