"""Draws of the hierarchical model, carried to the cells of a grid."""

import functools
import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .... import kernels
from ....kernels.operands import Covariance, Reach, Rough, Smooth
from ....kernels.reference.interpolation import pick
from ....numerics import records
from ....numerics.random import Random, noise
from ...blocks import Block, Design
from ..state import Local, Shared
from ..terms import fitted, scores, visits
from ..terms.covariance import cell_curves
from .interpolate import EVERY, Interpolator, draws_last

BATCH_CELLS = 600_000  # draws x observations x columns at a time; the answers of saved models depend on it
FEW_TERMS = 4  # up to this many, a sum of products beats a matrix product and its transposition


class Grid(NamedTuple):
    """The times at which a block's results are wanted."""

    times: Tensor
    basis: Tensor
    visit: Tensor  # (time, subject): the visit's slot, or -1 where there was none
    columns: tuple[Tensor, ...]  # each further term's (column, time, subject)
    jump: Tensor | None  # (covariate, time, subject): see `Design.jump`


def build_grid(design: Design, subjects: np.ndarray, columns: np.ndarray | None = None) -> Grid:
    rows = design.data.rows(subjects)
    slot, position = np.nonzero(rows >= 0)
    visit = np.full((len(design.data.grid) + 1, len(subjects)), -1)  # the last row takes visits off the grid
    visit[design.data.column[rows[slot, position]], position] = slot
    columns = np.arange(len(design.data.grid)) if columns is None else columns
    times = design.data.grid[columns]
    every = times[:, None].repeat(len(subjects), 1)
    further = tuple(design.tensor(term.columns(design.data, subjects, every)) for term in design.terms)
    jump = None
    if design.jump is not None:
        jump = design.tensor(design.jump[subjects].T[:, None] * (every > design.data.last_times()[subjects]))
    return Grid(design.tensor(times), design.tensor(design.basis(times)), design.tensor(visit[columns]), further, jump)


