"""The schedule behind visits that come a little early or late."""

import numpy as np
import pandas as pd

from ..rules import Verdict, rule
from .observations import Observations

SHORT, NEIGHBOURS = 0.1, 0.1  # a gap's quantile, among that share of the gaps which start nearest
WINDOW = 0.5  # of that gap
GATHERED = 0.5  # a schedule leaves at most this share of the values between its visits that even times would
STRAY = 0.1  # a visit with less than this share of a near one's values is that one, come early or late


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


def _crowds(times: np.ndarray, counts: np.ndarray, reach: np.ndarray) -> list[np.ndarray]:
    """Where windows run into each other: the positions within reach of the busiest time, and so on among the rest."""
    starts, ends = times.searchsorted(times - reach), times.searchsorted(times + reach, "right")
    totals, free, found = np.append(0, counts.cumsum()), np.ones(len(times), bool), []
    for centre in np.argsort(totals[starts] - totals[ends], kind="stable"):
        if free[centre]:
            found.append(own := starts[centre] + np.flatnonzero(free[starts[centre] : ends[centre]]))
            free[own] = False
    return found


def _without_strays(centres: np.ndarray, sizes: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """So few values could not hold a curve in place at a knot of their own."""
    starts, ends = centres.searchsorted(centres - 2 * reach), centres.searchsorted(centres + 2 * reach, "right")
    return centres[sizes >= STRAY * np.array([sizes[start:end].max() for start, end in zip(starts, ends, strict=True)])]


@rule()
def merge_visit_windows(data: Observations, first: float, last: float) -> Verdict[np.ndarray] | None:
    """The distinct times, with one for each cluster that is narrow beside the gaps between visits."""
    times, counts = np.unique(data.time, return_counts=True)
    reach = windows(data, times)

    def centre(own: np.ndarray) -> float:
        ends = [end for end in (first, last) if np.abs(times[own] - end).min() <= reach[own].min() / 2]
        return ends[0] if ends else float(np.average(times[own], weights=counts[own]))

    crowds, found = [], []
    for own in np.split(np.arange(len(times)), 1 + np.flatnonzero(np.diff(times) > reach[:-1] / 2)):
        is_narrow = np.ptp(times[own]) <= reach[own].min()
        crowds += [own] if is_narrow else [own[part] for part in _crowds(times[own], counts[own], reach[own])]
        found += [centre(own)] if is_narrow else list(times[own])
    if len(crowds) < len(found):
        crowds.sort(key=centre)
        centres, sizes = np.array([centre(own) for own in crowds]), np.array([counts[own].sum() for own in crowds])
        widths = windows(data, centres)
        between = [own[np.abs(times[own] - centres[n]) > widths[n] / 2] for n, own in enumerate(crowds)]
        if counts[np.concatenate(between)].sum() / counts.sum() < GATHERED * (1 - widths.sum() / np.ptp(times)):
            found = list(_without_strays(centres, sizes, widths))
    if len(found) == len(times):
        return None
    evidence = f"the {len(times)} distinct times fall into that many windows"
    return Verdict(np.unique(found), f"the knots of smooth terms follow {len(found)} visits", evidence)
