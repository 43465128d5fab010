"""The sequenced samples of a composition: those that were observed, and those imputed in each completed data set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..observation.base import Values
from ..observation.composition import Composition
from ..observation.samples import REMAINDER
from ..posterior.view import View
from ..settings import check_positive

SHALLOWEST = 0.02  # the share of the samples that may fall short of the common depth


def check_depth(depth: float | None, kind: type[Values]) -> None:
    if depth is not None and not issubclass(kind, Composition):
        raise InputError('depth needs a model that was fitted with transform="composition". Leave it out.')
    if depth not in (None, np.inf) and check_positive("depth", depth) < 2:
        raise InputError(f"depth is a number of reads, such as 5000, not {depth!r}.")


class Reads(NamedTuple):
    shares: np.ndarray  # (sample, feature)
    depths: np.ndarray  # (sample, 1); if they are unknown, one over the detection limit
    subject: np.ndarray  # (sample,) positions, as is the next
    time: np.ndarray  # the nearest of the grid

    def relative_to(self, reference: np.ndarray) -> "Reads":
        """As if only these features' reads made up the depth."""
        part = np.maximum(self.shares[:, reference].sum(1, keepdims=True), 1 / self.depths)
        return self._replace(shares=self.shares / part, depths=self.depths * part)


@dataclass(frozen=True)
class Samples:
    view: View
    observed: Reads  # a row for each visit of the data, so repeats stand apart
    imputed: list[Reads]  # a row for each gap
    gaps: np.ndarray  # (subject, time)
    has_depths: bool

    @staticmethod
    def check(view: View, purpose: str) -> Composition:
        if not isinstance(kind := view.model.observation.values, Composition):
            raise InputError(f'{purpose} needs counts or shares of a sample, fitted with transform="composition".')
        return kind

    @classmethod
    def of(cls, view: View, count: int, purpose: str) -> "Samples":
        kind, data = cls.check(view, purpose), view.data
        assert data.limit is not None
        index, gaps, reads = view.fit.spread(count), ~data.ended(view.rows), kind.least_count or 1.0
        gaps[data.subject[data.column >= 0], data.column[data.column >= 0]] = False
        drawn = view.collect(f"imputations({count})", count, lambda own: own.with_limits(index), more=1)
        imputed = [Reads(own[:, :-1], reads / own[:, -1:], *gaps.nonzero()) for own in drawn.swapaxes(2, 3)[:, gaps]]
        nearest = np.where(data.column >= 0, data.column, np.abs(data.time[:, None] - data.grid).argmin(1))
        observed = Reads(data.table(), reads / data.limit[:, None], data.subject, nearest)
        return cls(view, observed, imputed, gaps, bool(kind.least_count))

    @property
    def taxa(self) -> np.ndarray:
        """(feature,): all but the remainder."""
        return np.asarray(pd.Index(self.view.data.features) != REMAINDER)

    def common_depth(self) -> float:
        return float(np.quantile(self.observed.depths, SHALLOWEST, method="lower").round())

    def relative_to(self, reference: np.ndarray) -> "Samples":
        imputed = [own.relative_to(reference) for own in self.imputed]
        return replace(self, observed=self.observed.relative_to(reference), imputed=imputed)

    def without_imputations(self) -> "Samples":
        """One data set, of the observed samples at their nearest times, with NaN in the gaps."""
        view, none = replace(self.view, data=replace(self.view.data, column=self.observed.time)), slice(0)
        return Samples(
            view, self.observed, [Reads(*(own[none] for own in self.observed))], self.gaps & False, self.has_depths
        )

    def repeats(self, rng: np.random.Generator) -> np.ndarray:
        """(sample,): all but one, at random, of the observed samples of each subject and time."""
        data = self.view.data
        cells = pd.Series(data.subject * len(data.grid) + data.column)[data.column >= 0]
        is_repeat = cells.sample(frac=1, random_state=rng).duplicated()
        return is_repeat.reindex(range(len(data.time)), fill_value=False).to_numpy()

    def each_on_grid(
        self, statistic: Callable[[Reads], np.ndarray], left_out: np.ndarray | bool = False
    ) -> Iterator[np.ndarray]:
        """Each data set's (subject, outcome, time), from a function to (sample, outcome). Repeats are averaged."""
        data = self.view.data.with_table(statistic(self.observed))
        seen = (data.with_visits(~np.asarray(left_out)) if np.any(left_out) else data).dense(self.view.rows)
        for reads in self.imputed:
            completed = seen.astype(np.float32)
            completed.swapaxes(1, 2)[self.gaps] = statistic(reads)
            yield completed

    def on_grid(self, statistic: Callable[[Reads], np.ndarray], left_out: np.ndarray | bool = False) -> np.ndarray:
        return np.stack(list(self.each_on_grid(statistic, left_out)))