def _redraw_scores(
    block: Block,
    shared: Shared,
    local: Local,
    covariance: Covariance,
    covariate_precision: Tensor,
    random: Random | None,
    redraw: bool,
) -> tuple[Local, Tensor | None]:
    """The subjects' parameters, and standard normals for their curves' levels. The draws go in batches."""
    count, columns = len(local.scores), max(3, shared.components.coefficients.shape[1] * redraw)
    size = max(1, BATCH_CELLS // (block.values.numel() * columns))

    def one_batch(shared: Shared, local: Local, covariance: Covariance) -> tuple[Local, Tensor | None]:
        if redraw or local.deviations.shape[-1] or block.unknown is not None:
            local = scores.redraw(block, shared, local, covariance, covariate_precision, random)
        return local, noise(random, *shared.cells.variance.shape, len(block.subjects))

    given = shared, local, covariance
    if size >= count:
        return one_batch(*given)
    batches = (records.apply(operator.itemgetter(slice(start, start + size)), given) for start in range(0, count, size))
    return records.concatenate([one_batch(*batch) for batch in batches])


def _splines(shared: Shared, local: Local) -> Tensor:
    """Each curve's mean, covariate effects and components, as (feature, function, subject, draw)."""
    mean, functions = shared.mean.coefficients, shared.components.coefficients
    features, count = mean.shape[1], functions.shape[1]
    own = torch.cat([local.scores[:, None].expand(-1, features, -1, -1), local.deviations], -1)
    weights = own * shared.loadings[:, :, None, :count]  # (draw, feature, subject, component)
    if count <= FEW_TERMS:
        pairs = zip(draws_last(weights.movedim(-1, 1))[:, :, None], draws_last(functions)[:, :, None], strict=True)
        spline = functools.reduce(lambda total, pair: total.addcmul_(*pair), pairs, torch.mul(*next(pairs)))
    else:
        spline = draws_last((weights.flatten(1, 2) @ functions).unflatten(1, (features, -1)).mT)
    if mean.shape[2] > FEW_TERMS:
        return spline.add_((mean.mT @ local.covariates.mT[:, None]).movedim(0, -1))
    for effect, covariate in zip(draws_last(mean.transpose(1, 2)), draws_last(local.covariates.mT), strict=True):
        spline.addcmul_(effect[:, :, None], covariate)
    return spline


class Reconstruction:
    """A block of subjects under a batch of draws. Results are standardised, as (feature, time, subject, draw).

    With a stream, the scores and levels are drawn afresh from their conditional. Without one they take its mean, which
    gives the posterior mean with less Monte Carlo error. With `redraw=False` the kept scores serve, if they are all
    that is needed. `of` is "curve" (no white terms), or "fit" or "value" (with the factors' own).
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
        cells = cell_curves(block, shared, local)
        local, normals = _redraw_scores(block, shared, local, cells.covariance, covariate_precision, random, redraw)
        level, residual = kernels.draw_level(cells.covariance, fitted.residual(block, shared, local), normals)
        self.shared, self.grid, self.local = shared, grid, local
        self.has_further = bool(grid.columns) or grid.jump is not None
        self.cells = Interpolator(cells, residual, block.cell_times, *grid[:2])
        # Each curve's mean, covariate effects, components and level are one spline, whose first function is constant.
        spline = _splines(shared, local)
        spline[:, 0] += level.movedim(0, -1)
        self.smooth = Smooth(grid.basis[:, : spline.shape[1]], spline)
        self.factors: Interpolator | None = None
        self._factor_moments: dict[bool, Tensor] = {}
        if local.factors.shape[1]:
            curves = visits.factor_curves(block, shared, local)
            level, residual = curves.draw_level(local.factors, random)
            self.factors = Interpolator(curves, residual, block.visit_times, *grid[:2])
            self.factor_level = Smooth(grid.basis[:, :1], draws_last(level[:, :, None]))
            self.smooth = self.smooth._replace(loadings=draws_last(fitted.factor_loadings(shared)))

    def _at_visits(self, factors: Tensor) -> Tensor:
        """At a visit the factors themselves are part of the draw."""
        known = pick(draws_last(self.local.factors), self.grid.visit.clamp_min(0)[None])
        return torch.where(self.grid.visit[..., None] >= 0, known, factors)

    def factor_moments(self, white: bool) -> Tensor | None:
        """The factors' means and variances on the whole grid, with or without their white parts."""
        if self.factors and white not in self._factor_moments:
            multiple = torch.ones_like(self.shared.noise) if white else None
            found = kernels.cell_moments(*self.factors.tile(), self.factor_level, multiple)
            if white:
                found = torch.stack([self._at_visits(found[0]), found[1] * (self.grid.visit[..., None] < 0)])
            self._factor_moments[white] = found
        return self._factor_moments.get(white)

    def _tile(self, of: str, features: slice, times: slice) -> tuple[Reach, Rough, Smooth]:
        basis, spline, loadings, _ = self.smooth
        smooth, factors = Smooth(basis[times], spline[features]), self.factor_moments(of != "curve")
        if loadings is not None and factors is not None:
            smooth = smooth._replace(loadings=loadings[features], factors=factors[:, :, times])
        return *self.cells.tile(features, times), smooth

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        """Mean and variance, stacked. `noise`, (draw,), is the multiple of the cells' white noise that is included."""
        found = kernels.cell_moments(*self._tile(of, features, times), noise)
        if self.has_further:
            found[0] += self._further(features, times)
        return found

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        found = kernels.cell_means(*self._tile(of, features, times))
        return found + self._further(features, times).mean(-1) if self.has_further else found

    def _further(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        pairs = zip(self.shared.further, self.grid.columns, strict=True)
        parts = [torch.einsum("djp,pti->jtid", own[:, features], columns[:, times]) for own, columns in pairs]
        if self.grid.jump is not None:
            effects = self.shared.mean.coefficients[:, features] @ self.smooth.basis[times].T
            parts.append(torch.einsum("djpt,pti->jtid", effects, self.grid.jump[:, times]))
        return sum(parts[1:], parts[0])

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        own, loadings = self.cells.noise_variance(features, times), self.smooth.loadings
        if self.factors and loadings is not None:
            own = own + torch.einsum(
                "jfd,ftid->jtid", loadings[features].square(), self.factors.noise_variance(EVERY, times)
            )
        return own

    def noise_variance(self) -> Tensor:
        return self.cells.noise_variance()

    def draw(self, of: str, random: Random) -> Tensor:
        """A joint draw, without the cells' own noise."""
        draw = self.cells.draw(self.smooth._replace(loadings=None), random)
        draw = draw + self._further() if self.has_further else draw
        if not self.factors:
            return draw
        factors = self.factors.draw(self.factor_level, random)
        if of != "curve":
            factors = self._at_visits(factors + self.factors.noise_variance().sqrt() * random.normal(*factors.shape))
        return draw + fitted.mix(fitted.factor_loadings(self.shared), factors.movedim(-1, 0)).movedim(0, -1)
