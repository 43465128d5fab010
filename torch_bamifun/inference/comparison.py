"""Differences between groups of subjects, over time and overall, pooled over imputations."""

import itertools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from ..numerics.calls import public
from ..observation.composition import Composition
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from ..settings import check_choice, check_count, check_level
from . import diversity, taxa
from .discrepancy import Check, can_check
from .groups import Regressors, contrasts, is_congenial, regressors_of, warn_of_sites
from .outcomes import Outcomes, of_values
from .pooling import combine, warn_if_noisy
from .samples import Samples, check_depth

STATISTICS = (*diversity.NAMES, *taxa.NAMES, "area")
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
    note: str = ""  # what the outcomes count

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


def renamed(found: Comparison, names: Mapping[str, str]) -> Comparison:
    def rename(own: pd.DataFrame) -> pd.DataFrame:
        return own.assign(outcome=own["outcome"].map(lambda name: names.get(name, name)))

    return replace(found, overall=rename(found.overall), over_time=rename(found.over_time), means=rename(found.means))


def _table(
    regressors: Regressors, outcomes: np.ndarray, names: list[Any], level: float, whole: np.ndarray | None = None
) -> tuple[pd.DataFrame, Check]:
    """`whole` holds the outcomes in data that the model drew whole."""
    found = contrasts(regressors, outcomes.astype(float, copy=False))
    estimates, variances, df = found.estimates, found.variances, found.df
    replicated = estimates[:0] if whole is None else contrasts(regressors, whole.astype(float, copy=False)).estimates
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


@public
def compare(
    posterior: Posterior,
    groups: Any,
    statistic: str | Callable[[Any], Any] | None = None,
    *,
    covariates: Any = None,
    clusters: Any = None,
    reference: Any = None,
    imputations: int = 40,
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
            (subject,) or (subject, time). For a composition, "shannon" or "richness" of each sample, or each taxon's
            "log" abundance or "presence".
        covariates: to adjust for. They, and the groups, belong in the imputation model too.
        clusters: sites, families or cages, given as the groups are. They are then the independent units.
        reference: the group that the others are compared with. By default the first.
        imputations, level: the number of completed data sets, and the probability of the intervals.
        check: as for `analyse`.
        depth: the number of reads at which a composition's samples are compared; infinity takes them as sequenced. By
            default that of the shallowest samples for diversity, and those of the shallowest group for taxa.
        blooms: whether "log" and "presence" are corrected for taxa that crowd out the others.

    Returns:
        Tables of the overall differences and of those at each time, and a `note` on what was compared.

    Example:
        >>> people = pd.DataFrame({"arm": ["drug", "placebo"] * 20})
        >>> trial = bf.impute(study.data, covariates=people, seed=0)
        >>> bf.compare(trial, "arm", reference="placebo").overall["group"].tolist()
        ['drug']
    """
    if not callable(statistic):
        check_choice("statistic", statistic, (None, *STATISTICS))
    regressors = regressors_of(view_of(posterior), groups, covariates, reference, clusters)
    return compare_each(posterior, regressors, [statistic], imputations, level, check, depth, blooms)[0]


def _outcomes(
    view: View, regressors: Regressors, statistics: Sequence[Any], depth: float | None, blooms: bool
) -> Callable[[View, int], list[Outcomes]]:
    """A function of completed data. What the first call settles, such as the depth, holds for later ones."""
    settled: dict[str, Any] = {}
    is_composition = isinstance(view.model.observation.values, Composition)
    check_depth(depth, type(view.model.observation.values))

    def outcomes_of(source: View, count: int) -> list[Outcomes]:
        drawn = cache(lambda: source.imputations(count))
        samples = cache(lambda: Samples.of(source, count, "A comparison of taxa"))

        def one(statistic: Any) -> Outcomes:
            if statistic in taxa.NAMES:
                if "taxa" not in settled:
                    settled["taxa"] = taxa.Taxa.of(samples(), regressors, depth, blooms)
                return settled["taxa"].outcomes(samples(), statistic)
            if statistic not in diversity.NAMES:
                return of_values(view, drawn(), statistic)
            if not is_composition:
                return diversity.of_values(view, drawn(), statistic)
            settled["depth"] = settled.get("depth") or depth or samples().common_depth()
            return diversity.of_samples(samples(), statistic, settled["depth"])

        return list(map(one, statistics))

    return outcomes_of


def compare_each(
    posterior: Posterior,
    regressors: Regressors,
    statistics: Sequence[Any],
    count: int,
    level: float,
    check: bool = True,
    depth: float | None = None,
    blooms: bool = True,
) -> list[Comparison]:
    """On one set of imputations."""
    view, level, count = view_of(posterior), check_level(level), check_count("imputations", count, 2)
    outcomes_of, replicates = _outcomes(view, regressors, statistics, depth, blooms), min(count, REPLICATES)
    found = outcomes_of(view, count)
    wholes = outcomes_of(view.unseen(replicates), replicates) if check and can_check(view) else []
    is_sound = not any(np.nan_to_num(np.ptp(own.overall, 0)).any() for own in found) or is_congenial(view, regressors)
    warn_of_sites(view, regressors)
    compared = [_compare(view, regressors, own, level, whole) for own, whole in itertools.zip_longest(found, wholes)]
    for own in compared if is_sound else ():
        assert own._check is not None
        own._check.warn(view)
    return compared


def _compare(view: View, regressors: Regressors, found: Outcomes, level: float, whole: Outcomes | None) -> Comparison:
    kept, names, imputations = regressors.kept, found.names, len(found.overall)
    overall, check = _table(regressors, found.overall[:, kept], names, level, whole.overall[:, kept] if whole else None)
    overall = _with_q_values(overall)
    warn_if_noisy(overall["monte_carlo_error"], overall["standard_error"], imputations)
    over_time, means = overall.iloc[:0].assign(time=[]), pd.DataFrame(columns=["outcome", "group", "time", "mean"])
    if found.over_time is not None:
        times, values, parts = view.data.time_labels(), found.over_time, []
        for n, time in enumerate(times):
            own = None if whole is None or whole.over_time is None else whole.over_time[..., n][:, kept]
            parts.append(_table(regressors, values[..., n][:, kept], names, level, own)[0].assign(time=time))
        over_time = _with_q_values(pd.concat(parts, ignore_index=True).dropna(subset="estimate").reset_index(drop=True))
        wide = pd.DataFrame(values.mean(0, dtype=float)[kept].reshape(kept.sum(), -1))
        by_group = wide.groupby(np.array(regressors.levels)[regressors.member]).mean()
        cells = pd.MultiIndex.from_product([names, times, by_group.index], names=["outcome", "time", "group"])
        means = cells.to_frame(index=False).assign(mean=by_group.to_numpy().ravel("F")).dropna()
    order = ["outcome", "group", "time"]
    over_time = over_time[[*order, *overall.columns[2:]]]
    overall = overall.assign(fold_change=2 ** overall["estimate"]) if found.is_log else overall
    return Comparison(overall, over_time, means[[*order, "mean"]], regressors.levels[0], imputations, check, found.note)
