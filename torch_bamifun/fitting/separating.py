"""Do groups differ in more than the model lets them: in how values follow their past, or in a covariate's effect?

Data that the model draws whole cannot show this, since they reproduce the pooled estimate. Each value is regressed on
its past and the covariates instead, which stays valid when subjects drop out at random.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import scipy.stats

from ..data.grouping import Grouping
from ..data.observations import Observations
from ..errors import InputError, listing
from ..models.blocks import Design
from ..models.hierarchical.free.classes import Classes
from ..rules import Verdict, current, rule
from .prepare import Problem, check_groups, covariate_precisions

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


def _spanned(columns: np.ndarray) -> np.ndarray:
    vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, sizes > 1e-6 * sizes[0]]


def _findings(
    data: Observations, feature: int, covariates: np.ndarray, owners: np.ndarray, groups: list[str], level: float
) -> set[tuple[str, str]]:
    rows = np.arange(len((data := data.of_feature(feature)).time))[:MOST_ROWS]
    if not len(rows):
        return set()
    subject, values = data.subject[rows], pd.Series(data.value[rows])
    covariates, by_subject = np.nan_to_num(covariates[subject]), values.groupby(subject)
    number = by_subject.cumcount().to_numpy()
    past = np.c_[by_subject.shift(fill_value=0), (by_subject.cumsum() - values) / number.clip(1)]
    trend = np.polynomial.legendre.legvander(2 * scipy.stats.rankdata(data.time[rows]) / len(rows) - 1, 3)

    def over_time(columns: np.ndarray, size: int) -> np.ndarray:
        return (columns[:, :, None] * trend[:, None, :size]).reshape(len(rows), -1)

    null = over_time(np.c_[np.ones(len(rows)), covariates, number > 0, past], 4)
    basis = _spanned(null)
    # Flags, scores and heaps follow their predictor along a curve, on which groups of other means lie elsewhere.
    fitted = basis @ (basis.T @ values.to_numpy())
    basis, found = _spanned(np.c_[null, fitted**2, fitted**3]), set()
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


def _grouped(problem: Problem, name: str) -> Problem | None:
    """None if `by=` would be refused for the data of all processes together."""
    every = problem.cohort.by_subject(problem.covariates)
    try:
        model = replace(problem.model, by=Grouping.of(name, problem.model.coding, every))
    except InputError:
        return None
    if not all(problem.cohort.team.gather(bool(model.groups(problem.covariates).shares.any(0).all()))):
        raise InputError(
            f"The groups of {name!r} each need their own model, but a process has no subject of one. "
            "Give each process some of every group, or switch off the rule separate_groups."
        )
    try:
        check_groups(model, problem.data, problem.covariates, problem.cohort)
    except InputError:
        return None
    precisions = covariate_precisions(model, every)
    return replace(problem, model=model, precisions=precisions, first=problem.first[:1] * len(precisions))


@rule("by=")
def separate_groups(problem: Problem, design: Design) -> Verdict[Problem] | None:
    """Where a panel is small enough for classes, they can take up such differences."""
    model, data, cohort = problem.model, problem.data, problem.cohort
    roles, owners = np.array(model.roles, object), model.coding.owners()
    fixed = np.flatnonzero(np.isin(roles, ("number", "indicator")))
    fixed = np.sort(fixed[np.argsort(roles[fixed] == "number", kind="stable")][:MOST_COLUMNS])
    groups = [name for name in dict.fromkeys(owners[fixed[roles[fixed] == "indicator"]]) if name != "event"]
    every = cohort.by_subject(problem.covariates)
    groups = [name for name in groups if model.coding.decode(every, name).value_counts().min() >= FEWEST_SUBJECTS]
    has_classes = not (cohort.team.distributed or design.noise.has_weights or "try_free_laws" in current().off)
    if not groups or (has_classes and Classes.consider(design)):
        return None
    cells = np.sum(~data.ended(np.arange(len(data.subjects)))) * data.feature_count
    if cohort.total(data.entries.by_visit[data.column >= 0].sum() - (1 - FEW_MISSING) * cells) > 0:
        return None
    features = np.unique(np.linspace(0, data.feature_count - 1, MOST_FEATURES).round().astype(int))
    level = FALSE_ALARMS / (len(features) * len(groups) * len(set(owners[fixed])))
    latent = replace(design.data.with_features(features), changing=None)
    subjects = np.sort(cohort.sample(latent.counts() / len(features), MOST_ROWS))
    latent, covariates = cohort.whole(latent, subjects), cohort.by_subject(design.covariates)[subjects][:, 1 + fixed]
    each = [_findings(latent, n, covariates, owners[fixed], groups, level) for n in range(len(features))]
    for group in groups:
        shown = [sorted(what for name, what in own if name == group) for own in each]
        if sum(map(bool, shown)) >= MANY_FEATURES * len(features) and (found := _grouped(problem, group)):
            what = " and in ".join(dict.fromkeys(own for names in shown for own in names))
            which = features[list(map(bool, shown))]
            where = "" if data.features is None else f", for {listing(data.features[which], 3)}"
            return Verdict(
                found, f'each group has its own model, as with by="{group}"', f"they differ in {what}{where}"
            )
    return None
