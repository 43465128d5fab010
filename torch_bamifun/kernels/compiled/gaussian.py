"""Small matrices in scratch memory, one in each lane: products, Cholesky factors and Gaussian draws.

Products are taken in tiles of 3 x 3, which fit the registers, so `padded` gives each matrix up to two spare rows.
"""

import math

from torch import Tensor

from .launch import Strided, grid, kernel
from .memory import Real, Scratch, real
from .simd import LANES, Vector, at_least, filled, helper, routine, sqrt, total

__all__ = ["draw_gaussian", "overrelax"]
RUN = 96  # terms of a sum that are taken at a time, so that their rows stay in the cache
ROWS_FROM = 12  # from this many unknowns for each system, the lanes serve better along one system's rows


def padded(rows: int, columns: int | None = None) -> Scratch:
    return Scratch(rows + 2, rows + 2 if columns is None else columns)


@helper
def _tile(a: Scratch, p: int, b: Scratch, q: int, first: int, last: int) -> tuple[Vector, ...]:
    """Rows p to p + 2 of a, times rows q to q + 2 of b."""
    t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = t8 = filled(a, 0)
    for k in range(first, last):
        a0, a1, a2, b0, b1, b2 = a[p, k], a[p + 1, k], a[p + 2, k], b[q, k], b[q + 1, k], b[q + 2, k]
        t0, t1, t2 = t0 + a0 * b0, t1 + a0 * b1, t2 + a0 * b2
        t3, t4, t5 = t3 + a1 * b0, t4 + a1 * b1, t5 + a1 * b2
        t6, t7, t8 = t6 + a2 * b0, t7 + a2 * b1, t8 + a2 * b2
    return t0, t1, t2, t3, t4, t5, t6, t7, t8


@routine
def clear(matrix: Scratch, size: int) -> None:
    """Its lower triangle."""
    for p in range(size):
        for q in range(p + 1):
            matrix[p, q] = 0


