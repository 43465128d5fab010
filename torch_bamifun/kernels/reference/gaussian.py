"""Cholesky factors, and draws from Gaussians in information form."""

import torch
from torch import Tensor

from .loops import slot_loop


def cholesky(matrix: Tensor) -> Tensor:
    """Lower factors, without waiting for the device.

    A failed factor gets a NaN diagonal. It spreads to the draw, where the driver's health check finds and names it.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    if factor.requires_grad:
        return factor.masked_fill(info.bool()[..., None, None], torch.nan)
    diagonal = factor.diagonal(dim1=-2, dim2=-1)
    diagonal.add_(diagonal, alpha=0)  # an infinite diagonal is reported as a success; 0 * inf is NaN
    diagonal.masked_fill_(info.bool()[..., None], torch.nan)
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


@slot_loop
def draw_gaussian(precision: Tensor, linear: Tensor, noise: Tensor | None) -> Tensor:
    """From the density proportional to exp(linear' x - x' precision x / 2), batched over leading axes."""
    factor = cholesky(precision)
    half = solve_lower(factor, linear[..., None])
    return solve_upper(factor, half if noise is None else half + noise[..., None])[..., 0]


def overrelax(
    precision: Tensor,
    linear: Tensor,
    noise: Tensor,
    mean: Tensor | None,
    variance: Tensor | None,
    current: Tensor | None,
    reflection: float,
) -> Tensor:
    """As `draw_gaussian`, times any independent normal priors, and reflected away from `current` (None is zero).

    On average the draw lies that share of the current value's distance on the other side of the mean. It keeps the
    distribution (Adler 1981), and lets alternating draws travel along a ridge instead of diffusing.
    """
    if mean is not None and variance is not None:
        precision, linear = add_diagonal(precision, variance.reciprocal()), torch.addcdiv(linear, mean, variance)
    drawn = draw_gaussian(precision, linear * (1 + reflection), noise * (1 - reflection**2) ** 0.5)
    return drawn if current is None else drawn.sub(current, alpha=reflection)
