"""`impute` of several tables of the same subjects: each is fitted alone, and then borrows from the others."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from ..data.inputs import label_order, observe
from ..data.observations import Observations
from ..data.times import merge_rounding, regrid, with_labels
from ..errors import InputError, listing, naming
from ..numerics.team import Team
from ..posterior.output import Output
from ..posterior.posterior import Posterior, view_of
from ..posterior.tables import Tables
from . import methods
from .borrowing import with_borrowing
from .request import Request
from .setup import Setting, set_up

BY_TABLE = ("time", "transform", "bounds", "censored", "rank", "outliers", "noise", "basis", "priors")
TABLE = 29  # names the random numbers of a table's answers


def _own_request(request: Request, name: str) -> Request:
    parts, usual = {"data": request.data[name]}, Request(None)
    for key in BY_TABLE:
        if isinstance(given := getattr(request, key), Mapping):
            if unknown := [label for label in given if label not in request.data]:
                raise InputError(
                    f"With several tables, the keys of {key} are tables ({listing(request.data)}), not "
                    f"{listing(unknown)}. To set it by feature, give that table a mapping of its own."
                )
            parts[key] = given.get(name, getattr(usual, key))
    return replace(request, **parts)


def aligned(tables: Mapping[str, Observations]) -> dict[str, Observations]:
    """With the subjects and the output times of all."""
    first, *others = tables.values()
    if len({own.clock for own in tables.values()}) > 1:
        raise InputError(f"The tables' times are {listing({own.clock: 0 for own in tables.values()})}. Use one kind.")
    subjects, grid = first.subjects, first.grid
    if not all(own.subjects.equals(subjects) for own in others):
        if any(isinstance(own.subjects, pd.RangeIndex) for own in tables.values()):
            sizes = ", ".join(f"{name!r} has {len(own.subjects)}" for name, own in tables.items())
            raise InputError(f"An array has no ids, so all tables need the same subjects in one order, but {sizes}.")
        subjects = subjects.append([own.subjects for own in others]).unique()
        subjects = subjects[label_order(subjects)]
        for name, own in tables.items():
            if not any(own.subjects.isin(other.subjects).any() for other in tables.values() if other is not own):
                raise InputError(
                    f"No subject of {name!r} ({listing(own.subjects, 3)}) is in another table. Use one id."
                )
    if not all(np.array_equal(own.grid, grid) for own in others):
        grid = np.concatenate([own.grid for own in tables.values()])
        grid = np.unique(merge_rounding(grid, first.grid) if first.clock == "number" else grid)

    def among(own: Observations) -> Observations:
        place = subjects.get_indexer(own.subjects)[own.subject]
        moved = replace(
            own, subject=place, subjects=subjects, reordered=own.reordered or subjects is not first.subjects
        )
        moved = regrid(moved.with_visits(np.argsort(place, kind="stable")), grid)
        return with_labels(moved, *(other.stamps for other in tables.values()))

    return {name: among(own) for name, own in tables.items()}


def table_requests(request: Request) -> dict[str, Request]:
    """One for each table, whose data are `Observations` of the same subjects and times."""
    data = request.data
    if not data or not all(isinstance(name, str) for name in data) or {"subject", "time", "value"} <= set(data):
        raise InputError('Several tables are a dict such as {"gut": counts}. For columns, give a pandas DataFrame.')
    if not request.is_hierarchical or request.execution.distributed:
        raise InputError('Several tables need method="hierarchical", in one process. Or fit each on its own.')
    if isinstance(request.until, str):
        raise InputError("With several tables, give until as a time for each subject, since their last visits differ.")
    each, seen = {name: _own_request(request, name) for name in data}, {}
    for name, own in each.items():
        with naming(f"In the table {name!r}"):
            seen[name] = observe(own.data, own.time, own.censored)
    return {name: replace(each[name], data=own, time=None, censored=None) for name, own in aligned(seen).items()}


def _joined(alone: Mapping[str, Posterior], off: frozenset[str]) -> Tables:
    views = {name: view_of(own) for name, own in alone.items()}
    for number, (name, view) in enumerate(views.items()):
        views[name] = replace(view, model=replace(view.model, stream=(TABLE, number))) if number else view

    def resume(draws: int | None, progress: bool | None) -> Tables:
        return _joined({name: own.extend(draws, progress=progress) for name, own in alone.items()}, off)

    return Tables(with_borrowing(views, off), resume)


def fit_tables(request: Request, team: Team) -> Tables:
    """Every table is set up before the first is fitted, so that a slip in the last costs no time."""
    settings, alone = dict[str, Setting](), {}
    for number, (name, own) in enumerate(table_requests(request).items()):
        with naming(f"In the table {name!r}"), torch.no_grad():
            own = own.checked()
            # Chains of one shape and seed would share their random numbers.
            twins = sum(other.request.data.feature_count == own.data.feature_count for other in settings.values())
            path = own.execution.checkpoint and Path(f"{own.execution.checkpoint}.{number + 1}")
            own = replace(own, seed=own.seed + twins, execution=replace(own.execution, checkpoint=path))
            settings[name] = set_up(own, team, Output.like(request.data[name]))
    for name, setting in settings.items():
        with naming(f"In the table {name!r}"):
            alone[name] = methods.run(setting)
    return _joined(alone, frozenset(request.execution.rules_off))
