"""The answers for a batch, (subject, feature, time) in the order of time."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ..models.blocks import Block, Design
from ..models.fit import spread
from ..models.hierarchical.filtering import Filtered, Memory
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
from .layout import dense_block, design_at, packed
from .screening import Screened, last_seen, next_seen

PAIRED_DRAWS, JOINT_DRAWS = 8, 32  # parameter draws for a mean: in pairs; and of a composition
PAIRED_CELLS = 768  # a subject with few cells can afford more pairs: so many over its cells
FILTERS, FILTERED_CURVES = 8, 48  # and for a filter: at most so many, and so many times the features
RARE = 1e-3  # any learned function can meet a value on a bound
NODES = 16  # of the quadrature for a standard deviation


class Past(NamedTuple):
    """What a causal filling goes on from."""

    steps: np.ndarray  # (subject,): the times that it has had
    gap: np.ndarray  # (subject,): from the last of those, in the user's units; infinite at the start
    memories: list[list[Tensor]] | None  # the leaves of each group's `Memory`
    results: Tensor | None  # (subject, feature) at the last time


def latent_share(view: View) -> float:
    """Of the values that the model gives, those that would be known only within an interval."""
    values = view.model.observation.values
    if not values.is_cellwise:
        return 1.0
    typical = torch.from_numpy(scipy.special.ndtri(np.arange(0.5, 100) / 100)).expand(len(values.centre), -1)
    limits = values.working(view.data.with_table(values.back(typical).T.numpy())).limits
    rare = RARE if isinstance(values, Learned) else 0.0
    return max(rare, 0.0 if limits is None else float(np.mean(limits[0] < limits[1])))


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
        self, fit: GroupFit, values: Values, share: float, design: Design, block: Block, given: Tensor
    ) -> None:
        self.fit, self.values, self.newcomers, self.given = fit, values, fit.newcomers(share), given
        self.design, self.block, self.place = design, block, (design.device, design.dtype)

    def _cells(self, block: Block, purpose: Purpose, shared: Any, random: Random) -> Reconstruction | FreeCells:
        design, fit, subjects = self.design, self.fit, np.arange(len(block.subjects))
        local = self.newcomers.draw(block, shared, self.newcomers.effort(purpose, block), random)
        grid = build_grid(design, subjects)
        grid = grid._replace(visit=grid.visit.where(block.visits.mask[0] > 0, -1))
        found = Reconstruction(
            fit.terms, block, grid, shared, local, fit.covariate_precision, design.noise, random, None
        )
        if (law := law_of(design)) is None or not np.isin(design.given.grid, times := law.times(design)).all():
            return found
        nodes = Nodes(law, design, subjects, block)
        return FreeCells(found, nodes, design.tensor(times.searchsorted(design.given.grid)), None)

    def _evaluated(self, purpose: Purpose, count: int, random: Random) -> Reconstruction | FreeCells:
        shared = self.fit.chosen(purpose, self.newcomers.effort(purpose, self.block), count)
        return self._cells(self.block, purpose, shared, random)

    def evidence(self) -> Tensor:
        """(subject, 1, time): the log density of the values that each time knows."""
        return replace(self.fit, design=self.design).log_densities(self.block).logsumexp(0)[:, None, None]

    def _finished(self, latent: Tensor) -> Tensor:
        drawn = self.values.back(latent.double())
        return drawn if self.values.is_cellwise else self.values.complete(drawn, "value", self.given)

    def draw(self, seed: int, slots: int) -> Tensor:
        """`slots` is the most values that a curve has."""
        random, shared = Random([seed], *self.place), self.fit.shared(np.array([seed % trees.count(self.fit.draws)]))
        cells = self._cells(packed(self.block, slots), ONE_DRAW, shared, random)
        return self._finished(cells.draw("value", random)[..., 0].movedim(2, 0))

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        size = self.fit.design.data.feature_count * len(self.fit.design.given.grid)
        count = max(PAIRED_DRAWS, 2 * min(PAIRED_CELLS // size, trees.count(self.fit.draws)))
        cells = self._evaluated(MOMENTS, count, PairedRandom([0], *self.place))
        mean, variance = cells.pooled_moments("value").permute(0, 3, 1, 2).double()
        return mean, variance

    def _joint_draws(self, random: Random) -> Tensor:
        return self._evaluated(INTERVALS, JOINT_DRAWS, random).draw("value", random).permute(3, 2, 0, 1)

    @cached_property
    def _shares(self) -> Tensor:
        """A share depends on the others, so its mean comes from whole samples."""
        return self._finished(self._joint_draws(CommonRandom([0], *self.place)))

    @cached_property
    def mean(self) -> Tensor:
        return self.values.expect(*self._moments) if self.values.is_cellwise else self.values.average(self._shares)

    def variance(self) -> Tensor:
        if self.values.is_cellwise:
            return _variance(self.values, *self._moments, self.mean)
        return self.values.unwrapped(self._shares, self.mean).var(0)


class _Causal(_InGroup):
    filtered: Filtered

    def run(self, past: Past, memory: list[Tensor], seed: int | None, with_evidence: bool) -> None:
        """Under the draw that `seed` picks, or else a fixed few."""
        design, count, law = self.design, trees.count(self.fit.draws), law_of(self.design)
        draws = int(np.clip(FILTERED_CURVES // len(self.block.values[0]), 1, min(count, FILTERS)))
        shared = self.fit.shared(spread(draws, count, self.fit.chains) if seed is None else np.array([seed % count]))
        if law and law.can_average and seed is None:
            shared = self.fit.averaged(law)
        assert design.time_scale is not None
        gap, grid = self.block.visits.gap.clone(), np.sort(self.fit.design.given.grid)
        gap[0, 0] = design.tensor(past.gap / design.time_scale.span)
        nodes = None
        if law and np.array_equal(law.times(self.fit.design), grid):
            nodes = design.tensor(past.steps + np.arange(len(self.block.rows))[:, None])
        block = self.block._replace(visits=self.block.visits._replace(gap=gap))
        self.filtered = replace(self.fit, design=design).filter(block, shared).run(nodes, memory, with_evidence)

    def evidence(self) -> Tensor:
        return self.filtered.evidence.logsumexp(0)[:, None].double()

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = (own.double() for own in self.filtered[:2])
        return mean.mean(0), (variance + (mean - mean.mean(0)).square()).mean(0).clamp_min(1e-12)

    def draw(self, seed: int, slots: int) -> Tensor:
        mean, variance = self._moments
        return self._finished(mean + variance.sqrt() * Random([seed], *self.place).normal(*mean.shape))

    def _joint_draws(self, random: Random) -> Tensor:
        """Every time has the same numbers, so that a step gives what a pass does."""
        mean, variance = self._moments
        return mean + variance.sqrt() * random.normal(JOINT_DRAWS, 1, mean.shape[1], 1, subjects=None)


class Filling:
    """`times` is (time, subject). With a `past` it is causal."""

    def __init__(
        self, view: View, share: float, batch: Screened, times: np.ndarray, covariates: Coded, past: Past | None
    ) -> None:
        assert isinstance(view.fit, HierarchicalFit)
        self.observation, self.batch, self.past = view.model.observation, batch, past
        design, values = design_at(view, times, covariates), self.observation.values
        design = replace(design, basis=replace(design.basis, holds=True)) if past else design
        (shares, columns, _), every = design.groups, np.arange(times.shape[1])
        latent, self.groups = values.intervals(batch.usable), list[Any]()
        self.slots = (~latent[0].isnan()).sum(2).max()
        present = np.flatnonzero(shares.any(0) | (past is not None))  # a stream's state has every group
        for n in present:
            own = design.part(every, columns[n]) if design.by else design
            block = dense_block(own, latent, share > 0)
            self.groups.append(
                (_Causal if past else _InGroup)(view.fit.groups[n], values, share, own, block, batch.given)
            )
        self.shares, self.is_unknown = design.tensor(shares.T[present, :, None, None]).double(), shares.max(1).min() < 1

    def filter(self, seed: int | None) -> list[Memory]:
        """A causal one must do this first."""
        assert self.past is not None
        for own, memory in zip(self.groups, self.past.memories or [[]] * len(self.groups), strict=True):
            own.run(self.past, memory, seed, len(self.groups) > 1)
        return [own.filtered.memory for own in self.groups]

    @cached_property
    def weights(self) -> Tensor:
        """(group, subject, 1, time)."""
        if not self.is_unknown:
            return self.shares
        return (self.shares.log() + torch.stack([own.evidence() for own in self.groups])).softmax(0)

    def _mixed(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else (self.weights * torch.stack(parts)).sum(0)

    def _as_given(self, results: Tensor) -> Tensor:
        given, fixed, past = self.batch.given, self.batch.fixed, self.past
        results = given.where(~given.isnan(), fixed.where(~fixed.isnan(), results + self.batch.offsets))

        def enforce(feature: int, rules: np.ndarray) -> Tensor:
            values, own = results[:, feature], given[:, feature]
            if past:
                last = own[:, 0] * torch.nan if past.results is None else past.results[:, feature].to(own)
                return constraints.in_turn(values, rules, own.isnan(), last)
            neighbours = last_seen(own)[:, 1:], next_seen(own)[:, 1:], (~own.isnan()).cumsum(1)
            return constraints.in_order(values, rules, own.isnan(), *neighbours)

        return constraints.by_feature(results, self.observation.rules, enforce)

    def draw(self, seed: int, slots: int) -> Tensor:
        found = self.groups[0].draw(seed, slots)
        if len(self.groups) > 1:
            chance = Random([seed, 1], found.device, found.dtype).uniform(len(found), 1, 1)
            for own, before in zip(self.groups[1:], self.weights.cumsum(0), strict=False):
                found = torch.where(chance >= before, own.draw(seed, slots), found)
        return self._as_given(found)

    def mean(self) -> Tensor:
        return self._as_given(self._mixed([own.mean for own in self.groups]))

    def deviation(self) -> Tensor:
        """Zero where the value is known."""
        mean = self._mixed([own.mean for own in self.groups])
        variance = self._mixed([own.variance() + (own.mean - mean).square() for own in self.groups])
        return variance.clamp_min(1e-30).sqrt() * (self.batch.given.isnan() & self.batch.fixed.isnan())
