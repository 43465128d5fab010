"""The visit factors' conditionals, built and drawn without leaving scratch memory."""

from torch import Tensor

from ..operands import Covariance
from .curves import used_slots
from .gaussian import RUN, add_products, clear, eliminate, padded, substitute
from .launch import Strided, grid, kernel
from .memory import Scratch, integers, prefetch
from .simd import LANES, any_lane, filled, sqrt, where
from .whitening import invert, pack

__all__ = ["draw_paths", "draw_visits"]
FEATURES = 16  # in one product


@kernel
def _visits(
    c: int, _: int, __: int, first: int, last: int,
    loadings: Strided, white: Tensor, precision: Tensor, own_white: Tensor, own_precision: Tensor, noise: Tensor,
    feature: Tensor, out: Tensor, rows: Scratch, matrix: Scratch,
) -> None:  # fmt: skip
    features, count = white.shape[1], loadings.shape[3]
    for start in range(first, last, LANES):
        i, k = slice(start, last), 0
        clear(matrix, count + 1)
        for j in range(features):
            prefetch(precision, (c, j, start + LANES))
            prefetch(white, (c, j, start + LANES))
            root = sqrt(precision[c, j, i])
            if any_lane(root > 0.0):
                if feature.shape[0]:
                    for f in range(count):
                        rows[f, k] = root * loadings[c, i, integers(feature)[j, i], f]
                else:
                    for f in range(count):
                        rows[f, k] = root * loadings[c, 0, j, f]
                rows[count, k] = root * white[c, j, i]
                k += 1
            if k == RUN or j == features - 1:
                add_products(matrix, rows, count + 1, rows, 0, k)
                k = 0
        for f in range(count):
            matrix[f, f] += own_precision[c, f, i]
            matrix[count, f] -= own_precision[c, f, i] * own_white[c, f, i]
        eliminate(matrix, count + 1, count)
        for f in range(count if noise.shape[0] else 0):
            matrix[count, f] += noise[c, f, i]
        substitute(matrix, count)
        for f in range(count):
            out[c, f, i] = matrix[count, f]


def draw_visits(
    loadings: Tensor,
    white: Tensor,
    precision: Tensor,
    own_white: Tensor,
    own_precision: Tensor,
    noise: Tensor | None,
    feature: Tensor | None,
) -> Tensor:
    (chains, count, visits), features, out = own_white.shape, white.shape[1], white.new_empty(own_white.shape)
    tasks = grid(chains, 1, visits, (features + count) * (count + 2) ** 2 / 2)
    given = loadings[:, None].expand(-1, visits, -1, -1), white, precision, own_white, own_precision, noise, feature
    _visits(out.dtype, tasks, *given, out, padded(count + 1, RUN), padded(count + 1))
    return out


@kernel
def _paths(
    c: int, _: int, __: int, first: int, last: int,
    cells: Covariance, values: Tensor, loadings: Strided, own: Covariance, factors: Tensor, chosen: Tensor,
    noise: Tensor, out: Tensor, rows: Scratch, gram: Scratch, grams: Scratch, pairs: Scratch, sums: Scratch,
    matrix: Scratch,
) -> None:  # fmt: skip
    features, count, picks = loadings.shape[1], chosen.shape[0], integers(chosen)
    for start in range(first, last, LANES):
        i, k = slice(start, last), 0
        slots = used_slots(own.root, c, 0, i)
        size, triangle = count * slots, slots * (slots + 1) // 2
        for n in range(count * (count + 1) // 2):
            for m in range(triangle):
                sums[n, m] = 0
        for p in range(size):
            matrix[size, p] = 0
        for j in range(features if slots else 0):
            invert(gram, rows, slots, cells, values, c, j, i)
            pack(grams, k, gram, slots)
            for f in range(count):
                for s in range(slots):
                    matrix[size, f * slots + s] += loadings[c, j, picks[f]] * gram[slots, s]
                for g in range(f + 1):
                    pairs[f * (f + 1) // 2 + g, k] = loadings[c, j, picks[f]] * loadings[c, j, picks[g]]
            k += 1
            if k == FEATURES or j == features - 1:
                add_products(sums, pairs, count * (count + 1) // 2, grams, triangle, k)
                k = 0
        for f in range(count):
            invert(gram, rows, slots, own, factors, c, picks[f], i)
            for s in range(slots):
                gram[s, s] += where(own.root[c, 0, s, i] > 0.0, filled(gram, 0), 1.0)
                matrix[size, f * slots + s] -= gram[slots, s]
                for t in range(s + 1):
                    for g in range(f):
                        value = sums[f * (f + 1) // 2 + g, s * (s + 1) // 2 + t]
                        matrix[f * slots + s, g * slots + t] = matrix[f * slots + t, g * slots + s] = value
                    matrix[f * slots + s, f * slots + t] = sums[f * (f + 3) // 2, s * (s + 1) // 2 + t] + gram[s, t]
        eliminate(matrix, size + 1, size)
        for p in range(size if noise.shape[0] else 0):
            matrix[size, p] += noise[c, p // slots, p % slots, i]
        substitute(matrix, size)
        for p in range(size):
            out[c, p // slots, p % slots, i] = where(own.root[c, 0, p % slots, i] > 0.0, matrix[size, p], 0.0)


def draw_paths(
    cells: Covariance,
    values: Tensor,
    loadings: Tensor,
    own: Covariance,
    factors: Tensor,
    chosen: Tensor,
    noise: Tensor | None,
) -> Tensor:
    (chains, features, slots, subjects), count = cells.pull.shape, len(chosen)
    pairs, triangle = count * (count + 1) // 2, slots * (slots + 1) // 2
    out = values.new_zeros(chains, count, slots, subjects)
    tasks = grid(chains, 1, subjects, features * triangle * (slots + pairs) + (count * slots) ** 3 / 6)
    scratch = [padded(triangle, FEATURES), padded(pairs, FEATURES), padded(pairs, triangle + 2)]
    scratch = [padded(slots + 1), padded(slots + 1), *scratch, padded(count * slots + 1)]
    _paths(out.dtype, tasks, cells, values, loadings, own, factors, chosen, noise, out, *scratch)
    return out
