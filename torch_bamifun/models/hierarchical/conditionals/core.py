"""What one block says about its scores, and then about the components."""

from typing import NamedTuple

import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Coefficients
from ....numerics.gaussian import Gaussian
from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Shared
from . import fitted, scores
from .covariance import Curves


class Centred(NamedTuple):
    """The visit factors as further curves that load on the core: see `centring`."""

    factors: Curves
    loadings: Tensor  # (chain, factor, component), zero for the deviations


class CoreBlock:
    """`local` must hold the centred factors if `centred` is given."""

    def __init__(self, block: Block, shared: Shared, local: Local, cells: Curves, centred: Centred | None) -> None:
        self.block, self.shared, self.local, self.cells, self.centred = block, shared, local, cells, centred
        self.terms, self.rank = fitted.terms(block, shared, local), local.scores.shape[-1]
        assert self.terms.functions is not None
        self.functions = self.terms.functions

    def score_conditional(self, covariate_precision: Tensor) -> Gaussian:
        found = scores.score_likelihood(self.block, self.shared, self.local, self.terms, self.cells.covariance)
        if self.centred:
            (panel, _, covariance), loadings = self.centred.factors, self.centred.loadings[..., : self.rank]
            given = panel, covariance, self.local.factors, self.functions, loadings
            more = Gaussian.from_products(kernels.subject_products(*given, self.rank, None))
            found.precision[..., : self.rank, : self.rank] += more.precision
            found.linear[..., : self.rank] += more.linear
        return scores.score_conditional(self.block, found, covariate_precision)

    def draw_scores(self, conditional: Gaussian, random: Random | None, reflection: float = 0.0) -> Local:
        return scores.draw_scores(
            self.block, self.shared, self.local, self.terms, self.cells.covariance, conditional, random, reflection
        )

    def component_statistics(self, local: Local, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """See `kernels.component_products`. `local` has the new scores."""
        own, size = fitted.coefficients(self.shared), self.shared.components.coefficients.shape[-1]
        terms = self.terms._replace(
            covariates=local.covariates.mT, scores=local.scores.mT, deviations=local.deviations.mT
        )

        def products(curves: Curves, values: Tensor, own: Coefficients) -> tuple[Tensor, Tensor]:
            assert own.components is not None
            residual = kernels.residual(curves.panel, values, terms, own)
            given = curves.panel, curves.covariance, residual, terms, own.components
            return kernels.component_products(*given, chosen, size)

        sums = products(self.cells, fitted.values(self.block, self.shared, local), own)
        if not self.centred:
            return sums
        shape = (*local.factors.shape[:2], local.deviations.shape[-1], local.factors.shape[-1])
        terms = terms._replace(deviations=torch.zeros(shape, dtype=sums[0].dtype, device=sums[0].device))
        more = products(self.centred.factors, local.factors, Coefficients(components=self.centred.loadings))
        return sums[0] + more[0], sums[1] + more[1]
