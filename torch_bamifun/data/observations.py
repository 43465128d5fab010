"""What was observed: a sparse table with a row for each visit and a column for each feature."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .entries import Entries
from .modes import Modes

# A value's flag: what the truth is; that the fit leaves it out; or that it is taken for an error, and is a gap.
AT_MOST, AT_LEAST, SET_ASIDE, ERROR = -1, 1, 2, 3


def to_numbers(stamps: pd.Index) -> np.ndarray:
    """Dates as days since 1970 in UTC, and durations as hours."""
    if stamps.dtype.kind == "m":
        return (stamps / pd.Timedelta(hours=1)).to_numpy(float)
    return ((pd.to_datetime(stamps, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float)


@dataclass(frozen=True)
class Observations:
    """Visits, sorted by subject and then by time, and the grid on which results are wanted."""

    entries: Entries
    value: np.ndarray  # (entry,), never NaN
    subject: np.ndarray  # (visit,) position in `subjects`
    time: np.ndarray  # (visit,)
    column: np.ndarray  # (visit,) position in `grid`, or -1 for a visit that is not on it
    grid: np.ndarray  # (time,) in the user's order
    subjects: pd.Index
    features: pd.Index | None  # None for a matrix
    clock: str = "number"  # or "date" (days since 1970) or "duration" (hours)
    flag: np.ndarray | None = None  # (entry,); None if all are zero
    limit: np.ndarray | None = None  # (visit[, sample]) the least share that a composition's could have shown
    changing: "Observations | None" = None  # covariates that change over time, at the times when they were recorded
    until: np.ndarray | None = None  # (subject,) the time after which no cell exists
    stamps: pd.Index | None = None  # dates or durations as the user gave them, with their zone
    reordered: bool = False  # whether the user may have had the subjects in another order
    rare: Any = None  # sparse, (visit, pooled feature): its part of the sum that stands for them
    offsets: np.ndarray | None = None  # (subject, feature): of new curves that lie far out; the model sees them less it
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # by `feature_name`: what 0, 1, ... mean
    ordered: tuple[str, ...] = ()  # those of them whose order the user gave
    modes: Modes | None = None  # if the features are the combinations of several

    @classmethod
    def of_table(cls, table: np.ndarray, *others: Any) -> "Observations":
        """From (visit, feature), with NaN where missing."""
        return cls(Entries.of(seen := ~np.isnan(table)), table[seen], *others)

    @property
    def shape(self) -> tuple[int, ...]:
        middle = () if self.features is None else (len(self.features),)
        return (len(self.subjects), *middle, len(self.grid))

    @property
    def full_shape(self) -> tuple[int, ...]:
        """With an axis for each mode."""
        return (len(self.subjects), *self.modes.shape, len(self.grid)) if self.modes else self.shape

    @property
    def feature_count(self) -> int:
        return self.entries.shape[1]

    @cached_property
    def starts(self) -> np.ndarray:
        """Subject i has the rows starts[i] to starts[i + 1]."""
        return np.searchsorted(self.subject, np.arange(len(self.subjects) + 1))

    def rows(self, subjects: np.ndarray) -> np.ndarray:
        """(visit, subject): the rows of these subjects, padded with -1."""
        counts = self.starts[subjects + 1] - self.starts[subjects]
        step = np.arange(max(1, counts.max(initial=0)))[:, None]
        return np.where(step < counts, self.starts[subjects] + step, -1)

    def counts(self) -> np.ndarray:
        """(subject,): its values."""
        return np.bincount(self.subject, self.entries.by_visit, len(self.subjects))

    def last_times(self) -> np.ndarray:
        """Of each subject's visits; minus infinity if it has none."""
        return np.where(np.diff(self.starts) > 0, np.append(self.time, 0)[self.starts[1:] - 1], -np.inf)

    def ended(self, subjects: np.ndarray) -> np.ndarray:
        """(subject, time): the cells that do not exist."""
        return self.grid > (np.full(len(subjects), np.inf) if self.until is None else self.until[subjects])[:, None]

    def table(self) -> np.ndarray:
        """See `Entries.table`."""
        return self.entries.table(self.value)

    def flags(self) -> np.ndarray:
        return np.zeros(len(self.value), np.int8) if self.flag is None else self.flag

    def censored(self) -> np.ndarray:
        """(entry,)."""
        return np.abs(self.flags()) == 1

    def outside(self, ends: np.ndarray) -> np.ndarray:
        """(entry,): whether it lies beyond its feature's, (2, feature)."""
        return (self.value < ends[0, self.entries.feature]) | (self.value > ends[1, self.entries.feature])

    def usable(self) -> "Observations":
        """Without the values that are set aside."""
        return self if self.flag is None else self.with_entries(self.flag < SET_ASIDE)

    def exact(self) -> "Observations":
        """Without the censored ones too."""
        return self if self.flag is None else self.with_entries(self.flag == 0)

    def setting_aside(self, entries: np.ndarray, flag: int = SET_ASIDE) -> "Observations":
        """With the marked entries left out of the fit."""
        return replace(self, flag=np.where(entries, np.int8(flag), self.flags())) if entries.any() else self

    def spacings(self) -> np.ndarray:
        """The times from each visit to its subject's next; zero between repeats."""
        return np.diff(self.time)[np.diff(self.subject) == 0]

    def dense(self, subjects: np.ndarray, with_errors: bool = False) -> np.ndarray:
        """(subject, feature, time) on the grid, NaN where missing, censored or an error. Repeats are averaged."""
        rows = self.rows(subjects)
        position, rows = np.nonzero(rows >= 0)[1], rows[rows >= 0]
        visit, rows = (
            (position * len(self.grid) + self.column[rows])[self.column[rows] >= 0],
            rows[self.column[rows] >= 0],
        )
        at = self.entries.of_visits(rows)
        cell = visit.repeat(self.entries.by_visit[rows]) * self.feature_count + self.entries.feature[at]
        if self.flag is not None:
            is_shown = np.isin(self.flag[at], (0, SET_ASIDE, ERROR) if with_errors else (0, SET_ASIDE))
            at, cell = at[is_shown], cell[is_shown]
        values = self.value[at]
        if len(np.unique(visit)) < len(visit):
            averages = pd.Series(values).groupby(cell).mean()
            cell, values = averages.index.to_numpy(), averages.to_numpy()
        result = np.full((len(subjects), len(self.grid), self.feature_count), np.nan)
        result.reshape(-1)[cell] = values
        return result.transpose(0, 2, 1)

    def _taking(self, entries: Entries, at: np.ndarray, **others: Any) -> "Observations":
        flag = None if self.flag is None or not self.flag[at].any() else self.flag[at]
        return replace(self, entries=entries, value=self.value[at], flag=flag, **others)

    def with_entries(self, keep: np.ndarray) -> "Observations":
        """The marked ones. Every visit stays."""
        return self if keep.all() else self._taking(self.entries[keep], keep)

    def without(self, entries: np.ndarray) -> "Observations":
        """Less the marked entries, and any visit that is left with none."""
        own = self.with_entries(~entries)
        return own if own.entries.by_visit.all() else own.with_visits(own.entries.by_visit > 0)

    def with_table(self, table: np.ndarray) -> "Observations":
        """Other values for the same visits, with no flags: see `of_table`."""
        return replace(self, entries=Entries.of(seen := ~np.isnan(table)), value=table[seen], flag=None)

    def adding(self, visit: np.ndarray, feature: np.ndarray, value: np.ndarray) -> "Observations":
        """With these values, wherever it has none."""
        given = np.r_[self.entries.visit, visit], np.r_[self.entries.feature, feature], self.entries.shape
        flag = None if self.flag is None else np.pad(self.flag, (0, len(value)))
        return replace(self, value=np.r_[self.value, value], flag=flag)._taking(*Entries.sorting(*given))

    def with_visits(self, keep: np.ndarray | slice) -> "Observations":
        rows = np.arange(len(self.time))[keep]
        at, visit = (
            self.entries.of_visits(rows),
            np.arange(len(rows), dtype=np.int32).repeat(self.entries.by_visit[rows]),
        )
        own = {name: getattr(self, name) for name in ("subject", "time", "column", "limit", "rare")}
        own = {name: array[keep] for name, array in own.items() if array is not None}
        return self._taking(Entries(visit, self.entries.feature[at], (len(rows), self.feature_count)), at, **own)

    def of_feature(self, feature: int) -> "Observations":
        """As a matrix, at the visits that have it. So its entries are its visits."""
        at, features = self.entries.of_feature(feature), self.features
        own = {name: getattr(self, name)[self.entries.visit[at]] for name in ("subject", "time", "column")}
        entries = Entries(np.arange(len(at), dtype=np.int32), np.zeros(len(at), np.int32), (len(at), 1))
        features = None if features is None else features[feature : feature + 1]
        return self._taking(entries, at, **own, features=features, modes=None, limit=None, rare=None)

    def of_subjects(self, subjects: np.ndarray) -> "Observations":
        """`subjects` are sorted positions."""
        own = self.with_visits(np.isin(self.subject, subjects))
        changing = self.changing and self.changing.of_subjects(subjects)
        return replace(
            own,
            subject=subjects.searchsorted(own.subject),
            subjects=self.subjects[subjects],
            changing=changing,
            until=None if self.until is None else self.until[subjects],
            offsets=None if self.offsets is None else self.offsets[subjects],
        )

    def _renumbered(self, place: np.ndarray, count: int) -> "Observations":
        """`place` has each feature's new number, or -1."""
        if np.array_equal(place, np.arange(count)):
            return self
        at = np.flatnonzero((feature := place[self.entries.feature]) >= 0)
        entries, order = Entries.sorting(self.entries.visit[at], feature[at], (len(self.time), count))
        return self._taking(entries, at[order])

    def with_features(self, keep: np.ndarray | slice) -> "Observations":
        chosen, place = np.arange(self.feature_count)[keep], np.full(self.feature_count, -1)
        place[chosen] = np.arange(len(chosen))
        features = None if self.features is None else self.features[keep]
        return replace(self._renumbered(place, len(chosen)), features=features, modes=None)

    def among(self, features: pd.Index, fill: float = np.nan, samples: np.ndarray | None = None) -> "Observations":
        """With these features, which include its own, in this order. Each sample that was seen, as in `Modes.samples`
        or else a whole visit, has the value `fill` for the others."""
        place = features.get_indexer(pd.Index(self.features))
        found = replace(self._renumbered(place, len(features)), features=features)
        if np.isnan(fill) or len(place) == len(features):
            return found
        samples = np.arange(len(features))[None] if samples is None else samples
        sample = (samples.argsort(None) // samples.shape[1])[found.entries.feature]
        seen = Entries.sorting(found.entries.visit, sample, (len(self.time), len(samples)))[0]
        row, part = np.nonzero(~np.isin(samples, place)[seen.feature])
        return found.adding(seen.visit[row], samples[seen.feature[row], part], np.full(len(row), fill))

    def on_modes(self, modes: Modes, fill: float = np.nan) -> "Observations":
        """As `among`, for these modes, whose levels include its own."""
        return replace(self.among(modes.features, fill, modes.samples), modes=modes)

    def on_grid(self, grid: np.ndarray) -> "Observations":
        """The same visits, with results wanted at other times."""
        distinct, first = np.unique(grid, return_index=True)
        place = np.searchsorted(distinct, self.time).clip(max=len(distinct) - 1)
        return replace(self, grid=grid, column=np.where(distinct[place] == self.time, first[place], -1))

    def time_labels(self) -> pd.Index:
        """The grid as the user gave it: numbers, dates or durations."""
        if self.clock == "number":
            return pd.Index(self.grid)
        unit, size = ("ms", 1) if self.stamps is None else ("us", 1000)  # without labels, finer digits would be noise
        if self.clock == "duration":
            made: pd.Index = pd.to_timedelta(np.round(self.grid * 3_600_000 * size).astype(np.int64), unit=unit)
        else:
            made = pd.to_datetime(np.round(self.grid * 86_400_000).astype(np.int64), unit="ms", utc=True)
            made = made.tz_convert(getattr(self.stamps, "tz", None))
        if self.stamps is None:
            return made
        numbers = pd.Series(to_numbers(self.stamps)).drop_duplicates()
        place = pd.Index(numbers).get_indexer(self.grid)
        own = self.stamps[numbers.index[place]]
        return own if (place >= 0).all() else own.as_unit("ns").where(place >= 0, made.as_unit("ns"))

    def feature_label(self, feature: int) -> Any:
        return None if self.features is None else self.features[feature]

    def feature_name(self, feature: int) -> str:
        return "value" if self.features is None else str(self.features[feature])

    def describe(self, entries: np.ndarray) -> str:
        """The first marked one, for a message."""
        return self.place(self.entries.visit[first := np.argmax(entries)], self.entries.feature[first])

    def place(self, row: Any, column: Any = None) -> str:
        """A visit, and perhaps a feature, for a message."""
        feature = "" if self.features is None or column is None else f", feature {str(self.features[column])!r}"
        time = f"{self.time[row]:g}" if self.clock == "number" else self.on_grid(self.time[[row]]).time_labels()[0]
        return f"subject {str(self.subjects[self.subject[row]])!r}{feature} at time {time}"


def pack_labels(labels: pd.Index | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    if isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex):
        return {
            "type": str(labels.dtype),
            "values": [label.isoformat() if labels.dtype.kind == "M" else str(label) for label in labels],
        }
    values = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if odd := [label for label in values if not isinstance(label, str | int | float)]:
        raise InputError(f"The label {odd[0]!r} cannot be saved. Use text, numbers or timestamps as ids.")
    return {"type": str(labels.dtype), "values": values}


def unpack_labels(packed: dict[str, Any] | None) -> Any:
    return None if packed is None else pd.Index(packed["values"], dtype=packed["type"])
