"""A regression of every feature or statistic on a formula, pooled over imputations."""

import textwrap
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats

from ..errors import InputError, listing
from ..numerics.calls import public
from ..posterior.posterior import Posterior
from ..settings import check_choice, check_count, check_level
from . import taxa
from .by_modes import for_modes
from .discrepancy import REPLICATES, Check, can_check
from .formulas import Formula, evaluate, parse, prepare
from .linear import Fitted, generalised, least_squares, stacked
from .moderation import moderated
from .outcomes import Outcomes
from .pooling import combine, with_enough, with_q_values
from .rows import Rows, Term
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
COLUMNS = ["outcome", "term", "estimate", "standard_error", "df", "lower", "upper", "p_value", "q_value"]


@dataclass(frozen=True, repr=False)
class Regressions:
    """`q_value` is Benjamini and Hochberg's, over the outcomes within each term."""

    formula: str
    coefficients: pd.DataFrame  # a row for each outcome and column of the formula
    tests: pd.DataFrame  # that all columns of a term are zero: outcome, term, f, df1, df2, p_value, q_value
    imputations: int
    note: str = ""  # what the outcomes count
    _check: Check | None = field(default=None, compare=False)

    @property
    def discrepancy(self) -> np.ndarray:
        """For each coefficient: see `analyse`."""
        return self.coefficients["discrepancy"].to_numpy()

    def to_frame(self) -> pd.DataFrame:
        return self.coefficients.copy()

    def __repr__(self) -> str:
        shown = self.coefficients.drop(columns="df")[COLUMNS[:3] + COLUMNS[5:]]
        shown = shown if len(shown) <= 12 else shown[shown["term"] != "Intercept"].sort_values("p_value")
        table = shown.head(12).to_string(index=False, float_format="{:.3g}".format, max_colwidth=40)
        more = f"\n... and {len(shown) - 12} more" if len(shown) > 12 else ""
        title = f"{self.formula}, pooled over {self.imputations} imputations"
        return "\n".join([title, *textwrap.wrap(self.note, 120), table + more])


def _response(side: Any, found: Outcomes, rows: Rows, taken: list[str]) -> tuple[list[int], np.ndarray]:
    """The outcomes that the left side names, and its values for them: (imputation, row, outcome)."""
    if found.over_time is None:
        raise InputError("The statistic must give an array (subject, time). For one of whole curves, use compare.")
    names, words = list(map(str, found.names)), sorted(side.required_variables) if side else ["value"]
    if len(words) != 1 or words[0] not in ("value", *names) or (side and len(side) > 1):
        raise InputError(
            f"The formula's left side must be value, which stands for every outcome, or one of {listing(names)}."
        )
    chosen = [n for n, name in enumerate(names) if words[0] in ("value", name) and name not in taken]
    values = rows.of(found.over_time[:, :, chosen])
    if side and str(side).strip("`") != words[0]:
        known = ~np.isnan(values)
        values[known] = evaluate(side, pd.DataFrame({words[0]: values[known]})).to_numpy(float)[:, -1]
    return chosen, values


def _fit(rows: Rows, values: np.ndarray, family: str) -> Fitted:
    rows, values = rows.only(exists := ~np.isnan(values).any((0, 2))), values[:, exists]
    if family == "gaussian":
        return least_squares(rows.designs, values, rows.units)
    if values.min() < 0 or (family == "binomial" and values.max() > 1):
        needs = "0 or 1, as in 'I(value > 5) ~ ...'" if family == "binomial" else "0 or more"
        raise InputError(
            f'family="{family}" needs outcomes of {needs}; these run from {values.min():g} to {values.max():g}.'
        )
    each = zip(np.broadcast_to(rows.designs, (len(values), *rows.designs.shape[1:])), values, strict=True)
    return stacked([generalised(columns, own.T, rows.units, family) for columns, own in each])


