"""Times as numbers on a clock, and the user's own labels for them."""

import datetime
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..rules import record
from .observations import Observations, to_numbers

OTHER_UNITS = (12, 24, 168, 1440, 86400)  # periods that people give in hours, minutes or seconds


def as_stamps(times: Any) -> pd.Index | None:
    """Dates or durations as an index, with their zone; None for anything else."""
    if not hasattr(times, "__len__") or hasattr(times, "requires_grad") or np.ndim(times) != 1 or not len(times):
        return None
    series = pd.Series(times)
    if isinstance(series.dtype, pd.CategoricalDtype):
        series = series.astype(series.cat.categories.dtype)
    first = series.iloc[0]
    if series.dtype == object and isinstance(first, datetime.time):
        series = pd.to_timedelta(series.astype(str), errors="coerce")
    elif series.dtype == object and isinstance(first, datetime.date):
        zone = getattr(first, "tzinfo", None)
        series = pd.to_datetime(series, utc=True, errors="coerce").dt.tz_convert(zone)
    return pd.Index(series.array) if series.dtype.kind in "mM" else None


def with_labels(data: Observations, *given: Any) -> Observations:
    """Remember these times as they were given. The first that are dates set the zone and the resolution."""
    known = [own for own in (*map(as_stamps, given), data.stamps) if own is not None]
    if not known:
        return data
    if isinstance(known[0], pd.DatetimeIndex):
        known = [pd.to_datetime(own, utc=True).tz_convert(known[0].tz) for own in known]
    return replace(data, stamps=known[0].unique().append([own.unique() for own in known[1:]]).unique())


def merge_rounding(times: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """The times, with those that differ only by rounding made one. That is a `preferred` one, if any is near."""
    distinct = np.union1d(pd.unique(times), preferred)
    with np.errstate(over="ignore"):
        single = distinct.astype(np.float32)
    is_single, gaps = single == distinct, np.diff(distinct)
    # Whole numbers that float32 cannot tell apart, such as seconds since 1970, are different times.
    same = (np.diff(single) == 0) & (is_single[1:] | is_single[:-1]) & (gaps < 1e-3 * np.ptp(distinct) / len(distinct))
    same &= gaps != gaps.round()
    same |= gaps <= 1e-12 * np.ptp(distinct) + 2 * np.spacing(np.abs(distinct[1:]))
    if not same.any():
        return times
    record(
        "merge_times",
        f"{same.sum()} times count as their neighbour",
        "they differ only by rounding",
        "round them yourself",
    )
    cluster = np.cumsum(np.append(0, ~same))
    order = np.lexsort(
        (np.array([len(repr(own)) for own in distinct.tolist()]), ~np.isin(distinct, preferred), cluster)
    )
    chosen = distinct[order[np.searchsorted(cluster, np.arange(cluster[-1] + 1))]]
    return chosen[cluster[distinct.searchsorted(times)]]


def regrid(data: Observations, grid: np.ndarray) -> Observations:
    """On a grid that the user gave."""
    is_number = data.clock == "number" and len(data.time)
    return (replace(data, time=merge_rounding(data.time, grid)) if is_number else data).on_grid(grid)


def period_of(period: Any, data: Observations) -> float:
    """In the units of the data's clock."""
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
        if data.clock == "number":
            raise InputError(f"The period {period!r} is a duration, but the times are plain numbers. Give a number.")
        return float(to_numbers(pd.to_timedelta([period]))[0] / (24 if data.clock == "date" else 1))
    gaps = data.spacings()
    if data.clock != "number" and len(gaps):
        looks_hourly = data.clock == "date" and period in OTHER_UNITS and np.median(gaps) < 1
        if looks_hourly or period > 1.5 * np.ptp(data.time) or period < np.min(gaps, where=gaps > 0, initial=np.inf):
            raise InputError(
                f"With these times, period={period:g} means {period:g} {'days' if data.clock == 'date' else 'hours'}, "
                'which does not suit the data. Give a duration, such as "24h".'
            )
    return float(period)


def sample_ids(subjects: Any, times: Any) -> list[str]:
    """One for each subject and time, which no spreadsheet takes for a formula."""
    texts = (f"{time:.12g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00") for time in times)
    ids = [f"{subject}_{text.replace(' ', 'T')}" for subject, text in zip(subjects, texts, strict=True)]
    return [own if own[0].isalnum() else f"_{own}" for own in ids]
