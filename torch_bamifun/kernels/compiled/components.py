"""The regression that gives the components' spline coefficients."""

from torch import Tensor

from ..operands import Covariance, Panel, Terms
from .curves import used_slots
from .gaussian import add_products, add_totals, clear, clear_totals, padded
from .launch import grid, kernel, summed
from .memory import Scratch, integers
from .residuals import curve_score
from .simd import LANES, filled, routine
from .whitening import column_rows, invert, pack, put, put_values, whiten

__all__ = ["component_products", "unpack_products"]
CURVES = 24  # vectors of curves in one product


@routine
def _weigh(
    weights: Scratch, pairs: Scratch, k: int, terms: Terms, loadings: Tensor, chosen: Tensor, c: int, j: int, i: slice
) -> None:
    """The curves' c_r and c_r c_s, down column k."""
    for r in range(chosen.shape[0]):
        own = integers(chosen)[r]
        weights[r, k] = loadings[c, j, own] * curve_score(terms, c, j, own, i)
        for s in range(r + 1):
            pairs[r * (r + 1) // 2 + s, k] = weights[r, k] * weights[s, k]


@routine
def _start_sums(out: Tensor, part: int, c: int, count: int, size: int) -> None:
    clear_totals(out, (part, 0, c), out.shape[3], out.shape[4])
    clear_totals(out, (part, 1, c), count + 2, size + 2)


@kernel
def _by_curve(
    c: int, _: int, part: int, first: int, last: int,
    panel: Panel, basis: Tensor, cov: Covariance, values: Tensor, terms: Terms, loadings: Tensor, chosen: Tensor,
    out: Tensor, rows: Scratch, gram: Scratch, grams: Scratch, pairs: Scratch, weights: Scratch, slopes: Scratch,
) -> None:  # fmt: skip
    size, count, subjects, k = basis.shape[1], chosen.shape[0], cov.pull.shape[3], 0
    bundles, triangle = (subjects + LANES - 1) // LANES, size * (size + 1) // 2
    _start_sums(out, part, c, count, size)
    for curves in range(first, last):
        j, i = curves // bundles, slice(curves % bundles * LANES, subjects)
        slots = used_slots(cov.root, c, j, i)
        for n in range(size):
            put(rows, n, 0, slots, filled(rows, 1), basis, (c, n), panel, j, i)
        put_values(rows, size, 0, slots, values, c, j, i)
        whiten(rows, size + 1, 0, slots, cov, c, j, i)
        clear(gram, size + 1)
        add_products(gram, rows, size + 1, rows, 0, slots + 1)
        pack(grams, k, gram, size)
        for n in range(size):
            slopes[n, k] = gram[size, n]
        _weigh(weights, pairs, k, terms, loadings, chosen, c, j, i)
        k += 1
        if k == CURVES or curves == last - 1:
            add_totals(out, (part, 0, c), pairs, count * (count + 1) // 2, grams, triangle, k)
            add_totals(out, (part, 1, c), weights, count, slopes, size, k)
            k = 0


@kernel
def _by_subject(
    c: int, _: int, part: int, first: int, last: int,
    basis: Tensor, cov: Covariance, values: Tensor, terms: Terms, loadings: Tensor, chosen: Tensor, out: Tensor,
    rows: Scratch, gram: Scratch, grams: Scratch, pairs: Scratch, weights: Scratch, slopes: Scratch, sums: Scratch,
    pulls: Scratch, ends: Scratch,
) -> None:  # fmt: skip
    """Sums over a subject's features at each pair of visits, and only then turns to the basis."""
    size, count, features = basis.shape[0], chosen.shape[0], loadings.shape[1]
    products = count * (count + 1) // 2
    _start_sums(out, part, c, count, size)
    for start in range(first, last, LANES):
        i, k, slots = slice(start, last), 0, 1
        for j in range(features):
            slots = max(slots, used_slots(cov.root, c, j, i))
        triangle = slots * (slots + 1) // 2
        for n in range(products):
            for m in range(triangle):
                sums[n, m] = pulls[n if n < count else 0, m if m < slots else 0] = 0
        for j in range(features):
            invert(gram, rows, slots, cov, values, c, j, i)
            pack(grams, k, gram, slots)
            for s in range(slots):
                slopes[s, k] = gram[slots, s]
            _weigh(weights, pairs, k, terms, loadings, chosen, c, j, i)
            k += 1
            if k == CURVES or j == features - 1:
                add_products(sums, pairs, products, grams, triangle, k)
                add_products(pulls, weights, count, slopes, slots, k)
                k = 0
        for p in range(size):
            for s in range(slots):
                rows[p, s] = basis[p, s, i]
        add_totals(out, (part, 1, c), pulls, count, rows, size, slots)
        for p in range(size):
            for q in range(p + 1):
                n = p * (p + 1) // 2 + q
                for s in range(slots):
                    for t in range(s):
                        ends[n, s * (s + 1) // 2 + t] = rows[p, s] * rows[q, t] + rows[p, t] * rows[q, s]
                    ends[n, s * (s + 3) // 2] = rows[p, s] * rows[q, s]
        add_totals(out, (part, 0, c), sums, products, ends, size * (size + 1) // 2, triangle)


def component_products(
    panel: Panel, covariance: Covariance, values: Tensor, terms: Terms, loadings: Tensor, chosen: Tensor, size: int
) -> tuple[Tensor, Tensor]:
    (chains, features, slots, subjects), count = covariance.pull.shape, len(chosen)
    pairs, triangle, visits = (n * (n + 1) // 2 for n in (count, size, slots))
    by_curve = features * triangle * (slots + pairs)  # multiplications for a subject
    by_subject = features * visits * (slots + pairs) + visits * triangle * (pairs + 4)
    is_short = panel.visit is None and by_subject < 0.7 * by_curve
    if is_short:
        tasks = grid(chains, 1, subjects, by_subject)
    else:
        curves = features * -(-subjects // LANES)
        least = max(1, curves // 8, min(CURVES, 2 * pairs // slots))
        tasks = grid(chains, 1, curves, LANES * by_curve / features, least=least, unit=1)
    out, width = values.new_empty(tasks.parts, 2, chains, pairs + 2, triangle + 2), slots if is_short else size
    scratch = [padded(rows, CURVES) for rows in (width * (width + 1) // 2, pairs, count, width)]
    given = (
        covariance,
        values,
        terms,
        loadings,
        chosen,
        out,
        column_rows(max(size, width) + 1, slots),
        padded(width + 1),
    )
    if is_short:
        scratch += padded(pairs, visits + 2), padded(count, slots + 2), padded(triangle, visits)
        _by_subject(out.dtype, tasks, panel.basis[:size], *given, *scratch)
    else:
        _by_curve(out.dtype, tasks, panel, panel.basis[None, :size], *given, *scratch)
    return summed(out[:, 0, :, :pairs, :triangle]), summed(out[:, 1, :, :count, :size])


@kernel
def _unpack(c: int, r: int, _: int, __: int, count: int, packed: Tensor, size: int, out: Tensor) -> None:
    for p in range(size):
        for s in range(count):
            pair = r * (r + 1) // 2 + s if s < r else s * (s + 1) // 2 + r
            for q in range(0, p + 1, LANES):
                row, end = p * (p + 1) // 2, p + 1
                out[c, r * size + p, s * size + q : s * size + end] = packed[c, pair, row + q : row + end]
            for q in range(p + 1, size):
                out[c, r * size + p, s * size + q] = packed[c, pair, q * (q + 1) // 2 + p]


def unpack_products(packed: Tensor, count: int, size: int) -> Tensor:
    out = packed.new_empty(len(packed), count * size, count * size)
    _unpack(out.dtype, grid(len(packed), count, count, 8 * size**2, least=count, unit=1), packed, size, out)
    return out
