"""A row of covariates for each subject: matching by id, coding of categories, standardisation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import torch

from ..errors import DataWarning, InputError, listing, warn
from ..rules import Verdict, record, rule
from .inputs import as_pandas, label_order, to_numpy, to_times
from .labels import refuse_alike
from .observations import Observations

MAX_COLUMNS, MAX_LEVELS = 200, 400  # the second for random effects, in all
MOST_FIXED_LEVELS = 8
ATTENDED = 0.8  # the share of the visits with a row of covariates, from which those were recorded visit by visit


def by_subject(given: Any, subjects: pd.Index, name: str, reordered: bool = False) -> pd.DataFrame:
    """A table in the order of `subjects`. What has labels is matched by id, and an array by position."""
    given = as_pandas(given, name)
    if isinstance(given, dict):
        columns = {key: as_pandas(own, name) for key, own in given.items()}
        if any(np.ndim(own) == 0 and not isinstance(own, dict) for own in columns.values()):  # a value for each id
            return by_subject(pd.Series(columns), subjects, name)
        each = (by_subject(own, subjects, name, reordered).set_axis([key], axis=1) for key, own in columns.items())
        return pd.concat([pd.DataFrame(index=range(len(subjects))), *each], axis=1)
    if not isinstance(given, pd.Series | pd.DataFrame):
        array = to_numpy(given, name) if isinstance(given, torch.Tensor | np.ma.MaskedArray) else np.asarray(given)
        if array.ndim not in (1, 2) or len(array) != len(subjects):
            raise InputError(
                f"{name} has shape {array.shape}, but it needs one row for each of {len(subjects)} subjects."
            )
        if reordered:
            raise InputError(
                f"{name} is an array, and the table's subjects were sorted into another order "
                f"({listing(subjects, 4)}), "
                "so it could be matched with the wrong ones. Pass a pandas Series or DataFrame that is indexed by "
                "subject."
            )
        plain = given if isinstance(given, list) else array
        return pd.DataFrame(plain).infer_objects().rename(columns=lambda number: f"x{number}")
    table = given.to_frame("x0" if given.name is None else given.name) if isinstance(given, pd.Series) else given
    if table.columns.has_duplicates:
        raise InputError(f"{name} repeats the columns {listing(table.columns[table.columns.duplicated()])}. Keep one.")
    if "subject" in table.columns:
        table = table.set_index("subject")
    elif isinstance(table.index, pd.RangeIndex) and table.index.name is None and not subjects.isin(table.index).all():
        raise InputError(
            f"{name} has no ids to match with the subjects ({listing(subjects, 3)}). Give it a 'subject' column or "
            "index, or pass an array in the order of the subjects."
        )
    if table.index.has_duplicates:
        repeated = table.index[table.index.duplicated()].unique()
        raise InputError(f"{name} has several rows for the subjects {listing(repeated)}. Keep one row a subject.")
    place = table.index.get_indexer(subjects)
    if (place < 0).any():
        raise InputError(
            f"The ids do not match: {name} has no row for the subjects {listing(subjects[place < 0])} "
            f"({subjects.dtype}). Its ids are {listing(table.index, 4)} ({table.index.dtype}). Use the same ids, of "
            "the same type, and add a row of NaN for a subject with no values."
        )
    if len(table) > len(subjects):
        unused = table.index[~table.index.isin(subjects)]
        warn(f"{name} has rows for subjects with no curves: {listing(unused)}.", DataWarning)
    return table.iloc[place].reset_index(drop=True)


def with_until(data: Observations, until: Any) -> Observations:
    """`until` is "last", or a time for each subject with NaN for no end."""
    if until is None:
        return data
    if isinstance(until, str):
        if until != "last":
            raise InputError(f'until must be "last", or a time for each subject; not {until!r}.')
        return replace(data, until=data.last_times())
    table = by_subject(until, data.subjects, "until", data.reordered)
    known, ends = table.iloc[:, 0].notna().to_numpy(), np.full(len(table), np.inf)
    ends[known], clock = to_times(table.iloc[known, 0]) if known.any() else (np.inf, data.clock)
    if table.shape[1] != 1 or clock != data.clock:
        raise InputError(f"until must be one column of times that are {data.clock}s, as the data's are.")
    if (late := (data.time > ends[data.subject])[data.entries.visit]).any():
        raise InputError(f"The value of {data.describe(late)} is later than that subject's until. Correct one of them.")
    return replace(data, until=ends)


@rule()
def refuse_stale_covariates(names: str, evidence: str) -> NoReturn:
    raise InputError(
        f"The covariates {names} are given at the visits, but not at every time that is imputed ({evidence}). Give a "
        "row "
        "for every subject and planned time; or give them as further features, so that they are imputed too. If each "
        "value really holds until the next, pass rules_off=['refuse_stale_covariates']."
    )


def _note_carried(changing: pd.DataFrame, data: Observations) -> None:
    """A table that lists changes is meant to be carried on. One that has a row for each visit only ends with them."""
    known = changing.dropna().index
    visits = pd.MultiIndex.from_arrays([data.subject, data.time])
    subject, time = (known.get_level_values(level).to_numpy() for level in range(2))
    exists = ~data.ended(np.arange(len(data.subjects)))
    on_grid = np.isin(time, data.grid) & (True if data.until is None else time <= data.until[subject])
    if (unknown := int(exists.sum() - on_grid.sum())) <= 0:
        return
    names = listing(changing.columns)
    evidence = f"they have no row at {unknown:,} of {exists.sum():,} pairs of subject and time"
    attended = np.zeros(exists.shape, bool)
    attended[data.subject[data.column >= 0], data.column[data.column >= 0]] = True
    cells = np.nonzero(exists & ~attended)
    is_stale = ~pd.MultiIndex.from_arrays([cells[0], data.grid[cells[1]]]).isin(known)
    if is_stale.any() and visits.isin(known).mean() > ATTENDED:
        refuse_stale_covariates(names, evidence)
    record("carry_covariates", f"the last value of {names} holds until the next", evidence, "a row for each time")


def by_visit(given: Any) -> pd.DataFrame | None:
    """As a table with the columns subject and time, if it has them."""
    table = as_pandas(given, "covariates")
    table = table.to_frame() if isinstance(table, pd.Series) else table
    table = table.reset_index() if isinstance(table, pd.DataFrame) and "subject" in table.index.names else table
    return table if isinstance(table, pd.DataFrame) and {"subject", "time"} <= set(table) else None


def changing_names(given: Any) -> list[str]:
    """Of the covariates that differ within some subject."""
    if (table := by_visit(given)) is None:
        return []
    return [
        str(name) for name, count in table.drop(columns="time").groupby("subject").nunique().max().items() if count > 1
    ]


def split_changing(
    given: Any, data: Observations, known: Sequence[str] = ()
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """A row for each subject; and, from a table with a row for each subject and time, the columns that change.

    Those come sorted, with gaps filled from the value before, and are indexed by (subject's position, time).
    The `known` columns count as changing in any case.
    """
    if given is None:
        return pd.DataFrame(index=range(len(data.subjects))), None
    if (table := by_visit(given)) is None or not (known or table["subject"].duplicated().any()):
        return by_subject(given, data.subjects, "covariates", data.reordered), None
    time, clock = to_times(table["time"])
    if clock != data.clock or not np.isfinite(time).all() or table.duplicated(["subject", "time"]).any():
        raise InputError(
            f"covariates needs at most one row for each subject and time, and times that are {data.clock}s."
        )
    table = table.drop(columns="time").set_index(pd.Index(time)).sort_index(kind="stable")
    groups, varying = table.groupby("subject"), {*known, *changing_names(given)}
    moving = [name for name in table.columns.drop("subject") if str(name) in varying]
    steady = by_subject(groups.first().drop(columns=moving), data.subjects, "covariates")
    if not moving:
        return steady, None
    place = data.subjects.get_indexer(pd.Index(table["subject"]))
    changing = table[moving].set_index([place, table.index])[place >= 0].sort_index()
    _note_carried(changing, data)
    changing = changing.groupby(level=0).ffill().groupby(level=0).bfill()
    if (gaps := changing.isna().any(axis=1)).any():
        raise InputError(
            f"The subject {str(data.subjects[gaps.idxmax()[0]])!r} has no value of a covariate that changes "
            f"({listing(moving)}). Give at least one."
        )
    return steady, changing


def as_changing(table: pd.DataFrame, coding: "Coding", data: Observations) -> Observations:
    """The changing covariates of `split_changing`, coded, as visits of their own."""
    subject, time = (table.index.get_level_values(level).to_numpy() for level in range(2))
    return Observations.of_table(coding.encode(table), subject, time, 0 * subject - 1, data.grid, data.subjects, None)


@rule()
def random_effects(many: dict[str, Any]) -> Verdict[tuple[str, ...]] | None:
    evidence = ", ".join(f"{name} has {len(levels)} levels" for name, levels in many.items())
    return Verdict(tuple(many), f"the levels of {listing(many)} are random effects", evidence) if many else None


@dataclass(frozen=True)
class Coding:
    """How a table becomes numbers. A categorical column gets an indicator for each level but its first."""

    levels: dict[str, list[str] | None]  # None for a numeric column
    random: tuple[str, ...] = ()  # groupings with many levels, each of which has an indicator

    @classmethod
    def learn(cls, table: pd.DataFrame, with_random: bool = False) -> "Coding":
        levels: dict[str, list[str] | None] = {}
        for name, column in table.items():
            distinct = pd.Index(column.dropna().unique())
            if len(distinct) < 2:
                raise InputError(f"The covariate {name!r} is constant or empty, so it says nothing. Remove it.")
            if column.dtype.kind in "mM":
                raise InputError(f"The covariate {name!r} holds dates or durations. Convert it to a number.")
            kind = pd.api.types.infer_dtype(column, skipna=True)
            numeric = kind in ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
            ordered = distinct.sort_values() if kind == "categorical" else distinct[label_order(distinct)]
            levels[str(name)] = None if numeric else [str(level) for level in ordered]
            refuse_alike(pd.Index(levels[str(name)] or []), f"values of {name!r}")
        many = [name for name, own in levels.items() if own and len(own) > MOST_FIXED_LEVELS]
        coding = cls(levels, (random_effects({name: levels[name] for name in many}) or ()) if with_random else ())
        for name in many:
            if len(levels[name] or ()) > max(20, 0.8 * table.rename(columns=str)[name].count()):
                raise InputError(
                    f"The covariate {name!r} has {len(levels[name] or ())} levels: is it an id? Remove it."
                )
        fixed = sum(role in ("number", "indicator") for role in coding.roles())
        if fixed > MAX_COLUMNS or len(coding.names) - fixed > MAX_LEVELS:
            raise InputError(
                f"The covariates make {fixed} columns and {len(coding.names) - fixed} levels of groupings; the limits "
                f"are {MAX_COLUMNS} and {MAX_LEVELS}. Remove or merge some."
            )
        return coding

    def unlabelled(self) -> "Coding":
        """A random effect's levels are families or sites, whose names a shared model must not hold."""
        hidden = {name: [f"(level {n})" for n in range(len(self.levels[name] or ()))] for name in self.random}
        return replace(self, levels=self.levels | hidden)

    def _indicated(self, name: str) -> list[str]:
        return (self.levels[name] or [])[name not in self.random :]

    @property
    def names(self) -> list[str]:
        return [
            label
            for name, levels in self.levels.items()
            for label in ([name] if levels is None else [f"{name}[{level}]" for level in self._indicated(name)])
        ]

    def owners(self) -> np.ndarray:
        """The covariate that each column belongs to."""
        return np.repeat(list(self.levels), [len(self._indicated(name)) or 1 for name in self.levels])

    def decode(self, coded: np.ndarray, name: str) -> pd.Series:
        if name not in self.levels:
            raise InputError(
                f"The model has no covariate {name!r}; it has {listing(self.levels) or 'none'}. Give it to impute."
            )
        own, levels = coded[:, self.owners() == name], self.levels[name]
        if levels is None:
            return pd.Series(own[:, 0], name=name)
        codes = np.nan_to_num(own @ np.arange(len(levels) - own.shape[1], len(levels)), nan=-1)
        return pd.Series(pd.Categorical.from_codes(codes.astype(int), pd.Index(levels)), name=name)

    def table(self, coded: np.ndarray) -> pd.DataFrame:
        """The inverse of `encode`."""
        return pd.DataFrame({name: self.decode(coded, name) for name in self.levels}, pd.RangeIndex(len(coded)))

    def roles(self, coded: np.ndarray | None = None) -> tuple[str, ...]:
        """Of each column: "number", "indicator", or "level of NAME". A number with two values is an indicator."""
        roles = []
        for name, levels in self.levels.items():
            role = f"level of {name}" if name in self.random else "indicator"
            roles += ["number"] if levels is None else [role] * len(self._indicated(name))
        counts = [0] * len(roles) if coded is None else pd.DataFrame(coded).nunique()
        return tuple(
            "indicator" if (own, count) == ("number", 2) else own for own, count in zip(roles, counts, strict=True)
        )

    def encode(self, table: pd.DataFrame) -> np.ndarray:
        """(subject, column), NaN in a gap. A column that the table lacks is all gaps."""
        table = table.rename(columns=str)
        if unknown := [name for name in table.columns if name not in self.levels]:
            raise InputError(f"The model has no covariate {listing(unknown)}. It has {listing(self.levels) or 'none'}.")
        columns = [np.empty((len(table), 0))]
        for name, levels in self.levels.items():
            column = table[name] if name in table else pd.Series(np.nan, table.index)
            if levels is None:
                columns.append(to_numpy(column.astype(object).where(column.notna(), np.nan), name)[:, None])
                if np.isinf(columns[-1]).any():
                    raise InputError(f"The covariate {name!r} has an infinite value. Correct it, or set it to NaN.")
                continue
            present = column.notna().to_numpy()
            texts = np.array([str(value) for value in column])
            if name in self.random:  # a new level is like an unknown one of those that were fitted
                present = present & np.isin(texts, levels)
            if new := sorted(set(texts[present]) - set(levels)):
                raise InputError(f"The covariate {name!r} has the new levels {listing(new)}. It had {listing(levels)}.")
            columns.append(np.where(present[:, None], texts[:, None] == np.array(self._indicated(name)), np.nan))
        return np.hstack(columns)


def joint_precision(standard: np.ndarray) -> np.ndarray:
    """The precision of standardised covariates, after the constant: the prior from which their gaps are filled."""
    present = ~np.isnan(standard)
    filled = np.nan_to_num(standard)
    correlation = filled.T @ filled / np.maximum(present.T.astype(float) @ present, 1)
    spectrum, vectors = np.linalg.eigh(correlation)  # estimated pair by pair, so it may not be positive definite
    precision = np.eye(standard.shape[1] + 1)
    precision[1:, 1:] = vectors / spectrum.clip(0.02) @ vectors.T
    return precision