def joint_tests(found: Fitted) -> pd.DataFrame:
    """Of each outcome. The statistic is taken as Hotelling's, which allows for the error in a covariance of few units
    (Tipton and Pustejovsky 2015), and is pooled as D1."""
    tests, count = np.full((found.estimates.shape[1], 3), np.nan), found.estimates.shape[2]
    for n, df in enumerate(1 / (1 / found.df.mean(0)).mean(1)):
        estimates, covariances = found.estimates[:, n], found.covariances[:, n]
        if df > count - 1 and np.isfinite(estimates).all():
            try:
                test = combine(estimates, covariances, df - count + 1).wald_test()
            except InputError:  # a singular covariance
                continue
            tests[n] = test.statistic * (df - count + 1) / df, count, min(test.df2, df - count + 1)
    return pd.DataFrame(tests, columns=["f", "df1", "df2"]).assign(p_value=scipy.stats.f.sf(*tests.T))


@public
def regress(
    posterior: Posterior,
    formula: str,
    variables: Any = None,
    *,
    statistic: Statistic = None,
    time: Any = None,
    clusters: Any = None,
    family: str = "gaussian",
    imputations: int | None = None,
    level: float = 0.95,
    check: bool = True,
    depth: float | None = None,
    blooms: bool = True,
) -> Regressions:
    """Regress each feature on a formula, with a row for each subject and time, in each completed data set, and pool.

    The variances allow any dependence within a subject or cluster. The model is fitted again with whatever it lacks of
    the formula's variables and their products.

    Args:
        posterior: from `impute`.
        formula: as formulaic reads it, such as "value ~ arm * time + age". value stands for every outcome; a feature's
            name, on either side, for that one. Dates count in days from the first, and durations in hours.
        variables: a row for each subject; or the columns subject and time, and then only its rows are analysed. The
            posterior's own covariates need not be given.
        statistic, imputations, level, check, depth, blooms: as for `compare`.
        time: one time, or several, to keep.
        clusters: as for `compare`, or the name of a variable.
        family: "gaussian", "binomial" for logistic regression, or "poisson".

    Returns:
        The `coefficients`, which `to_frame()` gives too, and the joint `tests` of each term.

    Example:
        >>> people = pd.DataFrame({"arm": ["drug", "placebo"] * 20})
        >>> trial = bf.impute(study.data, covariates=people, seed=0)
        >>> bf.regress(trial, "value ~ arm * time").to_frame()["term"].tolist()
        ['Intercept', 'arm[T.placebo]', 'time', 'arm[T.placebo]:time']
    """
    check_statistic(statistic)
    check_choice("family", family, ("gaussian", "binomial", "logistic", "poisson"))
    model = prepare(posterior, parse(formula)[1], variables, time, clusters, check)
    family = "binomial" if family == "logistic" else family
    return regress_each(model, formula, [statistic], family, imputations, level, check, depth, blooms)[0]


def regress_each(
    model: Formula,
    formula: str,
    statistics: list[Statistic],
    family: str,
    imputations: int | None,
    level: float,
    check: bool = True,
    depth: float | None = None,
    blooms: bool = True,
) -> list[Regressions]:
    """On one set of imputations."""
    given = formula, statistics, family, imputations, level, check, depth, blooms
    return for_modes(model.view, statistics, lambda own: _regress_each(replace(model, view=own), *given))


