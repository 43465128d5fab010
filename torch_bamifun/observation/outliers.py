"""Values so far from all others that they would spoil every subject's imputations."""

from dataclasses import replace

import numpy as np

from ..data.observations import SET_ASIDE, Observations
from ..errors import DataWarning, warn

GAP = 2.0  # times the range of all the other values
LOG_GAP = 0.5  # a long tail of positive values has gaps too, so there the logarithms must also part by this much
FEW_LEVELS, FEW_LEVELS_GAP = 10, 20.0  # counts and scores have a small range, which says less
MOST, FEWEST_OTHERS = 0.1, 15  # the share that can be outliers on one side, and the values needed to judge


def _upper_fence(ordered: np.ndarray, first: int) -> int:
    """How many of the sorted values are not too high. Those before `first` may be too low, and do not count."""
    start = max(int(np.ceil((1 - MOST) * len(ordered))), first + FEWEST_OTHERS)
    kept, gaps = ordered[start - 1 : -1], np.diff(ordered[start - 1 :])
    for place in np.flatnonzero((gaps > GAP * (kept - ordered[first])) & (kept > ordered[first])):
        others, far = ordered[first : start + place], ordered[start + place]
        if len(np.unique(others)) < FEW_LEVELS and gaps[place] < FEW_LEVELS_GAP * np.ptp(others):
            continue
        positive = others[others > 0]
        if others[0] < 0 or np.log(far / positive[-1]) > LOG_GAP * np.log(positive[-1] / positive[0]):
            return start + int(place)
    return len(ordered)


def far_values(values: np.ndarray) -> np.ndarray:
    """Which of them lie beyond a wide, empty stretch."""
    ordered = np.sort(values[~np.isnan(values)])
    if len(ordered) <= FEWEST_OTHERS:
        return np.zeros(len(values), bool)
    # A far value on one side widens the range and could hide one on the other, so the ends are first found roughly.
    inner = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    slack = 10 * (inner[1] - inner[0]) or np.inf
    high = _upper_fence(ordered, int(ordered.searchsorted(inner[0] - slack)))
    low = len(ordered) - _upper_fence(-ordered[::-1], len(ordered) - high)
    return (values < ordered[low]) | (values > ordered[high - 1])


def set_aside(data: Observations, scale: np.ndarray, keep: bool) -> tuple[Observations, list[str]]:
    """Mark the outliers, unless they are to be kept, and warn. `scale` holds the values as the model would see them."""
    far = np.stack([far_values(column) for column in scale.T], 1)
    for feature in np.flatnonzero(far.any(0)):
        # A curve that is far throughout, and not constant, is an unusual subject and no slip.
        seen, own = ~np.isnan(scale[:, feature]), far[:, feature]
        for subject in np.unique(data.subject[own]):
            rows = slice(data.starts[subject], data.starts[subject + 1])
            if own[rows].sum() > seen[rows].sum() / 2 and len(np.unique(scale[rows, feature][own[rows]])) > 2:
                own[rows] = False
    far &= data.flags is None or data.flags == 0
    if not far.any():
        return data, []
    first, count = data.values[far][0], int(far.sum())
    repeats = int(np.sum(data.values[far] == first))
    message = f"The value {first:g} of {data.describe(far)} is far from all others"
    message += f", as are {count - 1} more ({repeats} in all are {first:g})" * (count > 1)
    message += (
        ". This method uses it as it is, which can spoil every imputation."
        if keep
        else f". The fit leaves {'them' if count > 1 else 'it'} out; the results still show what was given."
    )
    message += " If it stands for a missing value, set it to NaN (on the command line, --missing)."
    warn(message, DataWarning)
    flags = np.where(far, SET_ASIDE, 0 if data.flags is None else data.flags).astype(np.int8)
    return data if keep else replace(data, flags=flags), [message]
