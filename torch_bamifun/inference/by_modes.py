"""The results of analyses of a tensor with several feature modes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from ..data.modes import Modes, flat_label, inserted
from ..posterior.samples import sample_views
from ..posterior.view import View
from . import diversity, taxa
from .discrepancy import Check
from .pooling import with_q_values

Result = TypeVar("Result")


def _tables(found: Any) -> dict[str, pd.DataFrame]:
    return {name: own for name, own in vars(found).items() if isinstance(own, pd.DataFrame)}


def joined(each: Sequence[Result], modes: Modes) -> Result:
    """From a result for each sample of a visit. The q-values are over all of them."""
    first: Any = each[0]
    labels, parts, changed = modes.sample_labels, modes.levels[modes.closed], dict[str, Any]()

    def labelled(table: pd.DataFrame, n: int) -> pd.DataFrame:
        columns = labels.iloc[[n] * len(table)]
        if "outcome" not in table:
            return pd.concat([columns.set_axis(table.index), table], axis=1)
        if table["outcome"].isin(parts).all():
            features = modes.features[modes.samples[n, parts.get_indexer(pd.Index(table["outcome"]))]]
            return modes.beside(table.assign(outcome=features), "outcome")
        names = [flat_label((*labels.iloc[n], own)) for own in table["outcome"]]
        return inserted(table.assign(outcome=names), "outcome", columns)

    for name in _tables(first):
        table = pd.concat([labelled(getattr(own, name), n) for n, own in enumerate(each)], ignore_index=True)
        if "q_value" in table:
            table = with_q_values(table.drop(columns="q_value"), ["term"] if "term" in table else [])
        changed[name] = table
    if getattr(first, "_check", None):
        changed["_check"] = Check.join([own._check for own in list[Any](each)])
    notes = (f"{flat_label((*labels.iloc[n],))}: {own.note}" for n, own in enumerate(list[Any](each)))
    return replace(first, **changed, note=" ".join(notes))


def for_modes(view: View, statistics: Sequence[Any], run: Callable[[View], list[Result]]) -> list[Result]:
    """`run` gives a result for each statistic. Those of a sample are found for each of a visit's."""
    if not (modes := view.data.modes):
        return run(view)
    if any(own in (*diversity.NAMES, *taxa.NAMES) for own in statistics):
        return [joined(each, modes) for each in zip(*map(run, sample_views(view)), strict=True)]
    return [
        replace(found, **{name: modes.beside(own, "outcome") for name, own in _tables(found).items()})
        for found in list[Any](run(view))
    ]
