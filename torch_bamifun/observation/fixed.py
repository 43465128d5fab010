"""Values that are fixed by definition, such as a change from baseline at the baseline. They say nothing of the rest."""

import numpy as np
import pandas as pd

from ..data.observations import Observations
from ..numerics.team import Team
from ..rules import Verdict, about, rule

FEWEST, SUBJECT_SHARE = 15, 0.5  # subjects that must be seen at such a time
NEARBY_SHARE = 0.3  # of the values at the times beside it that may be the same; with more, it is a heap
MOST_TIMES = 2


def _by_time(data: Observations, team: Team) -> pd.DataFrame:
    """The count, the least and the greatest of the values at each feature and time."""
    keys = [data.entries.feature, data.time[data.entries.visit]]
    found = pd.concat(team.gather(pd.Series(data.value).groupby(keys).agg(["count", "min", "max"])))
    return found.groupby(level=[0, 1]).agg({"count": "sum", "min": "min", "max": "max"}) if team.distributed else found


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
    table, found, subjects = _by_time(data.usable(), team), [], sum(team.gather(len(data.subjects)))
    table["agree"] = (table["min"] == table["max"]) & (table["count"] >= max(FEWEST, SUBJECT_SHARE * subjects))
    for feature in table.index[table["agree"]].unique(0).tolist():
        times, seen, own = (rows := table.loc[feature]).index.to_numpy(), data.of_feature(feature), []
        counts, least, agree = (rows[name].to_numpy() for name in ("count", "min", "agree"))
        for place in np.flatnonzero(agree) if rows["max"].max() > least.min() else ():
            beside = [n for n in (place - 1, place + 1) if 0 <= n < len(times)]
            same = np.isin(seen.time, times[beside]) & (seen.value == least[place])
            if sum(team.gather(int(same.sum()))) <= NEARBY_SHARE * counts[beside].sum():
                own.append(place)
        with about(data.feature_label(feature)):
            if not agree.all() and fixed_values(list(times[own]), list(least[own]), counts[own].sum()):
                found += [(feature, times[n], least[n]) for n in own]
    return np.array(found, float).reshape(-1, 3)


def set_aside(data: Observations, fixed: np.ndarray) -> Observations:
    """A new subject's value that differs is used as any other."""
    marked = np.zeros(len(data.value), bool)
    for feature, time, value in fixed:
        at = data.entries.of_feature(int(feature))
        marked[at] |= (data.time[data.entries.visit[at]] == time) & (data.value[at] == value)
    return data.setting_aside(marked & ~data.censored())
