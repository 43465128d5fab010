"""Moves along directions in which the fit to the data does not change.

A mean curve can rise while all scores fall, and a feature's coefficients can grow while a visit factor shrinks.
Alternating draws creep along such ridges. These moves draw the position on the ridge exactly, from the priors alone.
"""

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Curves
from .features import feature_prior, feature_vector, with_feature_vector
from .smoothness import prior_variance

JOINT_SHIFTS = 150  # factors x columns in one joint draw


def score_statistics(local: Local) -> tuple[Tensor, ...]:
    """Sums over subjects of x x', x v' and, if there are deviations, x z', with x the covariates."""
    left = local.covariates.mT
    sums = left @ local.covariates, (left @ local.scores)[:, None]
    return (*sums, left[:, None] @ local.deviations) if local.deviations.numel() else sums


def shift_means(
    shared: Shared, statistics: tuple[Tensor, ...], log_frequency: Tensor, floor: Tensor, random: Random
) -> tuple[Shared, list[Tensor]]:
    """Move x' shift from the scores, and then from the deviations, into the mean and the covariate effects."""
    precision = prior_variance(shared.mean.spectrum, log_frequency, floor).reciprocal_()
    mean, start, shifts = shared.mean.coefficients, 0, []
    for products in statistics[1:]:
        own = slice(start, start := start + products.shape[-1])
        given = precision, shared.loadings[..., own], shared.components.coefficients[:, own], statistics[0], products
        mean, shift = kernels.shift_means(mean, *given, random.normal(*products.shape))
        shifts.append(shift)
    return shared._replace(mean=shared.mean._replace(coefficients=mean)), shifts


def shift_scores(local: Local, shifts: list[Tensor]) -> Local:
    local = local._replace(scores=torch.baddbmm(local.scores, local.covariates, shifts[0][:, 0], alpha=-1))
    return local._replace(deviations=local.deviations - local.covariates[:, None] @ shifts[1]) if shifts[1:] else local


def _factor_terms(block: Block, shared: Shared, local: Local) -> Terms:
    """The mean's and the core's columns."""
    return fitted.terms(block, shared, local)._replace(deviations=None, factors=None)


def factor_products(block: Block, shared: Shared, local: Local, own: Curves) -> Tensor:
    """For the regression of each visit factor on those columns."""
    terms, size = _factor_terms(block, shared, local), shared.mean.coefficients.shape[-1]
    return kernels.feature_products(block.visits, own.covariance, local.factors, terms, size)


def shift_features(
    shared: Shared, products: Tensor, log_frequency: Tensor, floor: Tensor, random: Random
) -> tuple[Shared, Tensor]:
    """Move a fitted part of each factor, (chain, factor, column), into the coefficients of the features."""
    (centre, variance), size = feature_prior(shared, log_frequency, floor), products.shape[-1] - 1
    given = feature_vector(shared), centre, variance.reciprocal_(), fitted.factor_loadings(shared), products
    noise = random.normal(*products.shape[:2], size)
    vector, shift = kernels.shift_features(*given, noise, max(1, JOINT_SHIFTS // size))
    return with_feature_vector(shared, vector), shift


def shift_factors(block: Block, shared: Shared, local: Local, shift: Tensor) -> Local:
    shape = shared.mean.coefficients.shape[2:]
    own = Coefficients(shift[..., : shape.numel()].unflatten(-1, shape), shift[..., shape.numel() :])
    terms = _factor_terms(block, shared, local)
    return local._replace(factors=kernels.residual(block.visits, local.factors, terms, own))
