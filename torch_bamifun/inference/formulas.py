"""From a formula and a table of variables to the rows of a regression, in a model that knows those variables."""

from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from ..data.covariates import MOST_FIXED_LEVELS, Coding, by_subject, by_visit
from ..data.inputs import to_times
from ..data.observations import Observations
from ..errors import InputError, listing
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from .groups import covariate_table, named, one_column, sites_of, units_of
from .rows import Rows, Term
from .statistics import Completed
from .variables import by_cell, changing_at, knowing, split_by_change, with_draws

MOST_COLUMNS = 100


def parse(formula: Any) -> tuple[Any, Any]:
    """Its left side, or None, and its right side."""
    try:
        parsed: Any = formulaic.Formula(formula)
    except (FormulaicError, SyntaxError) as error:
        raise InputError(
            f"The formula {formula!r} cannot be read: {str(error).splitlines()[0]} Write it as in 'value ~ arm * "
            "time', with `backticks` about a name that has spaces. Subjects need no random term."
        ) from None
    sides = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not all(own is None or isinstance(own, formulaic.SimpleFormula) for own in sides):
        raise InputError(
            f"The formula {formula!r} has several parts. Subjects need no random term; sites go in clusters=."
        )
    return sides


def check_names(formula: str, data: Observations, tables: list[pd.DataFrame | None]) -> None:
    """It needs no fit."""
    known = ["time", *(name for own in (*tables, data.features) if own is not None for name in map(str, own))]
    if unknown := sorted(parse(formula)[1].required_variables - {*known}):
        raise InputError(f"The formula names {listing(unknown)}, which the files lack. Check the spelling.")


def evaluate(side: Any, table: pd.DataFrame) -> Any:
    """The columns of a formula's side, or of a `ModelSpec`."""
    try:
        with np.errstate(all="ignore"):
            found = side.get_model_matrix(table, na_action="ignore")
    except FormulaicError as error:
        raise InputError(f"{error} The formula can use {listing(table.columns, 30)}.") from None
    if not np.isfinite(values := found.to_numpy(float)).all():
        raise InputError(f"{listing(found.columns[~np.isfinite(values).all(0)])} is missing or infinite in some rows.")
    return found


def _cells(view: View, variables: Any, time: Any) -> pd.DataFrame:
    """Indexed by the subject's position and the time as a number, with all variables that a formula can use."""
    data, given = view.data, by_visit(variables)
    subject, place = np.nonzero(~data.ended(view.rows))
    cells = pd.DataFrame(index=pd.MultiIndex.from_arrays([subject, data.grid[place]]).unique()).sort_index()
    if given is not None:
        given = by_cell(given, data)
        if (off := ~given.index.get_level_values(1).isin(data.grid)).any():
            raise InputError(
                "variables has the times "
                f"{listing(data.on_grid(given.index[off].get_level_values(1).unique()).time_labels())}, "
                "which the posterior lacks. Leave those rows out, or pass posterior.predict(time=...)."
            )
        cells = given[given.index.isin(cells.index)]
    if time is not None:
        if not np.isin(wanted := to_times(pd.Series(np.ravel(time)))[0], data.grid).all():
            raise InputError(f"time must be among the posterior's times, {listing(data.time_labels())}; not {time!r}.")
        cells = cells[cells.index.get_level_values(1).isin(wanted)]
    if not len(cells):
        raise InputError("No row is left to analyse. Check variables= and time=.")
    subject, times = (cells.index.get_level_values(level).to_numpy() for level in range(2))
    steady = (
        [by_subject(variables, data.subjects, "variables", data.reordered)]
        if given is None and variables is not None
        else []
    )
    parts = [cells, *(own.iloc[subject].set_axis(cells.index) for own in (*steady, covariate_table(view)))]
    if view.model.changing_coding:
        parts.append(view.model.changing_coding.table(changing_at(view, cells.index)).set_axis(cells.index))
    origin = data.grid.min() if data.clock == "date" else 0
    table = pd.concat(parts, axis=1).rename(columns=str).assign(time=times - origin)
    return table.loc[:, ~table.columns.duplicated()]


def _decoded(coding: Coding, drawn: np.ndarray, column: pd.Series) -> np.ndarray:
    """A variable from draws of its coded columns: the nearest of its values, if it has few."""
    if column.dtype.kind == "f" and column.nunique() > MOST_FIXED_LEVELS:
        return drawn[:, 0].clip(column.min(), column.max())
    values = column.dropna().drop_duplicates()
    return values.to_numpy()[np.square(drawn[:, None] - coding.encode(values.to_frame())).sum(2).argmin(1)]


