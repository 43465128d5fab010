"""In a tensor of several modes, the features that share a level are of one kind, and lend each other their scale."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.special

from ..data.cohort import Cohort
from ..data.modes import Modes
from ..data.observations import Observations
from ..rules import Verdict, rule

FEW = 30  # values, under which a feature cannot show its own distribution
SAMPLED_VALUES = 2_000_000
LEAST_SCALE, FARTHEST = 0.1, 5.0  # of a feature on its level's scale; and of that scale's centre, on its own


def _sample(data: Observations, cohort: Cohort) -> Observations:
    return cohort.whole(data, np.sort(cohort.sample(data.counts(), SAMPLED_VALUES)))


def _levels(modes: Modes, mode: int) -> np.ndarray:
    return np.indices(modes.shape)[mode].ravel()


def kind_mode(sample: Observations) -> int:
    """The mode that says what kind of value a feature has: its levels differ most in their values' ranks and sizes."""
    assert sample.modes is not None
    feature, values = np.nonzero(seen := ~np.isnan(usable := sample.usable()))[1], usable[seen]
    ranks = pd.DataFrame({"value": values, "size": np.abs(values)}).rank(pct=True)
    each = [_levels(sample.modes, mode)[feature] for mode in range(len(sample.modes.shape))]
    return int(np.argmax([ranks.groupby(levels).transform("mean").var().sum() for levels in each]))


def _is_sparse(data: Observations, cohort: Cohort) -> np.ndarray:
    return cohort.total(np.sum(~np.isnan(data.usable()), 0)) < FEW


@rule()
def share_functions(data: Observations, cohort: Cohort) -> Verdict[int] | None:
    """Gives the mode. Each text feature numbers its own categories, so those cannot be shared."""
    if not data.modes or data.categories or not (count := int(_is_sparse(data, cohort).sum())):
        return None
    mode = kind_mode(_sample(data, cohort))
    choice = f"{count} combinations take their kind of value from all with the same {data.modes.names[mode]}"
    return Verdict(mode, choice, f"they have fewer than {FEW} values")


def with_donors(data: Observations, cohort: Cohort) -> Observations:
    """For learning the functions alone: at each visit, a sparse feature's gap has a value of another of its level."""
    if (mode := share_functions(data, cohort)) is None:
        return data
    assert data.modes is not None
    levels, is_sparse, rng = _levels(data.modes, mode), _is_sparse(data, cohort), np.random.default_rng(0)
    values, exact = data.values.copy(), np.where(data.censored(), np.nan, data.usable())
    for level in np.unique(levels[is_sparse]):
        pool, own = exact[:, levels == level], is_sparse & (levels == level)
        donor = np.take_along_axis(pool, (rng.random(pool.shape) - np.isnan(pool)).argmax(1)[:, None], 1)
        values[:, own] = np.where(np.isnan(values[:, own]), donor, values[:, own])
    return data.with_values(values)


def alignment(data: Observations, cohort: Cohort, latent: Callable[[Observations], np.ndarray]) -> np.ndarray:
    """(3, feature): the unit and the zero of a scale that its level shares, on its own latent scale; and that level.

    Each feature is standardised alone, which would hide a product of the modes' factors.
    """
    sample, is_sparse = _sample(data, cohort), _is_sparse(data, cohort)
    assert sample.modes is not None
    levels, count = _levels(sample.modes, kind_mode(sample)), sample.feature_count
    values, own = sample.usable(), latent(sample)[:, :count]
    found = np.stack([np.ones(count), np.zeros(count), levels])
    for level in np.unique(levels):
        members = np.flatnonzero(levels == level)
        y, x = (pd.DataFrame(part[:, members]) for part in (values, own))
        if (y.corrwith(x).fillna(1) < 0.999).mean() > 0.5:  # most have a function, so the shared scale is of ranks
            ranks = pd.Series(y.to_numpy().ravel()).rank()
            y = pd.DataFrame(scipy.special.ndtri((ranks - 0.5) / ranks.count()).to_numpy().reshape(y.shape))
        y = (y - np.nanmean(y)) / (np.nanstd(y) or 1.0)
        slope = (y.std() / x.std()).to_numpy().clip(LEAST_SCALE)
        known = np.isfinite(slope) & ~is_sparse[members]
        zero = (x.mean() - y.mean() / slope).to_numpy().clip(-FARTHEST, FARTHEST)
        found[:2, members[known]] = 1 / slope[known], zero[known]
    return found
