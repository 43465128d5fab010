"""The subjects of all processes. Set-up looks at the data through this, so it finds what one process would.

No process holds all the values: each look is at some features, or at some subjects.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..numerics.team import Team
from .entries import Entries
from .inputs import label_order
from .observations import Observations

MOST_CELLS = 20_000_000


def _joined(parts: list[pd.Index]) -> pd.Index:
    """Tables' labels are sorted, and others stay in the order in which they came."""
    labels = parts[0].append(parts[1:]).unique()
    is_sorted = all((np.diff(label_order(part)) > 0).all() for part in parts)
    return labels[label_order(labels)] if is_sorted else labels


@dataclass(frozen=True)
class Cohort:
    subjects: pd.Index
    place: np.ndarray  # of this process's subjects among them
    team: Team = field(default_factory=Team)

    @classmethod
    def alone(cls, data: Observations) -> "Cohort":
        return cls(data.subjects, np.arange(len(data.subjects)))

    @classmethod
    def of(cls, data: Observations, team: Team) -> tuple["Cohort", Observations]:
        """Also the data, with the features of all processes in one order."""
        if not team.distributed:
            return cls.alone(data), data
        given = data.subjects, data.features, data.modes, data.clock
        subjects, features, modes, clocks = zip(*team.gather(given), strict=True)
        if len({own is None for own in features}) > 1 or len({*clocks, *(own and (*own.names,) for own in modes)}) > 2:
            raise InputError("The processes differ in having features, or in their kind of time. Give all one form.")
        if data.modes:
            levels = zip(*(own.levels for own in modes), strict=True)
            data = data.on_modes(replace(data.modes, levels=tuple(_joined(list(own)) for own in levels)))
        elif data.features is not None:
            data = data.among(_joined(list(features)))
        if all(isinstance(own, pd.RangeIndex) for own in subjects):  # arrays, which follow each other
            place = sum(map(len, subjects[: team.rank])) + np.arange(len(data.subjects))
            return cls(pd.RangeIndex(sum(map(len, subjects))), place, team), data
        if (every := subjects[0].append(list(subjects[1:]))).has_duplicates:
            raise InputError(
                f"The subjects {listing(every[every.duplicated()])} are in two processes. Give each to one."
            )
        every = _joined(list(subjects))
        return cls(every, every.get_indexer(data.subjects), team), data

    def by_subject(self, own: np.ndarray) -> np.ndarray:
        """(subject, ...) of all, from that of this process."""
        places, parts = zip(*self.team.gather((self.place, own)), strict=True)
        return np.concatenate(parts)[np.argsort(np.concatenate(places))]

    def total(self, own: Any) -> np.ndarray:
        return np.sum(self.team.gather(own), 0)

    def whole(self, data: Observations, subjects: np.ndarray | None = None) -> Observations:
        """The data of all subjects, or of those at these sorted positions."""
        if not self.team.distributed:
            return data if subjects is None else data.of_subjects(subjects)
        subjects = np.arange(len(self.subjects)) if subjects is None else subjects
        own = data.with_visits(np.isin(self.place, subjects)[data.subject])
        limit = np.full(len(own.time), np.nan) if own.limit is None else own.limit
        mine = subjects.searchsorted(self.place[own.subject]), own.time, limit, own.entries.by_visit
        parts = zip(*self.team.gather((*mine, own.entries.feature, own.value, own.flags())), strict=True)
        subject, time, limit, counts, feature, value, flag = map(np.concatenate, parts)
        grids = self.team.gather(data.grid)
        found = replace(
            data,
            entries=Entries(np.arange(len(time)).repeat(counts), feature, (len(time), data.feature_count)),
            value=value,
            subject=subject,
            time=time,
            subjects=self.subjects[subjects],
            flag=flag,
            limit=None if data.limit is None else limit,
            changing=data.changing and self.whole(data.changing, subjects),
            until=None,
            rare=None,
        ).on_grid(grids[0] if all(np.array_equal(own, grids[0]) for own in grids) else np.unique(np.concatenate(grids)))
        return found.with_visits(np.argsort(subject, kind="stable"))

    def visits(self, data: Observations) -> Observations:
        """Of all subjects, with no values."""
        return self.whole(replace(data.with_features(slice(0)), changing=None))

    def by_features(self, data: Observations) -> Iterator[tuple[slice, Observations]]:
        """The data of all subjects, as many features at a time as a process can hold."""
        longest = max(1, int(self.total(data.entries.by_feature).max()))
        step = max(1, MOST_CELLS // longest) if self.team.distributed else data.feature_count
        for features in (slice(start, start + step) for start in range(0, data.feature_count, step)):
            yield features, self.whole(replace(data.with_features(features), changing=None))

    def own_entries(self, data: Observations, whole: Observations) -> np.ndarray:
        """Where this process's entries are among those of all subjects."""
        rows = whole.starts[self.place[data.subject]] + np.arange(len(data.time)) - data.starts[data.subject]
        return whole.entries.of_visits(rows)

    def sample(self, sizes: np.ndarray, most: float, fewest: int = 1) -> np.ndarray:
        """The positions of a fixed random choice of subjects, in the order of choice, whose `sizes` add up to about
        `most`. Those are of this process's subjects."""
        order = np.random.default_rng(0).permutation(len(self.subjects))
        return order[: max(fewest, np.searchsorted(self.by_subject(sizes)[order].cumsum(), most) + 1)]
