"""The places of a sparse table's values."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


def ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The runs of whole numbers with these starts and lengths, joined."""
    return np.arange(lengths.sum()) + np.repeat(starts - lengths.cumsum() + lengths, lengths)


@dataclass(frozen=True, eq=False)
class Entries:
    """The features that each visit has, in the order of the visits and then of the features."""

    visit: np.ndarray  # (entry,)
    feature: np.ndarray
    shape: tuple[int, int]  # visits, features

    @classmethod
    def of(cls, seen: np.ndarray) -> "Entries":
        visit, feature = np.nonzero(seen)
        return cls(visit.astype(np.int32), feature.astype(np.int32), seen.shape)

    @classmethod
    def sorting(cls, visit: np.ndarray, feature: np.ndarray, shape: tuple[int, int]) -> tuple["Entries", np.ndarray]:
        """Also where each was given. Of a pair that is given twice, the first counts."""
        order = np.unique(visit.astype(np.int64) * shape[1] + feature, return_index=True)[1]
        return cls(visit[order].astype(np.int32), feature[order].astype(np.int32), shape), order

    def __len__(self) -> int:
        return len(self.visit)

    def __getitem__(self, keep: np.ndarray) -> "Entries":
        return Entries(self.visit[keep], self.feature[keep], self.shape)

    @property
    def is_full(self) -> bool:
        return len(self) == self.shape[0] * self.shape[1]

    @cached_property
    def by_visit(self) -> np.ndarray:
        """(visit,): how many it has."""
        return np.bincount(self.visit, minlength=self.shape[0])

    @cached_property
    def by_feature(self) -> np.ndarray:
        return np.bincount(self.feature, minlength=self.shape[1])

    @cached_property
    def _starts(self) -> tuple[np.ndarray, np.ndarray]:
        return np.append(0, self.by_visit.cumsum()), np.append(0, self.by_feature.cumsum())

    @cached_property
    def feature_order(self) -> np.ndarray:
        """The entries in the order of the features and then of the visits."""
        return np.argsort(self.feature.astype(np.min_scalar_type(self.shape[1])), kind="stable")  # by radix if short

    def of_feature(self, feature: int) -> np.ndarray:
        return self.feature_order[slice(*self._starts[1][feature : feature + 2])]

    def of_visits(self, rows: np.ndarray) -> np.ndarray:
        return ranges(self._starts[0][rows], self.by_visit[rows])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """(feature,), from (entry,)."""
        return np.bincount(self.feature, values, self.shape[1])

    def find(self, visit: np.ndarray, feature: np.ndarray) -> np.ndarray:
        """The positions of these pairs, or -1."""
        keys, wanted = (v.astype(np.int64) * 2**32 + f for v, f in ((self.visit, self.feature), (visit, feature)))
        place = keys.searchsorted(wanted)
        return np.where(np.append(keys, -1)[place] == wanted, place, -1)

    def carried(self, values: np.ndarray, other: "Entries", fill: Any) -> np.ndarray:
        """Its values, at the other's entries."""
        if other is self:
            return values
        return np.append(values, np.array(fill, values.dtype))[self.find(other.visit, other.feature)]

    def table(self, values: np.ndarray, fill: Any = np.nan) -> np.ndarray:
        """(visit, feature). It is dense, so it is for a few features, or for whole samples. Do not write to it."""
        if self.is_full:
            return values.reshape(self.shape)
        found = np.full(self.shape, fill, values.dtype)
        found[self.visit, self.feature] = values
        return found
