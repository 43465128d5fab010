"""A matrix's smooth terms, all drawn from one projection of each curve on the basis.

With one feature, a subject's fit is a single spline: [covariates, scores] times the `curves` [mean and effects, w u].
So the scores, the components, the mean and the loadings need no more of the data than each curve's Gram matrix.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.gaussian import Gaussian, times_vector
from ...blocks import Block
from ..state import Local, Shared
from . import components, scores
from .components import Chosen
from .covariance import Covariance, projections
from .features import feature_vector


class Projection(NamedTuple):
    grams: Tensor  # Theta' K^-1 Theta: (chain, 1, subject, function, function)
    slopes: Tensor  # Theta' K^-1 (values - the mean under the known covariates)
    free: Tensor  # (chain, curve, function): the curves whose weights are drawn, w u and then any with gaps
    pushed: Tensor  # (chain, curve, subject, function): those times the Gram matrices


def project(block: Block, shared: Shared, local: Local, covariance: Covariance) -> Projection:
    design = block.cells.design(shared.mean.coefficients.shape[-1])
    slopes = projections(covariance.solve(scores.target(block, shared, local)), design)
    grams, known = components.curve_grams(design, covariance), block.covariates.shape[-1]
    free = curves(shared)[:, known:] if block.unknown is None else curves(shared).roll(-known, 1)
    return Projection(grams, slopes, free, (free @ grams.flatten(1, 3).mT).unflatten(2, slopes.shape[2:]))


def curves(shared: Shared) -> Tensor:
    """(chain, covariate + component, function)."""
    return torch.cat([shared.mean.coefficients[:, 0], shared.loadings.mT * shared.components.coefficients], 1)


def score_conditional(block: Block, projection: Projection, covariate_precision: Tensor) -> scores.ScoreConditional:
    free = projection.free
    precision = (free @ projection.pushed.flatten(1, 2).mT).unflatten(2, (free.shape[1], -1)).permute(0, 3, 1, 2)
    linear = projection.slopes[:, 0] @ free.mT
    if block.unknown is not None:
        drawn = torch.nn.functional.pad(block.unknown, (free.shape[1] - block.unknown.shape[1], 0), value=1.0)
        precision, linear = precision * (drawn[:, :, None] * drawn[:, None]), linear * drawn
    return scores.integrate(block, Gaussian(precision, linear), None, covariate_precision)


def curve_statistics(block: Block, local: Local, projection: Projection) -> tuple[Tensor, Tensor]:
    """The sums from which `components.component_likelihood` makes the likelihood of a change in `curves`."""
    drawn = (
        local.scores if block.unknown is None else torch.cat([local.scores, local.covariates - block.covariates], -1)
    )
    slopes = projection.slopes - (projection.pushed * drawn.mT[..., None]).sum(1, keepdim=True)
    weights = torch.cat([local.covariates.mT, local.scores.mT], 1)
    return components.weighted_sums(weights, projection.grams, slopes)


def component_likelihood(whole: Gaussian, shared: Shared, chosen: Chosen) -> Gaussian:
    """Of a change in the chosen components, from that of a change in `curves`."""
    known, size = shared.mean.coefficients.shape[2:]
    loadings = shared.loadings[:, 0, chosen].repeat_interleave(size, 1)
    index: Chosen = slice(known * size, None)
    if isinstance(chosen, Tensor):
        index = ((chosen[:, None] + known) * size + torch.arange(size, device=chosen.device)).flatten()
    precision = whole.precision[:, index][:, :, index] * loadings[:, None]
    return Gaussian(precision.mul_(loadings[..., None]), whole.linear[:, index] * loadings)


def feature_likelihood(whole: Gaussian, before: Shared, shared: Shared) -> Gaussian:
    """Of [mean and effect coefficients, loadings], from that of a change in `curves` from their values `before`."""
    functions = shared.components.coefficients
    split = shared.mean.coefficients.shape[2:].numel()

    def along_functions(rows: Tensor) -> Tensor:
        loadings = (rows[:, split:].unflatten(1, functions.shape[1:]) * functions[..., None]).sum(2)
        return torch.cat([rows[:, :split], loadings], 1)

    gradient = whole.linear - times_vector(whole.precision, (curves(shared) - curves(before)).flatten(1))
    precision = along_functions(along_functions(whole.precision).mT)[:, None]
    linear = along_functions(gradient[..., None]).mT + times_vector(precision, feature_vector(shared))
    return Gaussian(precision, linear)
