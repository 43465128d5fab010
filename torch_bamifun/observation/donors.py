"""In a tensor of several modes, the features that share a level are of one kind, and lend each other their scale."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import scipy.special

from ..data.cohort import Cohort
from ..data.modes import Modes
from ..data.observations import Observations
from ..rules import Verdict, rule
from .base import Working

FEW = 30  # values, under which a feature cannot show its own distribution
SAMPLED_VALUES = 2_000_000
DONATED, LANDMARKS = 500, 21  # values that a level lends; and further ones that span its range, or are all its levels
LEAST_SCALE, FARTHEST = 0.1, 5.0  # of a feature on its level's scale; and of that scale's centre, on its own


def _sample(data: Observations, cohort: Cohort) -> Observations:
    return cohort.whole(data, np.sort(cohort.sample(data.counts(), SAMPLED_VALUES)))


def _levels(modes: Modes, mode: int) -> np.ndarray:
    return np.indices(modes.shape)[mode].ravel()


def kind_mode(sample: Observations) -> int:
    """The mode that says what kind of value a feature has: its levels differ most in their values' ranks and sizes."""
    assert sample.modes is not None
    feature, values = (usable := sample.usable()).entries.feature, usable.value
    ranks = pd.DataFrame({"value": values, "size": np.abs(values)}).rank(pct=True)
    each = [_levels(sample.modes, mode)[feature] for mode in range(len(sample.modes.shape))]
    return int(np.argmax([ranks.groupby(levels).transform("mean").var().sum() for levels in each]))


def _is_sparse(data: Observations, cohort: Cohort) -> np.ndarray:
    return cohort.total(data.usable().entries.by_feature) < FEW


@rule()
def share_functions(data: Observations, cohort: Cohort) -> Verdict[int] | None:
    """Gives the mode. Each text feature numbers its own categories, so those cannot be shared."""
    if not data.modes or data.categories or not (count := int(_is_sparse(data, cohort).sum())):
        return None
    mode = kind_mode(_sample(data, cohort))
    choice = f"{count} combinations take their kind of value from all with the same {data.modes.names[mode]}"
    return Verdict(mode, choice, f"they have fewer than {FEW} values")


def _donors(data: Observations, pool: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of these entries, one at each visit of a few subjects."""
    distinct = pool[np.unique(data.value[pool], return_index=True)[1]]
    landmarks = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), LANDMARKS)).astype(int)]
    pool = rng.permutation(pool)
    visit, first = np.unique(data.entries.visit[pool], return_index=True)
    order = np.argsort(rng.permutation(len(data.subjects))[data.subject[visit]], kind="stable")
    return np.r_[landmarks, pool[first[order[:DONATED]]]]


def with_donors(data: Observations, cohort: Cohort) -> Observations:
    """For learning the functions alone: some of a sparse feature's gaps have a value of another of its level."""
    if (mode := share_functions(data, cohort)) is None:
        return data
    assert data.modes is not None
    levels, is_sparse, rng = _levels(data.modes, mode), _is_sparse(data, cohort), np.random.default_rng(0)
    exact, at, features = data.exact(), [np.empty(0, int)], [np.empty(0, int)]
    for level, pool in pd.Series(exact.value).groupby(levels[exact.entries.feature]).indices.items():
        donors, own = _donors(exact, pool, rng), np.flatnonzero(is_sparse & (levels == level))
        at.append(donors.repeat(len(own)))
        features.append(np.tile(own, len(donors)))
    return data.adding(exact.entries.visit[given := np.concatenate(at)], np.concatenate(features), exact.value[given])


def alignment(data: Observations, cohort: Cohort, working: Callable[[Observations], Working]) -> np.ndarray:
    """(3, feature): the unit and the zero of a scale that its level shares, on its own latent scale; and that level.

    Each feature is standardised alone, which would hide a product of the modes' factors.
    """
    sample, is_sparse = _sample(data, cohort).usable(), _is_sparse(data, cohort)
    assert sample.modes is not None
    levels, count, latent = _levels(sample.modes, kind_mode(sample)), sample.feature_count, working(sample)
    pairs = {"y": sample.value, "x": latent.entries.carried(latent.values, sample.entries, np.nan)}
    found, table = np.stack([np.ones(count), np.zeros(count), levels]), pd.DataFrame(pairs, sample.entries.feature)
    for level, own in table.groupby(levels[table.index]):
        y, x, each = own["y"], own["x"].groupby(level=0), own.dropna().groupby(level=0)
        standard = (own.dropna() - each.transform("mean")) / each.transform("std", ddof=0)
        is_bent = standard.prod(axis=1, skipna=False).groupby(level=0).mean() < 0.999
        if is_bent.sum() > np.sum(levels == level) / 2:  # most have a function, so the shared scale is of ranks
            y = scipy.special.ndtri((y.rank() - 0.5) / len(y))
        y = ((y - y.mean()) / (y.std(ddof=0) or 1.0)).groupby(level=0)
        slope = (y.std() / x.std()).clip(LEAST_SCALE)
        zero = (x.mean() - y.mean() / slope).clip(-FARTHEST, FARTHEST)
        known = slope.index[np.isfinite(slope) & ~is_sparse[slope.index]]
        found[:2, known] = 1 / slope[known], zero[known]
    return found
