"""The low-rank terms of a block's curves, as the kernels take them, and the residuals about them."""

from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients, Terms
from ...blocks import Block
from ..state import Local, Shared


def mix(weights: Tensor, curves: Tensor) -> Tensor:
    """Weights (chain, new, old) times curves (chain, old, slot, subject)."""
    return (weights @ curves.flatten(2)).unflatten(2, curves.shape[2:])


def terms(block: Block, shared: Shared, local: Local) -> Terms:
    splines, functions = block.memo.get("functions", (None, None))  # a sweep changes them once, and uses them often
    if splines is not shared.components.coefficients:
        splines = shared.components.coefficients
        functions = kernels.at_visits(splines, block.visits.basis)
        block.memo["functions"] = splines, functions
    factors = local.factors
    for term in block.terms:
        factors = term.add_to_factors(factors, block, local)
    return Terms(local.covariates.mT, functions, local.scores.mT, local.deviations.mT, factors)


def factor_loadings(shared: Shared) -> Tensor:
    """(chain, feature, factor)."""
    return shared.loadings[..., shared.components.coefficients.shape[1] :]


def coefficients(shared: Shared) -> Coefficients:
    count = shared.components.coefficients.shape[1]
    return Coefficients(shared.mean.coefficients, *shared.loadings.tensor_split([count], -1))


def values(block: Block, shared: Shared, local: Local) -> Tensor:
    """The latent values less any added terms: (chain, feature, slot, subject)."""
    found = local.latent if local.latent.numel() else block.values
    for term in block.terms:
        found = term.subtract(found, block, shared, local)
    return found


def residual(block: Block, shared: Shared, local: Local) -> Tensor:
    """Level, rough part and noise together: (chain, feature, slot, subject)."""
    return kernels.residual(
        block.cells, values(block, shared, local), terms(block, shared, local), coefficients(shared)
    )
