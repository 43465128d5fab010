"""What each term, and the basis's last quarter, is worth: the fall in chi-square for each observation.

A term that only fits noise gains about one for each of its parameters, so twice that is taken off.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ....numerics.gaussian import add_diagonal, cholesky
from ...blocks import Block
from ..conditionals import effects, factor_means, features, fitted, shifts, visits
from ..conditionals.covariance import Curves
from ..context import Context
from ..state import Local, State, sizes_of

STRONG_CORE = 10.0  # the gain of all its components together


class Gains(NamedTuple):
    core: Tensor  # (chain, term)
    deviation: Tensor
    factor: Tensor
    mean_detail: float  # of the roughest functions, to the mean curves
    component_detail: float  # and to the components
    effect_detail: float  # and to the covariate that gains most, in standard deviations of that gain if there is none

    @property
    def core_is_strong(self) -> bool:
        return float(self.core.sum(1).mean()) > STRONG_CORE


def _mean_gains(context: Context, state: State, information: Tensor, first: int) -> Tensor:
    """(chain, curve, function), from that function on: of the features' own mean curves, and then of the factors'."""
    shared, size = state.shared, information.shape[-1]
    if not shared.factors.variance.shape[1] or context.subjects == 1:
        return (shared.mean.coefficients[:, :, 0].square() * information)[..., first:]
    given = context.log_frequency, context.prior.effects.floor, context.prior.factor_means
    means = factor_means.conditional(shared, *given).draw_in_float64(None).mT.to(information)

    def of_factors(block: Block, local: Local) -> Tensor:
        local = local._replace(covariates=local.covariates[..., :1])
        return shifts.factor_products(block, shared, local, visits.factor_curves(block, shared, local))[
            ..., :size, :size
        ]

    own = factor_means.add_to_means(shared, -means).mean.coefficients[:, :, 0].square() * information
    # Under their wide prior, the factors' means vary freely where functions cancel, so only what is left over counts.
    products = context.team.total(of_factors, context.blocks, state.locals).double()
    prior = context.prior.factor_means[:size].reciprocal().where(torch.arange(size, device=own.device) < first, 1e-3)
    root = cholesky(add_diagonal(products, prior.double()))[..., first:, first:]
    shared_gain = (means[..., None, first:].double() @ root).square().mean(-1).to(own)
    return torch.cat([own[..., first:], shared_gain.expand(-1, -1, size - first)], 1)


def _beyond_noise(gain: Tensor, curves: Tensor, observations: Tensor) -> Tensor:
    """Twice the log likelihood that a deviation gains over white noise of the same variance. With one value in each
    curve, it would be that noise."""
    return observations * (gain / observations).log1p() - curves * (gain / curves).log1p()


def measure(context: Context, state: State, parameters: float) -> Gains:
    """`parameters` is the number that one term has."""
    shared, sizes = state.shared, sizes_of(state.shared, state.locals[0].scores)
    columns = min(shared.mean.coefficients.shape[2], max(2, effects.JOINT_EFFECTS // sizes.basis))

    def information(block: Block, local: Local, cells: Curves) -> Tensor:
        local = local._replace(covariates=local.covariates[..., :columns])
        return features.feature_likelihood(block, shared, local, cells).precision.diagonal(dim1=-2, dim2=-1)

    diagonal = context.team.total(information, context.blocks, state.locals, context.cell_curves(state))
    observations = context.cell_coverage.observations.sum()
    # Smooth terms are judged against all that is unexplained, the factors' part too.
    variance = shared.cells.variance[..., None]
    discount = variance / (variance + fitted.factor_loadings(shared).square() @ shared.factors.variance[..., None])
    smooth = diagonal.shape[-1] - sizes.factor
    diagonal = torch.cat([diagonal[..., :smooth] * discount, diagonal[..., smooth:]], -1)
    by_feature = diagonal[..., -shared.loadings.shape[2] :] * shared.loadings.square()
    core, deviation, factor = by_feature.sum(1).split(sizes[1:], 1)
    if sizes.factor:  # a factor of a single feature shares nothing
        factor = factor - by_feature[..., -sizes.factor :].amax(1)

    last, by_function = slice(sizes.basis * 3 // 4, None), diagonal[..., : sizes.basis]
    squares = shared.components.coefficients.square() * by_function.sum(1, keepdim=True)
    by_component = squares / squares.sum(-1, keepdim=True).clamp_min(1e-30) * torch.cat([core, deviation], 1)[..., None]
    by_mean = _mean_gains(context, state, by_function, last.start)
    mean_detail, component_detail = (
        float((own - 2).clamp_min(0).sum((1, 2)).mean() / observations) for own in (by_mean, by_component[..., last])
    )
    effect_detail = 0.0
    if columns > 1:
        by_effect = diagonal[..., sizes.basis : columns * sizes.basis].unflatten(-1, (columns - 1, -1))
        by_effect = by_effect * shared.mean.coefficients[:, :, 1:columns].square()
        effect_detail = float((by_effect[..., last] - 2).mean(0).sum(-1).amax() / (sizes.basis / 2) ** 0.5 / 2)
    curves = context.team.total(
        lambda own: own.cells.mask.amax(1).expand(len(context.counts), -1).sum(), context.blocks
    )
    deviation = deviation * (_beyond_noise(deviation, curves, observations) > 2 * parameters)
    core, deviation, factor = ((gain - 2 * parameters) / observations for gain in (core, deviation, factor))
    # A latent value in a heap was drawn from the factors, and so is no evidence for them.
    factor = factor * (1 - sum(context.team.gather(float(context.design.open_ends().sum()))) / observations)
    return Gains(core, deviation, factor, mean_detail, component_detail, effect_detail)
