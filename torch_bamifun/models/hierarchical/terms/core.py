"""What one block of a tensor says about its scores, and then about the components. Two routes give the same sums.

`centred` is the visit factors' covariance and their loadings on the core, if there are factors: see `centring`.
"""

import torch
from torch import Tensor

from ....numerics import symmetric
from ....numerics.gaussian import Gaussian
from ....numerics.products import product
from ...blocks import Block
from ..state import Local, Shared, sizes_of
from . import centring, components, fitted, pairs, scores
from .components import Chosen
from .covariance import Covariance

Centred = tuple[Covariance, Tensor] | None


class WhitenedCore:
    """Whitens every curve's columns. It serves any layout, in time linear in the visits."""

    def __init__(self, block: Block, shared: Shared, covariance: Covariance, centred: Centred) -> None:
        self.block, self.shared, self.covariance, self.centred = block, shared, covariance, centred

    def score_conditional(self, local: Local, covariate_precision: Tensor) -> scores.ScoreConditional:
        given = self.block, self.shared, local
        found = scores.score_conditional(*given, self.covariance, covariate_precision)
        return scores.with_centred_factors(found, *given, *self.centred) if self.centred else found

    def component_statistics(self, local: Local, chosen: Chosen) -> tuple[Tensor, Tensor]:
        block, shared, size = self.block, self.shared, self.shared.components.coefficients.shape[-1]
        residual, weights = fitted.residual(block, shared, local), fitted.curve_weights(shared, local)
        sums = components.component_statistics(block.cells, size, residual, weights, self.covariance, chosen)
        if not self.centred:
            return sums
        own, projected = self.centred
        residual = local.factors - centring.core_part(block, shared, local, projected)
        weights = centring.factor_weights(local, projected)
        more = components.component_statistics(block.visits, size, residual, weights, own, chosen)
        return sums[0] + more[0], sums[1] + more[1]


def _pool(entries: Tensor, loadings: Tensor) -> Tensor:
    """The sum over features of w w' (x) K^-1: (chain, packed components, pair, subject)."""
    return product(symmetric.products(loadings.mT.contiguous(), 1), entries.flatten(2)).unflatten(2, entries.shape[2:])


def _load(solved: Tensor, loadings: Tensor) -> Tensor:
    """The sum over features of w (x) solved: (chain, component, slot, subject)."""
    return fitted.mix(loadings.mT, solved)


