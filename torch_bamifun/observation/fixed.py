"""Values that are fixed by definition, such as a change from baseline at the baseline. They say nothing of the rest."""

import numpy as np
import pandas as pd

from ..data.observations import Observations
from ..numerics.team import Team
from ..rules import Verdict, about, rule

FEWEST, SUBJECT_SHARE = 15, 0.5  # subjects that must be seen at such a time
NEARBY_SHARE = 0.3  # of the values at the times beside it that may be the same; with more, it is a heap
MOST_TIMES = 2


def _by_time(data: Observations, team: Team) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The distinct times, and the count, the least and the greatest of each feature there: (time, feature)."""
    groups = pd.DataFrame(data.usable(), copy=False).groupby(data.time)
    counts, least, most = (
        pd.concat(team.gather(own)).groupby(level=0) for own in (groups.count(), groups.min(), groups.max())
    )
    total = counts.sum()
    return total.index.to_numpy(), total.to_numpy(), least.min().to_numpy(), most.max().to_numpy()


@rule()
def fixed_values(times: list[float], values: list[float], count: int) -> Verdict[bool] | None:
    if not 0 < len(times) <= MOST_TIMES:
        return None
    choice = " and ".join(f"{value:g} at time {time:g}" for time, value in zip(times, values, strict=True))
    return Verdict(
        True, f"the value is always {choice}, which is left out of the fit", f"all {count} values there agree"
    )


def find(data: Observations, team: Team) -> np.ndarray:
    """(fixed value, 3): its feature, time and value."""
    (times, counts, least, most), found = _by_time(data, team), []
    subjects = sum(team.gather(len(data.subjects)))
    agree = (least == most) & (counts >= max(FEWEST, SUBJECT_SHARE * subjects))
    for feature in np.flatnonzero(agree.any(0) & (np.nanmax(most, 0) > np.nanmin(least, 0))).tolist():
        seen, own = np.flatnonzero(counts[:, feature]), []
        for place in np.flatnonzero(agree[seen, feature]):
            beside = seen[[n for n in (place - 1, place + 1) if 0 <= n < len(seen)]]
            same = np.isin(data.time, times[beside]) & (data.values[:, feature] == least[seen[place], feature])
            if sum(team.gather(int(same.sum()))) <= NEARBY_SHARE * counts[beside, feature].sum():
                own.append(seen[place])
        with about(data.feature_label(feature)):
            has_others = not agree[seen, feature].all()
            if has_others and fixed_values(list(times[own]), list(least[own, feature]), counts[own, feature].sum()):
                found += [(feature, times[n], least[n, feature]) for n in own]
    return np.array(found, float).reshape(-1, 3)


def set_aside(data: Observations, fixed: np.ndarray) -> Observations:
    """A new subject's value that differs is used as any other."""
    if not len(fixed):
        return data
    cells = np.zeros(data.values.shape, bool)
    for feature, time, value in fixed:
        cells[:, int(feature)] |= (data.time == time) & (data.values[:, int(feature)] == value)
    return data.setting_aside(cells & ~data.censored())
