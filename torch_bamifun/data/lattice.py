"""Data on evenly spaced times, as one array: gaps that are like its own, and a quick fit of low rank."""

from typing import NamedTuple

import numpy as np

from .observations import Observations

MOST_NODES, HELD_OUT, STEPS = 2000, 0.12, 30
COUNTS = (1, 2, 3, 4, 6, 8, 12)  # of patterns that are tried, up to a third of the subjects
AS_GOOD, SEED = 1.03, 12


def nodes_of(times: np.ndarray) -> int:
    """The number of evenly spaced times in [0, 1] among which these lie; zero if there are too many."""
    distinct = np.unique(np.r_[0, times, 1].round(9))
    steps = round(1 / np.diff(distinct).min())
    return steps + 1 if steps < MOST_NODES and np.allclose(distinct * steps, np.round(distinct * steps), 0, 1e-3) else 0


def as_array(data: Observations, nodes: int) -> np.ndarray:
    """(subject, feature, node), from times in [0, 1]."""
    table = np.full((len(data.subjects), data.feature_count, nodes), np.nan, np.float32)
    table[data.subject, :, np.round(data.time * (nodes - 1)).astype(int)] = data.values
    return table


def like_own_gaps(seen: np.ndarray) -> np.ndarray:
    """Cells to hold out: some subjects also get another's gaps. Where there are few, random cells make them up."""
    rng = np.random.default_rng(SEED)
    order, hidden = rng.permutation(len(seen)), np.zeros_like(seen)
    count = int(np.clip(HELD_OUT / max(1 - seen.mean(), 1e-9), 0, 1) * len(seen))
    hidden[order[:count]] = ~seen[np.roll(order, 1)[:count]]
    short = HELD_OUT / 2 - np.mean(hidden[seen])
    return seen & (hidden | (rng.random(seen.shape, np.float32) < short))


class LowRank(NamedTuple):
    scores: np.ndarray  # (subject, pattern): ones, and then columns of variance one
    patterns: np.ndarray  # (pattern, feature, node): the mean, and then the ways in which subjects differ

    def fitted(self) -> np.ndarray:
        return np.tensordot(self.scores, self.patterns, 1)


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
    return LowRank(np.c_[np.ones(subjects), scores], np.r_[mean[None], patterns].reshape(-1, *table.shape[1:]))


def best_count(table: np.ndarray) -> tuple[int, float]:
    """The fewest patterns that are about as good as any number, and their squared error on held-out cells."""
    hidden, errors = like_own_gaps(~np.isnan(table)), dict[int, float]()
    for count in [own for own in COUNTS if own <= max(1, len(table) / 3)]:
        errors[count] = float(np.mean((low_rank(np.where(hidden, np.nan, table), count).fitted() - table)[hidden] ** 2))
        if len(errors) > 2 and min(list(errors.values())[-2:]) > min(errors.values()):
            break
    return next(pair for pair in errors.items() if pair[1] <= AS_GOOD * min(errors.values()))
