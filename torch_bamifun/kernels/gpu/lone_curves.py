"""`reference.subjects` for a curve alone, whose two states, a level and a rough part, need no matrices."""

import triton
import triton.language as tl
from torch import Tensor

from ..operands import LARGEST_SHARE, LEAST_EXPONENT, Series, System
from .current import made_current

LANES = 128
LARGEST, LEAST = tl.constexpr(LARGEST_SHARE), tl.constexpr(LEAST_EXPONENT)


@triton.jit
def _visit(values, weights, gaps, on, squashed, unit, bound, share, level, rate):
    """The value, H, the noise's variance, the gap and the link. An absent value has no H, and unit variance."""
    weight, gap = tl.load(weights, on, 0.0), tl.load(gaps, on, 0.0)
    seen, variance = weight > 0, unit * tl.exp(bound * (2 * squashed - 1))
    h0, h1 = tl.where(seen, level, 0.0), tl.where(seen, tl.sqrt(variance * (1 - share)), 0.0)
    noise = tl.where(seen, variance * share / tl.where(seen, weight, 1.0), 1.0)
    link = tl.exp2(tl.maximum(-1.4426950408889634 * gap * rate, LEAST))
    return tl.load(values, on & seen, 0.0), h0, h1, noise, tl.where(gap < float("inf"), gap, 0.0), link


@triton.jit(do_not_specialize=["visits", "subjects", "size", "cells"])
def curve(
    out, kept, values, weights, gaps, basis, scale, logs, least_share, bounds, visits, subjects, size, cells,
    LANES: tl.constexpr,
):  # fmt: skip
    """`kept` holds six arrays of `cells` numbers between the filter and the smoother. `size` is the profile's."""
    number, tiles, cells = tl.program_id(0).to(tl.int64), tl.cdiv(subjects, LANES), cells.to(tl.int64)
    b, i = number // tiles, number % tiles * LANES + tl.arange(0, LANES)
    on, logs, out = i < subjects, logs + b * (4 + size), out + b * (5 + size) * subjects + i
    unit, bound = tl.exp(tl.load(logs)) * tl.load(scale + b * subjects + i, on, 1.0), tl.load(bounds + b)
    logistic, room = 1 / (1 + tl.exp(-tl.load(logs + 1))), LARGEST - tl.load(least_share + b)
    share, rate, level = LARGEST - room * (1 - logistic), tl.exp(-tl.load(logs + 2)), tl.exp(0.5 * tl.load(logs + 3))
    zero, step, first = 0 * unit, visits.to(tl.int64) * subjects, b * visits * subjects
    m0, m1, p00, p01, p11, total, v = zero, zero, zero + 1, zero, zero + 1, zero, 0
    while v < visits:
        here, profile, k = v * subjects + i, zero, 0
        while k < size:
            profile += tl.load(logs + 4 + k) * tl.load(basis + (k + 1) * step + here, on, 0.0)
            k += 1
        squashed, at = 1 / (1 + tl.exp(-2 * profile / bound)), first + here
        y, h0, h1, noise, gap, link = _visit(
            values + at, weights + at, gaps + here, on, squashed, unit, bound, share, level, rate
        )
        m1, p01, p11 = link * m1, link * p01, link * link * (p11 - 1) + 1
        parts = m0, m1, p00, p01, p11, squashed
        for part in tl.static_range(6):
            tl.store(kept + part * cells + at, parts[part], on)
        g0, g1 = p00 * h0 + p01 * h1, p01 * h0 + p11 * h1
        spread, error = h0 * g0 + h1 * g1 + noise, y - h0 * m0 - h1 * m1
        w0, w1 = g0 / spread, g1 / spread
        m0, m1, p00, p01, p11 = m0 + w0 * error, m1 + w1 * error, p00 - w0 * g0, p01 - w0 * g1, p11 - w1 * g1
        total -= 0.5 * (tl.log(spread) + error * error / spread)
        v += 1
    tl.debug_barrier()
    r0, r1, n00, n01, n11, of_rough, of_white, of_link, of_level = zero, zero, zero, zero, zero, zero, zero, zero, zero
    while v > 0:
        v -= 1
        here = v * subjects + i
        at = first + here
        m0, m1 = tl.load(kept + at, on, 0.0), tl.load(kept + cells + at, on, 0.0)
        p00, p01 = tl.load(kept + 2 * cells + at, on, 1.0), tl.load(kept + 3 * cells + at, on, 0.0)
        p11, squashed = tl.load(kept + 4 * cells + at, on, 1.0), tl.load(kept + 5 * cells + at, on, 0.5)
        y, h0, h1, noise, gap, link = _visit(
            values + at, weights + at, gaps + here, on, squashed, unit, bound, share, level, rate
        )
        g0, g1 = p00 * h0 + p01 * h1, p01 * h0 + p11 * h1
        inverse = 1 / (h0 * g0 + h1 * g1 + noise)
        w0, w1 = g0 * inverse, g1 * inverse
        u, c0, c1 = (y - h0 * m0 - h1 * m1) * inverse - w0 * r0 - w1 * r1, n00 * w0 + n01 * w1, n01 * w0 + n11 * w1
        precision, r0, r1 = inverse + w0 * c0 + w1 * c1, r0 + h0 * u, r1 + h1 * u
        a0, a1 = c0 - h0 * precision, c1 - h1 * precision
        n00, n01, n11 = n00 - h0 * (a0 + c0), n01 - a0 * h1 - h0 * c1, n11 - h1 * (a1 + c1)
        a0, a1 = a0 + r0 * u, a1 + r1 * u
        rough, white = (
            0.5 * h1 * (u * m1 + a0 * p01 + a1 * p11),
            tl.where(h0 > 0, 0.5 * (u * u - precision) * noise, 0.0),
        )
        of_rough, of_white = of_rough + rough, of_white + white
        of_level += 0.5 * h0 * (u * m0 + a0 * p00 + a1 * p01)
        of_link += gap * (r1 * m1 + (r0 * r1 - n01) * p01 + (r1 * r1 - n11) * (p11 - 1))
        tl.store(kept + at, 4 * (rough + white) * squashed * (1 - squashed), on)
        r1, n01, n11 = link * r1, link * n01, link * link * n11
    by_share = (of_white / share - of_rough / (1 - share)) * room * logistic * (1 - logistic)
    rows = total, of_rough + of_white, by_share, of_link * rate, of_level
    for row in tl.static_range(5):
        tl.store(out + row * subjects, rows[row], on)
    tl.debug_barrier()
    function = 0
    while function < size:
        slope, s = zero, 0
        while s < visits:
            cell = s * subjects + i
            slope += tl.load(kept + first + cell, on, 0.0) * tl.load(basis + (function + 1) * step + cell, on, 0.0)
            s += 1
        tl.store(out + (5 + function) * subjects, slope, on)
        function += 1


def curve_gradients(series: Series, system: System) -> Tensor:
    (count, _, visits, subjects), size = series.values.shape, system.processes.shape[-1] - 4
    out, kept = series.values.new_empty(count, 5 + size, subjects), series.values.new_empty(6, series.values.numel())
    given = series.values, series.weight.expand_as(series.values), *series[3:], system.processes, *system[3:]
    with made_current(out.device):
        curve[(count * -(-subjects // LANES),)](
            out, kept, *(own.contiguous() for own in given), visits, subjects, size, kept.shape[1], LANES
        )
    return out