@routine
def add_products(out: Scratch, a: Scratch, rows: int, b: Scratch, columns: int, terms: int) -> None:
    """out += a b', in each lane. With no columns, b is a, and the lower triangle is enough."""
    for first in range(0, terms, RUN):
        last = first + RUN if first + RUN < terms else terms
        for p in range(0, rows, 3):
            for q in range(0, columns if columns else p + 1, 3):
                tile = _tile(a, p, b, q, first, last)
                for n in range(9):
                    out[p + n // 3, q + n % 3] += tile[n]


@routine
def clear_totals(out: Tensor, at: tuple[int, int, int], rows: int, columns: int) -> None:
    for p in range(rows):
        for q in range(0, columns, LANES):
            out[at[0], at[1], at[2], p, q:columns] = 0


@routine
def add_totals(
    out: Tensor, at: tuple[int, int, int], a: Scratch, rows: int, b: Scratch, columns: int, terms: int
) -> None:
    """As `add_products`, but summed over the lanes, into out[*at]. It too must have two spare rows and columns."""
    for first in range(0, terms, RUN):
        last = first + RUN if first + RUN < terms else terms
        for p in range(0, rows, 3):
            for q in range(0, columns if columns else p + 1, 3):
                tile = _tile(a, p, b, q, first, last)
                for n in range(9):
                    out[at[0], at[1], at[2], p + n // 3, q + n % 3] += total(tile[n])


@routine
def eliminate(matrix: Scratch, size: int, pivots: int) -> None:
    """Turn the first columns of a lower triangle into a Cholesky factor's, and the rest into the Schur complement.

    The factor's diagonal is left inverted. A matrix that is not positive definite, or not finite, gives NaN.
    """
    for q in range(0, size, 3):
        done, end = q if q < pivots else pivots, q + 3 if q + 3 < size else size
        for p in range(q, size if done else 0, 3):
            tile = _tile(matrix, p, matrix, q, 0, done)
            for n in range(9):
                matrix[p + n // 3, q + n % 3] -= tile[n]
        for pivot in range(q, end if end < pivots else pivots):
            inverse = sqrt(matrix[pivot, pivot]) / matrix[pivot, pivot]
            matrix[pivot, pivot] = inverse
            for p in range(pivot + 1, size):
                matrix[p, pivot] *= inverse
            for later in range(pivot + 1, end):
                factor = matrix[later, pivot]
                for p in range(later, size):
                    matrix[p, later] -= matrix[p, pivot] * factor


@routine
def substitute(matrix: Scratch, size: int) -> None:
    """Solve L' x = row `size`, in place.

    With a precision above that row and the linear term in it, `eliminate`, added noise and this make a draw.
    """
    for p in range(size - 1, -1, -1):
        value = matrix[size, p] * matrix[p, p]
        matrix[size, p] = value
        for q in range(p):
            matrix[size, q] -= matrix[p, q] * value


@kernel
def _draw(
    b: int, _: int, __: int, first: int, last: int,
    precision: Strided, linear: Strided, noise: Strided, mean: Strided, variance: Strided, current: Strided,
    out: Strided, reflection: Real, matrix: Scratch,
) -> None:  # fmt: skip
    size, back = out.shape[2], real(reflection)
    for start in range(first, last, LANES):
        i = slice(start, last)
        for p in range(size):
            pull = linear[b, i, p]
            for q in range(p + 1):
                matrix[p, q] = precision[b, i, p, q]
            if variance.shape[0]:
                inverse = 1.0 / at_least(variance[b, i, p], 1e-30)
                matrix[p, p] += inverse
                pull += mean[b, i, p] * inverse
            matrix[size, p] = pull * (1 + back)
        eliminate(matrix, size + 1, size)
        for p in range(size if noise.shape[0] else 0):
            matrix[size, p] += noise[b, i, p] * math.sqrt(1 - back * back)
        substitute(matrix, size)
        for p in range(size):
            out[b, i, p] = matrix[size, p] - back * current[b, i, p] if current.shape[0] else matrix[size, p]


def row_matrices(like: Tensor, count: int, size: int) -> Tensor:
    """Room for systems whose lanes run along the rows of an upper triangle. Column `size` is the linear term."""
    return like.new_empty(count, size + 3, (size // LANES + 2 | 1) * LANES)


@routine
def clear_rows(upper: Tensor, b: int, size: int) -> None:
    for p in range(size + 3):
        for q in range(p // LANES * LANES, upper.shape[2], LANES):
            upper[b, p, q : q + LANES] = 0


@routine
def _reduce_rows(upper: Tensor, b: int, p: int, q: int) -> None:
    """Take the finished rows' part from the rows p to p + 3, in two vectors of columns from q."""
    one, two = slice(q, q + LANES), slice(q + LANES, q + 2 * LANES)
    a0, a1, a2, a3 = upper[b, p, one], upper[b, p + 1, one], upper[b, p + 2, one], upper[b, p + 3, one]
    b0, b1, b2, b3 = upper[b, p, two], upper[b, p + 1, two], upper[b, p + 2, two], upper[b, p + 3, two]
    for k in range(p):
        x, y = upper[b, k, one], upper[b, k, two]
        u0, u1, u2, u3 = upper[b, k, p], upper[b, k, p + 1], upper[b, k, p + 2], upper[b, k, p + 3]
        a0, a1, a2, a3 = a0 - u0 * x, a1 - u1 * x, a2 - u2 * x, a3 - u3 * x
        b0, b1, b2, b3 = b0 - u0 * y, b1 - u1 * y, b2 - u2 * y, b3 - u3 * y
    upper[b, p, one], upper[b, p + 1, one], upper[b, p + 2, one], upper[b, p + 3, one] = a0, a1, a2, a3
    upper[b, p, two], upper[b, p + 1, two], upper[b, p + 2, two], upper[b, p + 3, two] = b0, b1, b2, b3


@routine
def factor_rows(upper: Tensor, b: int, size: int) -> None:
    """The upper Cholesky factor, and the linear term whitened by it."""
    for p in range(0, size, 4):
        for q in range(p // LANES * LANES, size + 1, 2 * LANES):
            _reduce_rows(upper, b, p, q)
        end = p + 4 if p + 4 < size else size
        for pivot in range(p, end):
            inverse = sqrt(filled(upper, upper[b, pivot, pivot])) / upper[b, pivot, pivot]
            for q in range(p // LANES * LANES, size + 1, LANES):
                upper[b, pivot, q : q + LANES] *= inverse
                for later in range(pivot + 1, end):
                    upper[b, later, q : q + LANES] -= upper[b, pivot, later] * upper[b, pivot, q : q + LANES]


@routine
def substitute_rows(upper: Tensor, b: int, size: int) -> None:
    """Leave the solution in row `size`."""
    for p in range(size - 1, -1, -1):
        known = filled(upper, 0)
        for q in range(p + 1, size, LANES):
            known += upper[b, p, q:size] * upper[b, size, q:size]
        upper[b, size, p] = (upper[b, p, size] - total(known)) / upper[b, p, p]


@kernel
def _draw_large(
    b: int, _: int, __: int, ___: int, size: int,
    precision: Tensor, linear: Tensor, noise: Tensor, mean: Tensor, variance: Tensor, current: Tensor, out: Tensor,
    reflection: Real, upper: Tensor,
) -> None:  # fmt: skip
    back = real(reflection)
    for p in range(size + 3):
        for q in range(p // LANES * LANES, upper.shape[2], LANES):
            upper[b, p, q : q + LANES] = precision[b, p, q : size if p < size else 0]
    for p in range(size):
        upper[b, p, size] = (linear[b, p] + (mean[b, p] / variance[b, p] if variance.shape[0] else 0)) * (1 + back)
        upper[b, p, p] += 1 / variance[b, p] if variance.shape[0] else 0
    factor_rows(upper, b, size)
    for p in range(size if noise.shape[0] else 0):
        upper[b, p, size] += noise[b, p] * math.sqrt(1 - back * back)
    substitute_rows(upper, b, size)
    for p in range(size):
        out[b, p] = upper[b, size, p] - (back * current[b, p] if current.shape[0] else 0)


def overrelax(
    precision: Tensor,
    linear: Tensor,
    noise: Tensor | None,
    mean: Tensor | None,
    variance: Tensor | None,
    current: Tensor | None,
    reflection: float,
) -> Tensor:
    shape, size = linear.shape, linear.shape[-1]
    batch: tuple[int, ...] = shape[:2] if linear.ndim == 3 and shape[1] >= LANES else (1, shape[:-1].numel())
    count, is_large = batch[0] * batch[1], size >= ROWS_FROM * min(batch[1], LANES)
    batch, out = (count,) if is_large else batch, linear.new_empty(shape)
    given = [precision, linear, noise, mean, variance, current, out]
    if shape[:-1] != batch:
        given[1:] = [None if part is None else part.reshape(*batch, size) for part in given[1:]]
        given[0] = precision.reshape(*batch, size, size)
    if is_large:
        tasks = grid(count, 1, size, size**2 / 2, least=size, unit=1)
        _draw_large(out.dtype, tasks, *given, reflection, row_matrices(out, count, size))
    else:
        _draw(out.dtype, grid(batch[0], 1, batch[1], size**2 * (4 + size / 6)), *given, reflection, padded(size + 1))
    return out


def draw_gaussian(precision: Tensor, linear: Tensor, noise: Tensor | None) -> Tensor:
    return overrelax(precision, linear, noise, None, None, None, 0.0)
