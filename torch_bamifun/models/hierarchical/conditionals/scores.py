"""Each subject's scores, its curves' deviations and the gaps in its covariates, in one joint draw."""

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Covariance, Terms
from ....numerics.gaussian import Gaussian, add_diagonal
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted


def score_likelihood(block: Block, shared: Shared, local: Local, terms: Terms, covariance: Covariance) -> Gaussian:
    """The regression of a subject's curves on w_jr u_r(t), and on the effects of the covariates that it lacks.

    It is (chain, subject, core + covariate), or without the covariates if none has a gap. Deviations, levels and rough
    parts are integrated out.
    """
    own, known = fitted.coefficients(shared), Terms(block.covariates.T[None], factors=terms.factors)
    target = kernels.residual(block.cells, fitted.values(block, shared, local), known, own._replace(components=None))
    gaps = None
    if block.unknown is not None:  # (chain, feature, covariate, visit, subject)
        gaps = kernels.at_visits(shared.mean.coefficients, block.visits.basis) * block.unknown.T[:, None]
    assert terms.functions is not None and own.components is not None
    given = block.cells, covariance, target, terms.functions, own.components
    return Gaussian.from_products(kernels.subject_products(*given, local.scores.shape[-1], gaps))


def score_conditional(block: Block, likelihood: Gaussian, covariate_precision: Tensor) -> Gaussian:
    """With the N(0, I) prior of the scores, and the covariates' joint prior. It overwrites the likelihood."""
    precision, linear = likelihood
    precision.diagonal(dim1=-2, dim2=-1).add_(1)
    if block.unknown is not None:
        core = linear.shape[-1] - block.unknown.shape[-1]
        pairs = block.unknown[:, :, None] * block.unknown[:, None]
        precision[..., core:, core:] += pairs * add_diagonal(covariate_precision, -1.0)
        linear = linear - torch.nn.functional.pad(block.unknown * (block.covariates @ covariate_precision), (core, 0))
    return Gaussian(precision, linear)


def draw_scores(
    block: Block,
    shared: Shared,
    local: Local,
    terms: Terms,
    covariance: Covariance,
    conditional: Gaussian,
    random: Random | None,
    reflection: float = 0.0,
) -> Local:
    """The scores and gaps, and given them the deviations. With no stream, their conditional means."""
    chains, features, subjects, count = local.deviations.shape
    core = local.scores.shape[-1]
    if reflection and random is not None and block.unknown is None:
        drawn = conditional.overrelax(local.scores, reflection, random)
    else:
        drawn = conditional.draw(random)
    local = local._replace(scores=drawn[..., :core])
    if block.unknown is not None:
        local = local._replace(covariates=block.covariates + block.unknown * drawn[..., core:])
    if not count:
        return local
    own, loadings = fitted.coefficients(shared), shared.loadings[..., core : core + count]
    without = terms._replace(covariates=local.covariates.mT, scores=local.scores.mT, deviations=None)
    rest = kernels.residual(
        block.cells, fitted.values(block, shared, local), without, own._replace(components=shared.loadings[..., :core])
    )
    noise = None if random is None else random.normal(chains, subjects, count, features, subjects=1).permute(0, 3, 2, 1)
    assert terms.functions is not None
    given = block.cells, covariance, rest, terms.functions[:, core:], loadings
    return local._replace(deviations=kernels.draw_deviations(*given, noise).mT)


def redraw(
    block: Block,
    shared: Shared,
    local: Local,
    covariance: Covariance,
    covariate_precision: Tensor,
    random: Random | None,
) -> Local:
    terms = fitted.terms(block, shared, local)
    likelihood = score_likelihood(block, shared, local, terms, covariance)
    conditional = score_conditional(block, likelihood, covariate_precision)
    return draw_scores(block, shared, local, terms, covariance, conditional, random)
