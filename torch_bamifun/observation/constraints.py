"""Rules over time that hold in all of many observed steps: some function of a feature's value never falls.

That function is the value, for a running total; or whether it is a certain state, which is then never left. With a
minus sign, the value never rises, or the state is never entered.
"""

from collections.abc import Callable
from typing import Any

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


def _key(values: Any, state: float, sign: float) -> Any:
    """Of an array or a tensor. It is NaN where they are."""
    return sign * (values if np.isnan(state) else (values == state) + 0 * values)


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
    for some, whole in cohort.by_features(data.exact()):
        for n, feature in enumerate(range(data.feature_count)[some]):
            with about(data.feature_label(feature)):
                seen = whole.of_feature(n)
                own = rules_over_time(seen.value, seen.subject) if feature in features else None
                found += [(feature, *pair) for pair in own or ()]
    return np.array(found, float).reshape(-1, 3)


def _neighbours(data: Observations, subjects: np.ndarray, feature: int, grid: np.ndarray) -> tuple[np.ndarray, ...]:
    """(subject, time): the values seen last and next, on or off the grid; and the number seen so far."""
    data = data.of_feature(feature)
    rows = (data := data.without(data.flags() != 0)).rows(subjects).T
    table = pd.DataFrame(np.append(data.value, np.nan)[rows])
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


def in_order(values: Tensor, rules: np.ndarray, is_gap: Tensor, before: Tensor, after: Tensor, run: Tensor) -> Tensor:
    """One feature's (..., subject, time), in the order of time, under its rules. The others are as `_neighbours`.

    The values in a gap are put in order, which keeps their distribution. One that passes a value which was seen
    before or after it takes that value.
    """
    for _, state, sign in rules:
        is_constant = (rules[:, 1] == state).sum() > 1
        if not is_constant:
            order = _key(values, state, sign).argsort(stable=True)
            order = order.gather(-1, (2 * run + is_gap).expand_as(order).gather(-1, order).argsort(stable=True))
            values = values.gather(-1, order)
        for neighbour, side in ((before, -1), (after, 1)):
            is_past = side * (_key(values, state, sign) - _key(neighbour, state, sign)) > 0
            values = neighbour.where(is_gap & is_past, values)
        if is_constant:
            values = in_turn(values, np.array([[0, state, sign]]), is_gap & after.isnan(), before[..., 0])
    return values


def in_turn(values: Tensor, rules: np.ndarray, is_gap: Tensor, last: Tensor) -> Tensor:
    """The same, where each time knows only those before it: a value that breaks a rule is the `last` one again."""
    found = []
    for own, is_free in zip(values.unbind(-1), is_gap.unbind(-1), strict=True):
        for _, state, sign in rules:
            own = last.where(is_free & (_key(own, state, sign) < _key(last, state, sign)), own)
        found.append(last := own)
    return torch.stack(found, -1)


def by_feature(results: Tensor, rules: np.ndarray, enforce: Callable[[int, np.ndarray], Tensor]) -> Tensor:
    """(..., feature, time), in which each feature with rules is what `enforce` gives for it and them."""
    found = list(results.unbind(-2)) if len(rules) else []
    for feature in np.unique(rules[:, 0]).astype(int).tolist():
        found[feature] = enforce(feature, rules[rules[:, 0] == feature])
    return torch.stack(found, -2) if found else results


def enforced(results: Tensor, rules: np.ndarray, data: Observations, subjects: np.ndarray) -> Tensor:
    """(..., subject, feature, time) on the host, with the observed values in place already."""
    order = np.argsort(data.grid, kind="stable")

    def enforce(feature: int, own: np.ndarray) -> Tensor:
        is_gap = torch.from_numpy(np.isnan(data.dense(subjects)[:, feature, order]))
        neighbours = (
            torch.from_numpy(part).to(results) for part in _neighbours(data, subjects, feature, data.grid[order])
        )
        return in_order(results[..., feature, :][..., order], own, is_gap, *neighbours)[..., order.argsort()]

    return by_feature(results, rules, enforce)
