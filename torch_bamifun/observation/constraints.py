"""Rules over time that hold in all of many observed steps: some function of a feature's value never falls.

That function is the value, for a running total; or whether it is a certain state, which is then never left. With a
minus sign, the value never rises, or the state is never entered.
"""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.cohort import Cohort
from ..data.observations import Observations
from ..rules import Verdict, about, rule

EXPECTED = 20.0  # cases against a rule that chance would give, from which none at all is no accident
FEWEST_SUBJECTS, MOST_STATES = 10, 12
LEVELS_OFF = 0.02  # the share of the steps that must be none, or else a rising series may be only a steep trend


def _key(values: np.ndarray, state: float, sign: float) -> np.ndarray:
    return sign * (values if np.isnan(state) else np.where(np.isnan(values), np.nan, values == state))


@rule()
def rules_over_time(values: np.ndarray, subject: np.ndarray) -> Verdict[list[tuple[float, float]]] | None:
    """Gives pairs of a state, which is NaN for the value itself, and a sign."""
    is_step = np.diff(subject) == 0
    before, after = values[:-1][is_step], values[1:][is_step]
    found, words = list[tuple[float, float]](), list[str]()
    if len(np.unique(subject[1:][is_step])) < FEWEST_SUBJECTS:
        return None
    for sign, word in ((1.0, "falls"), (-1.0, "rises")):
        steps = sign * (after - before)
        if steps.min() >= 0 and np.sum(steps > 0) >= EXPECTED and np.mean(steps == 0) >= LEVELS_OFF:
            return Verdict([(np.nan, sign)], f"a series never {word}", f"none does in {len(steps):,} steps")
    for state in states if len(states := np.unique(values)) <= MOST_STATES else ():
        for sign, word in ((1.0, "left"), (-1.0, "entered")):
            start, end = _key(before, state, sign), _key(after, state, sign)
            at_risk = start == (sign > 0)
            if not (end < start).any() and at_risk.sum() * np.mean(end < (sign > 0)) >= EXPECTED:
                found, words = [*found, (state, sign)], [*words, f"{state:g} is never {word}"]
    return Verdict(found, ", and ".join(words), f"so it is in {len(before):,} steps") if found else None


def find(data: Observations, features: list[int], cohort: Cohort) -> np.ndarray:
    """(rule, 3): its feature, state and sign."""
    found = []
    for some, whole in cohort.by_features(data):
        usable = np.where(whole.censored(), np.nan, whole.usable())
        for n, feature in enumerate(range(data.feature_count)[some]):
            with about(data.feature_label(feature)):
                seen = ~np.isnan(usable[:, n])
                own = rules_over_time(usable[seen, n], whole.subject[seen]) if feature in features else None
                found += [(feature, *pair) for pair in own or ()]
    return np.array(found, float).reshape(-1, 3)


def _neighbours(data: Observations, subjects: np.ndarray, feature: int, grid: np.ndarray) -> tuple[np.ndarray, ...]:
    """(subject, time): the values seen last and next, on or off the grid; and the number seen so far."""
    rows = data.rows(subjects).T
    values = np.where(data.censored(), np.nan, data.usable())[:, feature]
    table = pd.DataFrame(np.append(values, np.nan)[rows])
    place = np.stack([own.searchsorted(grid, "right") for own in np.append(data.time, np.inf)[rows]])
    tables = (
        (table.ffill(axis=1), (1, 0), np.nan),
        (table.bfill(axis=1), (0, 1), np.nan),
        (table.notna().cumsum(axis=1), (1, 0), 0),
    )
    return tuple(
        np.take_along_axis(np.pad(own.to_numpy(float), ((0, 0), ends), constant_values=fill), place, 1)
        for own, ends, fill in tables
    )


def enforced(
    results: Tensor, rules: np.ndarray, data: Observations, subjects: np.ndarray, causal: bool = False
) -> Tensor:
    """(..., subject, feature, time), with the observed values in place already.

    The values in a gap are put in order, which keeps their distribution. One that passes a value which was seen
    before or after it takes that value.
    """
    order, found = np.argsort(data.grid, kind="stable"), results.detach().cpu().double().numpy().copy()
    for feature, state, sign in rules:
        before, after, run = _neighbours(data, subjects, n := int(feature), data.grid[order])
        values, is_gap = found[..., n, :][..., order], np.isnan(data.dense(subjects)[:, n, order])
        is_constant = ((rules[:, :2] == (feature, state)).all(1)).sum() > 1
        if not (causal or is_constant):
            runs = np.broadcast_to(2 * run + is_gap, values.shape)
            values = np.take_along_axis(values, np.lexsort((_key(values, state, sign), runs)), -1)
        for neighbour, side in ((before, -1), (after, 1))[: 1 if causal else 2]:
            is_past = side * (_key(values, state, sign) - _key(neighbour, state, sign)) > 0
            values = np.where(is_gap & is_past, neighbour, values)
        for time in range(1, len(order)) if causal or is_constant else ():
            falls = is_gap[:, time] & (_key(values[..., time], state, sign) < _key(values[..., time - 1], state, sign))
            values[..., time] = np.where(
                falls & np.isnan(after[:, time]) | falls & causal, values[..., time - 1], values[..., time]
            )
        found[..., n, order] = values
    moved = torch.from_numpy(found).to(results)
    return results.where(moved == results, moved) if len(rules) else results
