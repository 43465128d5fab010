"""The answers for a batch on a model's own grid."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from ..data.observations import Observations
from ..models.blocks import Block, Design
from ..models.hierarchical import filtering
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.newcomers import INTERVALS, MOMENTS, ONE_DRAW, Purpose
from ..models.hierarchical.reconstruct import Reconstruction
from ..models.hierarchical.scene import build_grid
from ..numerics.random import BulkRandom, CommonRandom, PairedRandom, Random
from ..observation.base import Values
from ..observation.learned import Learned
from ..posterior.summaries import add_noise
from ..posterior.view import View

PAIRED_DRAWS, FILTERS, JOINT_DRAWS = 12, 4, 32  # parameter draws for a mean: in pairs; causally; of a composition
RARE = 1e-3  # any learned function can meet a value on a bound
NODES = 16  # of the quadrature for a standard deviation


class Layout(NamedTuple):
    design: Design
    block: Block


def _as_data(values: np.ndarray, fitted: Observations) -> Observations:
    """From (subject, feature, time)."""
    order = np.argsort(fitted.grid, kind="stable")
    subject, place = np.nonzero(~np.isnan(values).all(1)[:, order])
    rows: dict[str, Any] = {
        "subject": subject,
        "column": order[place],
        "time": fitted.grid[order[place]],
        "limit": None,
    }
    return replace(fitted, values=values[subject, :, order[place]], subjects=pd.RangeIndex(len(values)), **rows)


def _with_every_time(design: Design) -> Design:
    order, count = np.argsort(design.given.grid, kind="stable"), len(design.data.subjects)
    rows = design.data.subject * len(order) + order.argsort()[design.data.column]

    def spread(array: np.ndarray) -> np.ndarray:
        whole = np.full((*array.shape[:-2], count * len(order), array.shape[-1]), np.nan)
        whole[..., rows, :] = array
        return whole

    def laid_out(data: Observations) -> Observations:
        subject, column = np.arange(count).repeat(len(order)), np.tile(order, count)
        return replace(data, subject=subject, column=column, time=data.grid[column], flags=None, limit=None)

    data = replace(laid_out(design.data), values=spread(design.data.values))
    limits = None if design.limits is None else spread(design.limits)
    return replace(design, data=data, limits=limits, original=laid_out(design.given))


def latent_share(view: View) -> float:
    """Of the values that the model gives, those that would be known only within an interval."""
    values = view.model.observation.values
    if not values.is_cellwise:
        return 1.0
    typical = torch.from_numpy(scipy.special.ndtri(np.arange(0.5, 100) / 100)).expand(len(values.centre), -1)
    _, lower, upper = values.working(replace(view.data, values=values.back(typical).T.numpy()))
    rare = RARE if isinstance(values, Learned) else 0.0
    return max(rare, 0.0 if lower is None else float(np.mean(lower < upper)))


def _deviation(values: Values, mean: Tensor, variance: Tensor, expected: Tensor) -> Tensor:
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 if values.is_linear else NODES)
    squares = (
        float(weight) * (values.back(mean + float(node) * variance.sqrt()) - expected).square()
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    return sum(squares, torch.zeros_like(mean)).clamp_min(1e-30).sqrt()


class Filling:
    """`batch` is (subject, feature, time), NaN where missing, and so are the results. `covariates` are coded."""

    def __init__(self, view: View, share: float, batch: Tensor, covariates: np.ndarray, causal: bool) -> None:
        assert isinstance(view.fit, HierarchicalFit)
        self.fit, self.causal, self.observation = view.fit, causal, view.model.observation
        self.values, self.newcomers = self.observation.values, view.fit.newcomers(share)
        self.device, self.dtype = view.fit.design.device, view.fit.design.dtype
        data = self.values.accept_results(_as_data(batch.detach().cpu().double().numpy(), view.data))
        self.sparse = view.model.design(self.observation.screen_new(data), covariates, self.device, self.dtype)
        self.batch, self.times, self.subjects = batch, view.data.grid, np.arange(len(batch))

    def _layout(self, design: Design, block: Block) -> Layout:
        if not self.batch.requires_grad:
            return Layout(design, block)
        # The values came from a copy on the host; their slopes must come from the graph.
        linked = self.values.forward(self.batch.nan_to_num(0.5).to(self.dtype))
        visits = (linked - linked.detach())[design.tensor(design.data.subject), :, design.tensor(design.data.column)]
        visits = torch.nn.functional.pad(visits, (0, 0, 0, 1))[block.rows].permute(2, 0, 1)[None]
        return Layout(design, block._replace(values=block.values + block.to_slots(visits) * block.cells.mask))

    @cached_property
    def dense(self) -> Layout:
        """Every time has a slot, and every step is taken, so that nothing depends on who else is in the batch."""
        design = _with_every_time(self.sparse)
        block = design.block(self.subjects, can_pack=False)
        if self.newcomers.latent_share and block.limits is None:
            block = block._replace(limits=block.values.expand(2, -1, -1, -1, -1))
        if block.unknown is None and block.covariates.shape[1] > 1:
            block = block._replace(unknown=torch.zeros_like(block.covariates))
        return self._layout(design, block)

    def _cells(self, layout: Layout, purpose: Purpose, shared: Any, random: Random) -> Reconstruction:
        (design, block), fit = layout, self.fit
        local = self.newcomers.draw(block, shared, self.newcomers.effort(purpose, block), random)
        grid = build_grid(design, self.subjects)
        grid = grid._replace(visit=grid.visit.where(block.visits.mask[0].gather(0, grid.visit.clamp_min(0)) > 0, -1))
        return Reconstruction(fit.terms, block, grid, shared, local, fit.covariate_precision, random, False)

    def _evaluated(self, purpose: Purpose, count: int, random: Random) -> Reconstruction:
        shared = self.fit.chosen(self.newcomers.effort(purpose, self.dense.block), count)
        return self._cells(self.dense, purpose, shared, random)

    def _filtered(self, shared: Any) -> tuple[Tensor, Tensor]:
        given = self.dense.block, shared, self.newcomers.sizes, self.fit.covariate_precision, self.fit.scales
        found = filtering.filter_cells(self.fit.design, *given, self.observation.noise.has_weights)
        mean, variance = found.index_select(-1, self.sparse.tensor(np.argsort(self.times, kind="stable").argsort()))
        return mean.mean(0), (variance + (mean - mean.mean(0)).square()).mean(0)

    def _joint(self, cells: Reconstruction, random: Random) -> Tensor:
        drawn = add_noise(
            cells.draw("value", random), cells.noise_variance(), self.observation.noise, cells.shared.noise, random
        )
        return drawn.permute(3, 2, 0, 1)

    def _finished(self, latent: Tensor) -> Tensor:
        drawn = self.values.back(latent.double())
        return drawn if self.values.is_cellwise else self.values.complete(drawn, "value")

    def _with_fixed(self, results: Tensor, is_deviation: bool = False) -> Tensor:
        for feature, time, value in self.observation.fixed:
            cells = np.outer(np.arange(results.shape[1]) == feature, self.times == time)
            results = results.masked_fill(torch.from_numpy(cells).to(results.device), 0.0 if is_deviation else value)
        return results

    def draw(self, seed: int) -> Tensor:
        random, shared = BulkRandom([seed], self.device, self.dtype), self.fit.select([seed % self.fit.count]).shared
        if self.causal:
            mean, variance = self._filtered(shared)
            latent = mean + variance.sqrt() * random.normal(*mean.shape)
        else:
            layout = self._layout(self.sparse, self.sparse.block(self.subjects))
            latent = self._joint(self._cells(layout, ONE_DRAW, shared, random), random)[0]
        return self._with_fixed(self._finished(latent))

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        if self.causal:
            return self._filtered(self.fit.select(self.fit.spread(min(FILTERS, self.fit.count))).shared)
        cells = self._evaluated(MOMENTS, PAIRED_DRAWS, PairedRandom([0], self.device, self.dtype))
        mean, variance = cells.pooled_moments("value", torch.ones_like(cells.shared.noise)).permute(0, 3, 1, 2).double()
        return mean, variance

    @cached_property
    def _shares(self) -> Tensor:
        """A share depends on the others, so its mean comes from whole samples."""
        random = CommonRandom([0], self.device, self.dtype)
        if not self.causal:
            return self._finished(self._joint(self._evaluated(INTERVALS, JOINT_DRAWS, random), random))
        mean, variance = self._moments
        return self._finished(mean + variance.sqrt() * random.normal(JOINT_DRAWS, *mean.shape, subjects=1))

    @cached_property
    def _expected(self) -> Tensor:
        return self.values.expect(*self._moments) if self.values.is_cellwise else self._shares.mean(0)

    def mean(self) -> Tensor:
        return self._with_fixed(self._expected)

    def deviation(self) -> Tensor:
        if not self.values.is_cellwise:
            return self._shares.var(0).clamp_min(1e-30).sqrt()
        return self._with_fixed(_deviation(self.values, *self._moments, self._expected), True)
