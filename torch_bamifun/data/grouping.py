"""The groups of `by=`, each of which has a model of its own."""

from dataclasses import dataclass

import numpy as np

from ..errors import InputError, listing
from .covariates import Coding

MOST_GROUPS, FEWEST_SUBJECTS = 8, 5


@dataclass(frozen=True)
class Grouping:
    name: str  # of the covariate
    levels: tuple[str, ...]
    columns: np.ndarray  # (group, column): those of the coded covariates that say something within the group

    @classmethod
    def of(cls, name: object, coding: Coding, coded: np.ndarray) -> "Grouping":
        if not isinstance(name, str) or name not in coding.levels:
            raise InputError(
                f"by must name one of the covariates ({listing(coding.levels) or 'none were given'}), not {name!r}."
            )
        counts = coding.decode(coded, name).value_counts(sort=False).sort_index()
        if len(counts) > MOST_GROUPS or counts.min() < FEWEST_SUBJECTS:
            raise InputError(
                f"by needs at most {MOST_GROUPS} groups of {FEWEST_SUBJECTS} or more subjects, but {name!r} has "
                f"{counts.head(9).to_dict()}."
            )
        own = cls(name, tuple(map(str, counts.index)), np.empty(0))
        member = own.members(coding, coded)
        return cls(name, own.levels, np.array([_informative(coded[member == n]) for n in range(len(counts))]))

    def members(self, coding: Coding, coded: np.ndarray) -> np.ndarray:
        labels = [str(own) for own in coding.decode(coded, self.name)]
        if unknown := set(labels) - set(self.levels):
            raise InputError(
                f"Each group of {self.name!r} has its own model ({listing(self.levels)}), so every subject needs one "
                f"of them in covariates, not {listing(sorted(unknown))}."
            )
        return np.array([self.levels.index(label) for label in labels], int)


def _informative(coded: np.ndarray) -> np.ndarray:
    """The columns that the constant and the earlier ones do not determine."""
    seen = ~np.isnan(coded)
    rest = np.where(seen, coded - np.nansum(coded, 0) / seen.sum(0).clip(1), 0)
    sizes, kept = np.linalg.norm(np.nan_to_num(coded), axis=0), np.zeros(coded.shape[1], bool)
    varies = np.linalg.norm(rest, axis=0) > 1e-9 * sizes
    if varies.sum() >= len(coded) - 1:  # then any column is determined, and the prior must decide among them
        return varies
    for n in np.flatnonzero(varies):
        if (length := np.linalg.norm(rest[:, n])) > 1e-9 * sizes[n]:
            kept[n], direction = True, rest[:, n] / length
            rest = rest - np.outer(direction, direction @ rest)
    return kept
