"""The regression of each feature where subjects are too few to fill a vector. The lanes then run along the columns."""

import torch
from torch import Tensor

from ..operands import Covariance, Panel, Terms
from ..reference.curves import curve_scores
from .gaussian import RUN
from .launch import grid, kernel, summed
from .memory import Scratch, integers
from .simd import LANES, filled, helper, routine, sqrt

TILE = 8  # rows of the products that the registers hold


@helper
def _visit(panel: Panel, j: int, s: int, i: int) -> int:
    return integers(panel.visit)[j, s, i] if panel.visit.shape[0] else s


@routine
def _add_products(out: Tensor, rows: Tensor, at: tuple[int, int, int], count: int, terms: int, like: Scratch) -> None:
    """out[*at] += rows[*at]' rows[*at], at least in the lower triangle."""
    a, b, c = at
    for p in range(0, count, TILE):
        for q in range(0, p + TILE, LANES):
            t0 = t1 = t2 = t3 = t4 = t5 = t6 = t7 = filled(like, 0)
            lanes = slice(q, q + LANES)
            for s in range(terms):
                x = rows[a, b, c, s, lanes]
                t0, t1 = t0 + x * rows[a, b, c, s, p], t1 + x * rows[a, b, c, s, p + 1]
                t2, t3 = t2 + x * rows[a, b, c, s, p + 2], t3 + x * rows[a, b, c, s, p + 3]
                t4, t5 = t4 + x * rows[a, b, c, s, p + 4], t5 + x * rows[a, b, c, s, p + 5]
                t6, t7 = t6 + x * rows[a, b, c, s, p + 6], t7 + x * rows[a, b, c, s, p + 7]
            tile = t0, t1, t2, t3, t4, t5, t6, t7
            for n in range(TILE):
                out[a, b, c, p + n, lanes] += tile[n]


@kernel
def _long_features(
    c: int, j: int, part: int, first: int, last: int,
    panel: Panel, cov: Covariance, values: Tensor, table: Tensor, rows: Tensor, out: Tensor, state: Scratch,
) -> None:  # fmt: skip
    """The values follow the table's columns, in their own vector. `state` holds the levels and the filter's means."""
    count, at = table.shape[4], (part, c, j)
    vectors = (count + LANES - 1) // LANES
    for i in range(first, last):
        slots = cov.root.shape[2]
        while slots and not cov.root[c, j, slots - 1, i] > 0.0:
            slots -= 1
        for n in range(vectors + 1):
            state[0, n] = state[1, n] = 0
        for s in range(slots):
            pull, visit = cov.pull[c, j, s, i] * cov.level_spread[c, j, i], _visit(panel, j, s, i)
            for n in range(vectors):
                state[0, n] += pull * table[c, j, i, visit, n * LANES : count]
            state[0, vectors] += pull * values[c, j, s, i]
        k, prior = 0, 1.0 / sqrt(filled(state, cov.level_variance[c, j]))
        for s in range(slots):
            inverse, link = cov.inverse_deviation[c, j, s, i], cov.decay[c, j, s, i]
            kept, root, visit = cov.kept[c, j, s, i], cov.root[c, j, s, i], _visit(panel, j, s, i)
            for n in range(vectors + 1):
                x = table[c, j, i, visit, n * LANES : count] if n < vectors else filled(state, values[c, j, s, i])
                x = (x - state[0, n]) * inverse
                error = x - link * state[1, n]
                state[1, n] = x - kept * error
                rows[part, c, j, k, min(n * LANES, count) : count + n // vectors] = error * root
            k += root > 0.0
            if k == RUN:
                _add_products(out, rows, at, count + 1, k, state)
                k = 0
        for n in range(vectors + 1):
            rows[part, c, j, k, min(n * LANES, count) : count + n // vectors] = state[0, n] * prior
        _add_products(out, rows, at, count + 1, k + 1, state)


def _table(panel: Panel, terms: Terms, size: int, features: int) -> Tensor:
    """(chain, feature or 1, subject, visit, column)."""
    groups = []
    if terms.covariates is not None:
        groups += [
            own[:, None, :, None, None] * panel.basis[:size].transpose(0, 2) for own in terms.covariates.unbind(1)
        ]
    if terms.functions is not None:
        has_own = terms.deviations is not None and terms.deviations.numel()
        scores = curve_scores(terms if has_own else terms._replace(deviations=None), features if has_own else 1)
        groups.append(terms.functions[:, None, : scores.shape[2]].transpose(2, 4) * scores.mT[:, :, :, None])
    if terms.factors is not None:
        groups.append(terms.factors[:, None].transpose(2, 4))
    shape = [max(own.shape[axis] for own in groups) for axis in range(4)]
    return torch.cat([own.expand(*shape, -1) for own in groups], -1)


def products_along_columns(panel: Panel, covariance: Covariance, values: Tensor, terms: Terms, size: int) -> Tensor:
    chains, features, slots, subjects = covariance.pull.shape
    table = _table(panel, terms, size, features)
    count = table.shape[-1] + 1
    width, tasks = count + -count % max(LANES, TILE), grid(chains, features, subjects, slots * count**2 / 2, 1, 1)
    rows, out = (values.new_zeros(tasks.parts, chains, features, own, width) for own in (RUN, width))
    _long_features(out.dtype, tasks, panel, covariance, values, table, rows, out, Scratch(2, width // LANES + 2))
    lower = summed(out)[..., :count, :count].tril()
    return lower + lower.tril(-1).mT
