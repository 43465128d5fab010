"""Triton programs. Operands are contiguous, (..., slot, curve), and each lane walks along one curve.

They use only what Triton's interpreter has too, so that they can be tested without a GPU.
"""

import triton
import triton.language as tl

SIZES = ["size", "factor_size", "count", "slots", "curves"]  # one compiled program serves all shapes
PIVOT = tl.constexpr(3.0)  # the point that is taken to the middle of a Chebyshev series' range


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
def _tail(x, series, TERMS: tl.constexpr):
    """For x of zero or more, Mills' ratio and the logarithm of the normal's upper tail. See `loops.mills_series`."""
    z, near, far = (x - PIVOT) / (x + PIVOT), 0 * x, 0 * x
    for term in tl.static_range(TERMS - 1):  # Clenshaw's recurrence
        near, far = 2 * z * near - far + tl.load(series + (TERMS - 1 - term)), near
    ratio = (z * near - far + tl.load(series)) / (x + PIVOT)
    return ratio, tl.log(ratio) - 0.5 * x * x - 0.9189385332046727


@triton.jit
def _log_tail(x, series, TERMS: tl.constexpr):
    _, found = _tail(tl.abs(x), series, TERMS)
    return tl.where(x < 0, tl.log(1 - tl.exp(found)), found)


@triton.jit
def _truncated_normal(lower, upper, uniform, series, TERMS: tl.constexpr, FARTHEST: tl.constexpr):
    lower = tl.minimum(tl.maximum(lower, -FARTHEST), FARTHEST)
    upper = tl.minimum(tl.maximum(upper, -FARTHEST), FARTHEST)
    mirrored = lower + upper < 0
    near, far = tl.where(mirrored, -upper, lower), tl.where(mirrored, -lower, upper)
    start = _log_tail(near, series, TERMS)
    tail = start + tl.log(1 - uniform + uniform * tl.exp(_log_tail(far, series, TERMS) - start))
    is_upper = tail < -0.6931471805599453
    wanted = tl.where(is_upper, tail, tl.log(tl.maximum(1 - tl.exp(tail), 1e-8)))
    x = tl.sqrt(tl.maximum(-2 * wanted - 1.3862943611198906, 0.0))
    for _ in tl.static_range(6):
        ratio, found = _tail(x, series, TERMS)
        x = tl.maximum(x + (found - wanted) * ratio, 0.0)
    x = tl.minimum(tl.maximum(tl.where(is_upper, x, -x), near), far)
    return tl.where(mirrored, -x, x)


@triton.jit(do_not_specialize=SIZES)
def latent_changes(
    changes,
    parts,
    series,
    size,
    count,
    slots,
    curves,
    TERMS: tl.constexpr,
    FARTHEST: tl.constexpr,
    ROOMY: tl.constexpr,
    LANES: tl.constexpr,
):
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
        uniform = tl.load(here + 9 * size, on, 0.5)
        low, high, back = (lower - centre) / spread, (upper - centre) / spread, tl.load(here + 10 * size, on, 0.0)
        is_roomy = (back > 0) & (low < -ROOMY) & (high > ROOMY)
        first, last = tl.where(is_roomy, -FARTHEST, low), tl.where(is_roomy, FARTHEST, high)
        drawn, old = _truncated_normal(first, last, uniform, series, TERMS, FARTHEST), -centre / spread
        new = tl.sqrt(1 - back * back) * drawn - back * old
        is_beyond = (tl.abs(old) > tl.minimum(-low, high)) & (low < -new) & (-new < high)
        new = tl.where((low < new) & (new < high), new, tl.where(is_beyond, -new, old))
        change = tl.where(lower < upper, centre + spread * tl.where(is_roomy, new, drawn), 0.0)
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


@triton.jit
def _energy(products, gram, pull, f, forward, backward, count, WIDTH: tl.constexpr):
    """Of factor f, if it took these rows. The operands are one chain's."""
    n = tl.arange(0, WIDTH)
    at, on = (f * count + n[:, None]) * count + n[None, :], (n[:, None] < count) & (n[None, :] < count)
    squares = forward[:, None] * tl.load(products + at, on, 0.0) * forward[None, :]
    squares += backward[:, None] * tl.load(gram + at, on, 0.0) * backward[None, :]
    return 0.5 * tl.sum(squares) - tl.sum(tl.load(pull + f * count + n, n < count, 0.0) * backward)


@triton.jit(do_not_specialize=SIZES)
def rotate(out, products, gram, pull, moves, count, slots, WIDTH: tl.constexpr):
    """One program a chain. `moves` is (chain, slot, 6): two factors, their mixture's three entries, a threshold."""
    chain, n = tl.program_id(0), tl.arange(0, WIDTH)
    products, gram = products + chain * count * count * count, gram + chain * count * count * count
    pull, moves, done = pull + chain * count * count, moves + chain * slots * 6, 0
    forward = (n[:, None] == n[None, :]).to(out.dtype.element_ty)
    backward = forward
    while done < slots:
        f, g = tl.load(moves).to(tl.int32), tl.load(moves + 1).to(tl.int32)
        even, upper, lower = tl.load(moves + 2), tl.load(moves + 3), tl.load(moves + 4)
        is_f, is_g = n[:, None] == f, n[:, None] == g
        a, b = tl.sum(tl.where(is_f, forward, 0.0), 0), tl.sum(tl.where(is_g, forward, 0.0), 0)
        c, d = tl.sum(tl.where(is_f, backward, 0.0), 0), tl.sum(tl.where(is_g, backward, 0.0), 0)
        gain = _energy(products, gram, pull, f, a, c, count, WIDTH) + _energy(
            products, gram, pull, g, b, d, count, WIDTH
        )
        a, b, c, d = even * a + upper * b, even * b + lower * a, even * c - lower * d, even * d - upper * c
        gain -= _energy(products, gram, pull, f, a, c, count, WIDTH) + _energy(
            products, gram, pull, g, b, d, count, WIDTH
        )
        if tl.load(moves + 5) < gain:
            forward = tl.where(is_f, a[None, :], tl.where(is_g, b[None, :], forward))
            backward = tl.where(is_f, c[None, :], tl.where(is_g, d[None, :], backward))
        moves, done = moves + 6, done + 1
    at, on = (chain * count + n[:, None]) * count + n[None, :], (n[:, None] < count) & (n[None, :] < count)
    tl.store(out + at, forward, on)
    tl.store(out + at + tl.num_programs(0) * count * count, backward, on)
