"""Data on evenly spaced times, as one array, and a quick fit of low rank."""

from typing import NamedTuple

import numpy as np

from .observations import Observations

MOST_NODES, STEPS, SEED = 2000, 30, 12
FEWEST_CELLS, DENSE = 1000, 0.4  # of a subject, and the share of them that is observed, in a dense tensor
COUNTS = (1, 2, 3, 4, 6, 8, 12)  # of components that are tried, up to a third of the subjects
AS_GOOD = 1.03


def nodes_of(times: np.ndarray) -> int:
    """The number of evenly spaced times in [0, 1] among which these lie; zero if there are too many."""
    distinct = np.unique(np.r_[0, times, 1].round(9))
    steps = round(1 / np.diff(distinct).min())
    return steps + 1 if steps < MOST_NODES and np.allclose(distinct * steps, np.round(distinct * steps), 0, 1e-3) else 0


def as_array(data: Observations, nodes: int) -> np.ndarray:
    """(subject, feature, node), from times in [0, 1]."""
    table = np.full((len(data.subjects), data.feature_count, nodes), np.nan, np.float32)
    table[data.subject, :, np.round(data.time * (nodes - 1)).astype(int)] = data.table()
    return table


def is_dense(subjects: int, cells: int, observed: int) -> bool:
    """`cells` are one subject's."""
    return cells >= FEWEST_CELLS and observed >= DENSE * cells * subjects


class LowRank(NamedTuple):
    patterns: np.ndarray  # (pattern, feature, node): the mean, and then the ways in which subjects differ
    error: float  # the mean square to be expected at a new cell, by generalised cross-validation
    scores: np.ndarray  # (subject, pattern after the mean)


def low_rank(table: np.ndarray, count: int) -> LowRank:
    """Principal components over subjects, by filling the gaps again and again (Josse and Husson 2012)."""
    values, subjects = table.reshape(len(table), -1), len(table)
    seen, known = ~np.isnan(values), np.nan_to_num(values)
    fit = known.sum(0, keepdims=True) / seen.sum(0).clip(1).astype(values.dtype)
    scores = np.random.default_rng(SEED).normal(size=(subjects, count)).astype(values.dtype)
    for _ in range(STEPS):
        filled = np.where(seen, known, fit)
        noise = np.mean((filled - fit) ** 2) / seen.mean()
        filled -= (mean := filled.mean(0))
        scores = np.linalg.qr(filled @ (scores.T @ filled).T)[0] * subjects**0.5
        patterns = scores.T @ filled / subjects
        patterns *= (1 - noise / subjects / np.mean(patterns**2, 1, keepdims=True).clip(1e-12)).clip(0.01)
        fit = mean + scores @ patterns
    # Of a typical subject: a noisy one would otherwise get a pattern of its own, which says nothing of its gaps.
    counts = seen.sum(1)
    noise = np.median((np.where(seen, known - fit, 0) ** 2).sum(1)[counts > 0] / counts[counts > 0])
    free = 1 - (np.minimum(seen.sum(0), count + 1).sum() + count * (subjects - count - 1)) / seen.sum()
    patterns = np.r_[mean[None], patterns].reshape(-1, *table.shape[1:])
    return LowRank(patterns, float(noise / max(free, 1e-3) ** 2), scores)


def settled(table: np.ndarray, fit: LowRank) -> np.ndarray:
    """The patterns by a ridge regression in each cell, towards the size that they have in a typical feature.

    Filling never corrects an unusual subject's gaps: there a spare pattern takes the place of the one that it follows.
    """
    columns, found = np.c_[np.ones(len(table)), fit.scores], np.empty_like(fit.patterns)
    ridge = np.diag(fit.error / np.median(np.mean(fit.patterns**2, 2), 1).clip(1e-9) + 1e-6)
    pairs = (columns[:, :, None] * columns[:, None]).reshape(len(table), -1)
    for feature, values in enumerate(table.transpose(1, 2, 0)):
        gram = (~np.isnan(values) @ pairs).reshape(-1, *ridge.shape) + ridge
        found[:, feature] = np.linalg.solve(gram, (np.nan_to_num(values) @ columns)[..., None])[..., 0].T
    return found


def best_fit(table: np.ndarray) -> LowRank:
    """With the fewest components that are about as good as any number."""
    fits: list[LowRank] = []
    for count in [own for own in COUNTS if own <= max(1, len(table) / 3)]:
        fits.append(low_rank(table, count))
        if len(fits) > 2 and min(own.error for own in fits[-2:]) > min(own.error for own in fits):
            break
    return next(own for own in fits if own.error <= AS_GOOD * min(other.error for other in fits))
