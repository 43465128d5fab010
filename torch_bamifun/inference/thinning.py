"""Subsampling of reads, so that a sample's depth says nothing of the term that is tested."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .rows import Rows, Term
from .samples import Reads, Samples

QUANTILES = np.linspace(0, 1, 41)
MOST_LEVELS, BINS = 12, 3  # a variable with more values is cut into so many
FEWEST = 5  # samples of each group in a period
SHALLOW_END = 0.02  # the quantile of the fitted depths to which a trend is levelled


def detection(reads: Reads, depth: float | np.ndarray) -> np.ndarray:
    """The chance that a feature is among that many of the sample's reads."""
    found, (row, feature) = np.zeros_like(reads.shares), reads.shares.nonzero()
    total, taken = reads.depths[row, 0], np.minimum(depth, reads.depths)[row, 0]
    counts = (reads.shares[row, feature] * total).clip(1)
    # The chance of missing x reads is a product of 1 - taken / (total - i) over i < x. Its middle term serves for all.
    found[row, feature] = 1 - (1 - taken / (total - (counts - 1) / 2).clip(1)).clip(0) ** counts
    return found


def subsample(reads: Reads, depth: float | np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The shares in that many reads. Without counts, those that reach the detection limit of that depth."""
    depths = np.minimum(depth, reads.depths)
    if rng is None:
        return reads.shares * (reads.shares > 1 / (depths + 1))
    found, (row, feature) = np.zeros_like(reads.shares), reads.shares.nonzero()
    counts = (reads.shares[row, feature] * reads.depths[row, 0]).round().clip(1).astype(np.int64)
    found[row, feature] = rng.binomial(counts, (depths / reads.depths)[row, 0])
    return found / depths


def _groups(variables: pd.DataFrame) -> tuple[np.ndarray, bool]:
    """Numbers for the combinations of their values, and whether any variable had to be cut."""
    cut = [name for name, own in variables.items() if own.dtype.kind in "iuf" and own.nunique() > MOST_LEVELS]
    levels = variables.assign(**{name: pd.qcut(variables[name], BINS, duplicates="drop") for name in cut})
    return levels.groupby(list(levels), observed=True, dropna=False).ngroup().to_numpy(), bool(cut)


def _periods(counts: np.ndarray, order: np.ndarray) -> np.ndarray:
    """From the samples by (time, group): runs of times in which each group has enough."""
    found, period, held = np.zeros(len(counts), int), 0, np.zeros(counts.shape[1])
    for time in order:
        found[time], held = period, held + counts[time]
        if (held >= np.minimum(FEWEST, counts.sum(0))).all():
            period, held = period + 1, 0 * held
    return found.clip(max=max(0, period - 1))


@dataclass(frozen=True)
class Thinning:
    """Within each period, every group gets the distribution of depths of the shallowest."""

    kind: np.ndarray  # (subject, time): its period and group, or -1
    offsets: np.ndarray  # (2, subject, time): of the log depth, taken off before the matching and added after it
    quantiles: np.ndarray  # (2, kind, quantile): its own, and the least of its period
    depth: float = np.inf  # the most, for every sample

    @classmethod
    def to(cls, samples: Samples, depth: float) -> "Thinning":
        return cls(np.full(samples.gaps.shape, -1), np.zeros((2, *samples.gaps.shape)), np.empty((2, 0, 0)), depth)

    @classmethod
    def of(cls, samples: Samples, rows: Rows, term: Term, depth: float | None) -> "Thinning":
        """What the other terms do to the depth stays, since they are adjusted for."""
        found, reads = cls.to(samples, depth or np.inf), samples.observed
        found.kind[rows.subject, rows.time] = range(len(rows.subject))
        row = found.kind[reads.subject, reads.time]
        if depth is not None or (row < 0).all():
            return cls.to(samples, depth or np.inf)
        row, logs, columns = row[row >= 0], np.log(reads.depths[row >= 0, 0]), rows.columns
        parts = columns * np.linalg.lstsq(columns[row], logs)[0]
        of_subjects = [name for name, own in term.variables.items() if own.groupby(rows.time).nunique().max() > 1]
        group, is_cut = _groups(term.variables[of_subjects or list(term.variables)])
        before = after = parts[:, term.others].sum(1)
        if is_cut:
            before = parts.sum(1)
            after = after + np.quantile(before - after, SHALLOW_END)
        counts = np.zeros((samples.gaps.shape[1], group.max() + 1))
        np.add.at(counts, (rows.time[row], group[row]), 1)
        period = _periods(counts, np.argsort(samples.view.data.grid)) if of_subjects else np.zeros(len(counts), int)
        kind, logs = period[rows.time] * counts.shape[1] + group, logs - before[row]
        each = (logs[kind[row] == n] for n in range((period.max() + 1) * counts.shape[1]))
        own = np.array([np.quantile(part if len(part) else logs, QUANTILES) for part in each])
        least = own.reshape(period.max() + 1, -1, len(QUANTILES)).min(1).repeat(counts.shape[1], 0)
        found.kind[rows.subject, rows.time], found.offsets[:, rows.subject, rows.time] = kind, (before, after)
        return cls(found.kind, found.offsets, np.stack([own, least]))

    def depths(self, reads: Reads) -> np.ndarray:
        kind, (before, after) = self.kind[reads.subject, reads.time], self.offsets[:, reads.subject, reads.time]
        logs = np.log(reads.depths[:, 0]) - before
        for n in np.unique(kind[kind >= 0]):
            logs[kind == n] = np.interp(logs[kind == n], *self.quantiles[:, n])
        return np.minimum(np.exp(logs + after)[:, None] * (1 + 1e-12), reads.depths).clip(max=self.depth)
