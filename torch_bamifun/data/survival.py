"""A survival outcome as covariates: the event, and the cumulative hazard at its time (White and Royston 2009)."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..rules import record
from .cohort import Cohort
from .covariates import by_subject
from .observations import Observations

NAMES = ("event", "cumulative hazard")
EVEN_KNOTS, KNOTS_AN_OCTAVE = 200, 16  # over the times of the results, and beyond them


def nelson_aalen(ends: np.ndarray, events: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The sum, over the ends up to each of these times, of the events there over the subjects at risk."""
    distinct, place, leaving = np.unique(ends, return_inverse=True, return_counts=True)
    steps = np.bincount(place, events) / leaving[::-1].cumsum()[::-1]
    return np.append(0, steps.cumsum())[distinct.searchsorted(times, "right")]


def hazard_table(ends: np.ndarray, events: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(2, knot): times and the hazard there, for new subjects. No knot is placed by a subject's own time."""
    first, span = grid.min(), np.ptp(grid) or 1.0
    octaves = np.log2(max(1.0, (ends[np.isfinite(ends)].max() - first) / span))
    later = 2 ** (np.arange(np.ceil(octaves * KNOTS_AN_OCTAVE) + 1) / KNOTS_AN_OCTAVE)
    knots = np.union1d(grid, first + span * np.append(np.linspace(0, 1, EVEN_KNOTS), later))
    return np.stack([knots, nelson_aalen(ends, events, knots)])


def _events(table: pd.DataFrame, event: Any, data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Each subject's end, and whether that was the event."""
    if data.until is None:
        raise InputError("event says how each subject's follow-up ended, so it needs that time as until=.")
    given = by_subject(event, data.subjects, "event", data.reordered)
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
    return data.until, events


def with_event(table: pd.DataFrame, event: Any, data: Observations, cohort: Cohort) -> tuple[pd.DataFrame, np.ndarray]:
    """`table` has a row for each subject. Also gives the `hazard_table`."""
    ends, events = map(cohort.by_subject, _events(table, event, data))
    if not events.any():
        raise InputError("No subject has the event. Leave event out.")
    columns = dict(zip(NAMES, (events, nelson_aalen(ends, events, ends)), strict=True))
    added = {name: own[cohort.place] for name, own in columns.items() if np.ptp(own)}
    record("event", f"the covariates gain {listing(added)}", f"{events.sum():.0f} events", "covariates=")
    return table.assign(**added), hazard_table(ends, events, cohort.visits(data).grid)


def with_new_event(
    table: pd.DataFrame, event: Any, data: Observations, hazard: np.ndarray | None, known: Collection[str]
) -> pd.DataFrame:
    """For new subjects, under the hazard of the fit. `known` are the model's covariates."""
    if hazard is None:
        raise InputError("This model holds no hazard of an event. Fit it with event= and until=, or leave event out.")
    ends, events = _events(table, event, data)
    columns = zip(NAMES, (events, np.interp(ends, *hazard)), strict=True)
    return table.assign(**{name: own for name, own in columns if name in known})
