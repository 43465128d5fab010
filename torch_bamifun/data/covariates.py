"""A row of covariates for each subject: matching by id, coding of categories, standardisation."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import DataWarning, InputError, listing
from .inputs import label_order, to_numpy

MAX_COLUMNS = 20


def by_subject(given: Any, subjects: pd.Index, name: str) -> pd.DataFrame:
    """A table in the order of `subjects`. pandas objects are matched by id, and arrays by position."""
    if isinstance(given, dict):
        given = pd.DataFrame(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        array = to_numpy(given, name) if isinstance(given, torch.Tensor | np.ma.MaskedArray) else np.asarray(given)
        if array.ndim not in (1, 2) or len(array) != len(subjects):
            raise InputError(
                f"{name} has shape {array.shape}, but it needs one row for each of {len(subjects)} subjects."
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
        warnings.warn(f"{name} has rows for subjects with no curves: {listing(unused)}.", DataWarning, stacklevel=4)
    return table.iloc[place].reset_index(drop=True)


@dataclass(frozen=True)
class Coding:
    """How a table becomes numbers. A categorical column gets an indicator for each level but its first."""

    levels: dict[str, list[str] | None]  # None for a numeric column

    @classmethod
    def learn(cls, table: pd.DataFrame) -> "Coding":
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
        coding = cls(levels)
        if len(coding.names) > MAX_COLUMNS:
            widest = max(levels, key=lambda name: len(levels[name] or ()))
            hint = f" {widest!r} has {len(levels[widest] or ())} levels: is it an id?" if levels[widest] else ""
            raise InputError(f"The covariates make {len(coding.names)} columns; the limit is {MAX_COLUMNS}.{hint}")
        return coding

    @property
    def names(self) -> list[str]:
        return [
            label
            for name, levels in self.levels.items()
            for label in ([name] if levels is None else [f"{name}[{level}]" for level in levels[1:]])
        ]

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
                    raise InputError(f"The covariate {name!r} has an infinite value. Mend it, or set it to NaN.")
                continue
            present = column.notna().to_numpy()
            texts = np.array([str(value) for value in column])
            if new := sorted(set(texts[present]) - set(levels)):
                raise InputError(f"The covariate {name!r} has the new levels {listing(new)}. It had {listing(levels)}.")
            columns.append(np.where(present[:, None], texts[:, None] == np.array(levels[1:]), np.nan))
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
