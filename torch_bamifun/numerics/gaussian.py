"""Gaussians in information form."""

from typing import NamedTuple

from torch import Tensor

from .. import kernels
from ..kernels.reference.gaussian import add_diagonal, cholesky, solve_lower, solve_upper
from .random import Random

__all__ = ["Gaussian", "add_diagonal", "cholesky", "solve_lower", "solve_upper", "times_vector"]


def times_vector(matrix: Tensor, vector: Tensor) -> Tensor:
    if vector.shape[-1] > 64:
        return (vector[..., None, :] @ matrix.mT)[..., 0, :]
    return (matrix * vector[..., None, :]).sum(-1)  # a batch of small products is several times as slow


class Gaussian(NamedTuple):
    """The density proportional to exp(linear' x - x' precision x / 2), batched over leading axes."""

    precision: Tensor
    linear: Tensor

    @classmethod
    def from_products(cls, products: Tensor) -> "Gaussian":
        """The likelihood of a regression, from the products of its columns and, last, its response."""
        return cls(products[..., :-1, :-1], products[..., -1, :-1])

    def with_prior(self, mean: Tensor | float, variance: Tensor | float) -> "Gaussian":
        """Multiply by independent normal priors."""
        return Gaussian(add_diagonal(self.precision, 1 / variance), self.linear + mean / variance)

    def draw(self, random: Random | None) -> Tensor:
        """One draw, or the mean when there is no stream."""
        noise = None if random is None else random.normal(*self.linear.shape, subjects=-2)
        return kernels.draw_gaussian(self.precision, self.linear, noise)

    def draw_in_float64(self, random: Random | None) -> Tensor:
        """For a small system whose scales span too many digits. In torch, so no float64 kernel is compiled for it."""
        root = cholesky(self.precision.double())
        noise = 0.0 if random is None else random.normal(*self.linear.shape, 1).double()
        return solve_upper(root, solve_lower(root, self.linear[..., None].double()) + noise)[..., 0]

    def overrelax(
        self, current: Tensor | None, reflection: float, random: Random, prior: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """See `kernels.overrelax`. `prior` holds the means and variances of independent normals."""
        noise, (mean, variance) = random.normal(*self.linear.shape, subjects=-2), prior or (None, None)
        return kernels.overrelax(self.precision, self.linear, noise, mean, variance, current, reflection)
