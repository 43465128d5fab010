"""`impute` of several tables of the same subjects: each is fitted alone, and then borrows from the others."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..data.inputs import label_order, observe
from ..data.observations import Observations
from ..data.times import merge_rounding, regrid, with_labels
from ..errors import InputError, listing, naming
from ..posterior.output import Output
from ..posterior.posterior import Posterior, view_of
from ..posterior.tables import Tables
from ..settings import Execution, check_count
from .borrowing import with_borrowing

BY_TABLE = ("time", "transform", "bounds", "censored", "rank", "outliers", "noise", "basis", "priors")
TABLE = 29  # names the random numbers of a table's answers


def _own_arguments(arguments: Mapping[str, Any], name: str, names: list[str]) -> dict[str, Any]:
    own = dict(arguments)
    for key in BY_TABLE:
        if isinstance(given := own[key], Mapping):
            if unknown := [label for label in given if label not in names]:
                raise InputError(
                    f"With several tables, the keys of {key} are tables ({listing(names)}), not {listing(unknown)}. "
                    "To set it by feature, give that table a mapping of its own."
                )
            del own[key]
            own |= {key: given[name]} if name in given else {}
    return own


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


def impute_tables(impute: Callable[..., Posterior], arguments: Mapping[str, Any]) -> Tables:
    """`arguments` are those of `impute`."""
    data, execution = arguments["data"], arguments["execution"] or Execution()
    if not data or not all(isinstance(name, str) for name in data) or {"subject", "time", "value"} <= set(data):
        raise InputError('Several tables are a dict such as {"gut": counts}. For columns, give a pandas DataFrame.')
    if arguments["method"] != "hierarchical" or execution.distributed:
        raise InputError('Several tables need method="hierarchical", in one process. Or fit each on its own.')
    if isinstance(arguments["until"], str):
        raise InputError("With several tables, give until as a time for each subject, since their last visits differ.")
    each, seen, views = {name: _own_arguments(arguments, name, list(data)) for name in data}, {}, {}
    for name, own in each.items():
        with naming(f"In the table {name!r}"):
            seen[name] = observe(own.pop("data")[name], own.pop("time", None), own.pop("censored", None))
    for number, (name, table) in enumerate(aligned(seen).items()):
        # Chains of one shape and seed would share their random numbers.
        own, twins = (
            each[name],
            sum(other.feature_count == table.feature_count for other in list(seen.values())[:number]),
        )
        if own["seed"] is not None:
            own["seed"] = check_count("seed", own["seed"], 0) + twins
        if execution.checkpoint is not None:
            own["execution"] = replace(execution, checkpoint=Path(f"{execution.checkpoint}.{number + 1}"))
        with naming(f"In the table {name!r}"):
            view = view_of(impute(table, **own))
        model = replace(view.model, stream=(TABLE, number)) if number else view.model
        views[name] = replace(view, model=model, output=Output.like(data[name]))
    return Tables(with_borrowing(views, frozenset(execution.rules_off)))
