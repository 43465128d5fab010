"""The regressions of each feature, of each subject and of each curve."""

from torch import Tensor

from ..operands import Covariance, Panel, Terms
from .curves import used_slots
from .gaussian import RUN, add_products, add_totals, clear, clear_totals, eliminate, padded, substitute
from .launch import grid, kernel, summed
from .long_curves import products_along_columns
from .memory import Scratch
from .residuals import curve_score
from .simd import LANES, filled, routine, total
from .whitening import column_rows, put, put_values, whiten

__all__ = ["draw_deviations", "feature_products", "loading_products", "subject_products"]


@kernel
def _features(
    c: int, j: int, part: int, first: int, last: int,
    panel: Panel, basis: Tensor, cov: Covariance, values: Tensor, terms: Terms, out: Tensor, rows: Scratch,
) -> None:  # fmt: skip
    count, size, k, one = out.shape[3] - 2, basis.shape[1], 0, filled(rows, 1)
    means, components = terms.covariates.shape[1] * size, terms.scores.shape[1] + terms.deviations.shape[2]
    clear_totals(out, (part, c, j), count + 2, count + 2)
    for start in range(first, last, LANES):
        i = slice(start, last)
        slots = used_slots(cov.root, c, j, i)
        if k + slots >= rows.shape[1]:
            add_totals(out, (part, c, j), rows, count, rows, 0, k)
            k = 0
        for p in range(terms.covariates.shape[1]):
            for n in range(size):
                put(rows, p * size + n, k, slots, terms.covariates[c, p, i], basis, (c, n), panel, j, i)
        for r in range(components):
            put(rows, means + r, k, slots, curve_score(terms, c, j, r, i), terms.functions, (c, r), panel, j, i)
        for f in range(terms.factors.shape[1]):
            put(rows, means + components + f, k, slots, one, terms.factors, (c, f), panel, j, i)
        put_values(rows, count - 1, k, slots, values, c, j, i)
        whiten(rows, count, k, slots, cov, c, j, i)
        k += slots + 1
    add_totals(out, (part, c, j), rows, count, rows, 0, k)
    for p in range(count):
        for q in range(p):
            out[part, c, j, q, p] = out[part, c, j, p, q]


