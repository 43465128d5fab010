"""An analysis's variables belong in the imputation model: values drawn without them are unrelated to them."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..data.covariates import MAX_LEVELS, Coding
from ..data.inputs import to_times
from ..data.observations import Observations
from ..data.times import merge_rounding
from ..errors import DataWarning, InputError, listing, warn
from ..fitting.refitting import refit
from ..models.hierarchical.terms.mean import events_at_a_time, smooth_sparse_effects
from ..numerics.team import Team
from ..posterior import dropout
from ..posterior.posterior import Posterior, refits_of, view_of
from ..posterior.view import View
from ..rules import RULES, recording

EXACT = 1e-6  # of a column's spread: the residual under which others determine it
MOST_CLUSTERS = 100  # more are small, and their levels would cost the fit more than they tell it


def _fixed(view: View, coded: np.ndarray) -> np.ndarray:
    """(..., subject, column): what has an unshrunk effect in the model. Under `by`, that is in each group."""
    own = coded[..., np.isin(view.model.roles or ["number"] * coded.shape[-1], ("number", "indicator"))]
    own = np.concatenate([np.ones_like(coded, shape=(*coded.shape[:-1], 1)), own], -1)
    return (own[..., None] * view.fit.design.groups.shares[:, None]).reshape(*own.shape[:-1], -1)


def _in_terms_of(known: np.ndarray, wanted: np.ndarray) -> np.ndarray | None:
    """The slopes by which the known columns give the wanted ones exactly, where neither has a gap."""
    rows = ~np.isnan(np.c_[known, wanted]).any(1)
    sizes = np.abs(known[rows]).max(0, initial=1e-300)
    slopes, _, rank, _ = np.linalg.lstsq(known[rows] / sizes, wanted[rows])
    errors = np.abs(known[rows] / sizes @ slopes - wanted[rows]).max(0, initial=0)
    is_exact = (
        rows.sum() > rank and (errors <= EXACT * np.nanstd(wanted, 0) + 1e-12 * np.abs(wanted[rows]).max(0)).all()
    )
    return slopes / sizes[:, None] if is_exact else None


def _lacking(known: np.ndarray, table: pd.DataFrame) -> list[str]:
    """The columns of the table that the known ones and the earlier ones do not determine."""
    found: list[str] = []
    for name in table.columns[table.nunique() > 1]:
        if _in_terms_of(known, coded := Coding.learn(table[[name]]).encode(table[[name]])) is None:
            known, found = np.c_[known, coded], [*found, name]
    return found


def changing_at(view: View, rows: pd.Index) -> np.ndarray:
    """The model's coded covariates that change, at these pairs of a subject's position and a time."""
    if not (own := view.data.changing):
        return np.empty((len(rows), 0))
    table = pd.DataFrame(own.table(), pd.MultiIndex.from_arrays([own.subject, own.time]))
    return table.reindex(table.index.union(rows)).groupby(level=0).ffill().groupby(level=0).bfill().loc[rows].to_numpy()


def by_cell(table: pd.DataFrame, data: Observations) -> pd.DataFrame:
    """A table with the columns subject and time, indexed by the subject's position and the time as a number."""
    (time, clock), place = to_times(table["time"]), data.subjects.get_indexer(pd.Index(table["subject"]))
    if (place < 0).any():
        raise InputError(
            f"variables has {listing(table['subject'][place < 0].unique())}, but the subjects are "
            f"{listing(data.subjects, 4)}."
        )
    if clock != data.clock or not np.isfinite(time).all() or table.duplicated(["subject", "time"]).any():
        raise InputError(
            f"variables needs at most one row for each subject and time, and times that are {data.clock}s."
        )
    time = merge_rounding(time, data.grid) if clock == "number" else time
    return table.drop(columns=["subject", "time"]).set_index([place, time]).sort_index()


class Split(NamedTuple):
    steady: pd.DataFrame  # each subject's own, and its number in a column that is such a number times a course in time
    changing: pd.DataFrame
    courses: pd.DataFrame  # those products whose course is no line; a covariate's effect can follow it, unless smoothed


def _smooths_effects(view: View, further: int) -> bool:
    """Whether the model does, with so many further groups."""
    if not view.fit.predicts:
        return False
    with recording([name for name in view.model.fixed.get("rules_off", ()) if name in RULES]):
        columns = view.model.roles.count("indicator") + further
        return bool(smooth_sparse_effects(events_at_a_time(view.fit.design, Team()), columns))


