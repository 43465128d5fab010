"""The answers for a batch on a model's own grid."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from ..data.observations import ERROR, Observations
from ..models.blocks import Block, Design
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.free.cells import FreeCells, Nodes
from ..models.hierarchical.free.law import law_of
from ..models.hierarchical.group_fit import GroupFit
from ..models.hierarchical.newcomers import INTERVALS, MOMENTS, ONE_DRAW, Purpose
from ..models.hierarchical.reconstruct import Reconstruction
from ..models.hierarchical.scene import build_grid
from ..numerics import trees
from ..numerics.random import CommonRandom, PairedRandom, Random
from ..observation import constraints
from ..observation.base import Values
from ..observation.learned import Learned
from ..posterior.view import View
from .covariates import Coded

PAIRED_DRAWS, JOINT_DRAWS = 12, 32  # parameter draws for a mean: in pairs; and of a composition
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


def _variance(values: Values, mean: Tensor, variance: Tensor, expected: Tensor) -> Tensor:
    nodes, weights = np.polynomial.hermite_e.hermegauss(2 if values.is_linear else NODES)
    squares = (
        float(weight) * (values.back(mean + float(node) * variance.sqrt()) - expected).square()
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    return sum(squares, torch.zeros_like(mean))


class _InGroup:
    """The batch, if all of its subjects were in one group."""

    def __init__(
        self, fit: GroupFit, values: Values, share: float, batch: Tensor, sparse: Design, causal: bool
    ) -> None:
        self.fit, self.causal, self.values, self.newcomers = fit, causal, values, fit.newcomers(share)
        self.device, self.dtype, self.sparse = sparse.device, sparse.dtype, sparse
        self.batch, self.subjects = batch, np.arange(len(batch))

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

    def _cells(self, layout: Layout, purpose: Purpose, shared: Any, random: Random) -> Reconstruction | FreeCells:
        (design, block), fit = layout, self.fit
        local = self.newcomers.draw(block, shared, self.newcomers.effort(purpose, block), random)
        grid = build_grid(design, self.subjects)
        grid = grid._replace(visit=grid.visit.where(block.visits.mask[0].gather(0, grid.visit.clamp_min(0)) > 0, -1))
        found = Reconstruction(
            fit.terms, block, grid, shared, local, fit.covariate_precision, design.noise, random, False
        )
        if (law := law_of(design)) is None or not np.isin(design.given.grid, times := law.times(design)).all():
            return found
        nodes = Nodes(law, design, self.subjects, block)
        return FreeCells(found, nodes, design.tensor(times.searchsorted(design.given.grid)), None)

    def _evaluated(self, purpose: Purpose, count: int, random: Random) -> Reconstruction | FreeCells:
        shared = self.fit.chosen(purpose, self.newcomers.effort(purpose, self.dense.block), count)
        return self._cells(self.dense, purpose, shared, random)

    def _on_grid(self, by_slot: Tensor) -> Tensor:
        return by_slot.index_select(-1, self.sparse.tensor(np.argsort(self.sparse.given.grid, kind="stable").argsort()))

    def _filtered(self, shared: Any = None) -> tuple[Tensor, Tensor]:
        mean, variance = map(self._on_grid, self.fit.filtered(self.dense.block, shared)[:2])
        return mean.mean(0), (variance + (mean - mean.mean(0)).square()).mean(0)

    def evidence(self) -> Tensor:
        """(subject, 1, time): the log density of the values up to then, or of all of them unless it is causal."""
        logs = self.fit.filtered(self.dense.block, with_evidence=True).evidence.logsumexp(0)[:, None]
        return self._on_grid(logs) if self.causal else logs[..., -1:]

    def _finished(self, latent: Tensor) -> Tensor:
        drawn = self.values.back(latent.double())
        if self.values.is_cellwise:
            return drawn
        return self.values.complete(drawn, "value", self.sparse.given.dense(self.subjects))

    def draw(self, seed: int) -> Tensor:
        random = Random([seed], self.device, self.dtype)
        shared = self.fit.shared(np.array([seed % trees.count(self.fit.draws)]))
        if self.causal:
            mean, variance = self._filtered(shared)
            return self._finished(mean + variance.sqrt() * random.normal(*mean.shape))
        cells = self._cells(self._layout(self.sparse, self.sparse.block(self.subjects)), ONE_DRAW, shared, random)
        return self._finished(cells.draw("value", random)[..., 0].movedim(2, 0))

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        if self.causal:
            return self._filtered()
        cells = self._evaluated(MOMENTS, PAIRED_DRAWS, PairedRandom([0], self.device, self.dtype))
        mean, variance = cells.pooled_moments("value").permute(0, 3, 1, 2).double()
        return mean, variance

    @cached_property
    def _shares(self) -> Tensor:
        """A share depends on the others, so its mean comes from whole samples."""
        random = CommonRandom([0], self.device, self.dtype)
        if not self.causal:
            cells = self._evaluated(INTERVALS, JOINT_DRAWS, random)
            return self._finished(cells.draw("value", random).permute(3, 2, 0, 1))
        mean, variance = self._moments
        return self._finished(mean + variance.sqrt() * random.normal(JOINT_DRAWS, *mean.shape, subjects=1))

    @cached_property
    def mean(self) -> Tensor:
        return self.values.expect(*self._moments) if self.values.is_cellwise else self.values.average(self._shares)

    def variance(self) -> Tensor:
        if self.values.is_cellwise:
            return _variance(self.values, *self._moments, self.mean)
        return self.values.unwrapped(self._shares, self.mean).var(0)


class Filling:
    """`batch` is (subject, feature, time), NaN where missing, and so are the results."""

    def __init__(self, view: View, share: float, batch: Tensor, covariates: Coded, causal: bool) -> None:
        assert isinstance(view.fit, HierarchicalFit)
        self.observation, self.times, like = view.model.observation, view.data.grid, view.fit.design
        values = self.observation.values
        data = values.accept_results(_as_data(batch.detach().cpu().double().numpy(), view.data))
        data = replace(self.observation.screen_new(data, causal=causal), changing=covariates.changing)
        self.data, self.causal = data, causal
        design = view.model.design(data, covariates.steady, like.device, like.dtype)
        (shares, columns, _), every = design.groups, np.arange(len(batch))
        present = np.flatnonzero(shares.any(0))
        designs = (design.part(every, columns[n]) if design.by else design for n in present)
        self.groups = [
            _InGroup(view.fit.groups[n], values, share, batch, own, causal)
            for n, own in zip(present, designs, strict=True)
        ]
        self.weights = design.tensor(shares.T[present, :, None, None]).double()  # (group, subject, 1, time)
        if (shares.max(1) < 1).any():
            self.weights = (self.weights.log() + torch.stack([own.evidence() for own in self.groups])).softmax(0)

    def _mixed(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else (self.weights * torch.stack(parts)).sum(0)

    def _with_fixed(self, results: Tensor, is_deviation: bool = False) -> Tensor:
        if self.data.offsets is not None and not is_deviation:
            results = results + results.new_tensor(self.data.offsets[..., None])
        for feature, time, value in self.observation.fixed:
            cells = np.outer(np.arange(results.shape[1]) == feature, self.times == time)
            results = results.masked_fill(torch.from_numpy(cells).to(results.device), 0.0 if is_deviation else value)
        if is_deviation or not len(rules := self.observation.rules):
            return results
        given = torch.from_numpy(self.data.dense(every := np.arange(len(results)))).to(results)
        return constraints.enforced(results.where(given.isnan(), given), rules, self.data, every, self.causal)

    def errors(self) -> Tensor:
        """Where a value is taken for one."""
        found = np.zeros((len(self.data.subjects), self.data.feature_count, len(self.times)), bool)
        if self.data.flags is not None:
            found[self.data.subject, :, self.data.column] = self.data.flags == ERROR
        return torch.from_numpy(found)

    def draw(self, seed: int) -> Tensor:
        found = self.groups[0].draw(seed)
        if len(self.groups) > 1:
            chance = Random([seed, 1], found.device, found.dtype).uniform(len(found), 1, 1)
            for own, before in zip(self.groups[1:], self.weights.cumsum(0), strict=False):
                found = torch.where(chance >= before, own.draw(seed), found)
        return self._with_fixed(found)

    def mean(self) -> Tensor:
        return self._with_fixed(self._mixed([own.mean for own in self.groups]))

    def deviation(self) -> Tensor:
        mean = self._mixed([own.mean for own in self.groups])
        variance = self._mixed([own.variance() + (own.mean - mean).square() for own in self.groups])
        return self._with_fixed(variance.clamp_min(1e-30).sqrt(), True)
