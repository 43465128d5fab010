"""Triton programs. Operands are contiguous, (..., slot, curve), and each lane walks along one curve.

They use only what Triton's interpreter has too, so that they can be tested without a GPU.
"""

import triton
import triton.language as tl

SIZES = ["size", "factor_size", "count", "slots", "curves"]  # one compiled program serves all shapes


@triton.jit
def _lanes(count, slots, curves, LANES: tl.constexpr):
    """Where each lane's curve starts, and whether the lane has one."""
    lane = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)
    return lane // curves * slots * curves + lane % curves, lane < count


@triton.jit(do_not_specialize=SIZES)
def scan(values, factors, factor_size, count, slots, curves, REVERSE: tl.constexpr, LANES: tl.constexpr):
    """The factors repeat along the leading axes of the values."""
    at, on = _lanes(count, slots, curves, LANES)
    if REVERSE:
        at += (slots - 1).to(tl.int64) * curves
    link_at, state, done = at % factor_size, tl.load(values + at, on, 0.0), 1
    while done < slots:
        if REVERSE:
            link = tl.load(factors + link_at, on, 0.0)
            at, link_at = at - curves, link_at - curves
        else:
            at, link_at = at + curves, link_at + curves
            link = tl.load(factors + link_at, on, 0.0)
        state = tl.load(values + at, on, 0.0) + link * state
        tl.store(values + at, state, on)
        done += 1


@triton.jit(do_not_specialize=SIZES)
def predict_variances(fresh, link, precision, count, slots, curves, LANES: tl.constexpr):
    at, on = _lanes(count, slots, curves, LANES)
    state, done = tl.load(fresh + at, on, 1.0), 1
    while done < slots:
        known = tl.load(precision + at, on, 0.0) + 1 / state
        at += curves
        decay = tl.load(link + at, on, 0.0)
        state = tl.load(fresh + at, on, 1.0) + decay * decay / known
        tl.store(fresh + at, state, on)
        done += 1


@triton.jit
def _tail(x):
    """For x of zero or more, the normal's upper tail over its density, and the logarithm of the tail."""
    near, far = tl.minimum(x, 5.0), tl.maximum(x, 5.0)
    fraction = far
    for term in tl.static_range(14):  # Laplace's continued fraction, where 1 - erf has lost its digits
        fraction = far + (14 - term) / fraction
    direct = (1 - tl.erf(near * 0.7071067811865476)) * tl.exp(0.5 * near * near) * 1.2533141373155003
    ratio = tl.where(x < 5, direct, 1 / fraction)
    return ratio, tl.log(ratio) - 0.5 * x * x - 0.9189385332046727


@triton.jit
def _log_tail(x):
    _, found = _tail(tl.abs(x))
    return tl.where(x < 0, tl.log(1 - tl.exp(found)), found)


@triton.jit
def _truncated_normal(lower, upper, uniform, FARTHEST: tl.constexpr):
    lower = tl.minimum(tl.maximum(lower, -FARTHEST), FARTHEST)
    upper = tl.minimum(tl.maximum(upper, -FARTHEST), FARTHEST)
    mirrored = lower + upper < 0
    near, far = tl.where(mirrored, -upper, lower), tl.where(mirrored, -lower, upper)
    start = _log_tail(near)
    tail = start + tl.log(1 - uniform + uniform * tl.exp(_log_tail(far) - start))
    is_upper = tail < -0.6931471805599453
    wanted = tl.where(is_upper, tail, tl.log(tl.maximum(1 - tl.exp(tail), 1e-8)))
    x = tl.sqrt(tl.maximum(-2 * wanted - 1.3862943611198906, 0.0))
    for _ in tl.static_range(6):
        ratio, found = _tail(x)
        x = tl.maximum(x + (found - wanted) * ratio, 0.0)
    x = tl.minimum(tl.maximum(tl.where(is_upper, x, -x), near), far)
    return tl.where(mirrored, -x, x)


@triton.jit(do_not_specialize=SIZES)
def latent_changes(changes, parts, size, count, slots, curves, FARTHEST: tl.constexpr, LANES: tl.constexpr):
    """`parts` stacks the operands of the reference, each of `size` numbers."""
    at, on = _lanes(count, slots, curves, LANES)
    shift, done, size = tl.zeros([LANES], changes.dtype.element_ty), 0, size.to(tl.int64)
    while done < slots:
        here = parts + at
        link, kept = tl.load(here + size, on, 0.0), tl.load(here + 2 * size, on, 1.0)
        error, shift = tl.load(here, on, 0.0) - link * shift, kept * link * shift
        ahead = tl.load(here + 4 * size, on, 0.0) - tl.load(here + 5 * size, on, 0.0) * shift
        spread = tl.load(here + 6 * size, on, 1.0)
        centre = ((1 - kept) * ahead - tl.load(here + 3 * size, on, 0.0) * error) * spread * spread
        lower, upper = tl.load(here + 7 * size, on, 0.0), tl.load(here + 8 * size, on, 0.0)
        drawn = _truncated_normal(
            ((lower - centre) / spread).to(tl.float64),
            ((upper - centre) / spread).to(tl.float64),
            tl.load(here + 9 * size, on, 0.5).to(tl.float64),
            FARTHEST,
        )
        change = tl.where(lower < upper, centre + spread * drawn.to(centre.dtype), 0.0)
        tl.store(changes + at, change, on)
        shift, at = shift + (1 - kept) * change, at + curves
        done += 1


@triton.jit(do_not_specialize=SIZES)
def accept_in_turn(accepted, margins, cross, count, slots, curves, LANES: tl.constexpr):
    """The slots are the moves, and `cross` is (move, later move, curve)."""
    at, on = _lanes(count, slots, curves, LANES)
    move, curves = 0, curves.to(tl.int64)
    while move < slots:
        margin, earlier = tl.load(margins + at + move * curves, on, 0.0), 0
        while earlier < move:
            taken = tl.load(accepted + at + earlier * curves, on, 0.0) > 0
            margin -= tl.load(cross + at + (earlier * slots + move) * curves, on & taken, 0.0)
            earlier += 1
        tl.store(accepted + at + move * curves, tl.where(margin > 0, 1.0, 0.0), on)
        tl.debug_barrier()  # the next move reads what this one wrote
        move += 1