def split_by_change(rows: pd.DataFrame, subjects: int) -> Split:
    """From a table by a subject's position and a time."""
    steady, changing, courses = pd.DataFrame(index=pd.RangeIndex(subjects)), [], []
    for name, column in rows.items():
        if column.groupby(level=0).nunique().max() <= 1:
            steady[name] = column.groupby(level=0).first()
            continue
        if column.groupby(level=1).nunique().max() <= 1:  # the mean curve has it
            continue
        if pd.api.types.is_numeric_dtype(column):
            wide = column.astype(float).unstack()
            varies = wide.nunique() > 1
            first = wide.loc[:, varies].count().idxmax()
            given = np.c_[np.ones(len(wide)), wide[first]]
            has_all = not (wide[first].isna() & wide.loc[:, varies].notna().any(axis=1)).any()
            if has_all and all(
                _in_terms_of(given, wide[[time]].to_numpy()) is not None for time in wide.columns[varies]
            ):
                steady[name], number = wide[first], wide[first].reindex(rows.index, level=0).to_numpy()
                line = np.c_[np.ones(len(rows)), rows.index.get_level_values(1)]
                if _in_terms_of(np.c_[line, line * number[:, None]], column.to_numpy(float)[:, None]) is None:
                    courses.append(name)
                continue
        changing.append(name)
    return Split(steady, rows[changing], rows[courses])


def has_gaps(view: View) -> bool:
    data = view.data
    entries = data.exact().with_visits(on_grid := data.column >= 0).entries
    cells = (data.subject * len(data.grid) + data.column)[on_grid][entries.visit] * data.feature_count + entries.feature
    return bool(len(pd.unique(cells)) < np.sum(~data.ended(np.arange(len(data.subjects)))) * data.feature_count)


def _renamed(table: pd.DataFrame, taken: list[str]) -> pd.DataFrame:
    return table.rename(columns=lambda name: f"{name} (analysed)" if str(name) in taken else str(name))


def knowing(
    posterior: Posterior,
    steady: pd.DataFrame,
    changing: pd.DataFrame | None = None,
    courses: pd.DataFrame | None = None,
    *,
    clusters: pd.Series | None = None,
    check: bool = True,
    of: str = "value",
) -> View:
    """Its view, or that of a refit with whatever the model lacks. `steady` and `clusters` are by subject."""
    view = view_of(posterior)
    view.check_subjects()
    view.check_whole("An analysis")
    if not (of == "curve" or has_gaps(view) or steady.isna().any(axis=None)):
        return view
    steady = steady[_lacking(_fixed(view, view.covariates), steady)]
    if courses is not None and courses.shape[1] and _smooths_effects(view, steady.shape[1]):
        changing = pd.concat(
            [changing, courses.dropna(axis=1).rename(columns={name: f"{name} over time" for name in steady})], axis=1
        )
    if changing is not None and changing.shape[1]:
        known = _fixed(view, view.covariates)[changing.index.get_level_values(0)]
        changing = changing[_lacking(np.c_[known, changing_at(view, changing.index)], changing)]
    changing = None if changing is None or not changing.shape[1] else changing
    can_refit = view.fit.predicts and view.model.is_fitted
    room = min(MOST_CLUSTERS, 0.5 * len(steady), MAX_LEVELS - len(view.model.roles))
    if can_refit and clusters is not None and clusters.nunique() <= room:
        levels = clusters.astype(str).where(clusters.notna()).to_frame()
        known = np.c_[np.ones(len(levels)), view.covariates]
        steady = pd.concat([steady, _renamed(levels[_lacking(known, levels)], list(map(str, steady)))], axis=1)
    if not (names := [*steady, *(() if changing is None else changing)]):
        return view
    if not can_refit:
        if not check:
            return view
        mend = "these subjects" if view.fit.predicts else 'method="hierarchical"'
        raise InputError(
            f"The imputation model lacks {listing(names)}, so the result would be biased, and this posterior cannot be "
            f"refitted. Call impute with {mend} and these covariates. For the biased result, pass check=False."
        )
    steady, changing = (own if own is None else _renamed(own, view.model.covariate_names) for own in (steady, changing))
    parts = (own.to_csv(float_format="%.17g") for own in (steady, changing) if own is not None)
    if (key := hashlib.sha256("".join(parts).encode()).hexdigest()) not in (refits := refits_of(posterior)):
        warn(
            f"The imputation model lacks {listing(names)}, so it is fitted again with them for this analysis. The "
            "posterior's own answers stay as they were. To save that time, give them to impute as covariates.",
            DataWarning,
        )
        found = refit(view, steady, changing)
        refits[key] = replace(found, added=tuple(map(str, names)))
    return dropout.carried_over(refits[key], view.assumption) if view.assumption else refits[key]


def refit_note(view: View) -> str:
    return f"The imputation model was fitted again with {listing(view.added)}." if view.added else ""


def with_draws(view: View, columns: np.ndarray, count: int, of: str = "value") -> np.ndarray:
    """(imputation, subject, column), with the gaps as the model drew them in each; with no gaps, one stands for all."""
    if not np.isnan(columns).any():
        return columns[None]
    found, known = np.tile(columns, (count, 1, 1)), _fixed(view, view.covariates)
    drawn = _fixed(view, view.drawn_covariates(count, of) if np.isnan(known).any() else view.covariates[None])
    for n in np.flatnonzero(np.isnan(columns).any(0)):
        if (slopes := _in_terms_of(known, columns[:, n, None])) is None:
            raise InputError(
                "A covariate has gaps that the model cannot fill. Fill them in, or leave that covariate out."
            )
        found[..., n] = np.where(np.isnan(columns[:, n]), drawn @ slopes[:, 0], columns[:, n])
    return found
