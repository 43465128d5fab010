"""How format 2's release chose kinds and outliers. Its checkpoints do not hold the outcome, so this is frozen."""

import numpy as np

from ..data.observations import AT_LEAST, AT_MOST, Observations
from ..observation import shapes
from ..observation.base import Choice, Column
from ..observation.judging import JUDGED, judge


def _best(column: Column, whole: bool, low: float, high: float) -> Choice:
    values, count = column.values, min(JUDGED, len(column.values))
    skewed, scores = shapes.skewed(values, low, high, roots=1).values(), shapes.normal_scores(values)
    every = [own._replace(step=float(whole), low=low, high=high) for own in (shapes.identity(values), scores, *skewed)]
    (found, errors, unexplained), margin = judge(every, column), max(0.03, 4 / count)
    if values.min() < 0 and not np.isfinite([low, high]).any():
        found[1:] = np.where(errors[1:] < 0.99 * errors[0], found[1:], -np.inf)
    found[3:] -= margin / 3
    best = 2 + int(found[2:].argmax())
    best = best if found[best] > found[0] + margin else 0
    if not column.flags.any() and found[1] > found[best] + 0.05 + len(scores.latent) / count:
        best = 1
    rival = Choice(every[0], ["normal"]) if best and unexplained[best] < 0.15 else None
    return Choice(every[best], [("normal", "normal scores", "skewed")[min(best, 2)]], rival)


def choose(column: Column, low: float, high: float, signed_is_normal: bool) -> Choice:
    values, every = column.values, np.union1d(column.values, column.landmarks)
    distinct, counts = np.unique(values[column.flags == 0], return_counts=True)
    least, most, whole = every[0], every[-1], bool((every == every.round()).all() and np.abs(every).max() < 2**40)
    if len(every) < 2 or not len(counts) or (len(values) < 12 and not (whole and (least, most) == (0, 1))):
        return Choice(shapes.identity(values)._replace(low=low, high=high), ["normal"])
    heaps, is_flag = shapes.heaps(counts), len(every) == 2
    is_count = whole and bool((np.diff(every[:4]) == 1).all()) and least >= 0 and not heaps[-1] and not is_flag
    has_levels = len(every) <= 20 and np.sum(counts == 1) <= 0.01 * len(values) + is_flag
    if has_levels and not (is_count or column.flags.any() or (high > most and np.isfinite(high) and whole)):
        return Choice(shapes.ordinal(every, values), ["binary" if is_flag else "ordinal"])
    words = ["whole"] if whole else []
    stands = [heaps[end] and len(counts) > 1 and counts[end] > counts[end + step] for end, step in ((0, 1), (-1, -1))]
    if not np.isfinite(low) and not (column.flags == AT_MOST).any() and stands[0] and distinct[0] == least:
        low = least
    elif not np.isfinite(low) and 0 <= least < 3 * shapes.standard(values)[1]:
        low = 0.0
    if not np.isfinite(high) and not (column.flags == AT_LEAST).any() and stands[1] and distinct[-1] == most:
        high = most
    elif not np.isfinite(high) and low == 0 and 0.9 < most <= 1:
        high = 1.0
    words += [f"heaped at {end:g}" for end in (low, high) if end in distinct[heaps]]
    if low == 0 and not (heaps[0] and least == 0):
        words.append("non-negative")
    if counts.max() >= 0.15 * len(values) and heaps.any():
        shape = shapes.normal_scores(values)._replace(step=float(whole), low=low, high=high)
        return Choice(shape, ["normal scores", *words])
    if signed_is_normal and least < 0 and not words and not np.isfinite([low, high]).any():
        return Choice(shapes.identity(values), ["normal"])
    return _best(column, whole, low, high).also(words)


def _upper_fence(ordered: np.ndarray, first: int) -> int:
    start = max(int(np.ceil(0.9 * len(ordered))), first + 15)
    kept, gaps = ordered[start - 1 : -1], np.diff(ordered[start - 1 :])
    for place in np.flatnonzero((gaps > 2 * (kept - ordered[first])) & (kept > ordered[first])):
        others, far = ordered[first : start + place], ordered[start + place]
        if len(np.unique(others)) < 10 and gaps[place] < 20 * np.ptp(others):
            continue
        positive = others[others > 0]
        if others[0] < 0 or np.log(far / positive[-1]) > 0.5 * np.log(positive[-1] / positive[0]):
            return start + int(place)
    return len(ordered)


def far_cells(data: Observations, scale: np.ndarray, feature: int) -> np.ndarray:
    values = scale[:, feature]
    ordered = np.sort(values[~np.isnan(values)])
    if len(ordered) <= 15:
        return np.zeros(len(values), bool)
    inner = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    high = _upper_fence(ordered, int(ordered.searchsorted(inner[0] - (10 * (inner[1] - inner[0]) or np.inf))))
    low = len(ordered) - _upper_fence(-ordered[::-1], len(ordered) - high)
    far = (values < ordered[low]) | (values > ordered[high - 1])
    for subject in np.unique(data.subject[far]):
        rows = slice(data.starts[subject], data.starts[subject + 1])
        if far[rows].sum() > np.sum(~np.isnan(values[rows])) / 2 and len(np.unique(values[rows][far[rows]])) > 2:
            far[rows] = False
    return far
