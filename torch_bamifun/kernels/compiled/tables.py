"""Values read from a table: expectations under a normal, and piecewise linear functions. Lanes are points."""

from torch import Tensor

from ..operands import TABLE_DEVIATION, TABLE_MEAN
from .launch import grid, kernel
from .simd import LANES, Vector, as_index, at_least, at_most, filled, floor, helper, sqrt, where

__all__ = ["interpolate", "look_up"]


@helper
def _piece(place: Vector, count: int) -> tuple[Vector, Vector]:
    """The entry before a place among that many, and how far past it the place is. NaN too gets a real entry."""
    start = floor(at_most(where(place > 0.0, place, 0.0), count - 2))
    return start, at_most(place - start, 1.0)


@helper
def _along_row(table: Tensor, j: int, entry: Vector, share: Vector, i: slice) -> Vector:
    left = table[j, as_index(entry), i, 0]
    return left + share * (table[j, as_index(entry + 1.0), i, 0] - left)


@kernel
def _look_up(
    j: int, _: int, __: int, first: int, last: int, table: Tensor, width: int, means: Tensor, variances: Tensor,
    out: Tensor,
) -> None:  # fmt: skip
    height, steps = table.shape[1] // width, (width - 1) / (2 * TABLE_MEAN)
    early = (table[j, 1, 0, 0] - table[j, 0, 0, 0]) * steps
    late = (table[j, width - 1, 0, 0] - table[j, width - 2, 0, 0]) * steps
    for start in range(first, last, LANES):
        i = slice(start, last)
        mean, root = means[j, i], sqrt(sqrt(at_least(variances[j, i], 1e-12)))
        inside = at_most(at_least(mean, -TABLE_MEAN), TABLE_MEAN)
        column, across = _piece((inside + TABLE_MEAN) * steps, width)
        row, down = _piece(root * ((height - 1) / TABLE_DEVIATION**0.5), height)
        upper = _along_row(table, j, row * width + column, across, i)
        lower = _along_row(table, j, (row + 1.0) * width + column, across, i)
        out[j, i] = upper + down * (lower - upper) + (mean - inside) * where(mean < 0.0, 0.0 * root + early, late)


def look_up(table: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    out, entries = mean.new_empty(mean.shape), table.flatten(1)[..., None, None]  # which all lanes share
    _look_up(out.dtype, grid(len(out), 1, out.shape[1], 20), entries, table.shape[2], mean, variance, out)
    return out


@kernel
def _interpolate(
    j: int, _: int, __: int, first: int, last: int, x: Tensor, knots: Tensor, values: Tensor, top: int, out: Tensor
) -> None:
    final = knots.shape[1] - 2
    for start in range(first, last, LANES):
        i, step = slice(start, last), top
        point, left = x[j, i], filled(out, 0)
        while step:  # a binary search for the last knot below each point
            trial = at_most(left + step, final)
            left, step = where(knots[j, as_index(trial), i, 0] < point, trial, left), step // 2
        here, there = as_index(left), as_index(left + 1.0)
        knot, value = knots[j, here, i, 0], values[j, here, i, 0]
        run = knots[j, there, i, 0] - knot
        out[j, i] = value + where(run > 0.0, (values[j, there, i, 0] - value) / run, 0.0) * (point - knot)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    out, tables = x.new_empty(x.shape), (own[..., None, None] for own in (knots, values))
    if out.numel():
        _interpolate(
            out.dtype, grid(len(out), 1, out.shape[1], 40), x, *tables, 1 << knots.shape[1].bit_length() - 1, out
        )
    return out
