"""Features that are all combinations of the levels of several modes, such as body sites and taxa.

The package works on one flat axis of features, in row-major order. Results are unfolded again on the way out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing

JOIN, PREFIX = " / ", "feature_"
# Columns of results, which no mode may take the place of.
TAKEN = {"subject", "time", "value", "sample", "censored", "observed", "mean", "lower", "upper", "category"}
TAKEN |= {"outcome", "group", "term", "estimate", "statistic", "table", "imputation", "distance", "df"}


def mode_name(column: Any) -> str:
    """feature_site gives site."""
    name = str(column).removeprefix(PREFIX)
    return PREFIX + name if name in TAKEN or name.isdigit() or not name else name


@dataclass(frozen=True, eq=False)
class Modes:
    levels: tuple[pd.Index, ...]  # each with its mode's name
    closed: int = -1  # the mode over which a sample runs, as a composition does

    @classmethod
    def of(cls, columns: Sequence[Any], levels: Sequence[pd.Index]) -> "Modes":
        found = cls(tuple(own.rename(mode_name(name)) for name, own in zip(columns, levels, strict=True)))
        if len(set(found.names)) < len(columns):
            raise InputError(f"The feature modes {listing(columns)} have a name twice. Rename one.")
        return found

    @property
    def names(self) -> list[str]:
        return [str(own.name) for own in self.levels]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels))

    @cached_property
    def index(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product(self.levels)

    @cached_property
    def features(self) -> pd.Index:
        """As text, for messages and flat tables."""
        found = pd.Index([JOIN.join(map(str, own)) for own in self.index])
        if found.has_duplicates:
            raise InputError(
                f"Two combinations of features both read {listing(found[found.duplicated()])}. Rename one."
            )
        return found

    @property
    def samples(self) -> np.ndarray:
        """(sample, part): the features that make up each sample of a visit."""
        places = np.moveaxis(np.arange(np.prod(self.shape)).reshape(self.shape), self.closed, -1)
        return places.reshape(-1, places.shape[-1])

    @property
    def sample_labels(self) -> pd.DataFrame:
        """(sample, other mode)."""
        return self.index[self.samples[:, 0]].to_frame(index=False).drop(columns=self.names[self.closed])

    def with_parts(self, parts: pd.Index) -> "Modes":
        """Other levels of the closed mode."""
        levels = list(self.levels)
        levels[self.closed] = parts.rename(self.names[self.closed])
        return replace(self, levels=tuple(levels))

    def by_feature(self, given: Mapping[Any, Any]) -> dict[Any, Any]:
        """Keys can be combinations, or single levels, which stand for all of their combinations."""
        found, table = dict[Any, Any](), self.index.to_frame(index=False).astype(str)
        for key, own in given.items():
            if not isinstance(key, tuple):
                found |= dict.fromkeys(self.features[(table == str(key)).any(axis=1)].tolist() or [key], own)
        return found | {flat_label(key): own for key, own in given.items() if isinstance(key, tuple)}

    def beside(self, table: pd.DataFrame, column: str) -> pd.DataFrame:
        """With a column for each mode after that one, if it holds features."""
        if not len(table) or ((place := self.features.get_indexer(pd.Index(table[column]))) < 0).any():
            return table
        return inserted(table, column, self.index[place].to_frame(index=False))


def flat_label(label: Any) -> Any:
    return JOIN.join(map(str, label)) if isinstance(label, tuple) else label


def inserted(table: pd.DataFrame, after: str, columns: pd.DataFrame) -> pd.DataFrame:
    place = list(table).index(after) + 1
    return pd.concat([table.iloc[:, :place], columns.set_axis(table.index), table.iloc[:, place:]], axis=1)


def _tell_apart(table: pd.DataFrame, keys: list[Any], others: list[Any]) -> list[Any]:
    """Those of the `others` that are needed to tell apart the rows that share their keys, if they all do."""
    if not others or (repeats := table.duplicated(keys).sum()) <= len(table) / 20:
        return []
    needed = list(others)
    for name in reversed(others):
        if table.duplicated([*keys, *(own for own in needed if own != name)]).sum() <= repeats / 100:
            needed.remove(name)
    return needed if table.duplicated([*keys, *needed]).sum() <= repeats / 100 else []


def feature_columns(table: pd.DataFrame, besides: Sequence[Any]) -> list[Any]:
    """Of a long table: feature and feature_NAME; or, without those, two or more of text that tell its rows apart."""
    named = [name for name in table if name == "feature" or str(name).startswith(PREFIX)]
    text = [name for name in table if name not in (*besides, *named) and table[name].dtype.kind == "O"]
    keys = [name for name in ("subject", "time", "sample") if name in table]
    needed = _tell_apart(table, keys + named, [name for name in text if 1 < table[name].nunique() <= len(table) / 2])
    if not named and len(needed) > 1:
        return needed
    if needed:
        raise InputError(
            f"Rows that share a subject{', a feature' if named else ''} and a time differ in {listing(needed)}. If "
            f"that says what was measured, name it {PREFIX + str(needed[0]) if named else 'feature'!r}; if they are "
            "repeats, name it 'sample' or drop it."
        )
    return named
