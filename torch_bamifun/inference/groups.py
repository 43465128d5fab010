"""The regression that compares groups: a row for each subject, and variances that allow unequal spreads or clusters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from ..data.covariates import Coding, by_subject
from ..data.inputs import label_order
from ..data.observations import Observations
from ..errors import DataWarning, InputError, listing, warn
from ..posterior.view import View

MOST_GROUPS = 12
FLIPS, FLIPPED_SETS = 10_000, 5  # in all, and the imputations that they are shared among
SITE_SIZE = 3  # subjects to a value, on average, from which a covariate can be a site


class Regressors(NamedTuple):
    columns: np.ndarray  # (subject, column): the constant, each other group, the covariates
    kept: np.ndarray  # (subject,) those with a group and all covariates
    levels: list[str]  # the reference first
    covariates: tuple[str, ...] = ()  # the one that each of the last columns belongs to
    clusters: np.ndarray | None = None  # (subject,)

    @property
    def member(self) -> np.ndarray:
        """(subject,): its position in `levels`."""
        return (self.columns[:, 1 : len(self.levels)] @ np.arange(1, len(self.levels))).astype(int)


def _column(data: Observations, given: Any, name: str) -> pd.Series:
    table = by_subject(given, data.subjects, name, data.reordered)
    if table.shape[1] != 1:
        raise InputError(f"{name} must be one column, but it has {listing(table.columns)}.")
    return table.iloc[:, 0]


def _clusters(data: Observations, given: Any, kept: np.ndarray, member: pd.Series) -> np.ndarray:
    codes = pd.factorize(_column(data, given, "clusters")[kept])[0]
    if (codes < 0).any():
        raise InputError(f"The subjects {listing(data.subjects[kept][codes < 0])} have no cluster. Give each one.")
    if pd.Series(codes).groupby(member.to_numpy()).nunique().min() < 2:
        raise InputError("A group lies in one cluster, so the two cannot be told apart. Each needs two or more.")
    return codes


def regressors_of(view: View, groups: Any, covariates: Any, reference: Any, clusters: Any = None) -> Regressors:
    view.check_subjects()
    view.check_whole("A comparison")
    groups, clusters = (
        view.covariate(own).set_axis(view.data.subjects) if isinstance(own, str) else own for own in (groups, clusters)
    )
    return regressors_for(view.data, groups, covariates, reference, clusters)


def regressors_for(data: Observations, groups: Any, covariates: Any, reference: Any, clusters: Any) -> Regressors:
    """It needs no fit, so a command can check its comparison first."""
    member = _column(data, groups, "groups")
    others = (
        member.to_frame()[[]]
        if covariates is None
        else by_subject(covariates, data.subjects, "covariates", data.reordered)
    )
    coding = Coding.learn(others)
    adjusted = coding.encode(others)
    kept = member.notna().to_numpy() & ~np.isnan(adjusted).any(1)
    if not kept.all():
        message = (
            f"Left out {np.sum(~kept)} subjects with no group or a missing covariate: {listing(data.subjects[~kept])}."
        )
        warn(message, DataWarning)
    counts = member[kept].value_counts(sort=False).loc[lambda own: own > 0]
    levels = list(counts.index if member.dtype == "category" else counts.index[label_order(counts.index)])
    if not 2 <= len(levels) <= MOST_GROUPS or counts.min() < 2:
        raise InputError(
            f"compare needs 2 to {MOST_GROUPS} groups of two or more subjects, but has {counts.head(13).to_dict()}."
        )
    if reference is not None and str(reference) not in map(str, levels) and reference not in levels:
        raise InputError(f"reference must be one of {listing(levels)}, not {reference!r}.")
    levels.sort(key=lambda level: level != reference and str(level) != str(reference))
    indicators = np.stack([member[kept] == level for level in levels[1:]], 1)
    adjusted = (adjusted[kept] - adjusted[kept].mean(0)) / adjusted[kept].std(0).clip(1e-300)
    columns = np.c_[np.ones(kept.sum()), indicators, adjusted]
    if np.linalg.matrix_rank(columns) < columns.shape[1] or len(columns) < columns.shape[1] + 2:
        raise InputError("The covariates determine the groups or each other, or subjects are too few. Remove some.")
    names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    clusters = None if clusters is None else _clusters(data, clusters, kept, member[kept])
    return Regressors(columns, kept, names, tuple(coding.owners()), clusters)


def is_congenial(view: View, regressors: Regressors) -> bool:
    """An imputation that knows nothing of a variable is unrelated to it. If not, it warns."""
    known = np.c_[np.ones(len(view.covariates)), view.covariates][regressors.kept]
    complete = ~np.isnan(known).any(1)
    wanted, groups = regressors.columns[complete, 1:], len(regressors.levels) - 1
    absent = np.ones(wanted.shape[1], bool)
    if complete.any():
        absent = np.abs(wanted - known[complete] @ np.linalg.lstsq(known[complete], wanted)[0]).max(0) > 1e-6
    if absent[:groups].any():
        cause = "The groups were not in the imputation model, so their differences are biased towards zero."
    elif absent.any():
        cause = (
            f"The covariates {listing(dict.fromkeys(np.array(regressors.covariates)[absent[groups:]]))} were not in "
            "the imputation model, so adjusting for them leaves part of their effect in the groups' difference."
        )
    else:
        return True
    warn(
        f"{cause} Refit with impute(..., covariates=) holding the groups and this comparison's covariates.", DataWarning
    )
    return False


def warn_of_sites(view: View, regressors: Regressors) -> None:
    """If each group is made of several whole levels of a covariate, those were probably the units."""
    for name in view.model.coding.levels if regressors.clusters is None else ():
        pairs = pd.DataFrame({"site": view.covariate(name).to_numpy()[regressors.kept], "group": regressors.member})
        sizes = pairs.value_counts()
        sites = sizes.groupby("group").size()
        is_nested = sizes.index.get_level_values("site").is_unique and len(sites) == len(regressors.levels)
        if is_nested and sites.min() > 1 and sites.mean() > 2 and sizes.mean() >= SITE_SIZE:
            warn(
                f"Each group is made of whole levels of {name!r} ({len(sizes)} in all), but subjects are taken as "
                f'independent, so the intervals are too narrow if those are sites or families. Pass clusters="{name}".',
                DataWarning,
            )


class Contrasts(NamedTuple):
    estimates: np.ndarray  # (imputation, outcome, group)
    errors: np.ndarray  # (imputation, outcome, group, unit): their products, summed over the units, are covariances
    df: np.ndarray  # (group,)

    @property
    def variances(self) -> np.ndarray:
        return np.square(self.errors).sum(-1)


def _weights(basis: np.ndarray, rows: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """(group, subject): what multiplies each residual, so that variances are unbiased under equal ones."""
    if clusters is None:
        return rows / np.sqrt((1 - (basis**2).sum(1)).clip(1e-8))
    weights = rows.copy()
    for own in pd.Series(clusters).groupby(clusters).indices.values():
        vectors, values, _ = np.linalg.svd(basis[own], full_matrices=False)
        factors = np.where((left := 1 - values**2) > 1e-8, left.clip(1e-8) ** -0.5, 0) - 1
        weights[:, own] += rows[:, own] @ vectors * factors @ vectors.T
    return weights


def contrasts(regressors: Regressors, outcomes: np.ndarray) -> Contrasts:
    """From (imputation, subject, outcome). The variances are HC2 or, with clusters, CR2, and their degrees of freedom
    are those of Bell and McCaffrey (2002)."""
    present, groups = ~np.isnan(outcomes).any((0, 2)), len(regressors.levels) - 1
    columns, outcomes = regressors.columns[present], outcomes[:, present]
    clusters = None if regressors.clusters is None else pd.factorize(regressors.clusters[present])[0]
    units = np.arange(len(columns)) if clusters is None else clusters
    sizes = [len(np.unique(units[regressors.member[present] == group])) for group in range(groups + 1)]
    if min(sizes) < 2 or len(columns) <= columns.shape[1] or np.linalg.matrix_rank(columns) < columns.shape[1]:
        blank = np.full((len(outcomes), outcomes.shape[2], groups), np.nan)
        return Contrasts(blank, blank[..., None], np.full(groups, np.nan))
    basis, rows = np.linalg.qr(columns).Q, np.linalg.pinv(columns)[1 : groups + 1]
    outcomes = outcomes - outcomes[:, :1]  # so that a constant gives exact zeros
    residuals = (outcomes - basis @ (basis.T @ outcomes)).swapaxes(1, 2)
    errors, df = [], []
    for weights in _weights(basis, rows, clusters):
        by_unit = scipy.sparse.csr_array((weights, (np.arange(len(units)), units)))
        errors.append((residuals.reshape(-1, len(units)) @ by_unit).reshape(*residuals.shape[:2], -1))
        squares, along = np.bincount(units, weights**2), basis.T @ by_unit
        lost = (along**2).sum(0)
        df.append(np.sum(squares - lost) ** 2 / (squares @ (squares - 2 * lost) + np.sum((along @ along.T) ** 2)))
    return Contrasts((rows @ outcomes).swapaxes(1, 2), np.stack(errors, 2), np.array(df))


def distance_test(regressors: Regressors, values: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the squared distance between the groups' means of (imputation, subject, outcome), over its total
    variance by Rubin's rules.

    This is PERMANOVA's statistic with each unit's own variance. Its null distribution comes from flipping the signs of
    whole units' residuals, which allows unequal spreads and covariates.
    """
    values, groups = values[:, regressors.kept], len(regressors.levels) - 1
    found, present = contrasts(regressors, values), ~np.isnan(values).any((0, 2))
    variance = found.variances.mean(0) + (1 + 1 / len(values)) * found.estimates.var(0, ddof=1)
    if not variance.sum() > 0:
        return np.nan
    columns, statistic = regressors.columns[present], np.square(found.estimates.mean(0)).sum() / variance.sum()
    clusters = None if regressors.clusters is None else pd.factorize(regressors.clusters[present])[0]
    units = np.arange(len(columns)) if clusters is None else clusters
    basis, rows = np.linalg.qr(columns).Q, np.linalg.pinv(columns)[1 : groups + 1]
    weights, null = _weights(basis, rows, clusters), np.linalg.qr(np.delete(columns, range(1, groups + 1), 1)).Q
    spread = weights.T @ weights * (units[:, None] == units)
    for _ in range(2):
        spread = (spread - basis @ (basis.T @ spread)).T
    exceeds = []
    for completed in values[:FLIPPED_SETS, present]:
        products = (rest := completed - null @ (null.T @ completed)) @ rest.T
        signs = rng.choice([-1.0, 1.0], (FLIPS // len(values[:FLIPPED_SETS]), units.max() + 1))[:, units]
        margin = products * (rows.T @ rows - statistic * (1 - 1e-9) * spread)
        exceeds.append((signs @ margin * signs).sum(1) >= 0)
    return float((1 + np.sum(exceeds)) / (1 + np.size(exceeds)))
