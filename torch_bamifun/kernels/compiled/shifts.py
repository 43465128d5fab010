"""Moves along ridges. Each builds and solves its system by rows, and the lanes run along the functions or columns."""

from torch import Tensor

from .gaussian import clear_rows, factor_rows, row_matrices, substitute_rows
from .launch import grid, kernel
from .simd import LANES, filled, lane, total

__all__ = ["shift_features", "shift_means"]


@kernel
def _means(
    c: int, _: int, __: int, first: int, last: int,
    mean: Tensor, precision: Tensor, loadings: Tensor, functions: Tensor, gram: Tensor, products: Tensor,
    noise: Tensor, out: Tensor, shift: Tensor, upper: Tensor,
) -> None:  # fmt: skip
    covariates, width, count, groups = mean.shape[2], mean.shape[3], products.shape[3], products.shape[1]
    size, members = covariates * count, mean.shape[1] // groups
    for group in range(first, last):
        b, start, end = c * groups + group, group * members, (group + 1) * members
        clear_rows(upper, b, size)
        for row in range(size):
            p, r, slope = row // count, row % count, filled(out, 0)
            for n in range(0, width, LANES):
                for j in range(start, end):
                    weighted = mean[c, j, p, n:width] * precision[c, j, p, n:width]
                    slope += loadings[c, j, r] * weighted * functions[c, r, n:width]
            upper[b, row, size] = products[c, group, p, r] - total(slope)
            for s in range(r, count):
                curvature = filled(out, 0)
                for n in range(0, width, LANES):
                    weight = filled(out, 0)
                    for j in range(start, end):
                        weight += loadings[c, j, r] * loadings[c, j, s] * precision[c, j, p, n:width]
                    curvature += weight * functions[c, r, n:width] * functions[c, s, n:width]
                upper[b, row, p * count + s] = total(curvature)
            for q in range(p, covariates):
                upper[b, row, q * count + r] += gram[c, p, q]
        factor_rows(upper, b, size)
        for row in range(size):
            upper[b, row, size] += noise[c, group, row // count, row % count]
        substitute_rows(upper, b, size)
        for p in range(covariates):
            shifts = p * count
            for r in range(count):
                shift[c, group, p, r] = upper[b, size, shifts + r]
            for j in range(start, end):
                for n in range(0, width, LANES):
                    moved = mean[c, j, p, n:width]
                    for r in range(count):
                        moved += upper[b, size, shifts + r] * loadings[c, j, r] * functions[c, r, n:width]
                    out[c, j, p, n:width] = moved


def shift_means(
    mean: Tensor, precision: Tensor, loadings: Tensor, functions: Tensor, gram: Tensor, products: Tensor, noise: Tensor
) -> tuple[Tensor, Tensor]:
    chains, groups, covariates, count = products.shape
    out, size = (mean.new_empty(mean.shape), mean.new_empty(products.shape)), covariates * count
    tasks = grid(chains, 1, groups, size * count * mean.shape[1] * mean.shape[3] // groups, least=8, unit=1)
    given = mean, precision, loadings, functions, gram, products, noise
    _means(mean.dtype, tasks, *given, *out, row_matrices(mean, chains * groups, size))
    return out


@kernel
def _features(
    c: int, _: int, __: int, ___: int, count: int,
    vector: Tensor, centre: Tensor, precision: Tensor, loadings: Tensor, products: Tensor, noise: Tensor, step: int,
    shift: Tensor, upper: Tensor,
) -> None:  # fmt: skip
    features, width = vector.shape[1], noise.shape[2]
    for start in range(0, count, step):
        end = min(count, start + step)
        size = (end - start) * width
        clear_rows(upper, c, size)
        for f in range(start, end):
            row = (f - start) * width
            for n in range(0, width, LANES):
                linear = products[c, f, width, n:width]
                for j in range(features):
                    offset = vector[c, j, n:width] - centre[c, j, n:width]
                    linear -= loadings[c, j, f] * offset * precision[c, j, n:width]
                upper[c, row + n : row + width, size] = linear
                for p in range(width):
                    upper[c, row + p, row + n : row + width] = products[c, f, p, n:width]
                for g in range(f, end):
                    curvature = filled(shift, 0)
                    for j in range(features):
                        curvature += loadings[c, j, f] * loadings[c, j, g] * precision[c, j, n:width]
                    for p in range(n, min(width, n + LANES)):
                        upper[c, row + p, (g - start) * width + p] += lane(curvature, p - n)
        factor_rows(upper, c, size)
        for row in range(size):
            upper[c, row, size] += noise[c, start + row // width, row % width]
        substitute_rows(upper, c, size)
        for f in range(start, end):
            for n in range(0, width, LANES):
                shift[c, f, n:width] = own = upper[c, size, (f - start) * width + n : size]
                for j in range(features):
                    vector[c, j, n:width] += loadings[c, j, f] * own


def shift_features(
    vector: Tensor, centre: Tensor, precision: Tensor, loadings: Tensor, products: Tensor, noise: Tensor, step: int
) -> tuple[Tensor, Tensor]:
    chains, count, width = noise.shape
    size, vector, shift = min(step, count) * width, vector.contiguous().clone(), vector.new_empty(noise.shape)
    tasks = grid(chains, 1, count, width * size**2 / 6, least=count, unit=1)
    given = vector, centre, precision, loadings, products, noise, step
    _features(vector.dtype, tasks, *given, shift, row_matrices(vector, chains, size))
    return vector, shift
