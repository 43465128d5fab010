"""What was observed: a row for each visit, a column for each feature."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd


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

    @property
    def shape(self) -> tuple[int, ...]:
        middle = () if self.features is None else (len(self.features),)
        return (len(self.subjects), *middle, len(self.grid))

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

    def dense(self, subjects: np.ndarray) -> np.ndarray:
        """(subject, feature, time) on the grid, NaN where missing. A cell with repeats holds their average."""
        rows = self.rows(subjects)
        position = np.nonzero(rows >= 0)[1]
        rows = rows[rows >= 0]
        on_grid = self.column[rows] >= 0
        cell, values = (position * len(self.grid) + self.column[rows])[on_grid], self.values[rows[on_grid]]
        if len(np.unique(cell)) < len(cell):
            averages = pd.DataFrame(values).groupby(cell).mean()
            cell, values = averages.index.to_numpy(), averages.to_numpy()
        result = np.full((len(subjects) * len(self.grid), self.feature_count), np.nan)
        result[cell] = values
        return result.reshape(len(subjects), len(self.grid), self.feature_count).transpose(0, 2, 1)

    def with_values(self, values: np.ndarray) -> "Observations":
        """Other values for the same visits; a visit left with none is removed."""
        keep = ~np.isnan(values).all(1)
        if keep.all():
            return replace(self, values=values)
        return replace(
            self, values=values[keep], subject=self.subject[keep], time=self.time[keep], column=self.column[keep]
        )

    def on_grid(self, grid: np.ndarray) -> "Observations":
        """The same visits, with results wanted at other times."""
        distinct, first = np.unique(grid, return_index=True)
        place = np.searchsorted(distinct, self.time).clip(max=len(distinct) - 1)
        return replace(self, grid=grid, column=np.where(distinct[place] == self.time, first[place], -1))

    def time_labels(self) -> pd.Index:
        """The grid as the user gave it: numbers, dates or durations."""
        if self.clock == "date":
            return pd.to_datetime(np.round(self.grid * 86_400_000), unit="ms")
        if self.clock == "duration":
            return pd.to_timedelta(np.round(self.grid * 3_600_000), unit="ms")
        return pd.Index(self.grid)

    def describe(self, cells: np.ndarray) -> str:
        """The first marked (visit, feature), for a message."""
        row, column = np.unravel_index(np.argmax(cells), cells.shape)
        feature = "" if self.features is None else f", feature {str(self.features[column])!r}"
        time = f"{self.time[row]:g}" if self.clock == "number" else self.on_grid(self.time[[row]]).time_labels()[0]
        return f"subject {str(self.subjects[self.subject[row]])!r}{feature} at time {time}"
