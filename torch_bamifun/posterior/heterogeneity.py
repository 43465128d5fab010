"""Do groups differ in more than the model lets them: in how values follow their past, or in a covariate's effect?

Data that the model draws whole cannot show this, since they reproduce the pooled estimate. Each value is regressed on
its past and the covariates instead, which stays valid when subjects drop out at random.
"""

import numpy as np
import pandas as pd
import scipy.stats

from ..errors import listing
from .view import View

FALSE_ALARMS, MATTERS = 0.002, 0.01  # the chance of any by luck; the least share of the unexplained variance
MOST_COLUMNS, MOST_FEATURES, MOST_ROWS, FEWEST_SUBJECTS = 12, 8, 20_000, 15
FEW_MISSING, MANY_FEATURES = 0.02, 0.25  # shares: of the cells; of the features, that must show it


def _differs(basis: np.ndarray, rest: np.ndarray, columns: np.ndarray, subject: np.ndarray, level: float) -> bool:
    """A score test of further columns, with a variance by subject. `basis` spans those that `rest` is free of."""
    vectors, sizes, _ = np.linalg.svd(columns - basis @ (basis.T @ columns), full_matrices=False)
    vectors = vectors[:, sizes > 1e-4 * np.linalg.norm(columns)]
    if np.square(rest @ vectors).sum() <= MATTERS * rest @ rest:
        return False
    scores = pd.DataFrame(vectors * rest[:, None]).groupby(subject).sum().to_numpy()
    statistic = scores.sum(0) @ np.linalg.pinv(scores.T @ scores) @ scores.sum(0)
    return bool(scipy.stats.chi2.sf(statistic, vectors.shape[1]) < level)


def _findings(view: View, feature: int, fixed: np.ndarray, groups: list[str], level: float) -> set[tuple[str, str]]:
    data, owners = view.fit.design.data, view.model.coding.owners()[fixed]
    rows = np.flatnonzero(~np.isnan(data.values[:, feature]))[:MOST_ROWS]
    subject, values = data.subject[rows], pd.Series(data.values[rows, feature])
    covariates, by_subject = np.nan_to_num(view.fit.design.covariates[subject, 1:][:, fixed]), values.groupby(subject)
    number = by_subject.cumcount().to_numpy()
    past = np.c_[by_subject.shift(fill_value=0), (by_subject.cumsum() - values) / number.clip(1)]
    trend = np.polynomial.legendre.legvander(2 * scipy.stats.rankdata(data.time[rows]) / len(rows) - 1, 3)

    def over_time(columns: np.ndarray, size: int) -> np.ndarray:
        return (columns[:, :, None] * trend[:, None, :size]).reshape(len(rows), -1)

    null = over_time(np.c_[np.ones(len(rows)), covariates, number > 0, past], 4)
    vectors, sizes, _ = np.linalg.svd(null, full_matrices=False)
    basis, found = vectors[:, sizes > 1e-6 * sizes[0]], set()
    rest = values.to_numpy() - basis @ (basis.T @ values.to_numpy())
    for group in groups:
        others = {
            f"the effect of {name!r}": covariates[:, owners == name] for name in dict.fromkeys(owners) if name != group
        }
        for what, columns in ({"how values follow their past": past} | others).items():
            products = (covariates[:, owners == group, None] * columns[:, None]).reshape(len(rows), -1)
            if _differs(basis, rest, over_time(products, 2), subject, level):
                found.add((group, what))
    return found


def doubts(view: View) -> tuple[str, ...]:
    model, data = view.model, view.data
    roles, owners = np.array(model.roles, object), model.coding.owners()
    fixed = np.flatnonzero(np.isin(roles, ("number", "indicator")))
    fixed = np.sort(fixed[np.argsort(roles[fixed] == "number", kind="stable")][:MOST_COLUMNS])
    groups = [name for name in dict.fromkeys(owners[fixed[roles[fixed] == "indicator"]]) if name != "event"]
    groups = [name for name in groups if view.covariate(name).value_counts().min() >= FEWEST_SUBJECTS]
    if model.by or not groups or not len(data.time):
        return ()
    if (
        np.sum(~np.isnan(data.values[data.column >= 0]))
        > (1 - FEW_MISSING) * np.sum(~data.ended(view.rows)) * data.feature_count
    ):
        return ()
    features = np.unique(np.linspace(0, data.feature_count - 1, MOST_FEATURES).round().astype(int))
    level = FALSE_ALARMS / (len(features) * len(groups) * len(set(owners[fixed])))
    each = [_findings(view, feature, fixed, groups, level) for feature in features]
    for group in groups:
        shown = [sorted(what for name, what in own if name == group) for own in each]
        if sum(map(bool, shown)) >= MANY_FEATURES * len(features):
            what = " and in ".join(dict.fromkeys(own for found in shown for own in found))
            where = (
                "" if data.features is None else f", for {listing(data.features[features[list(map(bool, shown))]], 3)}"
            )
            return (
                f"The groups of {group!r} clearly differ in {what}{where}, but the model takes "
                "that as common to all, so a "
                f'difference between them can be biased. Give each its own, with by="{group}" (--by).',
            )
    return ()
