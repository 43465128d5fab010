"""Standardisation, so that results do not depend on the units of value or of time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .entries import Entries
from .observations import Observations

BESIDE, CHANCE = 3, 2.0  # neighbours on each side; the multiple of their count, plus its error, that chance can give
WIDE_GAP = 1 / 12  # of the range of times; the profile of the variance can single out a gap so wide


@dataclass(frozen=True)
class TimeScale:
    first: float  # the fitted range of times
    last: float
    period: float | None
    zone: str | None = None  # a cycle follows this zone's clock, which skips and repeats hours
    cycles: tuple[float, ...] = ()  # the periods of those that stand beside a trend

    def _local(self, time: np.ndarray) -> np.ndarray:
        if not (self.zone and len(time)):
            return time
        stamps = pd.to_datetime(np.round(time * 86_400).astype(np.int64), unit="s", utc=True)
        ahead = stamps.tz_convert(self.zone).tz_localize(None) - stamps.tz_localize(None)
        return time + (ahead / pd.Timedelta(days=1)).to_numpy()

    @property
    def _ends(self) -> np.ndarray:
        ends = np.array([self.first, self.last])
        return self._local(ends) if self.cycles else ends

    @property
    def span(self) -> float:
        return self.period or float(np.ptp(self._ends)) or 1.0

    def __call__(self, time: np.ndarray) -> np.ndarray:
        return (self._local(time) - self._ends[0]) / self.span

    def turns(self, time: np.ndarray) -> np.ndarray:
        """The time since the first, in the period or in the shortest cycle."""
        return self(time) * self.span / (self.period or min(self.cycles))


def summarise(entries: Entries, values: np.ndarray) -> np.ndarray:
    """(5, feature): count, mean, standard deviation, least and greatest. Safe for huge and for tiny values."""
    count, feature = entries.by_feature, entries.feature.astype(np.intp)
    low, high = np.full(len(count), np.inf), np.full(len(count), -np.inf)
    np.minimum.at(low, feature, values)
    np.maximum.at(high, feature, values)
    unit = np.where((count > 0) & ((low != 0) | (high != 0)), np.maximum(abs(low), abs(high)), 1)
    mean = entries.sums(scaled := values / unit[feature]) / count.clip(1)
    deviation = np.sqrt(entries.sums(np.square(scaled - mean[feature])) / count.clip(1))
    return np.stack([count, mean * unit, deviation * unit, low, high])


def scaling_of(table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and scale of each column, in which NaN is missing."""
    return centre_and_scale([summarise(Entries.of(seen := ~np.isnan(table)), table[seen])])


def centre_and_scale(summaries: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """From the summaries of one or more shares of the data."""
    count, mean, deviation, low, high = np.stack(summaries, 1)
    share = count / count.sum(0)
    centre = (share * mean).sum(0)
    scale = np.hypot.reduce(np.sqrt(share) * np.hypot(deviation, mean - centre), 0)
    constant = low.min(0) == high.max(0)
    centre = np.where(constant, low.min(0), centre)
    # A constant feature has no scale of its own, so it borrows one.
    borrowed = np.median(scale[~constant]) if not constant.all() else np.where(centre == 0, 1, abs(centre))
    return centre, np.where(constant, borrowed, scale)


def _point_mass(column: np.ndarray, is_strict: bool) -> int:
    """The repeats of the commonest value. Those of mere rounding hide noise only where they follow each other."""
    counts = np.unique(column, return_counts=True)[1]
    top = int(counts.argmax())
    near = np.r_[max(0, top - BESIDE) : top, top + 1 : min(len(counts), top + 1 + BESIDE)]
    repeats, usual = int(counts[top]) - 1, counts[near].mean()
    is_heap = counts[top] > CHANCE * (usual + np.sqrt(usual))
    return repeats if is_heap or not is_strict else min(repeats, int(np.sum(np.diff(column) == 0)))


def count_ties(data: Observations) -> np.ndarray:
    """For each feature, how many of its values sit on a point mass; zero for a constant feature.

    That is its commonest value, or the least value of a visit when features share it, as zeros do in log-ratios.
    Ties raise the prior's variance. Any excess would gather in a wide gap between times, so there they count strictly.
    """
    gaps = np.diff(np.unique(data.time))
    is_strict = bool(gaps.max(initial=0) > WIDE_GAP * gaps.sum())
    entries, least = data.entries, np.full(len(data.time), np.inf)
    np.minimum.at(least, entries.visit, data.value)
    lowest = data.value == least[entries.visit]
    ties = entries.sums(lowest & (np.bincount(entries.visit, lowest)[entries.visit] > 2)).astype(float)
    for feature in range(data.feature_count):
        seen = data.value[entries.of_feature(feature)]
        ties[feature] = max(ties[feature], _point_mass(seen, is_strict)) if len(seen) and np.ptp(seen) else 0
    return ties
