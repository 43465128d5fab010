"""A subject's scores, its curves' deviations and the gaps in its covariates, drawn jointly."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...numerics.gaussian import Gaussian, add_diagonal, cholesky, solve_lower, solve_upper
from ...numerics.random import Random
from ..blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Covariance


class ScoreConditional(NamedTuple):
    subject: Gaussian  # (chain, subject, core + covariate gaps), with the deviations integrated out
    factor: Tensor  # (chain, feature, subject, deviation, deviation): Cholesky factor of their precision
    cross: Tensor  # its inverse times their products with the subject's columns
    linear: Tensor  # and times their products with the residual


def _regress(design: Tensor, response: Tensor) -> Gaussian:
    """Each subject's X'X and X'y, from (chain, feature, row, subject[, column])."""
    design = design.flatten(1, 2).transpose(1, 2).contiguous()
    return Gaussian(design.mT @ design, (design * response.flatten(1, 2).mT[..., None]).sum(2))


def score_conditional(
    block: Block, shared: Shared, local: Local, covariance: Covariance, covariate_precision: Tensor
) -> ScoreConditional:
    """The regression of a subject's curves on w_jr u_r(t), with N(0, I) scores and all else in the covariance."""
    core, own = local.scores.shape[-1], local.deviations.shape[-1]
    panel = block.cells
    target = fitted.less_factors(block, shared, local) - fitted.mean_term(panel, shared, block.covariates[None])
    response = covariance.whiten_values(target)
    columns = covariance.whiten(panel.functions(shared.components.coefficients))
    columns = columns * shared.loadings[:, :, None, None, : core + own]
    design = columns[..., :core]
    if block.unknown is not None:
        gaps = covariance.whiten(torch.stack(fitted.effects(panel, shared), -1) * block.unknown)
        design = torch.cat([design, gaps], -1)
    likelihood = _regress(design, response)
    factor = cross = linear_own = response[:0]
    if own:  # Schur complement
        left = columns[..., core:].permute(0, 1, 3, 4, 2).contiguous()
        factor = cholesky(add_diagonal(left @ left.mT, 1.0))
        cross = solve_lower(factor, left @ design.transpose(2, 3))
        linear_own = solve_lower(factor, (left * response.mT[..., None, :]).sum(-1, keepdim=True))[..., 0]
        removed = _regress(cross.transpose(2, 3), linear_own.mT)
        likelihood = Gaussian(likelihood.precision - removed.precision, likelihood.linear - removed.linear)
    precision, linear = likelihood.with_prior(0.0, 1.0)
    if block.unknown is not None:
        pairs = block.unknown[:, :, None] * block.unknown[:, None]
        precision[..., core:, core:] += pairs * add_diagonal(covariate_precision, -1.0)
        linear[..., core:] -= block.unknown * (block.covariates @ covariate_precision)
    return ScoreConditional(Gaussian(precision, linear), factor, cross, linear_own)


def with_centred_factors(
    conditional: ScoreConditional, block: Block, shared: Shared, local: Local, covariance: Covariance, projected: Tensor
) -> ScoreConditional:
    """Add what the centred factors say about the scores: see `centring`."""
    core = local.scores.shape[-1]
    columns = covariance.whiten(block.visits.functions(shared.components.coefficients[:, :core]))
    extra = _regress(columns * projected[:, :, None, None, :core], covariance.whiten_values(local.factors))
    gaps = conditional.subject.linear.shape[-1] - core
    precision = conditional.subject.precision + torch.nn.functional.pad(extra.precision, (0, gaps, 0, gaps))
    linear = conditional.subject.linear + torch.nn.functional.pad(extra.linear, (0, gaps))
    return conditional._replace(subject=Gaussian(precision, linear))


def draw_scores(block: Block, local: Local, conditional: ScoreConditional, random: Random | None) -> Local:
    """A joint draw, or with no stream the conditional mean."""
    core = local.scores.shape[-1]
    drawn = conditional.subject.draw(random)
    local = local._replace(scores=drawn[..., :core])
    if block.unknown is not None:
        local = local._replace(covariates=block.covariates + block.unknown * drawn[..., core:])
    if local.deviations.shape[-1]:
        half = conditional.linear - (conditional.cross * drawn[:, None, :, None]).sum(-1)
        if random is not None:
            half = half + random.normal(*half.shape)
        local = local._replace(deviations=solve_upper(conditional.factor, half[..., None])[..., 0])
    return local
