"""Gaussians in information form."""

import math
from typing import NamedTuple

from torch import Tensor

from .. import kernels
from ..kernels.reference.gaussian import add_diagonal, cholesky, solve_lower, solve_upper
from .random import CommonRandom, Random

__all__ = ["Gaussian", "add_diagonal", "cholesky", "gaussian_noise", "solve_lower", "solve_upper", "times_vector"]
# From this many systems, up to this size, a draw's random numbers are taken one unknown after another. The answers of
# saved models depend on that order.
MANY_SYSTEMS, SMALL_SYSTEM = 600, 24


def gaussian_noise(random: Random, *shape: int) -> Tensor:
    """Standard normals, (..., unknown), for a batch of Gaussians."""
    *batch, size = shape
    if (
        not isinstance(random, CommonRandom)
        and random.device.type == "cpu"
        and size <= SMALL_SYSTEM
        and math.prod(batch) >= MANY_SYSTEMS
    ):
        return random.normal(size, *batch).movedim(0, -1)
    return random.normal(*shape, subjects=-2)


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
        noise = None if random is None else gaussian_noise(random, *self.linear.shape)
        return kernels.draw_gaussian(self.precision, self.linear, noise)

    def overrelax(
        self, current: Tensor | None, reflection: float, random: Random, prior: tuple[Tensor, Tensor] | None = None
    ) -> Tensor:
        """See `kernels.overrelax`. `prior` holds the means and variances of independent normals."""
        noise, (mean, variance) = gaussian_noise(random, *self.linear.shape), prior or (None, None)
        return kernels.overrelax(self.precision, self.linear, noise, mean, variance, current, reflection)
