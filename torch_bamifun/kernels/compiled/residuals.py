"""Splines at the visits, and the residuals about a curve's low-rank terms."""

from torch import Tensor

from ..operands import Coefficients, Panel, Terms
from .curves import at_slot, curve_tasks
from .launch import grid, kernel
from .memory import Scratch
from .simd import LANES, Vector, filled, helper, routine

__all__ = ["at_visits", "residual"]
SPLINE_RUN = 256  # places whose basis stays in the cache while all splines are evaluated there


@helper
def curve_score(terms: Terms, c: int, j: int, r: int, i: slice) -> Vector:
    core = terms.scores.shape[1]
    return terms.scores[c, r, i] if r < core else terms.deviations[c, j, r - core, i]


@kernel
def _splines(_: int, __: int, ___: int, first: int, last: int, own: Tensor, basis: Tensor, out: Tensor) -> None:
    end = own.shape[0] - 1
    for run in range(first, last, SPLINE_RUN):
        for p in range(0, end + 1, 4):
            q, r, s = min(p + 1, end), min(p + 2, end), min(p + 3, end)
            for start in range(run, min(run + SPLINE_RUN, last), 2 * LANES):
                i, k = slice(start, last), slice(start + LANES, last)
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = filled(out, 0)
                for n in range(own.shape[1]):
                    x, y, u0, u1, u2, u3 = basis[n, i], basis[n, k], own[p, n], own[q, n], own[r, n], own[s, n]
                    a0, a1, a2, a3 = a0 + u0 * x, a1 + u1 * x, a2 + u2 * x, a3 + u3 * x
                    b0, b1, b2, b3 = b0 + u0 * y, b1 + u1 * y, b2 + u2 * y, b3 + u3 * y
                out[p, i], out[q, i], out[r, i], out[s, i] = a0, a1, a2, a3
                out[p, k], out[q, k], out[r, k], out[s, k] = b0, b1, b2, b3


def at_visits(coefficients: Tensor, basis: Tensor) -> Tensor:
    own, places = coefficients.flatten(0, -2), basis.flatten(1)
    out = own.new_empty(len(own), places.shape[1])
    _splines(
        out.dtype, grid(1, 1, places.shape[1], own.numel() / 4, least=SPLINE_RUN, unit=2 * LANES), own, places, out
    )
    return out.view(*coefficients.shape[:-1], *basis.shape[1:])


@routine
def _add_columns(lines: Scratch, weights: Scratch, count: int, table: Tensor, c: int, i: slice) -> None:
    """Add to each row the columns of a table (chain, column, visit, subject), under that row's weights."""
    end = table.shape[2] - 1
    for v in range(0, end + 1, 2):
        w = min(v + 1, end)
        a0, a1, a2, a3 = lines[0, v], lines[1, v], lines[2, v], lines[3, v]
        b0, b1, b2, b3 = lines[0, w], lines[1, w], lines[2, w], lines[3, w]
        for p in range(count):
            x, y = table[c, p, v, i], table[c, p, w, i]
            u0, u1, u2, u3 = weights[0, p], weights[1, p], weights[2, p], weights[3, p]
            a0, a1, a2, a3 = a0 + u0 * x, a1 + u1 * x, a2 + u2 * x, a3 + u3 * x
            b0, b1, b2, b3 = b0 + u0 * y, b1 + u1 * y, b2 + u2 * y, b3 + u3 * y
        lines[0, v], lines[1, v], lines[2, v], lines[3, v] = a0, a1, a2, a3
        lines[0, w], lines[1, w], lines[2, w], lines[3, w] = b0, b1, b2, b3


@kernel
def _residual(
    c: int, group: int, _: int, first: int, last: int,
    panel: Panel, basis: Tensor, values: Tensor, terms: Terms, own: Coefficients, out: Tensor,
    lines: Scratch, weights: Scratch,
) -> None:  # fmt: skip
    """Reading the tables is what takes the time, so four features share each reading."""
    j, rows = 4 * group, min(4, out.shape[1] - 4 * group)
    for start in range(first, last, LANES):
        i = slice(start, last)
        for k in range(4):
            for v in range(panel.basis.shape[1]):
                lines[k, v] = 0
            for n in range(own.mean.shape[3]):
                weights[k, n] = 0
                for p in range(own.mean.shape[2] if k < rows else 0):
                    weights[k, n] += own.mean[c, j + k, p, n] * terms.covariates[c, p, i]
        if own.mean.shape[3]:
            _add_columns(lines, weights, own.mean.shape[3], basis, c, i)
        if own.components.shape[2]:
            for k in range(rows):
                for r in range(own.components.shape[2]):
                    weights[k, r] = own.components[c, j + k, r] * curve_score(terms, c, j + k, r, i)
            _add_columns(lines, weights, own.components.shape[2], terms.functions, c, i)
        if own.factors.shape[2]:
            for k in range(rows):
                for f in range(own.factors.shape[2]):
                    weights[k, f] = own.factors[c, j + k, f]
            _add_columns(lines, weights, own.factors.shape[2], terms.factors, c, i)
        for k in range(rows):
            for s in range(panel.gap.shape[1]):
                out[c, j + k, s, i] = values[c, j + k, s, i] - at_slot(panel, lines, k, j + k, s, i)


def residual(panel: Panel, values: Tensor, terms: Terms, coefficients: Coefficients) -> Tensor:
    given = [part.shape for part in coefficients if part is not None]
    (chains, features), (slots, subjects) = given[0][:2], panel.gap.shape[1:]
    out, count = values.new_empty(chains, features, slots, subjects), sum(shape[-1] for shape in given)
    scratch = Scratch(4, panel.basis.shape[1]), Scratch(4, count)
    tasks = curve_tasks((chains, -(-features // 4), slots, subjects), 2 * count)
    _residual(out.dtype, tasks, panel, panel.basis[None], values, terms, coefficients, out, *scratch)
    return out
