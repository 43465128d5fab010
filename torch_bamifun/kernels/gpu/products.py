"""Columns are formed, whitened and multiplied in one pass, and never stored. See `reference.products`."""

import triton
import triton.language as tl
from torch import Tensor

from ..operands import Columns, Covariance
from ..reference.loops import REFERENCES
from .current import made_current

PROGRAMS = 2048  # that fill a large card
SIZES = ["features", "slots", "subjects", "count", "start", "weighted", "removed", "group", "parts"]
STRIDES = [f"{name}{axis}" for name in "vtwy" for axis in "cjpsi"]


@triton.jit
def _columns(visit, table, weight, values, s, on, n, count, ts, vs, ys, PACKED: tl.constexpr):
    """At one slot, (subject, column). The pointers are those of the first slot."""
    place = tl.load(visit + s * vs, on, 0) if PACKED else s
    found = tl.load(table + place * ts, on & (n < count), 0.0) * weight
    return tl.where(n == count, tl.load(values + s * ys, on, 0.0), found)


@triton.jit
def _add_products(total, row, BY_CURVE: tl.constexpr):
    if BY_CURVE:
        total += row[:, :, None] * row[:, None, :]
    else:
        total += tl.dot(tl.trans(row), row, input_precision="ieee")
    return total


@triton.jit
def _add_curves(
    total, inverse, decay, kept, root, pull, spread, prior, visit, table, weight, values, on, n,
    count, slots, subjects, ts, vs, ys, PACKED: tl.constexpr, BY_CURVE: tl.constexpr,
):  # fmt: skip
    level, s = 0 * weight, 0
    while s < slots:
        found = _columns(visit, table, weight, values, s, on, n, count, ts, vs, ys, PACKED)
        level += found * tl.load(pull + s * subjects, on, 0.0)
        s += 1
    level, state, s = level * spread, 0 * level, 0
    while s < slots:
        found, at = _columns(visit, table, weight, values, s, on, n, count, ts, vs, ys, PACKED), s * subjects
        standard = (found - level) * tl.load(inverse + at, on, 0.0)
        error = standard - tl.load(decay + at, on, 0.0) * state
        state = standard - tl.load(kept + at, on, 0.0) * error
        total = _add_products(total, error * tl.load(root + at, on, 0.0), BY_CURVE)
        s += 1
    return _add_products(total, level / tl.sqrt(prior), BY_CURVE)