class PairedCore:
    """Sums over features first: see `pairs`. The features must share their times, and the covariates have no gaps."""

    def __init__(self, block: Block, shared: Shared, covariance: Covariance, centred: Centred, core: int) -> None:
        self.block, self.shared, self.covariance, self.centred, self.core = block, shared, covariance, centred, core
        self.loadings = shared.loadings[..., : shared.components.coefficients.shape[1]]
        self.entries = pairs.entries(covariance)
        self.pooled = _pool(self.entries, self.loadings[..., :core])
        if centred:
            self.factor_entries = pairs.entries(centred[0])
            self.pooled += _pool(self.factor_entries, centred[1][..., :core])
        self.has_deviations = self.loadings.shape[-1] > core
        # A curve's own weights need a product for each subject: (chain, subject, pair, feature).
        self.by_subject = self.entries.permute(0, 3, 2, 1).contiguous() if self.has_deviations else self.entries

    def score_conditional(self, local: Local, covariate_precision: Tensor) -> scores.ScoreConditional:
        block, core = self.block, self.core
        functions = block.cells.functions(self.shared.components.coefficients)
        early, late = pairs.ends(functions)
        packed = symmetric.cross_products(early[:, :core], late[:, :core], 1).mul_(self.pooled).sum(2)
        solved = self.covariance.solve(scores.target(block, self.shared, local))
        loaded = _load(solved, self.loadings[..., :core])
        if self.centred:
            loaded += _load(self.centred[0].solve(local.factors), self.centred[1][..., :core])
        linear = (loaded.permute(0, 2, 3, 1) * functions[:, 0, ..., :core]).sum(1)
        own = self._deviation_products(functions, early, late, solved) if self.has_deviations else None
        likelihood = Gaussian(symmetric.unpack(packed, core, 1).permute(0, 3, 1, 2), linear)
        return scores.integrate(block, likelihood, own, covariate_precision)

    def _deviation_products(self, functions: Tensor, early: Tensor, late: Tensor, solved: Tensor) -> Tensor:
        """As `scores.integrate` takes them."""
        count = self.loadings.shape[-1] - self.core
        early, late = (end.roll(count, 1).permute(0, 3, 1, 2).contiguous() for end in (early, late))
        products = torch.addcmul(
            early[:, :, :count, None] * late[:, :, None], late[:, :, :count, None], early[:, :, None]
        )
        forms = (products.flatten(2, 3) @ self.by_subject).unflatten(2, products.shape[2:4])
        slopes = functions[:, 0, ..., self.core :].permute(0, 2, 3, 1) @ solved.permute(0, 3, 2, 1).contiguous()
        loadings = self.loadings.mT.roll(count, 1).contiguous()[:, None]
        forms.mul_(loadings[:, :, :count, None] * loadings[:, :, None])
        return torch.cat([forms, (slopes * loadings[:, :, :count])[:, :, :, None]], 3).permute(2, 3, 0, 1, 4)

    def component_statistics(self, local: Local, chosen: Chosen) -> tuple[Tensor, Tensor]:
        block, shared, loadings = self.block, self.shared, self.loadings[..., chosen]
        solved = self.covariance.solve(fitted.residual(block, shared, local))
        own = torch.nn.functional.pad(local.scores, (0, local.deviations.shape[-1]))[..., chosen].mT.contiguous()
        squares, own = symmetric.products(own, 1)[:, :, None], own[:, :, None]
        reuse = not self.has_deviations and chosen is components.ALL
        if self.has_deviations:
            weights = fitted.curve_weights(shared, local)[..., chosen].permute(0, 2, 3, 1).contiguous()
            pooled = (symmetric.products(weights, 2) @ self.by_subject.mT).permute(0, 2, 3, 1).contiguous()
            loaded = (weights @ solved.permute(0, 3, 2, 1).contiguous().mT).permute(0, 2, 3, 1)
        else:
            pooled = (self.pooled if reuse else _pool(self.entries, loadings)) * squares
            loaded = _load(solved, loadings) * own
        if self.centred:
            covariance, projected = self.centred
            residual = local.factors - centring.core_part(block, shared, local, projected)
            loaded = torch.addcmul(loaded, _load(covariance.solve(residual), projected[..., chosen]), own)
            if not reuse:
                pooled.addcmul_(_pool(self.factor_entries, projected[..., chosen]), squares)
        design = block.cells.design(shared.components.coefficients.shape[-1])
        return _in_basis(pooled.flatten(2), design), loaded.flatten(2) @ design.flatten(0, 3)


def _in_basis(pooled: Tensor, design: Tensor) -> Tensor:
    """From pairs of slots to pairs of basis functions, summed over subjects."""
    early, late = (end[0].flatten(1) for end in pairs.ends(design))
    if 4 * pooled.shape[1] > len(early):
        return product(pooled, symmetric.cross_products(early, late, 0).T)
    half = (pooled[:, :, None] * early) @ late.T  # with few components, the functions' products are the larger array
    return symmetric.pack(half + half.mT)


def choose_route(
    block: Block,
    shared: Shared,
    local: Local,
    covariance: Covariance,
    centred: Centred = None,
    scores_only: bool = False,
) -> WhitenedCore | PairedCore:
    """The faster one, by rough nanoseconds for each curve, from timings on a CPU."""
    (features, slots), sizes = block.values.shape[1:3], sizes_of(shared, local)
    if block.unknown is None and block.cells.is_shared_by(features):
        count, basis = sizes.core + sizes.deviation, 0 if scores_only else sizes.basis
        by_pair = 1 + count**2 * (0.03 + 0.8 / features) + min(basis, 2 * count**2) * basis * 0.3 / features
        by_slot = 1.5 * (basis + count) + 0.08 * (basis**2 + count**2)
        if pairs.count(slots) * by_pair < 500 * (not scores_only) + slots * by_slot + 0.01 * (count * basis) ** 2:
            return PairedCore(block, shared, covariance, centred, sizes.core)
    return WhitenedCore(block, shared, covariance, centred)
