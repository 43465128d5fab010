"""The low-rank terms evaluated at a block's slots. Results are (chain, feature, slot, subject[, column])."""

import torch
from torch import Tensor

from ..blocks import Block, Panel
from ..state import Local, Shared


def join(*columns: Tensor) -> Tensor:
    """Columns side by side, with their leading axes broadcast."""
    shape = [max(sizes) for sizes in zip(*(column.shape[:-1] for column in columns), strict=True)]
    return torch.cat([column.expand(*shape, -1) for column in columns], -1)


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
    functions = panel.functions(coefficients)
    if functions.shape[1] == 1 and weights.shape[1] > 1:  # shared times: one small product a subject
        return (weights.transpose(1, 2) @ functions[:, 0].permute(0, 2, 3, 1)).permute(0, 2, 3, 1).contiguous()
    return (functions * weights[:, :, None]).sum(-1)


def factor_loadings(shared: Shared) -> Tensor:
    return shared.loadings[..., shared.components.coefficients.shape[1] :]


def less_factors(block: Block, shared: Shared, local: Local) -> Tensor:
    """The values without the visit factors' part."""
    if not local.factors.shape[1]:
        return block.values
    term = factor_loadings(shared) @ local.factors.flatten(2)
    return block.values - block.to_slots(term.unflatten(2, local.factors.shape[2:]))


def residual(block: Block, shared: Shared, local: Local) -> Tensor:
    """Level, rough part and noise together."""
    components = weighted_sum(block.cells, shared.components.coefficients, curve_weights(shared, local))
    return less_factors(block, shared, local) - (mean_term(block.cells, shared, local.covariates) + components)