@dataclass(frozen=True)
class Formula:
    view: View  # whose model has the variables
    table: pd.DataFrame  # a row for each that is analysed, with gaps
    features: list[str]  # those on the right side
    spec: Any
    rows: Rows  # with a usual value in each gap

    @property
    def names(self) -> list[str]:
        return list(self.spec.column_names)

    def imputed(self, source: Completed) -> Rows:
        """With the columns as they are in each of these imputations."""
        rows, gapped = self.rows, self.table.columns[self.table.isna().any()]
        if not (self.features or len(gapped)):
            return rows
        tables = [self.table.copy() for _ in range(source.count)]
        for name in gapped:
            own = self.table[name].groupby(rows.subject).first().reindex(range(len(source.view.covariates)))
            coding = Coding.learn(own.to_frame())
            for table, drawn in zip(
                tables, with_draws(source.view, coding.encode(own.to_frame()), source.count), strict=True
            ):
                table[name] = table[name].fillna(pd.Series(_decoded(coding, drawn, own)[rows.subject], table.index))
        places = (
            pd.Index(source.view.data.features).astype(str).get_indexer(pd.Index(self.features))
            if self.features
            else []
        )
        for table, values in zip(tables, rows.of(source.values[:, :, places]) if self.features else (), strict=False):
            table[self.features] = values
        return rows._replace(designs=np.stack([evaluate(self.spec, own).to_numpy(float) for own in tables]))


def _clusters(view: View, table: pd.DataFrame, given: Any, steady: pd.DataFrame) -> pd.Series | None:
    """For each subject. By default a covariate beside the formula whose levels lie whole in those of one within it."""
    if given is None:
        known = covariate_table(view).drop(columns=list(steady), errors="ignore")
        each = (sites_of(known, own) for _, own in steady.items() if own.nunique() <= MOST_FIXED_LEVELS)
        return next((own for own in each if own is not None), None)
    if isinstance(given, str) and given in table:
        if table[given].groupby(level=0).nunique().max() > 1:
            raise InputError(f"The clusters {given!r} change within a subject. Give each subject one.")
        return table[given].groupby(level=0).first().reindex(range(len(view.covariates)))
    return None if given is False else one_column(view.data, named(view, given), "clusters")


def prepare(posterior: Posterior, side: Any, variables: Any, time: Any, clusters: Any, check: bool) -> Formula:
    view = view_of(posterior)
    view.check_subjects()
    view.check_whole("A regression")
    data, every = view.data, _cells(view, variables, time)
    subject, times = (every.index.get_level_values(level).to_numpy() for level in range(2))
    place = (order := np.argsort(data.grid, kind="stable"))[data.grid.searchsorted(times, sorter=order)]
    labels = [] if data.features is None else list(map(str, data.features))
    usual = every.loc[:, every.notna().any()].ffill().bfill()
    if features := [name for name in labels if name in side.required_variables and name not in every]:
        usual[features] = view.imputations(1)[0, subject, :, place][:, [labels.index(name) for name in features]]
    matrix = evaluate(side, usual)
    spec, columns = matrix.model_spec, matrix.to_numpy(float)
    used = {term: [name for name in usual if name in own] for term, own in spec.term_variables.items()}
    table = every[[name for name in every if any(name in own for own in used.values())]]
    sizes = np.linalg.norm(columns, axis=0).clip(1e-300)
    if not 0 < columns.shape[1] <= MOST_COLUMNS or np.linalg.matrix_rank(columns / sizes, 1e-5) < columns.shape[1]:
        raise InputError(
            f"The formula's columns, {listing(spec.column_names, 12)}, determine each other in these rows, or are not "
            f"1 to {MOST_COLUMNS}. Remove a term that is constant, or that the others give."
        )
    steady = table.loc[:, table.groupby(level=0).nunique().max() <= 1]
    if gapped := [name for name in table if name not in steady and table[name].isna().any()]:
        raise InputError(
            f"{listing(gapped)} changes over time and has gaps. Impute it as a feature, or leave out those rows."
        )
    table = table.assign(**{name: own.groupby(level=0).transform("first") for name, own in steady.items()})
    terms, wanted = [], [table[[name for name in table if name != "time"]]]
    for term, own in spec.term_indices.items():
        others = [
            n for other, indices in spec.term_indices.items() if not {*used[other]} & {*used[term]} for n in indices
        ]
        terms.append(Term(str(term), list(own), usual[used[term]].reset_index(drop=True), others))
        if used[term] and not {*used[term]} & {*features}:
            wanted.append(
                pd.DataFrame(columns[:, own], every.index, np.array(spec.column_names)[own]).where(
                    table[used[term]].notna().all(axis=1), axis=0
                )
            )
    wanted_table, count = pd.concat(wanted, axis=1), len(data.subjects)
    sites = _clusters(view, every, clusters, split_by_change(steady, count)[0])
    view = knowing(
        posterior,
        *split_by_change(wanted_table.loc[:, ~wanted_table.columns.duplicated()], count),
        clusters=sites,
        check=check,
    )
    kept = np.isin(range(count), subject)
    units = units_of(data, sites, kept)[np.cumsum(kept)[subject] - 1]
    if units.max() < 2:
        raise InputError("A regression needs three or more independent subjects or clusters.")
    return Formula(view, table, features, spec, Rows(subject, place, columns[None], units, terms))
