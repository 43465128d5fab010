"""Each feature's mean curve, covariate effects and loadings: one regression a feature."""

import torch
from torch import Tensor

from .... import kernels
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ....numerics.replay import constant
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Curves
from .smoothness import prior_variance, update_spectrum


def feature_likelihood(
    block: Block, shared: Shared, local: Local, cells: Curves, values: Tensor | None = None
) -> Gaussian:
    """This block's likelihood for [mean and effect coefficients, loadings], with levels and rough parts integrated."""
    terms, size = fitted.terms(block, shared, local), shared.mean.coefficients.shape[-1]
    values = fitted.values(block, shared, local) if values is None else values
    return Gaussian.from_products(kernels.feature_products(block.cells, cells.covariance, values, terms, size))


def feature_prior(shared: Shared, log_frequency: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Prior mean and variance of [mean and effect coefficients, loadings], each (chain, feature, coefficient)."""
    variance = prior_variance(shared.mean.spectrum, log_frequency, floor).flatten(2)
    centre, spread = (part.expand_as(shared.loadings) for part in shared.loading_population)
    zeros = constant(torch.zeros_like, variance)
    return torch.cat([zeros, centre], -1), torch.cat([variance, spread], -1)


def feature_vector(shared: Shared) -> Tensor:
    return torch.cat([shared.mean.coefficients.flatten(2), shared.loadings], -1)


def with_feature_vector(shared: Shared, vector: Tensor) -> Shared:
    shape = shared.mean.coefficients.shape[2:]
    mean = shared.mean._replace(coefficients=vector[..., : shape.numel()].unflatten(-1, shape))
    return shared._replace(mean=mean, loadings=vector[..., shape.numel() :])


def update_features(
    shared: Shared, likelihood: Gaussian, log_frequency: Tensor, floor: Tensor, random: Random, reflection: float
) -> Shared:
    prior = feature_prior(shared, log_frequency, floor)
    vector = likelihood.overrelax(feature_vector(shared), reflection, random, prior)
    shared = with_feature_vector(shared, vector)
    return shared._replace(mean=update_spectrum(shared.mean, likelihood, vector, log_frequency, floor, random))
