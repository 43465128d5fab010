"""What was observed: a row for each visit, a column for each feature."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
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

    values: np.ndarray  # (visit, feature), NaN where missing
    subject: np.ndarray  # (visit,) position in `subjects`
    time: np.ndarray  # (visit,)
    column: np.ndarray  # (visit,) position in `grid`, or -1 for a visit that is not on it
    grid: np.ndarray  # (time,) in the user's order
    subjects: pd.Index
    features: pd.Index | None  # None for a matrix
    clock: str = "number"  # or "date" (days since 1970) or "duration" (hours)
    flags: np.ndarray | None = None  # (visit, feature); None if all are zero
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
        return self.values.shape[1]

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
        return np.bincount(self.subject, (~np.isnan(self.values)).sum(1), len(self.subjects))

    def last_times(self) -> np.ndarray:
        """Of each subject's visits; minus infinity if it has none."""
        return np.where(np.diff(self.starts) > 0, np.append(self.time, 0)[self.starts[1:] - 1], -np.inf)

    def ended(self, subjects: np.ndarray) -> np.ndarray:
        """(subject, time): the cells that do not exist."""
        return self.grid > (np.full(len(subjects), np.inf) if self.until is None else self.until[subjects])[:, None]

    def usable(self) -> np.ndarray:
        """The values, without those that are set aside."""
        return self.values if self.flags is None else np.where(self.flags >= SET_ASIDE, np.nan, self.values)

    def setting_aside(self, cells: np.ndarray, flag: int = SET_ASIDE) -> "Observations":
        """With these (visit, feature) left out of the fit."""
        if not cells.any():
            return self
        return replace(self, flags=np.where(cells, flag, 0 if self.flags is None else self.flags).astype(np.int8))

    def censored(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.zeros((1, 1), bool) if self.flags is None else np.abs(self.flags[rows]) == 1

    def spacings(self) -> np.ndarray:
        """The times from each visit to its subject's next; zero between repeats."""
        return np.diff(self.time)[np.diff(self.subject) == 0]

    def dense(self, subjects: np.ndarray, with_errors: bool = False) -> np.ndarray:
        """(subject, feature, time) on the grid, NaN where missing, censored or an error. Repeats are averaged."""
        rows = self.rows(subjects)
        position = np.nonzero(rows >= 0)[1]
        rows = rows[rows >= 0]
        on_grid = self.column[rows] >= 0
        cell, values = (position * len(self.grid) + self.column[rows])[on_grid], self.values[rows[on_grid]]
        values = np.where(self.censored(rows[on_grid]), np.nan, values)
        if self.flags is not None and not with_errors:
            values[self.flags[rows[on_grid]] == ERROR] = np.nan
        if len(np.unique(cell)) < len(cell):
            averages = pd.DataFrame(values).groupby(cell).mean()
            cell, values = averages.index.to_numpy(), averages.to_numpy()
        result = np.full((len(subjects) * len(self.grid), self.feature_count), np.nan)
        result[cell] = values
        return result.reshape(len(subjects), len(self.grid), self.feature_count).transpose(0, 2, 1)

    def with_values(self, values: np.ndarray) -> "Observations":
        """Other values for the same visits; a visit left with none is removed."""
        keep = ~np.isnan(values).all(1)
        flags = None if self.flags is None else self.flags * ~np.isnan(values)
        own = replace(self, values=values, flags=flags if flags is not None and flags.any() else None)
        return own if keep.all() else own.with_visits(keep)

    def with_visits(self, keep: np.ndarray | slice) -> "Observations":
        own = {name: getattr(self, name) for name in ("values", "subject", "time", "column", "flags", "limit", "rare")}
        return replace(self, **{name: array[keep] for name, array in own.items() if array is not None})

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

    def with_features(self, keep: np.ndarray | slice) -> "Observations":
        flags = None if self.flags is None else self.flags[:, keep]
        features = None if self.features is None else self.features[keep]
        return replace(self, values=self.values[:, keep], flags=flags, features=features, modes=None)

    def among(self, features: pd.Index, fill: float) -> "Observations":
        """With these features, which include its own, in this order. The others take the value `fill`."""
        place, shape = features.get_indexer(pd.Index(self.features)), (len(self.values), len(features))
        values, flags = np.full(shape, fill), None if self.flags is None else np.zeros(shape, np.int8)
        values[:, place] = self.values
        if flags is not None and self.flags is not None:
            flags[:, place] = self.flags
        return replace(self, values=values, features=features, flags=flags)

    def on_modes(self, modes: Modes, fill: float = np.nan) -> "Observations":
        """With these modes, whose levels include its own. A new part of a sample that was seen has the value `fill`."""
        found = replace(self.among(modes.features, np.nan), modes=modes)
        parts = found.values[:, modes.samples]
        is_new = ~modes.features.isin(pd.Index(self.features))[modes.samples] & ~np.isnan(parts).all(2, keepdims=True)
        found.values[:, modes.samples] = np.where(is_new, fill, parts)
        return found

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

    def describe(self, cells: np.ndarray) -> str:
        """The first marked (visit, feature), for a message."""
        row, column = np.unravel_index(np.argmax(cells), cells.shape)
        feature = "" if self.features is None else f", feature {str(self.features[column])!r}"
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
