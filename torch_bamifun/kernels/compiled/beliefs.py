"""The factored Kalman filter, with a subject in each lane. In its results the subjects are adjacent in memory."""

from torch import Tensor

from ..operands import Belief, Forecast, Moves, Seen, Update
from .gaussian import add_products, padded
from .launch import Grid, Strided, grid, kernel
from .memory import Scratch
from .simd import LANES, any_lane, at_least, filled, log, routine, where

__all__ = ["advance_belief", "forecast_features", "observe_features"]


def _blank(*like: Tensor) -> list[Tensor]:
    return [own.new_empty(len(own), *own.shape[2:], own.shape[1]).movedim(-1, 1) for own in like]


def _tasks(belief: Belief, work: float) -> Grid:
    """`work` is for each entry of the slopes."""
    return grid(len(belief.slope), 1, belief.slope.shape[1], work * belief.slope.shape[2:].numel())


@routine
def _solve(matrix: Scratch, right: Scratch, size: int) -> None:
    """Gauss-Jordan, in place. Unlike a Cholesky factor, it survives a pivot that rounding has made negative."""
    for p in range(size):
        inverse = 1.0 / matrix[p, p]
        for q in range(size):
            matrix[p, q], right[p, q] = matrix[p, q] * inverse, right[p, q] * inverse
        for r in range(size):
            factor = matrix[r, p]
            for q in range(size if r != p else 0):
                matrix[r, q] -= factor * matrix[p, q]
                right[r, q] -= factor * right[p, q]


@routine
def _product(out: Scratch, a: Scratch, rows: int, b: Scratch, columns: int, terms: int) -> None:
    for p in range(rows):
        for q in range(columns if columns else p + 1):
            out[p, q] = 0
    add_products(out, a, rows, b, columns, terms)


@kernel
def _advance(
    c: int, _: int, __: int, first: int, last: int,
    covariance: Strided, slope: Strided, own: Strided, links: Strided, fresh: Strided, own_links: Strided,
    own_fresh: Strided, still: int, later: Strided, new_slope: Strided, new_own: Strided,
    work: Scratch, back: Scratch, left: Scratch, slopes: Scratch, half: Scratch, link: Scratch,
) -> None:  # fmt: skip
    """In scratch the shared part is reversed, so that the entries that move come first."""
    size, count, end = slope.shape[2], slope.shape[3], slope.shape[2] - 1
    for start in range(first, last, LANES):
        i = slice(start, last)
        for p in range(size):
            link[p] = links[c, i, end - p]
        for p in range(size):
            for q in range(size):
                left[p, q] = covariance[c, i, end - p, end - q]
                back[p, q] = half[p, q] = link[p] * left[p, q]
                work[p, q] = back[p, q] * link[q]
            work[p, p] += fresh[c, i, end - p]
            for q in range(size):
                later[c, i, end - p, end - q] = work[p, q]
        _solve(work, back, size)
        for p in range(size - still):
            for q in range(size - still):
                for n in range(size):
                    left[p, q] -= half[n, p] * back[n, q]
        for j in range(slope.shape[4]):
            for u in range(count):
                link[u] = own_links[c, i, j, u]
                for p in range(size):
                    slopes[u, p] = slope[c, i, end - p, u, j]
            _product(work, slopes, count, back, size, size)
            for u in range(count):
                for p in range(size):
                    new_slope[c, i, end - p, u, j] = work[u, p] * link[u]
            _product(half, slopes, count, left, size - still, size - still)
            _product(work, half, count, slopes, 0, size - still)
            for u in range(count):
                for v in range(u + 1):
                    value = (own[c, i, u, v, j] + work[u, v]) * link[u] * link[v]
                    new_own[c, i, u, v, j] = new_own[c, i, v, u, j] = value
                new_own[c, i, u, u, j] += own_fresh[c, i, j, u]


def advance_belief(belief: Belief, moves: Moves) -> Belief:
    centre, covariance, own_centre, slope, own = belief
    out, size = _blank(covariance, slope, own), max(slope.shape[2:4])
    scratch = *(padded(size) for _ in range(5)), Scratch(size)
    _advance(slope.dtype, _tasks(belief, 2 * size), covariance, slope, own, *moves, *out, *scratch)
    return Belief(centre * moves.links, out[0], own_centre * moves.own_links.mT, *out[1:])


@routine
def _times(matrix: Scratch, vectors: Scratch, size: int) -> None:
    """Row 1 becomes the matrix times row 0, and the last place of that row their product."""
    vectors[1, size] = 0
    for p in range(size):
        value = filled(matrix, 0)
        for q in range(size):
            value += matrix[p, q] * vectors[0, q]
        vectors[1, p] = value
        vectors[1, size] += value * vectors[0, p]


