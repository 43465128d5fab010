"""Metropolis steps that are taken in turn. The lanes run along a spline's functions, or along the factors."""

import math

import torch
from torch import Tensor

from ..operands import VARIANCE_FLOOR, Rotations
from .elementary import exp
from .launch import grid, kernel
from .memory import integers
from .simd import LANES, Vector, at_least, filled, log, routine, sqrt, total, where, within

__all__ = ["move_spectra", "rotate", "spectrum_variance"]


@routine
def _variance(spectrum: Tensor, b: int, r: int, log_frequency: Vector) -> Vector:
    steepness, square = exp(filled(spectrum, spectrum[b, r, 2])), exp(filled(spectrum, 2 * spectrum[b, r, 0]))
    roll_off = at_least(steepness * (spectrum[b, r, 1] - log_frequency), -40.0)
    return square / (1.0 + exp(0.0 - roll_off)) + VARIANCE_FLOOR


@kernel
def _variances(_: int, __: int, ___: int, first: int, last: int, spectrum: Tensor, logs: Tensor, out: Tensor) -> None:
    size = logs.shape[0]
    for r in range(first, last):
        for n in range(0, size, LANES):
            out[r, n:size] = _variance(spectrum, 0, r, logs[n:size])


def spectrum_variance(spectrum: Tensor, log_frequency: Tensor) -> Tensor:
    size, flat = len(log_frequency), spectrum.reshape(1, -1, 3)
    out = spectrum.new_empty(flat.shape[1], size)
    _variances(out.dtype, grid(1, 1, len(out), 30 * size, least=64), flat, log_frequency, out)
    return out.view(*spectrum.shape[:-1], size)


@kernel
def _spectra(
    _: int, __: int, ___: int, first: int, last: int,
    coefficients: Tensor, spectrum: Tensor, proposal: Tensor, margins: Tensor, precision: Tensor, diagonal: Tensor,
    gradient: Tensor, logs: Tensor, floor: Tensor, change: Tensor,
) -> None:  # fmt: skip
    curves, size = coefficients.shape[1], coefficients.shape[2]
    for b in range(first, last):
        for r in range(curves):
            offset, end, gain = r * size, (r + 1) * size, filled(logs, 0)
            for n in range(0, size, LANES):
                old, new = _variance(spectrum, b, r, logs[n:size]), _variance(proposal, b, r, logs[n:size])
                if floor.shape[0]:
                    old, new = old + floor[r, n:size], new + floor[r, n:size]
                information, before = diagonal[b, offset + n : end], coefficients[b, r, n:size]
                square = (information + 1.0 / old) / (information + 1.0 / new)
                after = before * sqrt(square)
                change[b, n:size] = after - before
                own = 0.5 * (log(square * old / new) - after * after / new + before * before / old)
                gain += where(within(size - n), own + gradient[b, offset + n : end] * (after - before), 0.0)
            for m in range(size):
                for n in range(0, size, LANES):
                    gain -= 0.5 * change[b, m] * precision[b, offset + m, offset + n : end] * change[b, n:size]
            if margins[b, r] + total(gain) > 0:
                for m in range(3):
                    spectrum[b, r, m] = proposal[b, r, m]
                for m in range(size):
                    coefficients[b, r, m] += change[b, m]
                    for n in range(end, curves * size, LANES):
                        gradient[b, n : curves * size] -= change[b, m] * precision[b, offset + m, n : curves * size]


def move_spectra(
    coefficients: Tensor,
    spectrum: Tensor,
    proposal: Tensor,
    margin: Tensor,
    precision: Tensor,
    gradient: Tensor,
    log_frequency: Tensor,
    floor: Tensor | None,
) -> tuple[Tensor, Tensor]:
    batch, curves, size = coefficients.shape
    coefficients, spectrum, gradient = (
        part.clone(memory_format=torch.contiguous_format) for part in (coefficients, spectrum, gradient)
    )
    tasks = grid(1, 1, batch, curves * size * (100 + curves * size), least=1, unit=1)
    given = coefficients, spectrum, proposal, margin, precision, precision.diagonal(dim1=1, dim2=2), gradient
    _spectra(margin.dtype, tasks, *given, log_frequency, floor, margin.new_empty(batch, size))
    return coefficients, spectrum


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
