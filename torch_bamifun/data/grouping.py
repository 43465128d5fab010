"""The groups of `by=`, each of which has parameters of its own."""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError, listing
from .covariates import Coding

MOST_GROUPS, FEWEST_SUBJECTS = 8, 5


@dataclass(frozen=True)
class Grouping:
    name: str  # of the covariate
    levels: tuple[str, ...]
    columns: np.ndarray  # (group, column): those of the coded covariates that say something within the group
    sizes: tuple[int, ...]  # their numbers of subjects in the fit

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
        own = cls(name, tuple(map(str, counts.index)), np.empty(0), tuple(counts.tolist()))
        if (lacking := own.shares(coding, coded).max(1) < 1).any():
            raise InputError(
                f"by needs every subject's {name!r}, but {lacking.sum()} lack it. Give it, or leave out by."
            )
        return replace(own, columns=np.array([_informative(coded[rows > 0]) for rows in own.shares(coding, coded).T]))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.name} = {level}" for level in self.levels)

    def shares(self, coding: Coding, coded: np.ndarray) -> np.ndarray:
        """(subject, group): one for its own, or if that is not given, the groups' shares of the fitted subjects."""
        given = coding.decode(coded, self.name)
        found = np.array([str(own) for own in given], object)[:, None] == np.array(self.levels, object)
        if (unknown := given.notna().to_numpy() & ~found.any(1)).any():
            raise InputError(
                f"The model has the groups {listing(self.names)}, and not {listing(given[unknown].unique())}."
            )
        return np.where(found.any(1, keepdims=True), found, np.divide(self.sizes, sum(self.sizes)))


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
