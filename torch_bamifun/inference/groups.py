"""The regression that compares groups: a row for each subject, and variances that allow unequal spreads or clusters."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.covariates import Coding, by_subject
from ..data.inputs import label_order
from ..data.labels import refuse_alike
from ..data.observations import Observations
from ..errors import DataWarning, InputError, listing, warn
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from .linear import Fitted, Sandwich, least_squares
from .rows import Rows, Term
from .variables import knowing, with_draws

MOST_GROUPS = 12
FLIPS, FLIPPED_SETS = 10_000, 5  # in all, and the imputations that they are shared among
SITE_SIZE = 3  # subjects to a value, on average, from which a covariate can be a site


class Regressors(NamedTuple):
    columns: np.ndarray  # (subject, column) of those who are kept: the constant, each other group, the covariates
    kept: np.ndarray  # (subject,) those with a group
    levels: list[str]  # the reference first
    units: np.ndarray  # (subject,) of those who are kept: their clusters, or themselves
    table: pd.DataFrame | None = None  # the groups and the covariates as they were given, for all subjects
    clusters: pd.Series | None = None
    drawn: np.ndarray | None = None  # (imputation, subject, column), where `columns` has a mean for each gap

    @property
    def member(self) -> np.ndarray:
        """(subject,): its position in `levels`."""
        return (self.columns[:, 1 : len(self.levels)] @ np.arange(1, len(self.levels))).astype(int)

    @property
    def designs(self) -> np.ndarray:
        return self.columns[None] if self.drawn is None else self.drawn

    def rows(self, data: Observations) -> Rows:
        """One for each cell of those who are kept. The groups are its one term."""
        (place, time), count = np.nonzero(~data.ended(subjects := np.flatnonzero(self.kept))), len(self.levels)
        others = [0, *range(count, self.columns.shape[1])]
        term = Term("groups", list(range(1, count)), pd.DataFrame({"group": self.member[place]}), others)
        return Rows(subjects[place], time, self.designs[:, place], pd.factorize(self.units[place])[0], [term])

    def imputed(self, view: View, count: int) -> "Regressors":
        """With the covariates' gaps as they are in that many imputations."""
        if self.table is None or not (others := self.table.iloc[:, 1:])[self.kept].isna().any(axis=None):
            return self
        drawn = with_draws(view, Coding.learn(others).encode(others), count)[:, self.kept]
        groups = np.tile(self.columns[:, : len(self.levels)], (count, 1, 1))
        return self._replace(drawn=np.concatenate([groups, drawn - drawn.mean((0, 1))], 2))


def named(view: View, given: Any) -> Any:
    """A name, or a list of them, stands for covariates of the model."""
    is_list = isinstance(given, list | tuple) and all(isinstance(own, str) for own in given)
    if not (isinstance(given, str) or (is_list and len(given) != len(view.data.subjects))):
        return given
    names = given if is_list else [given]
    return pd.DataFrame({name: view.covariate(name) for name in names}, range(len(view.covariates))).set_axis(
        view.data.subjects
    )


def one_column(data: Observations, given: Any, name: str) -> pd.Series:
    table = by_subject(given, data.subjects, name, data.reordered)
    if table.shape[1] != 1:
        raise InputError(f"{name} must be one column, but it has {listing(table.columns)}.")
    return table.iloc[:, 0]


def units_of(data: Observations, clusters: pd.Series | None, kept: np.ndarray) -> np.ndarray:
    """Numbers from zero for the clusters of the subjects who are kept, or for themselves."""
    if clusters is None:
        return np.arange(kept.sum())
    if ((codes := pd.factorize(clusters[kept])[0]) < 0).any():
        raise InputError(f"The subjects {listing(data.subjects[kept][codes < 0])} have no cluster. Give each one.")
    return codes


def sites_of(table: pd.DataFrame, groups: pd.Series) -> pd.Series | None:
    """A column of the table whose levels lie in one group each, several to a group. They were assigned whole."""
    for name, column in table.items():
        sizes = pd.DataFrame({"site": column, "group": groups}).value_counts().loc[lambda own: own > 0]
        sites = sizes.groupby("group", observed=True).size()
        is_nested = column.notna().all() and sizes.index.get_level_values("site").is_unique and len(sites) > 1
        is_label = not pd.api.types.is_float_dtype(column) or (column == column.round()).all()
        if is_nested and is_label and sites.min() > 1 and sites.mean() > 2 and sizes.mean() >= SITE_SIZE:
            warn(
                f"Each group is made of whole levels of {name!r} ({len(sizes)} in all), so those are taken as the "
                "independent units. If the subjects are, pass clusters=False.",
                DataWarning,
            )
            return column
    return None


def covariate_table(view: View) -> pd.DataFrame:
    return view.model.coding.table(view.covariates)


def prepared(
    posterior: Posterior, groups: Any, covariates: Any, reference: Any, clusters: Any, check: bool
) -> tuple[View, Regressors]:
    """The regressors, and a view whose model has them."""
    view = view_of(posterior)
    view.check_subjects()
    view.check_whole("A comparison")
    groups, covariates, clusters = (named(view, own) for own in (groups, covariates, clusters))
    found = regressors_for(view.data, groups, covariates, reference, clusters, covariate_table(view))
    assert found.table is not None
    return knowing(posterior, found.table, clusters=found.clusters, check=check), found