@kernel
def _forecast(
    c: int, _: int, __: int, first: int, last: int,
    centre: Strided, covariance: Strided, own_centre: Strided, slope: Strided, own: Strided, weights: Strided,
    own_weights: Strided, mean: Strided, variance: Strided, own_variance: Strided, total: Strided, pull: Strided,
    matrix: Scratch, vectors: Scratch,
) -> None:  # fmt: skip
    size, count = slope.shape[2], slope.shape[3]
    for start in range(first, last, LANES):
        i = slice(start, last)
        for p in range(size):
            vectors[3, p] = centre[c, i, p]
            for q in range(size):
                matrix[p, q] = covariance[c, i, p, q]
        for j in range(slope.shape[4]):
            expected = spread = filled(matrix, 0)
            for u in range(count):
                vectors[2, u] = own_weights[c, i, j, u]
                expected += vectors[2, u] * own_centre[c, i, u, j]
            for u in range(count):
                value = filled(matrix, 0)
                for v in range(count):
                    value += own[c, i, u, v, j] * vectors[2, v]
                pull[c, i, u, j] = value
                spread += value * vectors[2, u]
            for p in range(size):
                value = weights[c, i, j, p]
                expected += value * vectors[3, p]
                for u in range(count):
                    value += slope[c, i, p, u, j] * vectors[2, u]
                total[c, i, p, j] = vectors[0, p] = value
            _times(matrix, vectors, size)
            mean[c, i, j], own_variance[c, i, j], variance[c, i, j] = expected, spread, spread + vectors[1, size]


def forecast_features(belief: Belief, weights: Tensor, own_weights: Tensor) -> Forecast:
    out, size = _blank(*[weights[..., 0]] * 3, weights.mT, own_weights.mT), max(belief.slope.shape[2:4])
    _forecast(weights.dtype, _tasks(belief, 3), *belief, weights, own_weights, *out, padded(size), Scratch(4, size + 1))
    return Forecast(*out)


@kernel
def _observe_shared(
    c: int, _: int, __: int, first: int, last: int,
    covariance: Strided, total: Strided, error: Strided, precision: Strided, change: Strided, after: Strided,
    squares: Strided, logs: Strided, matrix: Scratch, vectors: Scratch,
) -> None:  # fmt: skip
    """One feature after another, which needs no inverse."""
    size = total.shape[2]
    for start in range(first, last, LANES):
        i = slice(start, last)
        square = determinant = filled(matrix, 0)
        for p in range(size):
            vectors[2, p] = 0
            for q in range(size):
                matrix[p, q] = covariance[c, i, p, q]
        for j in range(total.shape[3]):
            own, rest = precision[c, i, j], error[c, i, j]
            if any_lane(own > 0.0):
                for p in range(size):
                    vectors[0, p] = total[c, i, p, j]
                    rest -= vectors[0, p] * vectors[2, p]
                _times(matrix, vectors, size)
                own = own / (1.0 + own * at_least(vectors[1, size], 0.0))
                square, determinant = square + own * rest * rest, determinant - log(where(own > 0.0, own, 1.0))
                for p in range(size):
                    gain = own * vectors[1, p]
                    vectors[2, p] += gain * rest
                    for q in range(p + 1):
                        matrix[p, q] = matrix[q, p] = matrix[p, q] - gain * vectors[1, q]
        squares[c, i, 0], logs[c, i, 0] = square, determinant
        for p in range(size):
            change[c, i, p] = vectors[2, p]
            for q in range(size):
                after[c, i, p, q] = matrix[p, q]


@kernel
def _observe_own(
    c: int, _: int, __: int, first: int, last: int,
    covariance: Strided, change: Strided, own_centre: Strided, slope: Strided, own: Strided, total: Strided,
    pull: Strided, error: Strided, precision: Strided, new_centre: Strided, new_slope: Strided, new_own: Strided,
    moved: Strided, spread: Strided, matrix: Scratch, vectors: Scratch,
) -> None:  # fmt: skip
    size, count = slope.shape[2], slope.shape[3]
    for start in range(first, last, LANES):
        i = slice(start, last)
        for p in range(size):
            vectors[2, p] = change[c, i, p]
            for q in range(size):
                matrix[p, q] = covariance[c, i, p, q]
        for j in range(slope.shape[4]):
            shift, weight, miss = filled(matrix, 0), precision[c, i, j], error[c, i, j]
            for p in range(size):
                vectors[0, p] = total[c, i, p, j]
                shift += vectors[0, p] * vectors[2, p]
            _times(matrix, vectors, size)
            moved[c, i, j], spread[c, i, j] = shift, at_least(vectors[1, size], 0.0)
            for u in range(count):
                gain = pull[c, i, u, j] * weight
                centre = own_centre[c, i, u, j] + gain * miss
                for p in range(size):
                    new_slope[c, i, p, u, j] = value = slope[c, i, p, u, j] - gain * vectors[0, p]
                    centre += value * vectors[2, p]
                new_centre[c, i, u, j] = centre
                for v in range(count):
                    new_own[c, i, u, v, j] = own[c, i, u, v, j] - gain * pull[c, i, v, j]


def observe_features(belief: Belief, forecast: Forecast, seen: Seen, with_density: bool) -> tuple[Belief, Update]:
    (mean, _, own_variance, total, pull), size = forecast, belief.centre.shape[2]
    given, scratch = (seen.error, seen.mask / (own_variance + seen.noise)), (padded(size), Scratch(3, size + 1))
    change, covariance, squares, logs = shared = _blank(*belief[:2], mean[..., :1], mean[..., :1])
    _observe_shared(mean.dtype, _tasks(belief, 2), belief.covariance, total, *given, *shared, *scratch)
    *own, moved, spread = out = _blank(*belief[2:], mean, mean)
    _observe_own(mean.dtype, _tasks(belief, 4), covariance, change, *belief[2:], total, pull, *given, *out, *scratch)
    kept = 1 - own_variance * given[1]
    moments = mean + seen.error.lerp(moved, kept), kept * own_variance.addcmul(kept, spread)
    return Belief(belief.centre + change, covariance, *own), Update(*moments, squares[..., 0], logs[..., 0])
