"""The covariates of a batch, whose subjects have no ids and so are matched by position."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.covariates import Coding, as_changing
from ..data.inputs import as_pandas, to_numpy
from ..data.observations import Observations
from ..errors import InputError, listing
from ..posterior.view import View


class Coded(NamedTuple):
    steady: np.ndarray  # (subject, column), NaN where it is not given
    changing: Observations | None


def _from_numbers(numbers: np.ndarray, coding: Coding) -> pd.DataFrame:
    """A column for each covariate, in the order of the fit. A category is given by its position."""
    levels, numbers = coding.levels, numbers[:, None] if numbers.ndim == 1 else numbers
    if numbers.ndim != 2 or numbers.shape[1] != len(levels):
        raise InputError(
            f"covariates has shape {numbers.shape}, but needs a column for each of {listing(levels) or 'none'}."
        )
    table = pd.DataFrame(numbers, columns=list(levels))
    for name, own in levels.items():
        if own is not None:
            if not table[name].dropna().isin(range(len(own))).all():
                raise InputError(f"The covariate {name!r} must be a position among {listing(own)}, or NaN.")
            table[name] = table[name].map(dict(enumerate(own)))
    return table


def _changing(view: View, given: Mapping[str, Any], coding: Coding, count: int, causal: bool) -> Observations:
    """Each is (subject, time), as long as the batch. A NaN stands for the value before."""
    if lacking := [name for name in coding.levels if np.ndim(given.get(name, ())) != 2 or len(given[name]) != count]:
        raise InputError(
            f"The model's covariates {listing(lacking)} change over time, and are not imputed. Give each as "
            f"(subject, time), as in covariates={{{lacking[0]!r}: values}}."
        )
    columns, grid = {name: np.asarray(given[name]) for name in coding.levels}, view.data.grid
    if len(lengths := {own.shape[1] for own in columns.values()}) > 1 or max(lengths) > len(grid):
        raise InputError(f"The covariates that change need one length, of at most {len(grid)} times.")
    order = np.argsort(grid[: max(lengths)], kind="stable")
    index = pd.MultiIndex.from_product([range(count), grid[order]])
    table = pd.DataFrame({name: own[:, order].ravel() for name, own in columns.items()}, index).groupby(level=0).ffill()
    if (table := table if causal else table.groupby(level=0).bfill()).isna().any(axis=None):
        raise InputError(f"Each subject needs {'its first' if causal else 'some'} value of {listing(coding.levels)}.")
    return as_changing(table, coding, replace(view.data, subjects=pd.RangeIndex(count)))


def coded(view: View, given: Any, count: int, causal: bool) -> Coded:
    coding, moving, changing = view.model.coding, view.model.changing_coding, None
    if isinstance(given, Mapping):
        given = {name: np.asarray(as_pandas(own, name)) for name, own in given.items()}
    if moving:
        changing = _changing(view, given if isinstance(given, Mapping) else {}, moving, count, causal)
        given = {name: own for name, own in given.items() if name not in moving.levels} or None
    if given is None:
        return Coded(np.full((count, len(coding.names)), np.nan), changing)
    is_table = isinstance(given, Mapping | pd.DataFrame)
    table = pd.DataFrame(given) if is_table else _from_numbers(to_numpy(given, "covariates"), coding)
    if len(table) != count:
        raise InputError(f"covariates has {len(table)} rows, but the batch has {count} subjects.")
    return Coded(coding.encode(table), changing)


def coded_now(view: View, given: Any, count: int) -> Coded:
    """At one step of a stream, where a covariate that changes has its present value."""
    if (moving := view.model.changing_coding) and isinstance(given, Mapping):
        given = {name: as_pandas(own, name) for name, own in given.items()}
        given |= {name: np.reshape(np.asarray(given[name]), (-1, 1)) for name in moving.levels if name in given}
    return coded(view, given, count, True)
