"""Assumptions about what happens after a subject's last visit, other than missing at random."""

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .view import View


def _one(given: Any, what: str, example: str) -> tuple[str, Any]:
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(f"{what} must name one covariate, as in {example}; not {given!r}.")
    return next(iter(given.items()))


def _members(view: View, name: str, level: Any) -> np.ndarray:
    column = view.covariate(name)
    if column.isna().any():
        raise InputError(f"The covariate {name!r} has gaps, so some subjects are in no group. Fill them in, and refit.")
    members = (column == (level if pd.api.types.is_numeric_dtype(column) else str(level))).to_numpy()
    if not members.any():
        raise InputError(f"No subject has {name} = {level!r}. Its values are {listing(column.unique())}.")
    return members


def _size(delta: Any) -> float:
    if isinstance(delta, bool) or not isinstance(delta, numbers.Real) or not np.isfinite(float(delta)):
        raise InputError(f'delta must be a number, or numbers by group as in {{"arm": {{"drug": 2}}}}; not {delta!r}.')
    return float(delta)


def with_delta(view: View, delta: Any) -> View:
    if not view.model.observation.values.is_cellwise:
        raise InputError("Shares cannot all be shifted, since they sum to one. Use reference= instead.")
    if isinstance(delta, Mapping):
        name, levels = _one(delta, "delta", '{"arm": {"drug": 2}}')
        pairs = levels.items() if isinstance(levels, Mapping) else [(None, None)]
        shifts = sum(_size(own) * _members(view, name, level) for level, own in pairs)
    else:
        shifts = _size(delta)
    return replace(view, delta=np.zeros(len(view.data.subjects)) + shifts + (0 if view.delta is None else view.delta))


def with_reference(view: View, reference: Any) -> View:
    """Jump to reference: given the same past, the distribution moves by the difference between the groups' means."""
    name, level = _one(reference, "reference", '{"arm": "placebo"}')
    example, covariates = int(_members(view, name, level).argmax()), view.fit.design.covariates
    columns = np.append(False, view.model.coding.owners() == str(name))
    jump = np.where(columns, covariates[example] - covariates, 0)
    return replace(view, fit=replace(view.fit, design=replace(view.fit.design, jump=jump)))
