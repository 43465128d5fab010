"""The schedule behind visits that come a little early or late."""

import numpy as np
import pandas as pd

from ..rules import Verdict, rule
from .observations import Observations

SHORT, NEIGHBOURS = 0.1, 0.1  # a gap's quantile, among that share of the gaps which start nearest
WINDOW = 0.5  # of that gap


def windows(data: Observations, times: np.ndarray) -> np.ndarray:
    """How much later than each time a visit can be and still be the same one: half of a short gap between visits."""
    follows = (np.diff(data.subject) == 0) & (np.diff(data.time) > 0)
    gaps = pd.Series(np.diff(data.time)[follows], data.time[:-1][follows]).sort_index(kind="stable")
    if gaps.empty:
        return np.zeros(np.shape(times))
    near = gaps.rolling(max(10, int(NEIGHBOURS * len(gaps))), min_periods=1, center=True).quantile(SHORT, "lower")
    starts = gaps.index.to_numpy()
    middle = (starts.searchsorted(times) + starts.searchsorted(times, "right")) // 2
    return WINDOW * near.to_numpy()[middle.clip(max=len(gaps) - 1)]


@rule()
def merge_visit_windows(data: Observations, first: float, last: float) -> Verdict[np.ndarray] | None:
    """The distinct times, with one for each cluster that is narrow beside the gaps between visits."""
    times, counts = np.unique(data.time, return_counts=True)
    reach, found = windows(data, times), []
    for own in np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) > reach[:-1] / 2)):
        if np.ptp(times[own]) > reach[own].min():
            found += list(times[own])
        else:
            ends = [end for end in (first, last) if np.abs(times[own] - end).min() <= reach[own].min() / 2]
            found.append(ends[0] if ends else np.average(times[own], weights=counts[own]))
    if len(found) == len(times):
        return None
    evidence = f"the {len(times)} distinct times fall into that many windows"
    return Verdict(np.array(found), f"smooth terms have a knot at each of {len(found)} visits", evidence)