def regressors_for(
    data: Observations, groups: Any, covariates: Any, reference: Any, clusters: Any, known: pd.DataFrame
) -> Regressors:
    """It needs no fit, so a command can check its comparison first. Sites are looked for among the `known` columns."""
    member = one_column(data, groups, "groups")
    others = (
        member.to_frame()[[]]
        if covariates is None
        else by_subject(covariates, data.subjects, "covariates", data.reordered)
    )
    if not (kept := member.notna().to_numpy()).all():
        warn(f"Left out {np.sum(~kept)} subjects with no group: {listing(data.subjects[~kept])}.", DataWarning)
    counts = member[kept].value_counts(sort=False).loc[lambda own: own > 0]
    levels = list(counts.index if member.dtype == "category" else counts.index[label_order(counts.index)])
    if not 2 <= len(levels) <= MOST_GROUPS or counts.min() < 2:
        raise InputError(
            f"compare needs 2 to {MOST_GROUPS} groups of two or more subjects, but has {counts.head(13).to_dict()}."
        )
    refuse_alike(pd.Index(levels), "groups")
    if reference is not None and str(reference) not in map(str, levels) and reference not in levels:
        raise InputError(f"reference must be one of {listing(levels)}, not {reference!r}.")
    levels.sort(key=lambda level: level != reference and str(level) != str(reference))

    if clusters is None and (sites := sites_of(known, member)) is not None:
        clusters, others = sites, others.drop(columns=sites.name, errors="ignore")
    elif clusters is not None:
        clusters = None if clusters is False else one_column(data, clusters, "clusters")
    units = units_of(data, clusters, kept)
    if pd.Series(units).groupby(member[kept].to_numpy()).nunique().min() < 2:
        raise InputError("A group lies in one cluster, so the two cannot be told apart. Each needs two or more.")
    adjusted = Coding.learn(others).encode(others)[kept]
    adjusted = np.nan_to_num((adjusted - np.nanmean(adjusted, 0)) / np.nanstd(adjusted, 0).clip(1e-300))
    columns = np.c_[np.ones(kept.sum()), np.stack([member[kept] == level for level in levels[1:]], 1), adjusted]
    if np.linalg.matrix_rank(columns) < columns.shape[1] or len(columns) < columns.shape[1] + 2:
        raise InputError("The covariates determine the groups or each other, or subjects are too few. Remove some.")
    names = [f"{level:g}" if isinstance(level, float) else str(level) for level in levels]
    labels = member.astype(str).where(kept).rename("groups" if member.name in ("x0", *others) else member.name)
    return Regressors(columns, kept, names, units, pd.concat([labels, others], axis=1), clusters)


def contrasts(regressors: Regressors, outcomes: np.ndarray) -> Fitted:
    """Of each group but the reference, from (imputation, subject, outcome). NaN if a group has under two units."""
    present, count = ~np.isnan(outcomes).any((0, 2)), len(regressors.levels) - 1
    columns, units = regressors.designs[:, present], regressors.units[present]
    sizes = [len(np.unique(units[regressors.member[present] == group])) for group in range(count + 1)]
    if min(sizes) < 2 or present.sum() <= columns.shape[2]:
        blank = np.full((len(outcomes), outcomes.shape[2], count, count), np.nan)
        return Fitted(blank[..., 0], blank, blank[..., 0])
    outcomes = outcomes[:, present].astype(float, copy=False)
    found = least_squares(columns, outcomes - outcomes[:, :1], pd.factorize(units)[0])  # zeros for a constant
    return found.of_columns(list(range(1, count + 1)))


def distance_test(regressors: Regressors, values: np.ndarray, rng: np.random.Generator) -> float:
    """The p-value of the squared distance between the groups' means of (imputation, subject, outcome), over its total
    variance by Rubin's rules.

    This is PERMANOVA's statistic with each unit's own variance. Its null distribution comes from flipping the signs of
    whole units' residuals, which allows unequal spreads and covariates.
    """
    values, groups = values[:, regressors.kept], slice(1, len(regressors.levels))
    found, present = contrasts(regressors, values), ~np.isnan(values).any((0, 2))
    variance = found.variances.mean(0) + (1 + 1 / len(values)) * found.estimates.var(0, ddof=1)
    if not variance.sum() > 0:
        return np.nan
    columns, statistic = regressors.columns[present], np.square(found.estimates.mean(0)).sum() / variance.sum()
    sandwich = Sandwich(columns[None], units := pd.factorize(regressors.units[present])[0])
    basis, weights, rows = sandwich.basis[0], sandwich.weights[:, 0, groups], np.linalg.pinv(columns)[groups]
    spread, null = weights @ weights.T * (units[:, None] == units), np.linalg.qr(np.delete(columns, groups, 1)).Q
    for _ in range(2):
        spread = (spread - basis @ (basis.T @ spread)).T
    exceeds = []
    for completed in values[:FLIPPED_SETS, present]:
        products = (rest := completed - null @ (null.T @ completed)) @ rest.T
        signs = rng.choice([-1.0, 1.0], (FLIPS // len(values[:FLIPPED_SETS]), units.max() + 1))[:, units]
        margin = products * (rows.T @ rows - statistic * (1 - 1e-9) * spread)
        exceeds.append((signs @ margin * signs).sum(1) >= 0)
    return float((1 + np.sum(exceeds)) / (1 + np.size(exceeds)))
