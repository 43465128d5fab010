"""Each lane factorises the covariance of its own subject's cells."""

from torch import Tensor

from .gaussian import eliminate, padded, substitute
from .launch import grid, kernel
from .memory import Scratch
from .simd import LANES, filled, log

__all__ = ["condition_cells"]


@kernel
def _condition(
    c: int, _: int, __: int, first: int, last: int,
    values: Tensor, seen: Tensor, covariance: Tensor, further: int, out: Tensor, matrix: Scratch,
) -> None:  # fmt: skip
    """Below the covariance of what was seen lie the values, and then any `further` rows of that with all cells."""
    size = covariance.shape[1]
    for start in range(first, last, LANES):
        i = slice(start, last)
        for p in range(size):
            own = seen[p, i]
            for q in range(p):
                matrix[p, q] = covariance[c, p, q] * own * seen[q, i]
            matrix[p, p], matrix[size, p] = covariance[c, p, p] * own + (1.0 - own), values[c, p, i] * own
        matrix[size, size] = 0
        for p in range(further):
            for q in range(size):
                matrix[size + 1 + p, q] = covariance[c, p, q] * seen[q, i]
            for q in range(p + 1):
                matrix[size + 1 + p, size + q] = 0
            matrix[size + 1 + p, size + 1 + p] = covariance[c, p, p]
        eliminate(matrix, size + 1 + further, size)
        logs, product = filled(out, 0), filled(out, 1)
        for p in range(size):
            product *= matrix[p, p]
            if p % 4 == 3 or p == size - 1:  # four cannot overflow, so they share one logarithm
                logs, product = logs + log(product), filled(out, 1)
        out[c, 0, i], out[c, 1, i] = -2.0 * logs, 0.0 - matrix[size, size]
        substitute(matrix, size)
        for p in range(size):
            mean = filled(out, 0)
            for q in range(size):
                mean += covariance[c, p, q] * matrix[size, q]
            out[c, 2 + p, i] = mean
        for p in range(further):
            out[c, 2 + size + p, i] = matrix[size + 1 + p, size + 1 + p]


def condition_cells(values: Tensor, seen: Tensor, covariance: Tensor, with_variance: bool) -> Tensor:
    count, size, subjects = values.shape
    further = size * with_variance
    out = values.new_empty(count, 2 + size + further, subjects)
    tasks = grid(count, 1, subjects, size**2 * (4 + size / 6))
    _condition(out.dtype, tasks, values, seen, covariance, further, out, padded(size + 1 + further))
    return out
