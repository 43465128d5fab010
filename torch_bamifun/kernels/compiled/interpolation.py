"""The rough part between observations. Feature j, subject i, and lanes d that run along the draws."""

from torch import Tensor

from ..operands import Reach, Rough, Smooth
from .curves import predict
from .elementary import LOG2_E, decay
from .launch import Grid, grid, kernel
from .memory import Scratch, integers, prefetch
from .simd import LANES, Vector, at_least, filled, helper, routine, sqrt, total, where, within

__all__ = ["cell_means", "cell_moments", "draw_prior_path", "filter_sides"]
AHEAD = 3  # times or slots. Each has its own short run of draws in memory, so it is fetched early


@kernel
def _sides(
    j: int, side: int, _: int, first: int, last: int,
    gap: Tensor, weight: Tensor, values: Tensor, shares: Tensor, lengths: Tensor, out: Tensor,
) -> None:  # fmt: skip
    slots, draws = values.shape[1], values.shape[3]
    for i in range(first, last):
        for start in range(0, draws, LANES):
            d = slice(start, draws)
            signal, inverse, rate = 1.0 - shares[j, d], 1.0 / shares[j, d], -LOG2_E / lengths[j, d]
            mean = variance = filled(out, 0)
            for step in range(slots):
                s = slots - 1 - step if side else step
                later = s - AHEAD if side else s + AHEAD
                prefetch(values, (j, later, i, start))
                prefetch(out, (2 * side, j, later, i, start))
                prefetch(out, (2 * side + 1, j, later, i, start))
                link = decay(filled(out, gap[j, (s + side) % slots, i]), rate)
                predicted = predict(link, variance, signal)[0]
                own = weight[j, s, i, d] if weight.shape[3] > 1 else filled(out, weight[j, s, i, 0])
                kept = 1.0 / (1.0 + own * inverse * predicted)
                mean, variance = values[j, s, i, d] - kept * (values[j, s, i, d] - link * mean), predicted * kept
                out[2 * side, j, s, i, d], out[2 * side + 1, j, s, i, d] = mean, variance / signal


def filter_sides(gap: Tensor, weight: Tensor, values: Tensor, share: Tensor, length: Tensor) -> Tensor:
    features, slots, subjects, draws = values.shape
    out, tasks = values.new_empty(4, *values.shape), grid(features, 2, subjects, 30 * slots * draws, least=1, unit=1)
    _sides(out.dtype, tasks, gap, weight, values, share, length, out)
    return out


@routine
def _gather(rough: Rough, smooth: Smooth, size: int, j: int, i: int, own: Scratch) -> None:
    """What a curve reads at every time, close together: its rate, `size` spline coefficients and its loadings."""
    draws = rough.share.shape[1]
    for k in range(own.shape[0]):
        d = slice(k * LANES, draws)
        own[k, 0] = -LOG2_E / rough.length[j, d]
        for n in range(size):
            own[k, 1 + n] = smooth.spline[j, n, i, d]
        for f in range(smooth.loadings.shape[1]):
            own[k, 1 + size + f] = smooth.loadings[j, f, d]


@helper
def _between(reach: Reach, rough: Rough, rate: Vector, j: int, t: int, i: int, d: slice) -> tuple[Vector, Vector]:
    """The state's mean, and the unexplained share of its variance."""
    left, right = integers(reach.left)[j, t, i], integers(reach.right)[j, t, i]
    early, late = decay(filled(rate, reach.since[j, t, i]), rate), decay(filled(rate, reach.until[j, t, i]), rate)
    for part in range(4):
        prefetch(rough.sides, (part, j, right + 2, i, d.start))
    before = 1.0 - early * early * (1.0 - rough.sides[1, j, left, i, d])
    after = 1.0 - late * late * (1.0 - rough.sides[3, j, right, i, d])
    both = before * after
    inverse = 1.0 / at_least(before + after - both, 1e-12)
    mean = rough.sides[0, j, left, i, d] * early * after + rough.sides[2, j, right, i, d] * late * before
    return mean * inverse, both * inverse


@routine
def _four_times(smooth: Smooth, own: Scratch, t: int, out: Scratch) -> None:
    """The spline from time t on. The four sums share each reading, and do not wait for each other."""
    end = smooth.basis.shape[0] - 1
    u, v, w = min(t + 1, end), min(t + 2, end), min(t + 3, end)
    for k in range(own.shape[0]):
        a = b = c = e = filled(out, 0)
        for n in range(smooth.basis.shape[1]):
            x = own[k, 1 + n]
            a, b = a + smooth.basis[t, n] * x, b + smooth.basis[u, n] * x
            c, e = c + smooth.basis[v, n] * x, e + smooth.basis[w, n] * x
        out[0, k], out[1, k], out[2, k], out[3, k] = a, b, c, e


