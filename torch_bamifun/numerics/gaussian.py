"""Gaussians in information form. This module owns the Cholesky factorisation."""

from typing import NamedTuple

import torch
from torch import Tensor

from .random import Random


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors, without waiting for the device.

    A failed factor gets a NaN diagonal. It spreads to the draw, where the driver's health check finds and names it.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    flag = torch.where(info == 0, 0.0, torch.nan).to(matrix.dtype)[..., None]
    if factor.requires_grad:
        return factor + flag[..., None]
    diagonal = factor.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(flag + 0 * diagonal)  # an infinite diagonal is reported as a success; 0 * inf is NaN
    return factor


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.solve_triangular(factor, right, upper=False)


def solve_upper(factor: Tensor, right: Tensor) -> Tensor:
    """Solve with the transpose of a lower factor."""
    return torch.linalg.solve_triangular(factor.mT, right, upper=True)


def add_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    result = matrix.clone()
    result.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    return result


def times_vector(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


class Gaussian(NamedTuple):
    """The density proportional to exp(linear' x - x' precision x / 2), batched over leading axes."""

    precision: Tensor
    linear: Tensor

    def with_prior(self, mean: Tensor | float, variance: Tensor | float) -> "Gaussian":
        """Multiply by independent normal priors."""
        return Gaussian(add_diagonal(self.precision, 1 / variance), self.linear + mean / variance)

    def draw(self, random: Random | None) -> Tensor:
        """One draw, or the mean when there is no stream."""
        factor = cholesky(self.precision)
        half = solve_lower(factor, self.linear[..., None])
        if random is not None:
            half = half + random.normal(*half.shape)
        return solve_upper(factor, half)[..., 0]
