"""Each feature's mean curve, covariate effects and loadings: one regression a feature."""

import torch
from torch import Tensor

from ...numerics.gaussian import Gaussian, times_vector
from ...numerics.random import Random
from ..blocks import Block, Panel
from ..state import Local, Shared
from . import fitted
from .covariance import Covariance
from .smoothness import prior_variance, update_spectrum


def mean_columns(panel: Panel, covariates: Tensor, size: int) -> Tensor:
    """The basis times each covariate."""
    design = panel.design(size)
    if covariates.shape[-1] == 1:
        return design
    return (covariates[:, None, None, :, :, None] * design[..., None, :]).flatten(-2)


def regress(columns: Tensor, values: Tensor, covariance: Covariance) -> Gaussian:
    """The likelihood of each feature's coefficients in a regression of its values on the columns."""
    design = covariance.whiten(columns).flatten(2, 3)
    response = covariance.whiten_values(values).flatten(2)[:, :, None]
    return Gaussian(design.mT @ design, (response @ design)[:, :, 0])


def feature_likelihood(block: Block, shared: Shared, local: Local, covariance: Covariance) -> Gaussian:
    """This block's likelihood for [mean and effect coefficients, loadings], with levels and rough parts integrated."""
    panel = block.cells
    columns = fitted.join(
        mean_columns(panel, local.covariates, shared.mean.coefficients.shape[-1]),
        panel.functions(shared.components.coefficients) * fitted.curve_scores(local)[:, :, None],
        block.to_slots(local.factors.permute(0, 2, 3, 1)[:, None]),
    )
    return regress(columns, block.values, covariance)


def feature_prior(shared: Shared, frequency: Tensor) -> tuple[Tensor, Tensor]:
    """Prior mean and variance of [mean and effect coefficients, loadings]."""
    variance = prior_variance(shared.mean.spectrum, frequency).flatten(2)
    population = shared.loading_population
    return fitted.join(torch.zeros_like(variance), population.centre), fitted.join(variance, population.variance)


def feature_vector(shared: Shared) -> Tensor:
    return torch.cat([shared.mean.coefficients.flatten(2), shared.loadings], -1)


def with_feature_vector(shared: Shared, vector: Tensor) -> Shared:
    shape = shared.mean.coefficients.shape[2:]
    mean = shared.mean._replace(coefficients=vector[..., : shape.numel()].unflatten(-1, shape))
    return shared._replace(mean=mean, loadings=vector[..., shape.numel() :])


def update_features(shared: Shared, likelihood: Gaussian, frequency: Tensor, random: Random) -> Shared:
    vector = likelihood.with_prior(*feature_prior(shared, frequency)).draw(random)
    shared = with_feature_vector(shared, vector)
    mean = shared.mean
    size = mean.coefficients.shape[2:].numel()
    gradient = (likelihood.linear - times_vector(likelihood.precision, vector))[..., :size]
    precision = likelihood.precision[..., :size, :size]
    coefficients, spectrum = update_spectrum(*mean, precision, gradient, frequency, random)
    return shared._replace(mean=mean._replace(coefficients=coefficients, spectrum=spectrum))
