"""Draws of the hierarchical model, carried to the cells of a grid."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..numerics.random import Random
from ..samplers.blocks import Block, Design
from ..samplers.state import Local, Shared
from ..samplers.terms import fitted, scores, visits
from ..samplers.terms.covariance import build_covariance
from .interpolate import Interpolator


class Grid(NamedTuple):
    """The times at which a block's results are wanted."""

    times: Tensor
    basis: Tensor
    visit: Tensor  # (time, subject): the visit's slot, or -1 where there was none


def build_grid(design: Design, subjects: np.ndarray, columns: np.ndarray | None = None) -> Grid:
    rows = design.data.rows(subjects)
    slot, position = np.nonzero(rows >= 0)
    visit = np.full((len(design.data.grid) + 1, len(subjects)), -1)  # the last row takes visits off the grid
    visit[design.data.column[rows[slot, position]], position] = slot
    columns = np.arange(len(design.data.grid)) if columns is None else columns
    times = design.data.grid[columns]
    return Grid(design.tensor(times), design.tensor(design.basis(times)), design.tensor(visit[columns]))


class Reconstruction:
    """A block of subjects under a batch of draws. Results are standardised, as (draw, feature, time, subject).

    With a stream, the scores and levels are drawn afresh from their conditional. Without one they take its mean, which
    gives the posterior mean with less Monte Carlo error.
    """

    def __init__(
        self, block: Block, grid: Grid, shared: Shared, local: Local, covariate_precision: Tensor, random: Random | None
    ) -> None:
        self.shared, self.grid = shared, grid
        covariance = build_covariance(block.cells, shared.cells, local.scale, local.weights)
        conditional = scores.score_conditional(block, shared, local, covariance, covariate_precision)
        self.local = local = scores.draw_scores(block, local, conditional, random)
        residual = fitted.residual(block, shared, local)
        self.level = covariance.draw_level(residual, random)
        self.residual = residual - self.level
        self.cells = Interpolator(block.cells, shared.cells, local.scale, covariance, grid.times, grid.basis)
        self.has_factors = bool(local.factors.shape[1])
        if self.has_factors:
            own = visits.factor_covariance(block, shared, local)
            self.factor_level = own.draw_level(local.factors, random)
            self.factors = Interpolator(block.visits, shared.factors, local.factor_scale, own, grid.times, grid.basis)
            self.one = self.level.new_ones(())

    def _smooth(self) -> Tensor:
        """Mean, covariate effects, components and level."""
        basis = self.grid.basis[:, : self.shared.mean.coefficients.shape[-1]]
        functions = basis @ self.shared.components.coefficients.mT
        smooth = functions[:, None] @ fitted.curve_weights(self.shared, self.local).mT
        effects = basis @ self.shared.mean.coefficients.mT
        for effect, covariate in zip(effects.unbind(-1), self.local.covariates.unbind(-1), strict=True):
            smooth = torch.addcmul(smooth, effect[..., None], covariate[:, None, None])
        return smooth + self.level

    def _load(self, factors: Tensor, power: int = 1) -> Tensor:
        return (fitted.factor_loadings(self.shared).pow(power) @ factors.flatten(2)).unflatten(2, factors.shape[2:])

    def _at_visits(self, elsewhere: Tensor) -> Tensor:
        """At a visit the factors themselves are part of the draw."""
        index = self.grid.visit.clamp_min(0).expand(*elsewhere.shape)
        return torch.where(self.grid.visit >= 0, self.local.factors.gather(2, index), elsewhere)

    def mean(self, of: str) -> Tensor:
        """`of` is "curve" (no white terms), "fit" (with the visit factors' white part) or "value" (noise too)."""
        mean = self._smooth() + self.cells.mean(self.residual)
        if not self.has_factors:
            return mean
        factors = self.factor_level + self.factors.mean(self.local.factors - self.factor_level)
        return mean + self._load(factors if of == "curve" else self._at_visits(factors))

    def variance(self, of: str) -> Tensor:
        """Without the cells' own noise."""
        variance = self.cells.variance(self.local.weights)
        if not self.has_factors:
            return variance
        factors = self.factors.variance(self.one)
        if of != "curve":
            factors = (factors + self.factors.noise_variance()) * (self.grid.visit < 0)
        return variance + self._load(factors, 2)

    def noise_variance(self) -> Tensor:
        return self.cells.noise_variance()

    def draw(self, of: str, random: Random) -> Tensor:
        """A joint draw, without the cells' own noise."""
        draw = self._smooth() + self.cells.draw(self.residual, self.local.weights, random)
        if not self.has_factors:
            return draw
        factors = self.factor_level + self.factors.draw(self.local.factors - self.factor_level, self.one, random)
        if of != "curve":
            factors = self._at_visits(factors + self.factors.noise_variance().sqrt() * random.normal(*factors.shape))
        return draw + self._load(factors)
