"""Centre the visit factors on the core while it is drawn.

Given the factors g, the core can hardly move in any direction that they span. So the core is drawn given
g + p v u instead, where p projects its loadings on theirs. It is the same model in other coordinates: the features
load on the core by w - A p, and the factors become further curves with loadings p.
"""

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients
from ....numerics.gaussian import add_diagonal, cholesky, solve_lower, solve_upper
from ...blocks import Block
from ..state import Local, Shared
from . import fitted
from .covariance import Curves


def information(cells: Curves, factors: Curves) -> tuple[Tensor, Tensor]:
    """How much each feature, and each factor's prior, says about a smooth change."""
    return cells.covariance.pull.sum((2, 3)).clamp_min(0), factors.covariance.pull.sum((2, 3)).clamp_min(1e-9)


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


def less_core(block: Block, shared: Shared, local: Local, projected: Tensor) -> Local:
    """Take p v u from the factors."""
    own = Coefficients(components=projected[..., : local.scores.shape[-1]])
    terms = fitted.terms(block, shared, local)._replace(deviations=None)
    return local._replace(factors=kernels.residual(block.visits, local.factors, terms, own))
