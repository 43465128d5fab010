"""Differences between groups of subjects, over time and overall, pooled over imputations."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
import torch

from ..data.covariates import Coding, by_subject
from ..data.inputs import label_order, to_numpy
from ..errors import DataWarning, InputError, listing, warn
from ..numerics.calls import public
from ..numerics.splines import trapezoid_weights
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from ..settings import check_choice, check_count, check_level
from .discrepancy import Check, can_check
from .pooling import combine, warn_if_noisy

STATISTICS = ("shannon", "richness", "area")
MOST_GROUPS = 12
REPLICATES = 20  # data sets that are drawn whole, for the check


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each table has a row for each outcome and group, and gives that group's mean less the reference's.

    `q_value` is Benjamini and Hochberg's, over all rows of its table.
    """

    overall: pd.DataFrame  # of each subject's average over time
    over_time: pd.DataFrame  # with a column time; empty for a statistic of whole curves
    means: pd.DataFrame  # each group's unadjusted mean of each outcome, at each time
    reference: str
    imputations: int
    _check: Check | None = field(default=None, compare=False)

    @property
    def discrepancy(self) -> np.ndarray:
        """For each row of `overall`: see `analyse`. Both tables have it as a column."""
        return self.overall["discrepancy"].to_numpy()

    def to_frame(self) -> pd.DataFrame:
        return self.overall.copy()

    def __repr__(self) -> str:
        shown = self.overall.sort_values("p_value")[
            ["outcome", "group", "estimate", "lower", "upper", "p_value", "q_value"]
        ]
        table = shown.head(12).to_string(index=False, float_format="{:.3g}".format, max_colwidth=40)
        more = f"\n... and {len(shown) - 12} more" if len(shown) > 12 else ""
        return f"Differences from {self.reference!r}, pooled over {self.imputations} imputations\n{table}{more}"


class Regressors(NamedTuple):
    columns: np.ndarray  # (subject, column): the constant, each other group, the covariates
    kept: np.ndarray  # (subject,) those with a group and all covariates
    levels: list[str]  # the reference first
    covariates: tuple[str, ...] = ()  # the one that each of the last columns belongs to


def _regressors(view: View, groups: Any, covariates: Any, reference: Any) -> Regressors:
    data = view.data
    if isinstance(groups, str):
        table = view.covariate(groups).to_frame()
    else:
        table = by_subject(groups, data.subjects, "groups", data.reordered)
    if table.shape[1] != 1:
        raise InputError(f"groups must be one column, but it has {listing(table.columns)}.")
    others = table[[]] if covariates is None else by_subject(covariates, data.subjects, "covariates", data.reordered)
    coding = Coding.learn(others)
    adjusted, member = coding.encode(others), table.iloc[:, 0]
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
    return Regressors(columns, kept, names, tuple(coding.owners()))


def _is_congenial(view: View, regressors: Regressors) -> bool:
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


def _outcomes(view: View, drawn: np.ndarray, statistic: Any) -> tuple[np.ndarray, list[Any], bool]:
    """(imputation, subject, outcome, time), the outcomes' names, and whether they have the times."""
    values, names = view.model.observation.values, ["value"] if view.data.features is None else list(view.data.features)
    if callable(statistic):
        found = np.stack([to_numpy(statistic(own), "The statistic") for own in drawn])
        if found.shape[1:] not in (view.shape[:1], (view.shape[0], view.shape[-1])):
            raise InputError(f"The statistic has shape {found.shape[1:]}. It must be (subject,) or (subject, time).")
        return (
            found.reshape(*found.shape[:2], 1, -1),
            [getattr(statistic, "__name__", "statistic").strip("<>")],
            found.ndim > 2,
        )
    if statistic is None:
        return drawn, names, True
    if statistic == "area":  # up to a subject's last existing time
        order = np.argsort(view.data.grid)
        pieces = (drawn[..., order[1:]] + drawn[..., order[:-1]]) / 2 * np.diff(view.data.grid[order])
        return np.nansum(pieces, -1, keepdims=True), names, False
    drawn = values.shares(torch.from_numpy(drawn)).numpy() if values.has_shares else drawn
    if len(names) < 2 or (drawn < 0).any():
        raise InputError(f'{statistic} needs counts or shares of several features. Fit with transform="composition".')
    total = drawn.sum(2, keepdims=True)
    terms = scipy.special.entr(drawn / total.clip(1e-300)) if statistic == "shannon" else np.sign(drawn)
    return terms.sum(2, keepdims=True), [statistic], True