@triton.jit(do_not_specialize=SIZES + STRIDES)
def products(
    out, inverse, decay, kept, root, pull, spread, prior, visit, table, weights, values,
    features, slots, subjects, count, start, weighted, removed, group, parts,
    vj, vs, vi, tc, tj, tp, ts, ti, wc, wj, wp, wi, yc, yj, ys, yi,
    PACKED: tl.constexpr, BY_CURVE: tl.constexpr, WIDTH: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """A program sums `group` features of some subjects if BY_CURVE, and otherwise `group` tiles of one feature."""
    number, tiles = tl.program_id(0).to(tl.int64), tl.cdiv(subjects, LANES)
    kind: tl.constexpr = out.dtype.element_ty
    n, size = tl.arange(0, WIDTH)[None, :], count + 1 - removed
    if BY_CURVE:
        tile, first, c = number % tiles, number // tiles % parts * group, number // tiles // parts
        total, last = tl.zeros([LANES, WIDTH, WIDTH], kind), tl.minimum(first + group, features)
    else:
        j, first, c = number // parts % features, number % parts * group, number // parts // features
        total, last = tl.zeros([WIDTH, WIDTH], kind), tl.minimum(first + group, tiles)
    while first < last:
        if BY_CURVE:
            j = first
        else:
            tile = first
        i, curve = (tile * LANES + tl.arange(0, LANES))[:, None], c * features + j
        on, at = i < subjects, curve * slots * subjects + i
        weight = tl.load(weights + c * wc + j * wj + (n - start) * wp + i * wi, on & (n >= start) & (n < weighted), 1.0)
        own = _add_curves(
            tl.zeros_like(total), inverse + at, decay + at, kept + at, root + at, pull + at,
            tl.load(spread + curve * subjects + i, on, 0.0), tl.load(prior + curve), visit + j * vj + i * vi,
            table + c * tc + j * tj + n.to(tl.int64) * tp + i * ti, weight, values + c * yc + j * yj + i * yi,
            on, n, count, slots, subjects, ts, vs, ys, PACKED, BY_CURVE,
        )  # fmt: skip
        if BY_CURVE:
            k = 0
            while k < removed:  # the Schur complement, a column at a time
                row = tl.sum(tl.where(n[:, None, :] == k, own, 0.0), 2)
                pivot = 1 + tl.sum(tl.where(n == k, row, 0.0), 1)
                own -= (row / pivot[:, None])[:, :, None] * row[:, None, :]
                k += 1
        total += own
        first += 1
    m, wanted = n - removed, (n >= removed) & (n <= count)
    if BY_CURVE:
        lane = (number % tiles * LANES + tl.arange(0, LANES))[:, None, None]
        place = ((number // tiles * subjects + lane) * size + m[:, :, None]) * size + m[:, None, :]
        tl.store(out + place, total, (lane < subjects) & wanted[:, :, None] & wanted[:, None, :])
    else:
        tl.store(out + (number * size + tl.trans(m)) * size + m, total, tl.trans(wanted) & wanted)


def _launch(covariance: Covariance, columns: Columns, by_curve: bool, removed: int = 0, summed: bool = True) -> Tensor:
    """(chain, part, subject, column, column) if `by_curve`, and otherwise (chain, feature, part, column, column)."""
    (chains, features, slots, subjects), count = covariance.pull.shape, columns.table.shape[2]
    width, size = max(2 if by_curve else 16, triton.next_power_of_2(count + 1)), count + 1 - removed
    lanes = max(1, min(64, 4096 // width**2)) if by_curve else 32
    tiles = -(-subjects // lanes)
    apart, together = (tiles, features) if by_curve else (features, tiles)
    group = max(1, min(together, chains * apart * together // PROGRAMS)) if summed else 1
    parts = -(-together // group)
    out = covariance.pull.new_empty(chains, *((parts, subjects) if by_curve else (features, parts)), size, size)
    table, weights, values = (
        own.expand(chains, features, *own.shape[2:-1], subjects)
        for own in (columns.table, columns.values[:, :, :0] if columns.weights is None else columns.weights, columns[0])
    )
    visit = values[0] if columns.visit is None else columns.visit.expand(features, -1, -1)
    given = (own.expand_as(covariance.pull).contiguous() for own in covariance[:5])
    with made_current(out.device):
        products[(chains * apart * parts,)](
            out, *given, *(own.contiguous() for own in covariance[5:]), visit, table, weights, values,
            features, slots, subjects, count, columns.start, columns.start + weights.shape[2], removed, group, parts,
            *visit.stride(), *table.stride(), *weights.stride(), *values.stride(),
            columns.visit is not None, by_curve, width, lanes, num_warps=8 if width > 64 else 4,
        )  # fmt: skip
    return out


def products_by_feature(covariance: Covariance, columns: Columns) -> Tensor:
    if columns.table.shape[2] >= 128:
        return REFERENCES["products_by_feature"](covariance, columns)
    return _launch(covariance, columns, False).sum(2)


def products_by_curve(covariance: Covariance, columns: Columns, removed: int = 0) -> Tensor:
    if columns.table.shape[2] >= 64:
        return REFERENCES["products_by_curve"](covariance, columns, removed)
    return _launch(covariance, columns, True, removed, summed=False)


def products_by_subject(covariance: Covariance, columns: Columns, removed: int) -> Tensor:
    if columns.table.shape[2] >= 64:
        return REFERENCES["products_by_subject"](covariance, columns, removed)
    return _launch(covariance, columns, True, removed).sum(1)
