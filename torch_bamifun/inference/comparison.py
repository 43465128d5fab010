"""Differences between groups of subjects, over time and overall, pooled over imputations."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..errors import counted
from ..numerics.calls import public
from ..posterior.posterior import Posterior
from ..posterior.view import View
from ..settings import check_count, check_level
from .by_modes import for_modes
from .discrepancy import REPLICATES, WIDENED, Check, can_check
from .groups import Regressors, contrasts, prepared
from .linear import Fitted
from .moderation import moderated
from .outcomes import Outcomes
from .pooling import with_enough, with_q_values
from .statistics import (
    Completed,
    Statistic,
    Statistics,
    as_fold_changes,
    beside_observed,
    check_statistic,
    pooled_table,
)
from .variables import refit_note

FIRST = 20  # imputations
Result = TypeVar("Result")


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
    note: str = ""  # what the outcomes count
    unit: str = ""  # of the means

    @property
    def discrepancy(self) -> np.ndarray:
        """For each row of `overall`: see `analyse`. Both tables have it as a column."""
        return self.overall["discrepancy"].to_numpy()

    def to_frame(self) -> pd.DataFrame:
        return self.overall.copy()

    def __repr__(self) -> str:
        columns = ["outcome", "group", "estimate", "lower", "upper", "fold_change", "p_value", "q_value"]
        shown = self.overall.sort_values("p_value").filter(columns)
        table = shown.head(12).to_string(index=False, float_format="{:.3g}".format, max_colwidth=40)
        more = f"\n... and {len(shown) - 12} more" if len(shown) > 12 else ""
        title = f"Differences from {self.reference!r}, pooled over {self.imputations} imputations"
        return "\n".join([title, *textwrap.wrap(self.note, 120), table + more])


def renamed(found: Result, names: Mapping[str, str]) -> Result:
    """With these names for the outcomes in each of its tables."""
    tables = {name: own for name, own in vars(found).items() if isinstance(own, pd.DataFrame)}
    changed = {
        name: own.assign(outcome=[names.get(old, old) for old in own["outcome"]]) for name, own in tables.items()
    }
    check = getattr(found, "_check", None)
    return replace(found, **changed, **({"_check": check.renamed(names)} if check else {}))  # type: ignore[type-var]


@public
def compare(
    posterior: Posterior,
    groups: Any,
    statistic: Statistic = None,
    *,
    covariates: Any = None,
    clusters: Any = None,
    reference: Any = None,
    imputations: int | None = None,
    level: float = 0.95,
    check: bool = True,
    depth: float | None = None,
    blooms: bool = True,
) -> Comparison:
    """Compare groups by a regression with a row for each subject, in each completed data set, and pool the results.

    Args:
        posterior: from `impute`.
        groups: the name of one of the posterior's covariates, or a value for each subject, matched as covariates are.
        statistic: None for each feature; "area" under each curve; or a function from one completed data set to an array
            (subject,) or (subject, time). For a composition, each sample's "shannon", "richness" or "turnover"; or each
            taxon's "abundance" (the most powerful test), "log" share, "clr" or "presence".
        covariates: to adjust for: a table, or the names of the posterior's. The model is fitted again with any of
            them, or the groups, that it lacks.
        clusters: sites, families or cages, given as the groups are. They are then the independent units. By default a
            covariate whose levels lie whole in the groups; False for none.
        reference: the group that the others are compared with. By default the first.
        imputations, check: as for `analyse`.
        level: the probability of the intervals.
        depth: the number of reads at which a composition's samples are compared; infinity takes them as sequenced. By
            default that of the shallowest samples for diversity, and those of each visit's shallowest group for taxa.
        blooms: whether taxa are corrected for those that crowd out the others, where most do not change.

    Returns:
        Tables of the overall differences and of those at each time, and a `note` on what was compared.

    Example:
        >>> people = pd.DataFrame({"arm": ["drug", "placebo"] * 20})
        >>> trial = bf.impute(study.data, covariates=people, seed=0)
        >>> bf.compare(trial, "arm", reference="placebo").overall["group"].tolist()
        ['drug']
    """
    check_statistic(statistic, "area")
    view, regressors = prepared(posterior, groups, covariates, reference, clusters, check)
    return compare_each(view, regressors, [statistic], imputations, level, check, depth, blooms)[0]


def compare_each(
    view: View,
    regressors: Regressors,
    statistics: Sequence[Statistic],
    imputations: int | None,
    level: float,
    check: bool = True,
    depth: float | None = None,
    blooms: bool = True,
) -> list[Comparison]:
    """On one set of imputations."""
    given = regressors, statistics, imputations, level, check, depth, blooms
    return for_modes(view, statistics, lambda own: _compare_each(own, *given))


def _compare_each(
    view: View,
    regressors: Regressors,
    statistics: Sequence[Statistic],
    imputations: int | None,
    level: float,
    check: bool,
    depth: float | None,
    blooms: bool,
) -> list[Comparison]:
    level, rows = check_level(level), regressors.rows(view.data)
    first = Completed(view, FIRST if imputations is None else check_count("imputations", imputations, 2))
    made, replicates = Statistics(first, rows, depth, blooms), min(first.count, REPLICATES)

    def run(count: int) -> tuple[Regressors, list[Outcomes], pd.DataFrame]:
        source, own = first if count == first.count else Completed(view, count), regressors.imputed(view, count)
        found = [made.of(source, statistic, rows.terms[0]) for statistic in statistics]
        tables = (pooled_table(_fit(view, own, each), None, each.names, {"": own.levels[1:]}, level) for each in found)
        return own, found, pd.concat(table for table, _ in tables)

    def errors(found: Any) -> tuple[Any, Any]:
        return found[2]["monte_carlo_error"], found[2]["standard_error"]

    filled, found, _ = with_enough(run, errors, imputations, FIRST)
    unseen = Completed(view.unseen(replicates), replicates) if check and can_check(view) else None
    compared = []
    for statistic, outcomes in zip(statistics, found, strict=True):
        whole = (
            (regressors.imputed(unseen.view, replicates), made.of(unseen, statistic, rows.terms[0])) if unseen else None
        )
        compared.append(own := _compare(view, filled, outcomes, level, whole))
        assert own._check is not None
        own._check.refuse(view) if callable(statistic) else own._check.warn(view)
    return compared


def _fit(view: View, regressors: Regressors, found: Outcomes, time: int | None = None) -> Fitted:
    if found.parts is None:
        values = found.overall if time is None or found.over_time is None else found.over_time[..., time]
        return moderated(contrasts(regressors, values[:, regressors.kept]), found.trend)
    rows = regressors.rows(view.data)
    rows = rows if time is None or not (rows.time == time).any() else rows.only(rows.time == time)
    return found.parts.fit(rows, rows.terms[0])


def _compare(
    view: View, regressors: Regressors, found: Outcomes, level: float, whole: tuple[Regressors, Outcomes] | None
) -> Comparison:
    def table(time: int | None) -> tuple[pd.DataFrame, Check]:
        fits = _fit(view, regressors, found, time), whole and _fit(view, *whole, time)
        tables = 1 if time is None else len(view.data.grid)
        own, check = pooled_table(*fits, found.names, {"group": regressors.levels[1:]}, level, tables)
        if found.parts:
            own = beside_observed(own, _fit(view, regressors, found._replace(parts=found.parts.observed), time))
        return own, check

    kept, names, (overall, check) = regressors.kept, found.names, table(None)
    overall, widened = with_q_values(overall), ""
    over_time, means = overall.iloc[:0].assign(time=[]), pd.DataFrame(columns=["outcome", "group", "time", "mean"])
    if (values := found.over_time) is not None:
        times = view.data.time_labels()
        each = {n: table(int(n)) for n in np.flatnonzero(~np.isnan(values[0, kept]).all((0, 1)))}
        parts = [own.assign(time=times[n]) for n, (own, _) in each.items()]
        if count := sum(len(own.failing) for _, own in each.values()):
            widened = f"The model cannot reproduce {counted(count, 'difference')} at single times. {WIDENED}"
        over_time = with_q_values(pd.concat(parts, ignore_index=True).dropna(subset="estimate").reset_index(drop=True))
        wide = pd.DataFrame(
            (values.mean(0, dtype=float) if found.shown is None else found.shown)[kept].reshape(kept.sum(), -1)
        )
        by_group = wide.groupby(np.array(regressors.levels)[regressors.member]).mean()
        cells = pd.MultiIndex.from_product([names, times, by_group.index], names=["outcome", "time", "group"])
        means = cells.to_frame(index=False).assign(mean=by_group.to_numpy().ravel("F")).dropna()
    order, note = ["outcome", "group", "time"], " ".join(filter(None, [found.note, widened, refit_note(view)]))
    over_time = over_time[[*order, *overall.columns[2:]]]
    overall = as_fold_changes(overall, found, rows := regressors.rows(view.data), rows.terms[0])
    return Comparison(
        overall, over_time, means[[*order, "mean"]], regressors.levels[0], len(found.overall), check, note, found.unit
    )
