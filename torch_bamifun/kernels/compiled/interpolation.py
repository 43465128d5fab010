"""The rough part between observations. A task takes feature j and subject i, and the lanes d run along the draws."""

from torch import Tensor

from ..operands import Reach, Rough, Smooth
from .curves import predict
from .elementary import LOG2_E, decay
from .launch import grid, kernel
from .memory import Scratch, integers
from .simd import LANES, at_least, filled, sqrt

__all__ = ["cell_moments", "draw_prior_path", "filter_sides"]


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


@kernel
def _moments(
    j: int, _: int, __: int, first: int, last: int,
    reach: Reach, rough: Rough, smooth: Smooth, noise: Tensor, out: Tensor, weights: Scratch,
) -> None:  # fmt: skip
    draws, size, count = out.shape[4], smooth.spline.shape[1], smooth.loadings.shape[1]
    for i in range(first, last):
        for start in range(0, draws, LANES):
            d = slice(start, draws)
            share, rate, scale = rough.share[j, d], -LOG2_E / rough.length[j, d], rough.scale[j, i, d]
            white = share * noise[d] if noise.shape[0] else filled(out, 0)
            for n in range(size):
                weights[n] = smooth.spline[j, n, i, d]
            for f in range(count):
                weights[size + f] = smooth.loadings[j, f, d]
            for t in range(out.shape[2]):
                left, right = integers(reach.left)[j, t, i], integers(reach.right)[j, t, i]
                early = decay(filled(out, reach.since[j, t, i]), rate)
                late = decay(filled(out, reach.until[j, t, i]), rate)
                before = 1.0 - early * early * (1.0 - rough.sides[1, j, left, i, d])
                after = 1.0 - late * late * (1.0 - rough.sides[3, j, right, i, d])
                both, deviation = before * after, rough.deviation[j, t, d] * scale
                inverse = 1.0 / at_least(before + after - both, 1e-12)
                mean = rough.sides[0, j, left, i, d] * early * after + rough.sides[2, j, right, i, d] * late * before
                variance = (both * inverse * (1.0 - share) + white) * deviation * deviation
                spline = shared = filled(out, 0)
                for n in range(size):
                    spline += smooth.basis[t, n] * weights[n]
                for f in range(count):
                    shared += weights[size + f] * smooth.factors[0, f, t, i, d]
                    variance += weights[size + f] * weights[size + f] * smooth.factors[1, f, t, i, d]
                out[0, j, t, i, d], out[1, j, t, i, d] = mean * inverse * deviation + spline + shared, variance


def cell_moments(reach: Reach, rough: Rough, smooth: Smooth, noise: Tensor | None) -> Tensor:
    (features, size, subjects, draws), times = smooth.spline.shape, len(smooth.basis)
    out = smooth.spline.new_empty(2, features, times, subjects, draws)
    scratch = Scratch(size + (0 if smooth.loadings is None else smooth.loadings.shape[1]))
    tasks = grid(features, 1, subjects, 60 * times * draws, least=1, unit=1)
    _moments(out.dtype, tasks, reach, rough, smooth, noise, out, scratch)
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
