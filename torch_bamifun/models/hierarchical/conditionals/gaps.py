"""The covariates that subjects lack, under their joint normal prior of precision Omega."""

import torch
from torch import Tensor

from ....numerics.gaussian import Gaussian, add_diagonal, times_vector
from ...blocks import Block


def conditional(block: Block, precision: Tensor, linear: Tensor | float = 0.0) -> Gaussian:
    """Of the gaps given the known covariates, under exp(linear's - s' precision s / 2). The known ones' entries are
    standard normals that mean nothing. `precision` can start with the axes (chain, 1)."""
    assert block.unknown is not None
    unknown, known = block.unknown.to(precision.dtype), block.covariates.to(precision.dtype)
    pairs = unknown[:, :, None] * unknown[:, None]
    pull = unknown * (linear - times_vector(precision, known))
    return Gaussian(add_diagonal(pairs * add_diagonal(precision, -1.0), 1.0), pull)


def prior(block: Block, precision: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of `conditional`, by subject. With no gaps they have no columns."""
    if block.unknown is None:
        return precision.new_zeros(len(block.subjects), 0), precision.new_zeros(len(block.subjects), 0, 0)
    given = conditional(block, precision)
    covariance = torch.linalg.inv_ex(given.precision).inverse
    return times_vector(covariance, given.linear), covariance