def _regress_each(
    model: Formula,
    formula: str,
    statistics: list[Statistic],
    family: str,
    imputations: int | None,
    level: float,
    check: bool,
    depth: float | None,
    blooms: bool,
) -> list[Regressions]:
    view, left, level = model.view, parse(formula)[0], check_level(level)
    if "abundance" in statistics and (family != "gaussian" or (left and str(left) != "value")):
        raise InputError('"abundance" is a test of its own, of every taxon. Write "value ~ ...", and leave family out.')
    first = Completed(view, FIRST if imputations is None else check_count("imputations", imputations, 2))
    made, replicates = Statistics(first, model.rows, depth, blooms), min(first.count, REPLICATES)
    unseen = Completed(view.unseen(replicates), replicates) if check and can_check(view) else None
    tested = [own for own in model.rows.terms if own.variables.shape[1]]
    if not tested and any(own in taxa.NAMES for own in statistics):
        raise InputError("A statistic of taxa needs a term to test, as in 'value ~ diet'.")

    def fits(source: Completed, statistic: Statistic) -> list[tuple[Term, Fitted, Outcomes]]:
        """For each term. Taxa are thinned for each, so they have no intercept."""
        rows, found, shared = model.imputed(source), [], None
        for term in tested if statistic in taxa.NAMES else rows.terms:
            if shared is None or statistic in taxa.NAMES:
                outcomes = made.of(source, statistic, term)
                if outcomes.parts:
                    found.append((term, outcomes.parts.fit(rows, term), outcomes))
                    continue
                chosen, values = _response(left, outcomes, rows, model.features)
                shared = moderated(
                    _fit(rows, values, family), None if outcomes.trend is None else outcomes.trend[chosen]
                )
                seen = None if outcomes.seen is None or (left and str(left) != "value") else outcomes.seen[:, chosen]
                outcomes = outcomes._replace(
                    names=[outcomes.names[n] for n in chosen],
                    seen=seen,
                    reach=np.broadcast_to(outcomes.reach, len(outcomes.names))[chosen],
                )
            found.append((term, shared.of_columns(term.columns), outcomes))
        return found

    wholes = [fits(unseen, own) if unseen else [] for own in statistics]

    def pooled(source: Completed, statistic: Statistic, whole: list[tuple[Term, Fitted, Outcomes]]) -> Regressions:
        tables, tests, checks, notes = list[pd.DataFrame](), list[pd.DataFrame](), list[Check](), dict[str, str]()
        for n, (term, fitted, outcomes) in enumerate(fits(source, statistic)):
            labels = {"term": [model.names[column] for column in term.columns]}
            table, own = pooled_table(fitted, whole[n][1] if whole else None, outcomes.names, labels, level)
            if outcomes.parts and outcomes.parts.observed:
                table = beside_observed(table, outcomes.parts.observed.fit(model.rows, term))
            table = as_fold_changes(table, outcomes, model.rows, term)
            tables, checks = [*tables, table], [*checks, own]
            notes.setdefault(outcomes.note, term.name)
            if term.variables.shape[1]:
                joint = joint_tests(fitted.widened(own.allowance.reshape(len(term.columns), -1).T))
                tests.append(pd.DataFrame({"outcome": outcomes.names, "term": term.name}).join(joint))
        table = with_q_values(pd.concat(tables, ignore_index=True), ["term"])
        joint = with_q_values(pd.concat(tests, ignore_index=True), ["term"]) if tests else table.iloc[:0, :2]
        words = [*_by_term(notes), refit_note(view)]
        if failed := table["estimate"].isna().sum():
            words.append(f"{failed} estimates are NaN: one unit decides them, or the outcome is predicted perfectly.")
        table = table[[*COLUMNS, *table.columns.drop(COLUMNS)]]
        return Regressions(formula, table, joint, source.count, " ".join(filter(None, words)), Check.join(checks))

    def run(count: int) -> list[Regressions]:
        source = first if count == first.count else Completed(view, count)
        return [pooled(source, *own) for own in zip(statistics, wholes, strict=True)]

    def errors(found: list[Regressions]) -> tuple[Any, Any]:
        table = pd.concat(own.coefficients for own in found)
        return table["monte_carlo_error"], table["standard_error"]

    for statistic, own in zip(statistics, found := with_enough(run, errors, imputations, FIRST), strict=True):
        assert own._check is not None
        own._check.refuse(view) if callable(statistic) else own._check.warn(view)
    return found


def _by_term(notes: dict[str, str]) -> list[str]:
    """From each note to the first term that has it. Sentences that all share stand once."""
    each = {term: [f"{own.removesuffix('.')}." for own in note.split(". ") if own] for note, term in notes.items()}
    shared = [own for own in next(iter(each.values())) if all(own in others for others in each.values())]
    rest = {term: " ".join(own for own in sentences if own not in shared) for term, sentences in each.items()}
    return [*shared, *(f"For {term}: {own}" for term, own in rest.items() if own)]
