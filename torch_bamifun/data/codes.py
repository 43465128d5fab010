"""Numbers that look like a code for a missing value, and lie apart from the rest."""

import re

import numpy as np

_LOOKS = re.compile(r"-\d{1,2}0*|-?(9{2,}[6-9]?|8{2,}|7{2,}|6{3,})(\.9+)?")  # as in -1, -200, 99, 9998 or -999.9
USUAL = re.compile(r"-1|-9|-?9{2,}[6-9]?(\.9+)?")  # those that hardly stand for anything else


def is_code(end: float, values: np.ndarray, by_looks: bool) -> bool:
    """Whether the least or the greatest value lies apart. One that looks like a code need not lie so far."""
    if by_looks and not _LOOKS.fullmatch(f"{end:g}"):
        return False
    rest = values[values != end]
    if not end or len(rest) < 3 or not np.ptp(rest):
        return False
    count, gap, step = len(values) - len(rest), np.abs(rest - end).min(), np.median(np.diff(np.unique(rest)))
    if not by_looks:
        return bool(count > 1 and gap > 10 * np.ptp(rest))
    if gap <= 3 * step or (count == 1 and end > 0 and np.mean(rest == 0) > 0.5):  # a next level, or a burst of counts
        return False
    if end < 0 <= rest.min() and count > 1 and len(rest) >= 30:  # the only negative value, and a common one
        return True
    return bool(gap > (0.5 if count > 1 else 3) * np.ptp(rest))


def codes_in(values: np.ndarray) -> list[float]:
    """From the ends inwards, since 99 can hide 98, and -999 can hide -9."""
    found: list[float] = []
    while len(values) and (new := [end for end in {values.min(), values.max()} if is_code(end, values, True)]):
        found, values = found + new, values[~np.isin(values, new)]
    return found
