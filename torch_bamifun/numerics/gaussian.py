"""Gaussians in information form. This module owns the Cholesky factorisation."""

from typing import NamedTuple

import torch
from torch import Tensor

from .random import Random

# LAPACK takes the systems of a batch in turn. From this many, up to this size, working across the batch is faster.
MANY_SYSTEMS, SMALL_SYSTEM = 600, 24


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors, without waiting for the device.

    A failed factor gets a NaN diagonal. It spreads to the draw, where the driver's health check finds and names it.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    diagonal = factor.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal, alpha=0)  # an infinite diagonal is reported as a success; 0 * inf is NaN
    diagonal.masked_fill_(info.bool()[..., None], torch.nan)
    return factor


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def solve_upper(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with the transpose of a lower factor."""
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)


def eliminate(rows: Tensor) -> list[Tensor]:
    """Cholesky across the batch. From [A, B] as (row, column, ...), each row of [L', L^-1 B] from its diagonal on.

    A matrix that is not positive definite gives NaN.
    """
    result = []
    for left in range(len(rows), 0, -1):
        row = rows[0]
        row = row * row[0].rsqrt()
        result.append(row)
        if left > 1:
            rows = torch.addcmul(rows[1:, 1:], row[1:left, None], row[1:], value=-1)
    return result


def substitute(rows: list[Tensor], right: Tensor) -> Tensor:
    """Solve L' x = right, which is (row, ...), with the rows from `eliminate`."""
    solved = right[-1:] / rows[-1][0]
    for done in range(1, len(rows)):
        row = rows[-1 - done]
        solved = torch.cat([(right[-1 - done] - (row[1 : done + 1] * solved).sum(0, keepdim=True)) / row[0], solved])
    return solved


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return result


def times_vector(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)  # a batched product with one column is several times as slow


class Gaussian(NamedTuple):
    """The density proportional to exp(linear' x - x' precision x / 2), batched over leading axes."""

    precision: Tensor
    linear: Tensor

    def with_prior(self, mean: Tensor | float, variance: Tensor | float) -> "Gaussian":
        """Multiply by independent normal priors."""
        return Gaussian(add_diagonal(self.precision, 1 / variance), self.linear + mean / variance)

    def draw(self, random: Random | None) -> Tensor:
        """One draw, or the mean when there is no stream."""
        size = self.linear.shape[-1]
        if self.linear.is_cpu and 0 < size <= SMALL_SYSTEM and self.linear.numel() >= MANY_SYSTEMS * size:
            precision = self.precision.expand(*self.linear.shape, size).movedim((-2, -1), (0, 1))
            rows = eliminate(torch.cat([precision, self.linear.movedim(-1, 0)[:, None]], 1))
            half = torch.stack([row[-1] for row in rows])
            return substitute(rows, half if random is None else half + random.normal(*half.shape)).movedim(0, -1)
        factor = cholesky(self.precision)
        half = solve_lower(factor, self.linear[..., None])
        if random is not None:
            half = half + random.normal(*half.shape)
        return solve_upper(factor, half)[..., 0]
