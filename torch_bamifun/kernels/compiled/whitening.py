"""Columns whitened by a curve's covariance, in scratch memory.

A task writes each column along a row. Several short curves may follow each other there, so that the products of the
columns run over many terms at a time.
"""

from torch import Tensor

from ..operands import Covariance, Panel
from .gaussian import RUN, add_products, clear, padded
from .memory import Scratch, integers
from .simd import Vector, filled, helper, routine, sqrt, where

SHORT = 24  # slots: see `invert`
FORGOTTEN = 1e-15  # smaller products would turn denormal, and slow


@routine
def put(
    rows: Scratch, p: int, k: int, slots: int, weight: Vector, table: Tensor, at: tuple[int, int], panel: Panel,
    j: int, i: slice,
) -> None:  # fmt: skip
    """Write the column table[*at], which is given at the visits, into row p from place k."""
    if panel.visit.shape[0]:
        for s in range(slots):
            rows[p, k + s] = weight * table[at[0], at[1], integers(panel.visit)[j, s, i], i]
    else:
        for s in range(slots):
            rows[p, k + s] = weight * table[at[0], at[1], s, i]


@helper
def put_values(rows: Scratch, p: int, k: int, slots: int, values: Tensor, c: int, j: int, i: slice) -> None:
    for s in range(slots):
        rows[p, k + s] = values[c, j, s, i]


@routine
def whiten(rows: Scratch, count: int, k: int, slots: int, cov: Covariance, c: int, j: int, i: slice) -> None:
    """In place, three rows at a time. One more place takes the prior of the level."""
    spread, prior = cov.level_spread[c, j, i], 1.0 / sqrt(filled(rows, cov.level_variance[c, j]))
    for p in range(0, count, 3):
        level0 = level1 = level2 = mean0 = mean1 = mean2 = filled(rows, 0)
        for s in range(slots):
            pull = cov.pull[c, j, s, i] * spread
            level0 += pull * rows[p, k + s]
            level1 += pull * rows[p + 1, k + s]
            level2 += pull * rows[p + 2, k + s]
        for s in range(slots):
            inverse, link = cov.inverse_deviation[c, j, s, i], cov.decay[c, j, s, i]
            kept, root = cov.kept[c, j, s, i], cov.root[c, j, s, i]
            x0, x1 = (rows[p, k + s] - level0) * inverse, (rows[p + 1, k + s] - level1) * inverse
            x2 = (rows[p + 2, k + s] - level2) * inverse
            e0, e1, e2 = x0 - link * mean0, x1 - link * mean1, x2 - link * mean2
            mean0, mean1, mean2 = x0 - kept * e0, x1 - kept * e1, x2 - kept * e2
            rows[p, k + s], rows[p + 1, k + s], rows[p + 2, k + s] = e0 * root, e1 * root, e2 * root
        rows[p, k + slots], rows[p + 1, k + slots] = level0 * prior, level1 * prior
        rows[p + 2, k + slots] = level2 * prior


def column_rows(count: int, slots: int) -> Scratch:
    return padded(count, max(RUN, slots + 1))


@routine
def _invert_long(
    gram: Scratch, rows: Scratch, slots: int, cov: Covariance, values: Tensor, c: int, j: int, i: slice
) -> None:
    """Below its diagonal, K0^-1 is a factor of the row, one of the column, and the filter's memory between them."""
    spread, level = cov.level_spread[c, j, i], filled(rows, 0)
    mean = later = back = filled(rows, 0)
    for s in range(slots):
        level += spread * cov.pull[c, j, s, i] * values[c, j, s, i]
    for s in range(slots):
        scaled = (values[c, j, s, i] - level) * cov.inverse_deviation[c, j, s, i]
        rows[0, s] = scaled - cov.decay[c, j, s, i] * mean
        mean = scaled - cov.kept[c, j, s, i] * rows[0, s]
    for s in range(slots - 1, -1, -1):
        inverse, link, kept = cov.inverse_deviation[c, j, s, i], cov.decay[c, j, s, i], cov.kept[c, j, s, i]
        weight, gain, memory = cov.root[c, j, s, i] * cov.root[c, j, s, i], 1.0 - kept, kept * link
        gram[slots, s] = inverse * (weight * rows[0, s] + gain * back)
        gram[s, s] = inverse * inverse * (weight + gain * gain * later)
        back = memory * back - link * weight * rows[0, s]
        rows[0, s], rows[1, s] = inverse * (gain * later * memory - weight * link), inverse * gain
        rows[2, s] = cov.pull[c, j, s, i]
        later = weight * link * link + memory * memory * later
    for s in range(slots):
        own, memory, pull = rows[0, s], cov.kept[c, j, s, i] * cov.decay[c, j, s, i], spread * rows[2, s]
        for t in range(s):
            gram[s, t] = own * rows[1, t] - pull * rows[2, t]
            rows[1, t] = where(rows[1, t] > FORGOTTEN, rows[1, t] * memory, 0.0)
        gram[s, s] -= pull * rows[2, s]


@routine
def invert(gram: Scratch, rows: Scratch, slots: int, cov: Covariance, values: Tensor, c: int, j: int, i: slice) -> None:
    """K^-1, with K^-1 values in the row below it. As a sum of squares, unless the cubic cost of that would tell."""
    if slots > SHORT:
        _invert_long(gram, rows, slots, cov, values, c, j, i)
    else:
        for p in range(slots):
            for s in range(slots):
                rows[p, s] = 1 if p == s else 0
        put_values(rows, slots, 0, slots, values, c, j, i)
        whiten(rows, slots + 1, 0, slots, cov, c, j, i)
        clear(gram, slots + 1)
        add_products(gram, rows, slots + 1, rows, 0, slots + 1)


@routine
def pack(out: Scratch, k: int, matrix: Scratch, size: int) -> None:
    """A lower triangle, row by row, down column k."""
    n = 0
    for p in range(size):
        for q in range(p + 1):
            out[n, k] = matrix[p, q]
            n += 1