def _regress(regressors: Regressors, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From (imputation, subject, outcome): estimates and variances, (imputation, outcome, group), and their df.

    The variances are HC2, which allows the groups unequal spreads, with the degrees of freedom of Bell and McCaffrey.
    """
    present, groups = ~np.isnan(outcomes).any((0, 2)), len(regressors.levels) - 1
    columns, outcomes = regressors.columns[present], outcomes[:, present]
    sizes = np.append(columns[:, 1 : groups + 1].sum(0), np.sum(~columns[:, 1 : groups + 1].any(1)))
    if sizes.min() < 2 or len(columns) <= columns.shape[1] or np.linalg.matrix_rank(columns) < columns.shape[1]:
        blank = np.full((len(outcomes), outcomes.shape[2], groups), np.nan)
        return blank, blank, blank[0, 0]
    basis, rows = np.linalg.qr(columns).Q, np.linalg.pinv(columns)[1 : groups + 1]
    outcomes, leverage = outcomes - outcomes[:, :1], (basis**2).sum(1)  # so that a constant gives exact zeros
    weights = rows**2 / (1 - leverage).clip(1e-8)
    residuals = outcomes - basis @ (basis.T @ outcomes)
    spread = weights**2 @ (1 - 2 * leverage) + [np.sum((basis.T * own @ basis) ** 2) for own in weights]
    return (
        (rows @ outcomes).swapaxes(1, 2),
        (weights @ residuals**2).swapaxes(1, 2),
        (weights @ (1 - leverage)) ** 2 / spread,
    )


def _table(
    regressors: Regressors, outcomes: np.ndarray, names: list[Any], level: float, whole: np.ndarray | None = None
) -> tuple[pd.DataFrame, Check]:
    """`whole` holds the outcomes in data that the model drew whole."""
    estimates, variances, df = _regress(regressors, outcomes)
    replicated = estimates[:0] if whole is None else _regress(regressors, whole)[0]
    parts, checks = [], []
    for number, group in enumerate(regressors.levels[1:]):
        pooled = combine(estimates[..., number], variances[..., number], float(df[number]))
        labels = [f"the difference of {group} in {name}" for name in names]
        checks.append(Check.of(pooled, estimates[..., number], replicated[..., number], labels))
        table = pd.DataFrame({"outcome": names, "group": group}).join(pooled.to_frame(level))
        parts.append(table.assign(discrepancy=checks[-1].discrepancy))
    return pd.concat(parts, ignore_index=True), Check.join(checks)


def _with_q_values(table: pd.DataFrame) -> pd.DataFrame:
    tested = table["p_value"].notna() & (table["standard_error"] > 0)
    table.insert(list(table).index("p_value") + 1, "q_value", table["p_value"])
    if tested.any():
        table.loc[tested, "q_value"] = scipy.stats.false_discovery_control(table.loc[tested, "p_value"].clip(0, 1))
    return table


def _time_average(outcomes: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Where follow-up differs, of the distance from each time's mean, so that a trend is not taken for an effect."""
    exists = ~np.isnan(outcomes)
    weights = exists * (trapezoid_weights(grid) if np.ptp(grid) and outcomes.shape[-1] > 1 else 1.0)
    filled = np.nan_to_num(outcomes)
    filled = filled if exists.all() else filled - filled.sum(1, keepdims=True) / exists.sum(1, keepdims=True).clip(1)
    with np.errstate(invalid="ignore"):
        return (filled * weights).sum(-1) / weights.sum(-1)


@public
def compare(
    posterior: Posterior,
    groups: Any,
    statistic: str | Callable[[Any], Any] | None = None,
    *,
    covariates: Any = None,
    reference: Any = None,
    imputations: int = 40,
    level: float = 0.95,
    check: bool = True,
) -> Comparison:
    """Compare groups by a regression with a row for each subject, in each completed data set, and pool the results.

    Args:
        groups: the name of one of the posterior's covariates, or a value for each subject, matched as covariates are.
        statistic: None for each feature; "shannon" or "richness" of each sample; "area" under each curve; or a function
            from one completed data set to an array (subject,) or (subject, time).
        covariates: to adjust for. They, and the groups, belong in the imputation model too.
        reference: the group that the others are compared with. By default the first.
        check: as for `analyse`.
    """
    if not callable(statistic):
        check_choice("statistic", statistic, (None, *STATISTICS))
    return compare_each(posterior, groups, [statistic], covariates, reference, imputations, level, check)[0]


def compare_each(
    posterior: Posterior,
    groups: Any,
    statistics: Sequence[Any],
    covariates: Any,
    reference: Any,
    count: int,
    level: float,
    check: bool = True,
) -> list[Comparison]:
    """On one set of imputations. A function must be the only statistic, since it takes them in the user's form."""
    view, level, count = view_of(posterior), check_level(level), check_count("imputations", count, 2)
    view.check_subjects()
    view.check_whole("compare")
    regressors = _regressors(view, groups, covariates, reference)

    def outcomes_of(source: View, count: int) -> list[tuple[np.ndarray, list[Any], bool]]:
        drawn = source.imputations(count)
        return [_outcomes(view, source.wrap(drawn) if callable(own) else drawn, own) for own in statistics]

    found, replicates = outcomes_of(view, count), min(count, REPLICATES)
    wholes = [own[0] for own in outcomes_of(view.unseen(replicates), replicates)] if check and can_check(view) else []
    is_sound = not any(np.nan_to_num(np.ptp(own[0], 0)).any() for own in found) or _is_congenial(view, regressors)
    pairs = itertools.zip_longest(found, wholes)
    compared = [_compare(view, regressors, own[0], own[1], own[2], level, whole) for own, whole in pairs]
    for own in compared if is_sound else ():
        assert own._check is not None
        own._check.warn(view)
    return compared


def _compare(
    view: View,
    regressors: Regressors,
    outcomes: np.ndarray,
    names: list[Any],
    has_times: bool,
    level: float,
    whole: np.ndarray | None,
) -> Comparison:
    outcomes, imputations = outcomes[:, regressors.kept], len(outcomes)
    whole = None if whole is None else whole[:, regressors.kept]
    averages = [None if own is None else _time_average(own, view.data.grid) for own in (outcomes, whole)]
    overall, check = _table(regressors, averages[0], names, level, averages[1])  # type: ignore[arg-type]
    overall = _with_q_values(overall)
    warn_if_noisy(overall["monte_carlo_error"], overall["standard_error"], imputations)
    over_time, means = overall.iloc[:0].assign(time=[]), pd.DataFrame(columns=["outcome", "group", "time", "mean"])
    if has_times:
        times, member = (
            view.data.time_labels(),
            regressors.columns[:, 1 : len(regressors.levels)] @ np.arange(1, len(regressors.levels)),
        )
        parts = [
            _table(regressors, outcomes[..., n], names, level, None if whole is None else whole[..., n])[0].assign(
                time=time
            )
            for n, time in enumerate(times)
        ]
        over_time = _with_q_values(pd.concat(parts, ignore_index=True).dropna(subset="estimate").reset_index(drop=True))
        columns = pd.MultiIndex.from_product([names, times], names=["outcome", "time"])
        wide = pd.DataFrame(outcomes.mean(0).reshape(len(member), -1), columns=columns)
        by_group = wide.groupby(pd.Index(np.array(regressors.levels)[member.astype(int)], name="group")).mean()
        means = by_group.melt(value_name="mean", ignore_index=False).reset_index().dropna()
    order = ["outcome", "group", "time"]
    return Comparison(
        overall,
        over_time[[*order, *overall.columns[2:]]],
        means[[*order, "mean"]],
        regressors.levels[0],
        imputations,
        check,
    )
