"""A survival outcome as covariates: the event, and the cumulative hazard at its time (White and Royston 2009)."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..rules import record
from .covariates import by_subject
from .observations import Observations

NAMES = ("event", "cumulative hazard")


def nelson_aalen(ends: np.ndarray, events: np.ndarray) -> np.ndarray:
    """At each subject's own end."""
    _, place, leaving = np.unique(ends, return_inverse=True, return_counts=True)
    return (np.bincount(place, events) / leaving[::-1].cumsum()[::-1]).cumsum()[place]


def with_event(table: pd.DataFrame, event: Any, data: Observations, gather: Any, rank: int) -> pd.DataFrame:
    """`table` has a row for each subject. `gather` collects a value from every process."""
    if data.until is None:
        raise InputError("event says how each subject's follow-up ended, so it needs that time as until=.")
    given = by_subject(pd.Series(event) if isinstance(event, dict) else event, data.subjects, "event", data.reordered)
    if given.shape[1] != 1 or not (column := given.iloc[:, 0].astype(object)).isin([0, 1]).all():
        raise InputError(
            f"event must be one column of 0 and 1, or False and True; not {listing(pd.unique(given.iloc[:, 0]), 4)}."
        )
    if (endless := (events := column.to_numpy(float)) * ~np.isfinite(data.until)).any():
        raise InputError(
            f"The subjects {listing(data.subjects[endless > 0])} have the event, but no time in until. Give it."
        )
    if taken := [name for name in NAMES if name in table]:
        raise InputError(f"event adds the covariates {listing(NAMES)}, so remove {listing(taken)} from covariates.")
    ends, every = gather(data.until), gather(events)
    if not np.concatenate(every).any():
        raise InputError("No subject has the event. Leave event out.")
    hazard = nelson_aalen(np.concatenate(ends), np.concatenate(every))
    columns = dict(zip(NAMES, (np.concatenate(every), hazard), strict=True))
    start = sum(map(len, ends[:rank]))
    added = {name: own[start : start + len(table)] for name, own in columns.items() if np.ptp(own)}
    record("event", f"the covariates gain {listing(added)}", f"{np.concatenate(every).sum():.0f} events", "covariates=")
    return table.assign(**added)