def feature_products(panel: Panel, covariance: Covariance, values: Tensor, terms: Terms, size: int) -> Tensor:
    chains, features, slots, subjects = covariance.pull.shape
    groups = (terms.covariates, -2, size), (terms.scores, -2, 1), (terms.deviations, -2, 1), (terms.factors, 1, 1)
    count = 1 + sum(group.shape[axis] * each for group, axis, each in groups if group is not None)
    if 4 * subjects <= LANES <= count and slots >= RUN:
        return products_along_columns(panel, covariance, values, terms, size)
    tasks = grid(chains, features, subjects, slots * count * (8 + count / 2), least=LANES * -(-RUN // (slots + 1)))
    out = values.new_empty(tasks.parts, chains, features, count + 2, count + 2)
    _features(
        out.dtype, tasks, panel, panel.basis[None, :size], covariance, values, terms, out, column_rows(count, slots)
    )
    return summed(out)[..., :count, :count]


@routine
def _add_integrated(sums: Scratch, rows: Scratch, own: Scratch, deviations: int, count: int, slots: int) -> None:
    """The products of `count` rows, with N(0, 1) weights on the rows before them integrated out."""
    clear(own, deviations + count)
    add_products(own, rows, deviations + count, rows, 0, slots + 1)
    for d in range(deviations):
        own[d, d] += 1.0
    eliminate(own, deviations + count, deviations)
    for p in range(count):
        for q in range(p + 1):
            sums[p, q] += own[deviations + p, deviations + q]


@kernel
def _subjects(
    c: int, bundle: int, part: int, first: int, last: int,
    panel: Panel, cov: Covariance, values: Tensor, functions: Tensor, loadings: Tensor, core: int, extra: Tensor,
    out: Tensor, rows: Scratch, own: Scratch, sums: Scratch,
) -> None:  # fmt: skip
    i, k, one = slice(bundle * LANES, out.shape[4]), 0, filled(rows, 1)
    count, deviations, features = out.shape[2], loadings.shape[2] - core, loadings.shape[1]
    clear(sums, count)
    for j in range(first, last):
        slots = used_slots(cov.root, c, j, i)
        if k + slots >= rows.shape[1]:
            add_products(sums, rows, count, rows, 0, k)
            k = 0
        for r in range(core + deviations):
            p = deviations + r if r < core else r - core
            put(rows, p, k, slots, filled(rows, loadings[c, j, r]), functions, (c, r), panel, j, i)
        for n in range(extra.shape[1]):
            put(rows, deviations + core + n, k, slots, one, extra, (c * features + j, n), panel, j, i)
        put_values(rows, deviations + count - 1, k, slots, values, c, j, i)
        whiten(rows, deviations + count, k, slots, cov, c, j, i)
        if deviations:
            _add_integrated(sums, rows, own, deviations, count, slots)
        else:
            k += slots + 1
    add_products(sums, rows, count, rows, 0, k)
    for p in range(count):
        for q in range(p + 1):
            out[part, c, p, q, i] = out[part, c, q, p, i] = sums[p, q]


def subject_products(
    panel: Panel,
    covariance: Covariance,
    values: Tensor,
    functions: Tensor,
    loadings: Tensor,
    core: int,
    extra: Tensor | None,
) -> Tensor:
    chains, features, slots, subjects = covariance.pull.shape
    count = core + 1 + (0 if extra is None else extra.shape[2])
    every = count + loadings.shape[2] - core
    tasks = grid(chains, -(-subjects // LANES), features, LANES * slots * every * (8 + every / 2), least=8, unit=1)
    out = values.new_empty(tasks.parts, chains, count, count, subjects)
    given = panel, covariance, values, functions, loadings, core, None if extra is None else extra.flatten(0, 1)
    _subjects(out.dtype, tasks, *given, out, column_rows(every, slots), padded(every), padded(count))
    return summed(out).permute(0, 3, 1, 2)


@kernel
def _loadings(
    c: int, j: int, part: int, first: int, last: int,
    panel: Panel, cov: Covariance, values: Tensor, functions: Tensor, scores: Tensor, loadings: Tensor, out: Tensor,
    rows: Scratch, own: Scratch, sums: Scratch,
) -> None:  # fmt: skip
    core, deviations = scores.shape[1], loadings.shape[2]
    clear(sums, core + 1)
    for start in range(first, last, LANES):
        i = slice(start, last)
        slots = used_slots(cov.root, c, j, i)
        for d in range(deviations):
            put(rows, d, 0, slots, filled(rows, loadings[c, j, d]), functions, (c, core + d), panel, j, i)
        for r in range(core):
            put(rows, deviations + r, 0, slots, scores[c, r, i], functions, (c, r), panel, j, i)
        put_values(rows, deviations + core, 0, slots, values, c, j, i)
        whiten(rows, deviations + core + 1, 0, slots, cov, c, j, i)
        _add_integrated(sums, rows, own, deviations, core + 1, slots)
    for p in range(core + 1):
        for q in range(p + 1):
            out[part, c, j, p, q] = out[part, c, j, q, p] = total(sums[p, q])


def loading_products(
    panel: Panel, covariance: Covariance, values: Tensor, functions: Tensor, scores: Tensor, loadings: Tensor
) -> Tensor:
    (chains, features, slots, subjects), count, every = (
        covariance.pull.shape,
        scores.shape[1] + 1,
        functions.shape[1] + 1,
    )
    tasks = grid(chains, features, subjects, slots * every * (8 + every / 2))
    out, given = values.new_empty(tasks.parts, chains, features, count, count), (values, functions, scores, loadings)
    _loadings(out.dtype, tasks, panel, covariance, *given, out, column_rows(every, slots), padded(every), padded(count))
    return summed(out)


@kernel
def _deviations(
    c: int, j: int, _: int, first: int, last: int,
    panel: Panel, cov: Covariance, values: Tensor, functions: Tensor, loadings: Tensor, noise: Tensor, out: Tensor,
    rows: Scratch, own: Scratch,
) -> None:  # fmt: skip
    count = out.shape[2]
    for start in range(first, last, LANES):
        i = slice(start, last)
        slots = used_slots(cov.root, c, j, i)
        for d in range(count):
            put(rows, d, 0, slots, filled(rows, loadings[c, j, d]), functions, (c, d), panel, j, i)
        put_values(rows, count, 0, slots, values, c, j, i)
        whiten(rows, count + 1, 0, slots, cov, c, j, i)
        clear(own, count + 1)
        add_products(own, rows, count + 1, rows, 0, slots + 1)
        for d in range(count):
            own[d, d] += 1.0
        eliminate(own, count + 1, count)
        for d in range(count if noise.shape[0] else 0):
            own[count, d] += noise[c, j, d, i]
        substitute(own, count)
        for d in range(count):
            out[c, j, d, i] = own[count, d]


def draw_deviations(
    panel: Panel, covariance: Covariance, values: Tensor, functions: Tensor, loadings: Tensor, noise: Tensor | None
) -> Tensor:
    (chains, features, slots, subjects), count = covariance.pull.shape, loadings.shape[2]
    out, tasks = values.new_empty(*loadings.shape, subjects), grid(chains, features, subjects, slots * count * 12)
    scratch = column_rows(count + 1, slots), padded(count + 1)
    _deviations(out.dtype, tasks, panel, covariance, values, functions, loadings, noise, out, *scratch)
    return out