@kernel
def _moments(
    i: int, _: int, __: int, first: int, last: int,
    reach: Reach, rough: Rough, smooth: Smooth, noise: Tensor, out: Tensor, own: Scratch, splines: Scratch,
) -> None:  # fmt: skip
    draws, size = out.shape[4], smooth.spline.shape[1]
    for j in range(first, last):
        _gather(rough, smooth, size, j, i, own)
        for t in range(out.shape[2]):
            if t % 4 == 0:
                _four_times(smooth, own, t, splines)
            for k in range(own.shape[0]):
                prefetch(out, (0, j, t + AHEAD, i, k * LANES))
                prefetch(out, (1, j, t + AHEAD, i, k * LANES))
                d, shared = slice(k * LANES, draws), filled(out, 0)
                mean, unknown = _between(reach, rough, own[k, 0], j, t, i, d)
                share, deviation = rough.share[j, d], rough.deviation[j, t, d] * rough.scale[j, i, d]
                white = share * noise[d] if noise.shape[0] else filled(out, 0)
                variance = (unknown * (1.0 - share) + white) * deviation * deviation
                spread = filled(out, 0)
                for f in range(smooth.loadings.shape[1]):
                    loading = own[k, 1 + size + f]
                    shared += loading * smooth.factors[0, f, t, i, d]
                    spread += loading * loading * smooth.factors[1, f, t, i, d]
                out[0, j, t, i, d], out[1, j, t, i, d] = (
                    mean * deviation + splines[t % 4, k] + shared,
                    variance + spread,
                )


def _by_subject(smooth: Smooth, size: int) -> tuple[Grid, Scratch]:
    """A subject's features follow each other, so that its factors stay in the cache."""
    features, _, subjects, draws = smooth.spline.shape
    own = Scratch(-(-draws // LANES), 1 + size + (0 if smooth.loadings is None else smooth.loadings.shape[1]))
    return grid(subjects, 1, features, 60 * len(smooth.basis) * draws, least=1, unit=1), own


def cell_moments(reach: Reach, rough: Rough, smooth: Smooth, noise: Tensor | None) -> Tensor:
    features, size, subjects, draws = smooth.spline.shape
    out, (tasks, own) = (
        smooth.spline.new_empty(2, features, len(smooth.basis), subjects, draws),
        _by_subject(smooth, size),
    )
    _moments(out.dtype, tasks, reach, rough, smooth, noise, out, own, Scratch(4, own.shape[0]))
    return out


@kernel
def _means(
    i: int, _: int, __: int, first: int, last: int,
    reach: Reach, rough: Rough, smooth: Smooth, out: Tensor, own: Scratch,
) -> None:  # fmt: skip
    draws = rough.share.shape[1]
    for j in range(first, last):
        _gather(rough, smooth, 0, j, i, own)
        for t in range(out.shape[1]):
            sums = filled(out, 0)
            for k in range(own.shape[0]):
                d = slice(k * LANES, draws)
                mean = (
                    _between(reach, rough, own[k, 0], j, t, i, d)[0] * rough.deviation[j, t, d] * rough.scale[j, i, d]
                )
                shared = filled(out, 0)
                for f in range(smooth.loadings.shape[1]):
                    shared += own[k, 1 + f] * smooth.factors[0, f, t, i, d]
                sums += where(within(draws - k * LANES), mean + shared, 0.0)
            out[j, t, i] += total(sums) / draws


def cell_means(reach: Reach, rough: Rough, smooth: Smooth) -> Tensor:
    out, (tasks, own) = smooth.basis @ smooth.spline.mean(-1), _by_subject(smooth, 0)
    _means(out.dtype, tasks, reach, rough, smooth, out, own)
    return out


@kernel
def _path(
    j: int,
    _: int,
    __: int,
    first: int,
    last: int,
    gap: Tensor,
    shares: Tensor,
    lengths: Tensor,
    noise: Tensor,
    out: Tensor,
) -> None:
    draws = out.shape[3]
    for start in range(0, draws, LANES):
        d = slice(start, draws)
        for t in range(out.shape[1]):
            link = decay(filled(out, gap[t]), -LOG2_E / lengths[j, d])
            step = sqrt(predict(link, filled(out, 0), 1.0 - shares[j, d])[1])
            for i in range(first, last):
                out[j, t, i, d] = step * noise[j, t, i, d] + (link * out[j, t - 1, i, d] if t else filled(out, 0))


def draw_prior_path(gap: Tensor, share: Tensor, length: Tensor, noise: Tensor) -> Tensor:
    (features, times, subjects, draws), out = noise.shape, noise.new_empty(noise.shape)
    _path(out.dtype, grid(features, 1, subjects, 4 * times * draws, least=8, unit=1), gap, share, length, noise, out)
    return out
