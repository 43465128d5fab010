"""The Kalman filter and smoother of `reference.subjects` in one launch, with a subject's covariance in registers.

The features of a visit are taken one at a time (Durbin and Koopman 2012, section 6.4), so nothing is factorised.
"""

import triton
import triton.language as tl
from torch import Tensor

from .current import made_current

NUMBERS = 512  # of the covariances, for each warp


@triton.jit
def _outer(first, second):
    return first[:, :, None] * second[:, None, :]


@triton.jit
def _times(matrix, vector):
    return tl.sum(matrix * vector[:, None, :], 2)


@triton.jit(do_not_specialize=["count", "visits", "features", "states"])
def kalman(
    design, noise, links, values, shocks, gains, spreads, errors, by_state, likelihood, variances,
    count, visits, features, states, GRADIENTS: tl.constexpr, WIDTH: tl.constexpr, LANES: tl.constexpr,
):  # fmt: skip
    """The filter fills `gains`, `spreads` and `errors`, and with GRADIENTS the smoother overwrites them with the
    derivatives in H, the noise and the values. `by_state` then gets those in the links, and otherwise r."""
    lane, n = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES), tl.arange(0, WIDTH)[None, :]
    kind: tl.constexpr = design.dtype.element_ty
    on = lane < count
    row, identity = on[:, None] & (n < states), (n[:, :, None] == n[:, None, :]).to(kind)
    square, entry = row[:, :, None] & row[:, None, :], n[:, :, None] * states + n[:, None, :]
    mean, total, v = tl.zeros([LANES, WIDTH], kind), tl.zeros([LANES], kind), 0
    variance = identity + _outer(mean, mean)
    while v < visits:
        visit, j = lane * visits + v, 0
        link = tl.load(links + visit[:, None] * states + n, row, 0.0)
        mean, variance = link * mean, _outer(link, link) * (variance - identity) + identity
        if not GRADIENTS:
            mean += tl.load(shocks + visit[:, None] * states + n, row, 0.0)
        while j < features:
            at = visit * features + j
            h = tl.load(design + at[:, None] * states + n, row, 0.0)
            gain = _times(variance, h)
            spread = tl.sum(h * gain, 1) + tl.load(noise + at, on, 1.0)
            error = tl.load(values + at, on, 0.0) - tl.sum(h * mean, 1)
            mean, variance = mean + gain * (error / spread)[:, None], variance - _outer(gain / spread[:, None], gain)
            total -= 0.5 * (tl.log(spread) + error * error / spread)
            tl.store(gains + at[:, None] * states + n, gain, row)
            tl.store(spreads + at, spread, on)
            tl.store(errors + at, error, on)
            j += 1
        if GRADIENTS:
            tl.store(by_state + visit[:, None] * states + n, mean, row)
            tl.store(variances + visit[:, None, None] * states * states + entry, variance, square)
        v += 1
    tl.store(likelihood + lane, total, on)
    tl.debug_barrier()
    pull = tl.zeros([LANES, WIDTH], kind)
    information = _outer(pull, pull)
    while v > 0:
        v -= 1
        visit, j = lane * visits + v, 0
        if GRADIENTS:
            mean = tl.load(by_state + visit[:, None] * states + n, row, 0.0)
            variance = tl.load(variances + visit[:, None, None] * states * states + entry, square, 0.0)
        while j < features:
            j += 1
            at = (visit + 1) * features - j
            h = tl.load(design + at[:, None] * states + n, row, 0.0)
            gain = tl.load(gains + at[:, None] * states + n, row, 0.0)
            spread, error = tl.load(spreads + at, on, 1.0), tl.load(errors + at, on, 0.0)
            weight = gain / spread[:, None]
            smoothed = error / spread - tl.sum(weight * pull, 1)
            pull += h * smoothed[:, None]
            if GRADIENTS:
                mean, variance = mean - weight * error[:, None], variance + _outer(weight, gain)  # as before this value
                carried = _times(information, weight)
                precision = 1 / spread + tl.sum(weight * carried, 1)
                across = carried - h * precision[:, None]
                information -= _outer(across, h) + _outer(h, carried)
                by_design = smoothed[:, None] * mean + _times(variance, pull * smoothed[:, None] + across)
                tl.debug_barrier()  # every thread has read what this overwrites
                tl.store(gains + at[:, None] * states + n, by_design, row)
                tl.store(spreads + at, 0.5 * (smoothed * smoothed - precision), on)
                tl.store(errors + at, -smoothed, on)
        found, link = pull, tl.load(links + visit[:, None] * states + n, row, 0.0)
        if GRADIENTS:
            found = pull * mean + tl.sum((_outer(pull, pull) - information) * (variance - identity), 2)
            information *= _outer(link, link)
        tl.store(by_state + visit[:, None] * states + n, found, row)
        pull *= link


def _run(design: Tensor, *given: Tensor, gradients: bool) -> tuple[Tensor, ...]:
    (*batch, visits, features, states), new = design.shape, design.new_empty
    by_value, by_state = design.shape[:-1], (*batch, visits, states)
    shapes = design.shape, by_value, by_state, by_value, by_state
    operands = [own.expand(shape).contiguous() for own, shape in zip((design, *given), shapes, strict=True)]
    found = new(design.shape), new(by_value), new(by_value), new(by_state), new(batch)
    variances, width = new(*by_state, states if gradients else 1), triton.next_power_of_2(states)
    count, lanes = found[-1].numel(), max(1, min(32, NUMBERS // 2 // width**2))
    with made_current(design.device):
        kalman[(-(-count // lanes),)](
            *operands, *found, variances, count, visits, features, states, gradients, width, lanes,
            num_warps=max(1, width**2 // NUMBERS),
        )  # fmt: skip
    return found[-1], *found[:-1]


def smooth_states(design: Tensor, noise: Tensor, links: Tensor, values: Tensor, shocks: Tensor) -> Tensor:
    return _run(design, noise, links, values, shocks, gradients=False)[-1]


def filter_gradients(design: Tensor, noise: Tensor, links: Tensor, values: Tensor) -> tuple[Tensor, ...]:
    return _run(design, noise, links, values, links, gradients=True)
