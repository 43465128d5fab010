"""A subject's scores, its curves' deviations and the gaps in its covariates, drawn jointly."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.gaussian import Gaussian, add_diagonal, eliminate, substitute
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Covariance, fill_lanes


class ScoreConditional(NamedTuple):
    subject: Gaussian  # (chain, subject, core + covariate gaps), with the deviations integrated out
    rows: list[Tensor]  # of the Cholesky factor of the deviations' precision, each (column, chain, subject, feature)
    cross: Tensor  # its inverse times their products with [the subject's columns, the values]: see `integrate`


def integrate(block: Block, likelihood: Gaussian, own: Tensor | None, covariate_precision: Tensor) -> ScoreConditional:
    """Add the priors to the subjects' likelihood, and take the deviations out of it (a Schur complement).

    `own` is (deviation, column, chain, subject, feature): the products of a curve's deviations with themselves, then
    with the subject's columns, then with the values. It is overwritten.
    """
    precision, linear = likelihood.with_prior(0.0, 1.0)
    rows, cross = [], linear
    if own is not None:
        own.diagonal().add_(1)
        rows = eliminate(own)
        cross = torch.stack([row[-linear.shape[-1] - 1 :].permute(1, 2, 0, 3) for row in rows], 3).flatten(3)
        removed = cross[:, :, :-1] @ cross.mT
        # Only the values can carry a gradient, and they do not enter the precision.
        precision, linear = precision - removed[..., :-1].detach(), linear - removed[..., -1]
    if block.unknown is not None:
        core = linear.shape[-1] - block.unknown.shape[-1]
        pairs = block.unknown[:, :, None] * block.unknown[:, None]
        precision[..., core:, core:] += pairs * add_diagonal(covariate_precision, -1.0)
        linear[..., core:] -= block.unknown * (block.covariates @ covariate_precision)
    return ScoreConditional(Gaussian(precision, linear), rows, cross)


def _regress(design: Tensor, response: Tensor) -> Gaussian:
    """Each subject's X'X and X'y, from (chain, feature, slot, subject[, column])."""
    rows = design.permute(0, 3, 1, 2, 4).flatten(2, 3)
    return Gaussian(rows.mT @ rows, (response.flatten(1, 2).mT.contiguous()[:, :, None] @ rows)[:, :, 0])


def target(block: Block, shared: Shared, local: Local) -> Tensor:
    """What the components and the covariates' gaps have to explain."""
    return fitted.less_factors(block, shared, local) - fitted.mean_term(block.cells, shared, block.covariates[None])


def score_conditional(
    block: Block, shared: Shared, local: Local, covariance: Covariance, covariate_precision: Tensor
) -> ScoreConditional:
    """The regression of a subject's curves on w_jr u_r(t), with N(0, I) scores and all else in the covariance."""
    core, count = local.scores.shape[-1], shared.components.coefficients.shape[1]
    coefficients, loadings = shared.components.coefficients, shared.loadings[..., :count]
    response = covariance.whiten_values(target(block, shared, local))
    # Scaling and padding the coefficients is cheaper than doing so to the columns.
    alone = loadings.shape[1] == 1
    coefficients = fill_lanes(coefficients.mT * loadings if alone else coefficients.mT).mT
    columns = covariance.whiten(block.cells.functions(coefficients))[..., :count]
    columns = columns if alone else columns * loadings[:, :, None, None]
    design, own = columns[..., :core], None
    if block.unknown is not None:
        gaps = covariance.whiten(torch.stack(fitted.effects(block.cells, shared), -1) * block.unknown)
        design = torch.cat([design, gaps], -1)
    if count > core:
        every = torch.cat([columns[..., core:], design, response[..., None]], -1).transpose(2, 3).contiguous()
        own = (every[..., : count - core].mT @ every).permute(3, 4, 0, 2, 1).contiguous()
    return integrate(block, _regress(design, response), own, covariate_precision)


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
    drawn = conditional.subject.draw(random).contiguous()
    local = local._replace(scores=drawn[..., :core])
    if block.unknown is not None:
        local = local._replace(covariates=block.covariates + block.unknown * drawn[..., core:])
    if conditional.rows:
        half = torch.nn.functional.pad(-drawn, (0, 1), value=1.0)[:, :, None] @ conditional.cross
        if random is not None:
            half = half + random.normal(*half.shape)
        half = half.view(*half.shape[:2], len(conditional.rows), -1).movedim(2, 0)
        local = local._replace(deviations=substitute(conditional.rows, half).permute(1, 3, 2, 0))
    return local
