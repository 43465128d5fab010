"""`subjects.subject_gradients` for a curve alone, whose two states, a level and a rough part, stay in registers."""

import math

from torch import Tensor

from ..operands import LARGEST_SHARE, Series, System
from .elementary import LOG2_E, decay, exp
from .launch import grid, kernel
from .memory import Scratch
from .simd import LANES, any_lane, at_least, filled, log, routine, sqrt, where

SQUASHED, H0, H1, NOISE, LINK, M0, M1, P00, P01, P11, INVERSE, ERROR, ROWS = range(13)


@routine
def _tabulate(series: Series, system: System, c: int, i: slice, share: float, rows: Scratch) -> int:
    """Returns the number of visits up to the last at which any lane has a value. An absent one has no H."""
    visits, logs, bound = series.values.shape[2], system.processes, system.bound[c, 0]
    while visits and not any_lane(series.weight[c, 0, visits - 1, i] > 0.0):
        visits -= 1
    for v in range(visits):
        profile = filled(rows, 0)
        for n in range(4, logs.shape[2]):
            profile += logs[c, 0, n] * series.basis[n - 3, v, i]
        rows[SQUASHED, v] = profile * (-2 / bound)
    for v in range(visits):
        rows[SQUASHED, v] = 1.0 / (1.0 + exp(rows[SQUASHED, v]))
    size = sqrt(series.scale[c, 0, i]) * math.exp(0.5 * logs[c, 0, 0])
    level, rate = filled(rows, math.exp(0.5 * logs[c, 0, 3])), -LOG2_E * math.exp(-logs[c, 0, 2])
    for v in range(visits):
        weight, deviation = series.weight[c, 0, v, i], size * exp((rows[SQUASHED, v] - 0.5) * bound)
        rows[H0, v] = where(weight > 0.0, level, 0.0)
        rows[H1, v] = where(weight > 0.0, deviation * math.sqrt(1 - share), 0.0)
        rows[NOISE, v] = where(weight > 0.0, deviation * deviation * share / at_least(weight, 1e-12), 1.0)
        rows[LINK, v] = decay(series.gap[0, v, i], rate)
    return visits


@kernel
def _gradients(
    c: int, _: int, __: int, first: int, last: int, series: Series, system: System, out: Tensor, rows: Scratch
) -> None:
    logistic, room = 1 / (1 + math.exp(-system.processes[c, 0, 1])), LARGEST_SHARE - system.least_share[c, 0]
    share = LARGEST_SHARE - room * (1 - logistic)
    for begin in range(first, last, LANES):
        i = slice(begin, last)
        visits = _tabulate(series, system, c, i, share, rows)
        m0 = m1 = p01 = total = filled(rows, 0)
        p00 = p11 = filled(rows, 1)
        for v in range(visits):
            h0, h1, link = rows[H0, v], rows[H1, v], rows[LINK, v]
            m1, p01, p11 = link * m1, link * p01, link * link * (p11 - 1.0) + 1.0
            rows[M0, v], rows[M1, v], rows[P00, v], rows[P01, v], rows[P11, v] = m0, m1, p00, p01, p11
            g0, g1 = p00 * h0 + p01 * h1, p01 * h0 + p11 * h1
            inverse = 1.0 / (at_least(h0 * g0 + h1 * g1, 0.0) + rows[NOISE, v])
            error = where(h0 > 0.0, series.values[c, 0, v, i] - h0 * m0 - h1 * m1, 0.0)
            w0, w1, rows[INVERSE, v], rows[ERROR, v] = g0 * inverse, g1 * inverse, inverse, error
            m0, m1, p00, p01, p11 = m0 + w0 * error, m1 + w1 * error, p00 - w0 * g0, p01 - w0 * g1, p11 - w1 * g1
        for v in range(visits):
            total += log(rows[INVERSE, v]) - rows[ERROR, v] * rows[ERROR, v] * rows[INVERSE, v]

        r0 = r1 = n00 = n01 = n11 = of_rough = of_white = of_link = of_level = filled(rows, 0)
        for v in range(visits - 1, -1, -1):
            h0, h1, link, inverse = rows[H0, v], rows[H1, v], rows[LINK, v], rows[INVERSE, v]
            m0, m1, p00, p01, p11 = rows[M0, v], rows[M1, v], rows[P00, v], rows[P01, v], rows[P11, v]
            w0, w1 = (p00 * h0 + p01 * h1) * inverse, (p01 * h0 + p11 * h1) * inverse
            u, c0, c1 = rows[ERROR, v] * inverse - w0 * r0 - w1 * r1, n00 * w0 + n01 * w1, n01 * w0 + n11 * w1
            precision, r0, r1 = inverse + w0 * c0 + w1 * c1, r0 + h0 * u, r1 + h1 * u
            a0, a1 = c0 - h0 * precision, c1 - h1 * precision
            n00, n01, n11 = n00 - h0 * (a0 + c0), n01 - a0 * h1 - h0 * c1, n11 - h1 * (a1 + c1)
            a0, a1, squashed = a0 + r0 * u, a1 + r1 * u, rows[SQUASHED, v]
            rough = 0.5 * h1 * (u * m1 + a0 * p01 + a1 * p11)
            white = where(h0 > 0.0, 0.5 * (u * u - precision) * rows[NOISE, v], 0.0)
            of_rough, of_white = of_rough + rough, of_white + white
            of_level += 0.5 * h0 * (u * m0 + a0 * p00 + a1 * p01)
            if v:
                of_link += series.gap[0, v, i] * (r1 * m1 + (r0 * r1 - n01) * p01 + (r1 * r1 - n11) * (p11 - 1.0))
            rows[SQUASHED, v] = 4.0 * (rough + white) * squashed * (1.0 - squashed)
            r1, n01, n11 = link * r1, link * n01, link * link * n11
        out[c, 0, i], out[c, 1, i], out[c, 4, i] = 0.5 * total, of_rough + of_white, of_level
        out[c, 2, i] = (of_white / share - of_rough / (1 - share)) * (room * logistic * (1 - logistic))
        out[c, 3, i] = of_link * math.exp(-system.processes[c, 0, 2])
        for n in range(5, out.shape[1]):
            total = filled(rows, 0)
            for v in range(visits):
                total += rows[SQUASHED, v] * series.basis[n - 4, v, i]
            out[c, n, i] = total


def curve_gradients(series: Series, system: System) -> Tensor:
    count, _, visits, subjects = series.values.shape
    out = series.values.new_empty(count, 1 + system.processes.shape[2], subjects)
    _gradients(out.dtype, grid(count, 1, subjects, 100 * visits), series, system, out, Scratch(ROWS, visits))
    return out
