"""The hierarchical model's kept draws. Their first axis is the group, and a fit without `by` has one."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.special
import torch
from torch import Tensor

from ...errors import Damaged
from ...numerics import trees
from ...numerics.random import PairedRandom, Random
from ...numerics.team import Team
from ..blocks import Design
from ..cells import GOLDEN, Cells, Combined, Part, Reconstructor
from ..fit import Fit
from .free.law import FreeLaw, law_of
from .group_fit import GroupFit
from .newcomers import INTERVALS, MOMENTS, PRIOR, Purpose
from .state import Draw, Process

NEW_DRAWS, PAIRED_DRAWS = 64, 12  # for new subjects; and for their means alone
TRACED = 12  # features, or other members, whose parameters are traced
NODES = 25  # times, over which a variance is averaged
UNLIKELY = 1e-3  # the probability under which a subject is taken not to be in a group


def _some(values: Tensor) -> Tensor:
    return values[:, :: -(-values.shape[1] // TRACED)]


def _total_variance(draw: Draw, basis: Tensor) -> Tensor:
    """(draw, feature): of a value about its mean, over the subjects and the times of `basis`, (function, time).

    The subjects' own scales are used, since the data fix their product with a variance, and not that of their prior.
    """
    shared, basis = draw.shared, basis.to(draw.shared.loadings)

    def of_process(own: Process, scales: Tensor) -> Tensor:
        bound, profile = own.profile_bound[:, None, None], own.profile @ basis[1 : own.profile.shape[-1] + 1]
        return own.level_variance + own.variance * (bound * (profile / bound).tanh()).exp().mean(-1) * scales.mean(-1)

    functions = shared.components.coefficients @ basis[: shared.components.coefficients.shape[-1]]
    shares = torch.cat([functions.square().mean(-1), of_process(shared.factors, draw.factor_scale)], 1)
    return (shared.loadings.square() * shares[:, None]).sum(-1) + of_process(shared.cells, draw.scale)


@dataclass(frozen=True)
class HierarchicalFit(Fit):
    predicts = True

    draws: tuple[Draw, ...]
    constants: tuple[tuple[Tensor, Tensor, Tensor], ...]  # each group's: see `group_fit.CONSTANTS`
    paired: tuple[Draw, ...] | None = None

    @functools.cached_property
    def groups(self) -> list[GroupFit]:
        none: list[Any] = [None] * len(self.constants)
        each = enumerate(zip(self.draws or none, self.constants, self.paired or none, strict=True))
        return [GroupFit(self.design.of_group(n), draws, *own, paired, self.chains) for n, (draws, own, paired) in each]

    def _split(self, subjects: np.ndarray) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        """For each group that has any of them: their positions among these subjects, and among its own."""
        places = {n: np.flatnonzero(shares) for n, shares in enumerate(self.design.groups.shares[subjects].T)}
        return {n: (own, self.design.members(n).searchsorted(subjects[own])) for n, own in places.items() if len(own)}

    def _membership(self, subjects: np.ndarray, index: np.ndarray) -> np.ndarray:
        """(subject, draw): its group. One whose group is not known is in each for that share of the draws."""
        shares = self.design.groups.shares[subjects]
        chance = (GOLDEN * index + 2**0.5 * subjects[:, None] + 0.25) % 1
        return (chance[..., None] < shares.cumsum(1)[:, None] / shares.sum(1)[:, None, None]).argmax(-1)

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        split, tensor = self._split(subjects), self.design.tensor
        each = {n: self.groups[n].cells(own, columns) for n, (_, own) in split.items()}
        used = np.pad(self.design.groups.columns, ((0, 0), (1, 0)), constant_values=True)

        def cells(index: np.ndarray, random: Random | None, redraw: bool = True, draws: Any = None) -> Cells:
            found = {n: make((draws or self.draws)[n], index, random, redraw) for n, make in each.items()}
            if not self.design.by:
                return found.popitem()[1]
            group = self._membership(subjects, index)[None, None]
            parts = [
                Part(found[n], tensor(1.0 * (group[:, :, at] == n)), tensor(at), tensor(np.eye(len(used.T))[used[n]]))
                for n, (at, _) in split.items()
            ]
            return Combined(parts, len(subjects))

        return cells

    def paired_mean(
        self, subjects: np.ndarray, of: str, key: Sequence[int], expect: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor | None:
        if self.paired is None:
            return None
        shape = len(subjects), self.design.data.feature_count, len(self.design.data.grid)
        found, shares = torch.zeros(shape, dtype=torch.float64), torch.from_numpy(self.design.groups.shares[subjects])
        for n, (at, own) in self._split(subjects).items():
            found[at] += shares[at, n, None, None] * expect(*self.groups[n].paired_moments(own, of, key))
        return found

    def latent(self, rows: np.ndarray, features: np.ndarray) -> Tensor:
        data, found = self.design.data, torch.zeros(self.count, len(rows), dtype=self.design.dtype)
        subject = data.subject[rows]
        group = torch.from_numpy(self._membership(subject, np.arange(self.count))).T
        for n, (at, own) in self._split(subject).items():
            values, part = self.draws[n].latent, self.groups[n].design.data
            entry = part.entries.find(part.starts[own] + rows[at] - data.starts[subject[at]], features[at])
            found[:, at] += values[:, 0, torch.as_tensor(entry, device=values.device)].cpu() * (group[:, at] == n)
        return found

    def effects(self, draws: tuple[Draw, ...], columns: np.ndarray) -> Tensor | None:
        if len(draws) > 1:  # the groups have different covariates, and their own difference is no parameter
            return None
        coefficients = draws[0].shared.mean.coefficients[:, :, 1:].to(self.design.device)
        basis = self.design.basis(self.design.data.grid[columns]).T
        return coefficients @ self.design.tensor(basis[: coefficients.shape[-1]])

    def residual_variance(self, draws: tuple[Draw, ...]) -> Tensor:
        """How it is split among the terms is only weakly identified, so this is their sum, averaged over the groups."""
        basis = self.design.tensor(self.design.basis(np.linspace(0, 1, NODES)).T)
        return torch.stack([_total_variance(own, basis) for own in draws]).mean(0)

    def sizes(self) -> dict[str, int]:
        """The largest of any group's."""
        basis, _, deviations, factors = np.max([own.sizes for own in self.groups], 0).tolist()
        rank = max(own.scores.shape[-1] * bool(own.shared.components.coefficients.any()) for own in self.draws)
        return {"rank": rank, "basis": basis, "deviations": deviations, "visit factors": factors}  # see `Plan.no_core`

    def walkers(self, draws: tuple[Draw, ...]) -> dict[str, Tensor]:
        found: dict[str, list[Tensor]] = {}
        for own in draws:
            for term in self.groups[0].terms:
                for name, values in term.walkers(own.shared, self.design).items():
                    if values.numel():
                        found.setdefault(name, []).append(_some(values))
        return {name: torch.cat(parts, 1) for name, parts in found.items()}

    def with_law(self, law: FreeLaw[Any], parameters: Sequence[Any]) -> "HierarchicalFit":
        """`parameters` has each group's draws of it."""
        draws = tuple(
            own._replace(
                shared=own.shared._replace(added=own.shared.added | {law.name: more}), added=own.added | {law.name: {}}
            )
            for own, more in zip(self.draws, parameters, strict=True)
        )
        return replace(self, design=replace(self.design, terms=(*self.design.terms, law)), draws=draws)

    def without_law(self) -> Fit:
        if (law := law_of(self.design)) is None:
            return self

        def less(own: Draw) -> Draw:
            shared, added = (
                {name: part for name, part in each.items() if name != law.name}
                for each in (own.shared.added, own.added)
            )
            return own._replace(shared=own.shared._replace(added=shared), added=added)

        design, paired = (
            replace(self.design, terms=self.design.terms[:-1]),
            self.paired and tuple(map(less, self.paired)),
        )
        return replace(self, design=design, draws=tuple(map(less, self.draws)), paired=paired)

    def without_subjects(self) -> Fit:
        return replace(self, draws=tuple(own.without_subjects() for own in self.groups), paired=None)

    def _classified(self, design: Design) -> Design:
        """With the probability of each group given the values, for the subjects whose group is not known."""
        shares, columns, _ = design.groups
        if not len(unknown := np.flatnonzero(shares.max(1) < 1)):
            return design
        logs = np.transpose([own.evidence(design.part(unknown, columns[n])) for n, own in enumerate(self.groups)])
        found, shares = scipy.special.softmax(np.log(shares[unknown]) + logs, 1), shares.copy()
        shares[unknown] = (found := found * (found >= UNLIKELY)) / found.sum(1, keepdims=True)
        return replace(design, by=design.groups._replace(shares=shares))

    def _for_subjects(
        self, design: Design, purpose: Purpose, count: int | None, key: Sequence[int], team: Team
    ) -> tuple[Draw, ...]:
        """A group that has none of these subjects only keeps its place."""

        def draw(n: int) -> Draw:
            def random(block: int) -> Random:
                if purpose is MOMENTS:
                    return PairedRandom(key, design.device, design.dtype)
                return Random([*key, 7, n, block], design.device, design.dtype)

            return self.groups[n].for_subjects(design.of_group(n), purpose, count, random, team)

        found = {n: draw(n) for n in range(len(self.groups)) if len(design.members(n))}
        index = np.arange(trees.count(found)) % self.count
        return tuple(found.get(n) or trees.take(own.without_subjects(), index) for n, own in enumerate(self.groups))

    def for_new_subjects(
        self, design: Design, key: Sequence[int], team: Team, with_pairs: bool
    ) -> tuple[Fit, Callable[[], Fit]]:
        design = self._classified(design)
        paired = self._for_subjects(design, MOMENTS, PAIRED_DRAWS, key, team) if with_pairs else None

        def finish() -> Fit:
            with design.working() as own:
                draws = self._for_subjects(design, INTERVALS, NEW_DRAWS, key, own)
            return replace(self, design=design, draws=draws, paired=paired)

        return replace(self, design=design, draws=paired or self.draws, paired=paired), finish

    def from_prior(self, design: Design, count: int, key: Sequence[int], team: Team) -> Fit:
        return replace(self, design=design, draws=self._for_subjects(design, PRIOR, count, key, team), paired=None)

    def redrawn(self, design: Design, key: Sequence[int], team: Team) -> Fit:
        return replace(self, design=design, draws=self._for_subjects(design, INTERVALS, None, key, team), paired=None)

    def with_covariance_of(self, group: int, key: Sequence[int], team: Team) -> Fit:
        columns, other = self.design.groups.columns, self.groups[group]
        draws = tuple(
            own.with_covariance_of(other, columns[n], columns[group]).draws for n, own in enumerate(self.groups)
        )
        constants = tuple((precision, other.scales, other.usual_scale) for precision, *_ in self.constants)
        return replace(self, draws=draws, constants=constants).redrawn(self.design, key, team)

    def pack(self) -> dict[str, Tensor]:
        return {name: tensor for n, own in enumerate(self.groups) for name, tensor in own.pack(n).items()}

    @classmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str) -> Fit:
        groups = [GroupFit.unpack(design.of_group(n), tensors, n) for n in range(len(design.groups.names))]
        if len({trees.count(own.draws) for own in groups}) != 1:
            raise Damaged("its groups differ in their number of draws")
        paired = [own.paired for own in groups if own.paired]
        draws, constants = (
            tuple(own.draws for own in groups),
            tuple((own.covariate_precision, own.scales, own.usual_scale) for own in groups),
        )
        return cls(
            design, design.kept(draws), constants, design.kept(tuple(paired)) if len(paired) == len(groups) else None
        )
