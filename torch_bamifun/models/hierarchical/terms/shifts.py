"""Moves along directions in which the fit to the data does not change.

A mean curve can rise while all scores fall, and a feature's coefficients can grow while a visit factor shrinks.
Alternating draws creep along such ridges. These moves draw the position on the ridge exactly, from the priors alone.
"""

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Curves
from .features import feature_prior, feature_vector, with_feature_vector
from .smoothness import prior_variance

JOINT_SHIFTS = 150  # factors x columns in one joint draw


def score_statistics(local: Local) -> tuple[Tensor, Tensor, Tensor]:
    """Sums over subjects of x x', x v' and x z', with x the covariates."""
    left = local.covariates.mT
    return left @ local.covariates, left @ local.scores, left[:, None] @ local.deviations


def _shift_conditional(gram: Tensor, products: Tensor, curvature: Tensor, slope: Tensor) -> Gaussian:
    """Of a shift (covariate, component): the scores' prior gives the first two terms, the mean's the others."""
    covariates, count = slope.shape[-2:]
    same_component, same_covariate = (torch.eye(n, device=gram.device, dtype=gram.dtype) for n in (count, covariates))
    precision = gram[..., :, None, :, None] * same_component[:, None]
    precision = precision + curvature[..., :, :, None, :] * same_covariate[:, None, :, None]
    return Gaussian(precision.flatten(-4, -3).flatten(-2), (products - slope).flatten(-2))


def shift_means(
    shared: Shared, statistics: tuple[Tensor, Tensor, Tensor], log_frequency: Tensor, floor: Tensor, random: Random
) -> tuple[Shared, Tensor, Tensor]:
    """Move x' shift from the scores, and then from the deviations, into the mean and the covariate effects."""
    gram, by_score, by_deviation = statistics
    core, count = by_score.shape[-1], shared.components.coefficients.shape[1]
    curves = shared.loadings[..., :count, None] * shared.components.coefficients[:, None]
    precision = 1 / prior_variance(shared.mean.spectrum, log_frequency, floor)
    mean, shifts = shared.mean.coefficients, []
    for part, products in ((curves[:, :, :core], by_score), (curves[:, :, core:], by_deviation)):
        if not part.shape[2]:
            shifts.append(products)
            continue
        curvature = (part[:, :, None] * precision[:, :, :, None]) @ part[:, :, None].mT
        slope = (mean * precision) @ part.mT
        if products is by_score:  # one shift for all features
            shift = _shift_conditional(gram, products, curvature.sum(1), slope.sum(1)).draw(random).view_as(products)
            mean = mean + shift[:, None] @ part
        else:
            shift = _shift_conditional(gram[:, None], products, curvature, slope).draw(random).view_as(products)
            mean = mean + shift @ part
        shifts.append(shift)
    return shared._replace(mean=shared.mean._replace(coefficients=mean)), shifts[0], shifts[1]


def shift_scores(local: Local, score_shift: Tensor, deviation_shift: Tensor) -> Local:
    return local._replace(
        scores=local.scores - local.covariates @ score_shift,
        deviations=local.deviations - local.covariates[:, None] @ deviation_shift,
    )


def _factor_terms(block: Block, shared: Shared, local: Local) -> Terms:
    """The mean's and the core's columns."""
    return fitted.terms(block, shared, local)._replace(deviations=None, factors=None)


def factor_likelihood(block: Block, shared: Shared, local: Local, own: Curves) -> Gaussian:
    """The regression of each visit factor on those columns."""
    terms, size = _factor_terms(block, shared, local), shared.mean.coefficients.shape[-1]
    return Gaussian.from_products(kernels.feature_products(block.visits, own.covariance, local.factors, terms, size))


def shift_features(
    shared: Shared, likelihood: Gaussian, log_frequency: Tensor, floor: Tensor, random: Random
) -> tuple[Shared, Tensor]:
    """Move a fitted part of each factor, (chain, factor, column), into the coefficients of the features."""
    count, size = likelihood.linear.shape[1:]
    whole, step = feature_vector(shared), max(1, JOINT_SHIFTS // size)
    centre, variance = (part[..., :size] for part in feature_prior(shared, log_frequency, floor))
    vector, precision, shifts = whole[..., :size], variance.reciprocal(), []
    for start in range(0, count, step):
        some = slice(start, start + step)
        loadings = fitted.factor_loadings(shared)[..., some]
        curvature = (loadings[..., None] * loadings[:, :, None]).flatten(2).mT @ precision
        number = loadings.shape[-1]
        joint = precision.new_zeros(len(whole), number, size, number, size)
        joint.diagonal(dim1=2, dim2=4).copy_(curvature.unflatten(1, (number, number)))
        joint.diagonal(dim1=1, dim2=3).add_(likelihood.precision[:, some].movedim(1, -1))
        linear = likelihood.linear[:, some] - loadings.mT @ ((vector - centre) * precision)
        shifts.append(Gaussian(joint.flatten(3).flatten(1, 2), linear.flatten(1)).draw(random).view_as(linear))
        vector = torch.baddbmm(vector, loadings, shifts[-1])
    return with_feature_vector(shared, torch.cat([vector, whole[..., size:]], -1)), torch.cat(shifts, 1)


def shift_factors(block: Block, shared: Shared, local: Local, shift: Tensor) -> Local:
    shape = shared.mean.coefficients.shape[2:]
    own = Coefficients(shift[..., : shape.numel()].unflatten(-1, shape), shift[..., shape.numel() :])
    terms = _factor_terms(block, shared, local)
    return local._replace(factors=kernels.residual(block.visits, local.factors, terms, own))
