"""Expectations under a normal, read from a table. The lanes run along the points."""

from torch import Tensor

from ..operands import TABLE_DEVIATION, TABLE_MEAN
from .launch import grid, kernel
from .simd import LANES, Vector, as_index, at_least, at_most, floor, helper, sqrt, where

__all__ = ["look_up"]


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
