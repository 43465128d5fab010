"""Moves along directions in which the fit to the data does not change.

A mean curve can rise while all scores fall, and a feature's coefficients can grow while a visit factor shrinks.
Alternating draws creep along such ridges. These moves draw the position on the ridge exactly, from the priors alone.
"""

import torch
from torch import Tensor

from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Covariance
from .features import feature_prior, feature_vector, regress, with_feature_vector
from .smoothness import prior_variance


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
    shared: Shared, statistics: tuple[Tensor, Tensor, Tensor], frequency: Tensor, random: Random
) -> tuple[Shared, Tensor, Tensor]:
    """Move x' shift from the scores, and then from the deviations, into the mean and the covariate effects."""
    gram, by_score, by_deviation = statistics
    core, count = by_score.shape[-1], shared.components.coefficients.shape[1]
    curves = shared.loadings[..., :count, None] * shared.components.coefficients[:, None]
    precision = 1 / prior_variance(shared.mean.spectrum, frequency)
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


def factor_design(block: Block, shared: Shared, local: Local) -> Tensor:
    """The mean's and the core's columns at the visits: (chain, 1, visit, subject, column)."""
    mean = fitted.mean_columns(block.visits, local.covariates, shared.mean.coefficients.shape[-1])
    return fitted.join(mean, fitted.core_columns(block.visits, shared, local))


def factor_likelihood(block: Block, shared: Shared, local: Local, covariance: Covariance) -> Gaussian:
    """The regression of each visit factor on those columns."""
    return regress(factor_design(block, shared, local), local.factors, covariance)


def shift_features(shared: Shared, likelihood: Gaussian, frequency: Tensor, random: Random) -> tuple[Shared, Tensor]:
    """Move a fitted part of each factor, in turn, into the coefficients of the features that load on it."""
    size = likelihood.linear.shape[-1]
    whole = feature_vector(shared)
    centre, variance = (part[..., :size] for part in feature_prior(shared, frequency))
    loadings = fitted.factor_loadings(shared)
    curvature = loadings.square().mT @ (1 / variance)
    vector, shifts = whole[..., :size], []
    for factor, loading in enumerate(loadings[..., None].unbind(2)):
        slope = (loading * (vector - centre) / variance).sum(1)
        precision = likelihood.precision[:, factor] + torch.diag_embed(curvature[:, factor])
        shifts.append(Gaussian(precision, likelihood.linear[:, factor] - slope).draw(random))
        vector = vector + loading * shifts[-1][:, None]
    return with_feature_vector(shared, torch.cat([vector, whole[..., size:]], -1)), torch.stack(shifts, 1)


def shift_factors(block: Block, shared: Shared, local: Local, shift: Tensor) -> Local:
    change = shift @ factor_design(block, shared, local).flatten(1, 3).mT
    return local._replace(factors=local.factors - change.view_as(local.factors))
