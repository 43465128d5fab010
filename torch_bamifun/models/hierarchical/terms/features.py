"""Each feature's mean curve, covariate effects and loadings: one regression a feature."""

import torch
from torch import Tensor

from ....numerics.gaussian import Gaussian, times_vector
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted, pairs
from .covariance import Covariance
from .smoothness import prior_variance, update_spectrum


def column_products(columns: Tensor, covariance: Covariance) -> Tensor:
    """Each feature's sum over subjects of columns' K^-1 columns."""
    features, slots = covariance.pull.shape[1:3]
    if columns.shape[1] == 1 and pairs.suit_features(features, slots, columns.shape[-1]):
        return pairs.feature_products(pairs.entries(covariance), columns)
    return covariance.feature_products(columns)


def _slopes(solved: Tensor, columns: Tensor) -> Tensor:
    """(chain, feature, k, cell) times the columns."""
    if columns.shape[1] == 1:
        return (solved.flatten(1, 2) @ columns.flatten(1, 3)).unflatten(1, solved.shape[1:3])
    return solved @ columns.flatten(2, 3)


def regress(columns: Tensor, values: Tensor, covariance: Covariance) -> Gaussian:
    """The likelihood of each feature's coefficients in a regression of its values on the columns."""
    linear = _slopes(covariance.solve(values).flatten(2)[:, :, None], columns)[:, :, 0]
    return Gaussian(column_products(columns, covariance), linear)


def feature_likelihood(block: Block, shared: Shared, local: Local, covariance: Covariance) -> Gaussian:
    """This block's likelihood for [mean and effect coefficients, loadings], with levels and rough parts integrated."""
    columns = fitted.common_columns(block, shared, local)
    precision, linear = regress(columns, block.values, covariance)
    if not local.deviations.shape[-1]:
        return Gaussian(precision, linear)
    # The deviations' columns differ by feature, so they are kept apart from those that features may share.
    functions = block.cells.functions(shared.components.coefficients[:, local.scores.shape[-1] :])
    own = functions.movedim(-1, 0).contiguous() * local.deviations.movedim(-1, 0).contiguous()[:, :, :, None]
    solved = covariance.solve(own).flatten(3).movedim(0, 2).contiguous()
    cross, square = _slopes(solved, columns), solved @ own.flatten(3).permute(1, 2, 3, 0)
    place = linear.shape[-1] - local.factors.shape[1]

    def insert(whole: Tensor, part: Tensor, dim: int) -> Tensor:
        before, after = whole.tensor_split([place], dim)
        return torch.cat([before, part, after], dim)

    precision = insert(insert(precision, cross.mT, -1), insert(cross, square, -1), -2)
    return Gaussian(precision, insert(linear, (solved * block.values.flatten(2)[:, :, None]).sum(-1), -1))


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
