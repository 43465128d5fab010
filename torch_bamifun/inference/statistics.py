"""From the name of a statistic to its outcomes in completed data, and from their regressions to a table."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..observation.composition import Composition
from ..posterior.view import View
from ..settings import check_choice
from . import diversity, taxa
from .discrepancy import Check
from .linear import Fitted
from .outcomes import Outcomes, of_values
from .pooling import combine
from .rare import Rare
from .rows import Rows, Term
from .samples import Samples, check_depth

Statistic = str | Callable[[Any], Any] | None


def check_statistic(statistic: Statistic, *further: str) -> None:
    if not callable(statistic):
        check_choice("statistic", statistic, (None, *diversity.NAMES, *taxa.NAMES, *further))


class Completed:
    """Some imputations, made when they are first needed."""

    def __init__(self, view: View, count: int) -> None:
        self.view, self.count = view, count

    @cached_property
    def values(self) -> np.ndarray:
        return self.view.imputations(self.count)

    @cached_property
    def samples(self) -> Samples:
        return Samples.of(self.view, self.count, "An analysis of taxa")


class Statistics:
    """What the first imputations settle, such as the depths, holds for any other data."""

    def __init__(self, first: Completed, rows: Rows, depth: float | None, blooms: bool) -> None:
        check_depth(depth, type(first.view.model.observation.values))
        self.first, self.rows, self.depth, self.blooms = first, rows, depth, blooms
        self._taxa: dict[tuple[str, bool], taxa.Taxa] = {}

    def of(self, source: Completed, statistic: Statistic, term: Term) -> Outcomes:
        """Those of taxa are made for one term."""
        if statistic in taxa.NAMES:
            blooms = self.blooms and statistic != "clr"
            if (key := (term.name, blooms)) not in self._taxa:
                self._taxa[key] = taxa.Taxa.of(self.first.samples, self.rows, term, self.depth, blooms)
            return self._taxa[key].outcomes(source.samples, str(statistic))
        if statistic not in diversity.NAMES:
            return of_values(source.view, source.values, statistic)
        if not isinstance(source.view.model.observation.values, Composition):
            return diversity.of_values(source.view, source.values, str(statistic))
        rare = Rare(seen := self.first.samples, np.random.default_rng([*source.view.model.key, 19]))
        return diversity.of_samples(source.samples, rare, str(statistic), self.depth or seen.common_depth())


def pooled_table(
    found: Fitted,
    whole: Fitted | None,
    outcomes: Sequence[Any],
    columns: dict[str, list[str]],
    level: float,
    tables: int = 1,
) -> tuple[pd.DataFrame, Check]:
    """A row for each column and outcome. `whole` is of data that the model drew whole; `columns` has their labels."""
    ((title, labels),) = columns.items()
    estimates, variances, df = (own.mT.reshape(len(own), -1) for own in (found.estimates, found.variances, found.df))
    pooled, index = combine(estimates, variances, df.mean(0)), pd.MultiIndex.from_product([labels, outcomes])
    replicated = estimates[:0] if whole is None else whole.estimates.mT.reshape(len(whole.estimates), -1)
    names = [f"the effect of {label} on {name}" for label, name in index]
    check = Check.of(pooled, estimates, replicated, names, tables)
    table = index.to_frame(index=False, name=[title, "outcome"])[["outcome", title]]
    return table.join(pooled._allowing(check).to_frame(level)), check


def beside_observed(table: pd.DataFrame, observed: Fitted) -> pd.DataFrame:
    """With the same regression of the observed samples alone."""
    estimates, variances = (own.mT.reshape(1, -1) for own in (observed.estimates, observed.variances))
    pooled = combine(estimates, variances, observed.df.mT.ravel())
    return table.assign(observed_estimate=pooled.estimate, observed_p_value=pooled.p_value)


def as_fold_changes(table: pd.DataFrame, found: Outcomes, rows: Rows, term: Term) -> pd.DataFrame:
    """Where the samples that have a taxon cannot give the effect, as when a group lacks it, it is only a bound."""
    if not found.is_log or found.seen is None:
        return table
    basis = rows.columns / np.linalg.norm(rows.columns, axis=0).clip(1e-300)
    products = np.einsum("rt,rp,rq->tpq", rows.of(1.0 * found.seen[None])[0], basis, basis, optimize=True)
    known = (np.linalg.pinv(products, 1e-10, hermitian=True) @ products).diagonal(0, 1, 2)[:, term.columns]
    # Nor can reads show a fall to under one of them.
    is_bound = (known < 0.999).T.ravel() | (table["estimate"].abs() > np.tile(found.reach, len(term.columns)))
    return table.assign(fold_change=2 ** table["estimate"], is_bound=is_bound)
