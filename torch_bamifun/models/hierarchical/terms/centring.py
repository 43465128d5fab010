"""Let the visit factors give way while the core is drawn.

Given the factors g, the core can hardly move in any direction that they span. So the core is drawn given
g + p v u instead, where p projects its loadings on theirs. It is the same model in other coordinates: the features
load on the core by w - A p, and the factors become further curves with loadings p.
"""

import torch
from torch import Tensor

from ....numerics.gaussian import add_diagonal, cholesky, solve_lower, solve_upper
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Covariance


def information(cells: Covariance, factors: Covariance) -> tuple[Tensor, Tensor]:
    """How much each feature, and each factor's prior, says about a smooth change."""
    return cells.pull.sum((2, 3)).clamp_min(0), factors.pull.sum((2, 3)).clamp_min(1e-9)


def projection(shared: Shared, core: int, by_feature: Tensor, by_factor: Tensor) -> Tensor:
    """p: (chain, factor, component), zero for the deviations. Any p is valid; this one mixes well."""
    loadings = fitted.factor_loadings(shared)
    weighted = (loadings * by_feature[..., None]).mT
    factor = cholesky(add_diagonal(weighted @ loadings, by_factor))
    result = solve_upper(factor, solve_lower(factor, weighted @ shared.loadings[..., :core]))
    return torch.nn.functional.pad(result, (0, shared.components.coefficients.shape[1] - core))


def centre_loadings(shared: Shared, projected: Tensor) -> Shared:
    loadings = fitted.factor_loadings(shared)
    own = shared.loadings[..., : projected.shape[-1]] - loadings @ projected
    return shared._replace(loadings=torch.cat([own, loadings], -1))


def factor_weights(local: Local, projected: Tensor) -> Tensor:
    """(chain, factor, subject, component): what multiplies each component in each centred factor."""
    scores = torch.nn.functional.pad(local.scores, (0, projected.shape[-1] - local.scores.shape[-1]))
    return scores[:, None] * projected[:, :, None]


def core_part(block: Block, shared: Shared, local: Local, projected: Tensor) -> Tensor:
    """p v u at the visits."""
    columns = fitted.core_columns(block.visits, shared, local).flatten(1, 3)
    return (projected[..., : columns.shape[-1]] @ columns.mT).view(local.factors.shape)
