"""Draws of the hierarchical model, carried to the cells of a grid."""

import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....numerics import records
from ....numerics.products import product
from ....numerics.random import Random
from ...blocks import Block, Design
from ..state import Local, Shared
from ..terms import core, fitted, scores, visits
from ..terms.covariance import build_covariance
from .interpolate import EVERY, Interpolator, Span, draws_last

BATCH_CELLS = 600_000  # draws x observations x columns at a time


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


def _settle(
    block: Block, shared: Shared, local: Local, covariate_precision: Tensor, random: Random | None, redraw: bool
) -> tuple[Local, Tensor, Tensor]:
    """The subjects' parameters, their curves' levels, and the residuals about those."""
    covariance = build_covariance(block.cells, shared.cells, local.scale, local.weights)
    if redraw or local.deviations.shape[-1] or block.unknown is not None:
        if block.values.requires_grad:
            conditional = scores.score_conditional(block, shared, local, covariance, covariate_precision)
        else:
            route = core.choose_route(block, shared, local, covariance, scores_only=True)
            conditional = route.score_conditional(local, covariate_precision)
        local = scores.draw_scores(block, local, conditional, random)
    residual = fitted.residual(block, shared, local)
    level = covariance.draw_level(residual, random)
    return local, level, residual - level


class Reconstruction:
    """A block of subjects under a batch of draws. Results are standardised, as (draw, feature, time, subject).

    With a stream, the scores and levels are drawn afresh from their conditional. Without one they take its mean, which
    gives the posterior mean with less Monte Carlo error. With `redraw=False` the kept scores serve, if they are all
    that is needed.
    """

    def __init__(
        self,
        block: Block,
        grid: Grid,
        shared: Shared,
        local: Local,
        covariate_precision: Tensor,
        random: Random | None,
        redraw: bool = True,
    ) -> None:
        columns = max(3, shared.components.coefficients.shape[1] * redraw)
        size, parts = max(1, BATCH_CELLS // (block.values.numel() * columns)), []
        for start in range(0, len(local.scores), size):
            batch = records.apply(operator.itemgetter(slice(start, start + size)), (shared, local))
            parts.append(_settle(block, *batch, covariate_precision, random, redraw))
        local, level, residual = records.concatenate(parts)
        self.shared, self.grid, self.local = shared, grid, local
        self.cells = Interpolator(block.cells, shared.cells, local.scale, local.weights, residual, *grid[:2])
        # Each curve's mean, covariate effects, components and level are one spline, whose first function is constant.
        spline = fitted.curve_weights(shared, local).flatten(1, 2) @ shared.components.coefficients
        spline = spline.unflatten(1, (level.shape[1], -1)) + local.covariates[:, None] @ shared.mean.coefficients
        spline[..., 0] += level[:, :, 0]
        self.spline = draws_last(spline.mT)
        self.factors: Interpolator | None = None
        self._moments: dict[tuple[str, int], Tensor] = {}
        if local.factors.shape[1]:
            self.factor_level = visits.factor_covariance(block, shared, local).draw_level(local.factors, random)
            given = local.factor_scale, level.new_ones(1, 1, 1, 1), local.factors - self.factor_level
            self.factors = Interpolator(block.visits, shared.factors, *given, *grid[:2])

    def at(self, features: slice = EVERY, times: slice = EVERY) -> "Tile":
        return Tile(self, features, times)

    def smooth(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """With the draws last."""
        spline = self.spline[features]
        basis = self.grid.basis[times, : spline.shape[1]].expand(len(spline), -1, -1)
        return product(basis, spline.flatten(2)).unflatten(2, spline.shape[2:])

    def _whole_factors(self, rough: Tensor, of: str) -> Tensor:
        """At a visit the factors themselves are part of the draw."""
        factors = rough.movedim(-1, 0) + self.factor_level
        index = self.grid.visit.clamp_min(0).expand(*factors.shape)
        return (
            factors
            if of == "curve"
            else torch.where(self.grid.visit >= 0, self.local.factors.gather(2, index), factors)
        )

    def factor_moment(self, of: str, power: int) -> Tensor:
        """The factors' means (power 1) or variances (2) on the whole grid."""
        if (of, power) not in self._moments:
            assert self.factors
            span = Span(self.factors)
            if power == 1:
                moment = self._whole_factors(span.mean(), of)
            elif of == "curve":
                moment = span.variance().movedim(-1, 0)
            else:
                moment = (span.variance() + span.noise_variance()).movedim(-1, 0) * (self.grid.visit < 0)
            self._moments[of, power] = moment.contiguous()
        return self._moments[of, power]

    def draw(self, of: str, random: Random) -> Tensor:
        """A joint draw, without the cells' own noise."""
        draw = (self.smooth() + self.cells.draw(random)).movedim(-1, 0)
        if not self.factors:
            return draw
        rough = self.factors.draw(random)
        if of != "curve":
            rough = rough + Span(self.factors).noise_variance().sqrt() * random.normal(*rough.shape)
        return draw + fitted.mix(fitted.factor_loadings(self.shared), self._whole_factors(rough, of))


class Tile:
    """Some features at some times. `of` is "curve" (no white terms), or "fit" or "value" (with the factors' own)."""

    def __init__(self, whole: Reconstruction, features: slice, times: slice) -> None:
        self.whole, self.features, self.times = whole, features, times
        self.span = Span(whole.cells, features, times)

    def _with_factors(self, own: Tensor, of: str, power: int) -> Tensor:
        own, whole = own.movedim(-1, 0), self.whole
        if not whole.factors:
            return own
        loadings = fitted.factor_loadings(whole.shared)[:, self.features].pow(power)
        return own.add_(fitted.mix(loadings, whole.factor_moment(of, power)[:, :, self.times]))

    def mean(self, of: str) -> Tensor:
        return self._with_factors(self.span.mean().add_(self.whole.smooth(self.features, self.times)), of, 1)

    def variance(self, of: str) -> Tensor:
        """Without the cells' own noise."""
        return self._with_factors(self.span.variance(), of, 2)

    def noise_variance(self) -> Tensor:
        return self.span.noise_variance().movedim(-1, 0)
