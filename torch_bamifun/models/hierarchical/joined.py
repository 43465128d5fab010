"""A fit for each group of subjects, which answer as one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...errors import Damaged
from ...numerics import records
from ...numerics.random import Random
from ...numerics.team import Team
from ..blocks import Design
from ..fit import EVERY, Cells, Fit, Reconstructor
from .fit import HierarchicalFit


class _Joined:
    """The groups' `Cells`, in the order of the subjects."""

    def __init__(self, parts: Sequence[Cells], order: Tensor) -> None:
        self.parts, self.order = parts, order

    def _join(self, compute: Callable[[Cells], Tensor], axis: int = -2) -> Tensor:
        return torch.cat(list(map(compute, self.parts)), axis).index_select(axis, self.order)

    def moments(self, of: str, noise: Tensor | None = None, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self._join(lambda own: own.moments(of, noise, features, times))

    def mean(self, of: str, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self._join(lambda own: own.mean(of, features, times), -1)

    def white_variance(self, features: slice = EVERY, times: slice = EVERY) -> Tensor:
        return self._join(lambda own: own.white_variance(features, times))

    def noise_variance(self) -> Tensor:
        return self._join(lambda own: own.noise_variance())

    def draw(self, of: str, random: Random) -> Tensor:
        return self._join(lambda own: own.draw(of, random))


def _members(design: Design, number: int) -> np.ndarray:
    assert design.group is not None
    return np.flatnonzero(design.group == number)


@dataclass(frozen=True)
class JoinedFit(Fit):
    """`draws` has each group's, equally many."""

    predicts = True

    columns: np.ndarray  # see `Grouping`
    constants: tuple[tuple[Tensor, Tensor], ...]  # each group's `covariate_precision` and `scales`
    paired: tuple[Any, ...] | None = None

    @classmethod
    def of(cls, design: Design, parts: Sequence[Any], columns: np.ndarray) -> "JoinedFit":
        count = min(part.count for part in parts)
        fields = [(part.thinned(count).draws, (part.covariate_precision, part.scales), part.paired) for part in parts]
        draws, constants, paired = zip(*records.apply(lambda own: own.to(design.dtype), tuple(fields)), strict=True)
        return cls(design, draws, columns, constants, paired if any(paired) else None, chains=parts[0].chains)

    @cached_property
    def parts(self) -> list[HierarchicalFit]:
        return [
            HierarchicalFit(
                self._own(self.design, n),
                own,
                *self.constants[n],
                self.paired[n] if self.paired else None,
                chains=self.chains,
            )
            for n, own in enumerate(self.draws)
        ]

    def _own(self, design: Design, number: int) -> Design:
        return design.part(_members(design, number), self.columns[number])

    def _split(self, subjects: np.ndarray) -> tuple[dict[int, np.ndarray], Tensor]:
        """By group, their positions in it; and the order that undoes the split."""
        assert self.design.group is not None
        group = self.design.group[subjects]
        places = {n: _members(self.design, n).searchsorted(subjects[group == n]) for n in np.unique(group).tolist()}
        return places, self.design.tensor(np.argsort(np.argsort(group, kind="stable")))

    def cells(self, subjects: np.ndarray, columns: np.ndarray | None = None) -> Reconstructor:
        places, order = self._split(subjects)
        each = {n: self.parts[n].cells(own, columns) for n, own in places.items()}

        def cells(draws: Any, index: np.ndarray, random: Random | None, redraw: bool = True) -> Cells:
            return _Joined([own(draws[n], index, random, redraw) for n, own in each.items()], order)

        return cells

    def mean_splines(self, subjects: np.ndarray, index: np.ndarray) -> Tensor:
        places, order = self._split(subjects)
        return torch.cat([self.parts[n].mean_splines(own, index) for n, own in places.items()], 2).index_select(
            2, order
        )

    def paired_moments(self, subjects: np.ndarray, of: str, key: Sequence[int]) -> Tensor | None:
        if self.paired is None:
            return None
        places, order = self._split(subjects)
        found: list[Any] = [self.parts[n].paired_moments(own, of, key) for n, own in places.items()]
        return torch.cat(found, -1).index_select(-1, order)

    def latent(self, rows: np.ndarray, features: np.ndarray) -> Tensor:
        assert self.design.group is not None
        group, found = (
            self.design.group[self.design.data.subject],
            self.design.tensor(np.zeros((self.count, len(rows)))),
        )
        for n in np.unique(group[rows]):
            own = np.flatnonzero(group[rows] == n)
            found[:, self.design.tensor(own)] = self.parts[n].latent(
                np.flatnonzero(group == n).searchsorted(rows[own]), features[own]
            )
        return found

    def _each(self, design: Design, make: Callable[[int, Design], Any]) -> "JoinedFit":
        """`make` gives a group's fit. A group with none of these subjects only keeps its place."""
        made = {n: make(n, self._own(design, n)) for n in range(len(self.parts)) if len(_members(design, n))}
        index = np.arange(min(own.count for own in made.values())) % self.count
        idle = (replace(part, draws=part.select(index)).without_subjects() for part in self.parts)
        return self.of(design, [made.get(n, own) for n, own in enumerate(idle)], self.columns)

    def for_new_subjects(
        self, design: Design, key: Sequence[int], team: Team, with_pairs: bool
    ) -> tuple[Fit, Callable[[], Fit]]:
        finishes = {}

        def start(n: int, own: Design) -> Fit:
            fit, finishes[n] = self.parts[n].for_new_subjects(own, [*key, n], team, with_pairs)
            return fit

        return self._each(design, start), lambda: self._each(design, lambda n, _: finishes[n]())

    def from_prior(self, design: Design, count: int, key: Sequence[int], team: Team) -> Fit:
        return self._each(design, lambda n, own: self.parts[n].from_prior(own, count, [*key, n], team))

    def redrawn(self, design: Design, key: Sequence[int], team: Team) -> Fit:
        return self._each(design, lambda n, own: self.parts[n].redrawn(own, [*key, n], team))

    def without_subjects(self) -> Fit:
        return replace(self, draws=tuple(part.without_subjects().draws for part in self.parts), paired=None)

    def variances(self, draws: Any) -> Tensor:
        return torch.cat([part.variances(own) for part, own in zip(self.parts, draws, strict=True)], 1)

    def residual_variance(self) -> Tensor:
        return torch.stack([part.residual_variance() for part in self.parts]).mean(0)

    def sizes(self) -> dict[str, int]:
        each = [part.sizes() for part in self.parts]
        return {name: max(own[name] for own in each) for name in each[0]}

    def pack(self) -> dict[str, Tensor]:
        each = enumerate(part.pack() for part in self.parts)
        return {name.replace(".", f".by{n}.", 1): own for n, tensors in each for name, own in tensors.items()}

    @classmethod
    def unpack(cls, design: Design, tensors: Mapping[str, Tensor], method: str, columns: Any = ()) -> Fit:
        parts = []
        for n, used in enumerate(columns):
            own = {name.replace(f".by{n}.", ".", 1): found for name, found in tensors.items() if f".by{n}." in name}
            parts.append(HierarchicalFit.unpack(design.part(_members(design, n), used), own, method))
        if len({part.count for part in parts}) != 1:
            raise Damaged("its groups differ in their number of draws")
        return cls.of(design, parts, columns)
