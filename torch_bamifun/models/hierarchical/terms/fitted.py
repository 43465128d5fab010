"""The low-rank terms evaluated at a block's slots. Results are (chain, feature, slot, subject[, column])."""

import torch
from torch import Tensor

from ...blocks import Block, Panel
from ..state import Local, Shared


def join(*columns: Tensor) -> Tensor:
    """Columns side by side, with their leading axes broadcast."""
    shape = [max(sizes) for sizes in zip(*(column.shape[:-1] for column in columns), strict=True)]
    return torch.cat([column.expand(*shape, -1) for column in columns], -1)


def mix(weights: Tensor, curves: Tensor) -> Tensor:
    """Weights (chain, new, old) times curves (chain, old, slot, subject)."""
    return (weights @ curves.flatten(2)).unflatten(2, curves.shape[2:])


def mean_columns(panel: Panel, covariates: Tensor, size: int) -> Tensor:
    """The basis times each covariate."""
    design = panel.design(size)
    if covariates.shape[-1] == 1:
        return design
    return (covariates[:, None, None, :, :, None] * design[..., None, :]).flatten(-2)


def core_columns(panel: Panel, shared: Shared, local: Local) -> Tensor:
    """v_ir u_r(t)."""
    return panel.functions(shared.components.coefficients[:, : local.scores.shape[-1]]) * local.scores[:, None, None]


def common_columns(block: Block, shared: Shared, local: Local) -> Tensor:
    """What multiplies a feature's mean and effect coefficients, its core loadings and its factor loadings."""
    return join(
        mean_columns(block.cells, local.covariates, shared.mean.coefficients.shape[-1]),
        core_columns(block.cells, shared, local),
        block.to_slots(local.factors.permute(0, 2, 3, 1)[:, None]),
    )


def effects(panel: Panel, shared: Shared) -> list[Tensor]:
    """The mean curve, then each covariate's effect."""
    return [panel.curves(coefficients) for coefficients in shared.mean.coefficients.unbind(2)]


def mean_term(panel: Panel, shared: Shared, covariates: Tensor) -> Tensor:
    total, *others = effects(panel, shared)
    for number, effect in enumerate(others, 1):
        total = total + effect * covariates[:, None, None, :, number]
    return total


def curve_scores(local: Local) -> Tensor:
    """(chain, feature, subject, component): the subject's scores, then the curve's own."""
    if not local.deviations.shape[-1]:
        return local.scores[:, None]
    return join(local.scores[:, None], local.deviations)


def curve_weights(shared: Shared, local: Local) -> Tensor:
    """(chain, feature, subject, component): what multiplies each component in each curve."""
    scores = curve_scores(local)
    return scores * shared.loadings[:, :, None, : scores.shape[-1]]


def weighted_sum(panel: Panel, coefficients: Tensor, weights: Tensor) -> Tensor:
    """The sum of splines (chain, spline, function) with weights (chain, feature, subject, spline)."""
    if len(panel.position) > 1:
        return (panel.functions(coefficients) * weights[:, :, None]).sum(-1)
    if panel.is_shared_by(weights.shape[1]):  # one small product a subject
        functions = panel.functions(coefficients)[:, 0].permute(0, 2, 3, 1)
        return (weights.transpose(1, 2) @ functions).permute(0, 2, 3, 1)
    splines = (weights.flatten(1, 2) @ coefficients).view(-1, weights.shape[2], coefficients.shape[-1])
    values = splines.transpose(0, 1) @ panel.design(coefficients.shape[-1])[0, 0].permute(1, 2, 0)
    return values.permute(1, 2, 0).contiguous().unflatten(0, weights.shape[:2])


def factor_loadings(shared: Shared) -> Tensor:
    return shared.loadings[..., shared.components.coefficients.shape[1] :]


def factor_term(block: Block, shared: Shared, factors: Tensor) -> Tensor:
    return block.to_slots(mix(factor_loadings(shared), factors))


def less_factors(block: Block, shared: Shared, local: Local) -> Tensor:
    """The values without the visit factors' part."""
    return block.values - factor_term(block, shared, local.factors) if local.factors.shape[1] else block.values


def residual(block: Block, shared: Shared, local: Local) -> Tensor:
    """Level, rough part and noise together."""
    core, count = local.scores.shape[-1], shared.components.coefficients.shape[1]
    if block.cells.is_shared_by(shared.loadings.shape[1]):
        vector = torch.cat(
            [shared.mean.coefficients.flatten(2), shared.loadings[..., :core], factor_loadings(shared)], 2
        )
        columns = common_columns(block, shared, local).flatten(1, 3)
        rest = torch.baddbmm(block.values.flatten(2), vector, columns.mT, alpha=-1).unflatten(2, block.values.shape[2:])
        if count == core:
            return rest
        weights = local.deviations * shared.loadings[:, :, None, core:count]
        return rest - weighted_sum(block.cells, shared.components.coefficients[:, core:], weights)
    components = weighted_sum(block.cells, shared.components.coefficients, curve_weights(shared, local))
    return less_factors(block, shared, local) - mean_term(block.cells, shared, local.covariates) - components
