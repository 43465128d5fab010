"""A trial's sensitivity analyses: the groups' difference at the last time, under each assumption about dropout."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..posterior import dropout
from ..posterior.assumption import STRATEGIES
from ..posterior.view import View
from .groups import Regressors, contrasts
from .sensitivity import with_changes
from .statistics import pooled_table


@dataclass(frozen=True)
class Trial:
    outcome: str
    time: Any
    reference: str
    imputations: int
    dropout: pd.DataFrame  # group, subjects, and those with a missing cell after dropout or an event
    effects: pd.DataFrame  # a row for each assumption and group
    tipping: pd.DataFrame | None  # a row for each delta and group
    has_events: bool


def _last_effect(view: View, regressors: Regressors, feature: int, count: int, level: float) -> pd.DataFrame:
    last = int(view.data.grid.argmax())
    values = np.concatenate([block.imputations(count)[:, :, feature, last] for block in view.blocks()], 1)
    found = contrasts(regressors.imputed(view, count), values[:, regressors.kept, None])
    table = pooled_table(found, None, [""], {"group": regressors.levels[1:]}, level)[0]
    return table.drop(columns=["outcome", "discrepancy"])


def run_trial(
    view: View,
    name: str,
    regressors: Regressors,
    feature: int,
    strategies: Sequence[str],
    deltas: Sequence[float],
    events: pd.DataFrame | None,
    count: int,
    level: float,
) -> Trial:
    """`name` is the groups' covariate. Each delta is added, under missing at random, in all but the reference."""
    reference, cases = {name: regressors.levels[0]}, {STRATEGIES["mar"].words: view}
    plain = None if events is None else events.drop(columns=["strategy", "delta"], errors="ignore")
    for strategy in strategies:
        cases[STRATEGIES[strategy].words] = dropout.assume(view, None, reference, strategy, plain)
    if events is not None and {"strategy", "delta"} & set(events):
        own = events.assign(strategy=events["strategy"].fillna("mar") if "strategy" in events else "mar")
        cases["as in the table of events"] = dropout.assume(view, None, reference, None, own)
    effects = {words: _last_effect(own, regressors, feature, count, level) for words, own in cases.items()}

    def shifted(delta: float) -> View:
        return dropout.assume(view, {name: dict.fromkeys(regressors.levels[1:], delta)}, None, None, plain)

    tipping = None
    if len(deltas):
        each = {delta: _last_effect(shifted(delta), regressors, feature, count, level) for delta in deltas}
        groups = pd.concat(each, names=["delta"]).reset_index(0).groupby("group", sort=False)
        tipping = pd.concat([with_changes(own.reset_index(drop=True), level) for _, own in groups], ignore_index=True)
    left = pd.Series(dropout.affected(view, dropout.timing(view, plain))[regressors.kept, feature])
    counts = left.groupby(regressors.member).agg(subjects="size", affected="sum")
    return Trial(
        "value" if view.data.features is None else view.data.features[feature],
        view.data.time_labels()[view.data.grid.argmax()],
        regressors.levels[0],
        count,
        counts.set_axis(pd.Index(regressors.levels, name="group")).reset_index(),
        pd.concat(effects, names=["assumption"]).reset_index(0),
        tipping,
        events is not None,
    )
