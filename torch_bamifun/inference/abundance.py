"""One test of each taxon, from its log abundance where it is present and from its presence.

Each part is a regression with a random level for each subject, by generalised least squares. A fold change moves the
two by amounts that halving the reads shows, so each estimates it, and they are joined by their precisions. The two
parts are those of MaAsLin 3 (Nickols et al. 2024).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats

from ..numerics.calls import one_blas_thread, thread_count
from ..numerics.workers import thread_pool
from .linear import Fitted, Sandwich, by_unit, stacked
from .moderation import moderated
from .rows import Rows, Term
from .samples import Reads, Samples
from .thinning import Thinning, detection, subsample

LEAST_BETWEEN = 0.05  # the variance of the subjects' levels, over that within them
LEAST_VARIANCE = 0.3  # of a taxon's log2 share, in the weights of a sample's level
VISIT_PRIOR = 3.0  # samples, by which a visit's mean is shrunk


def expected(reads: Reads, depths: np.ndarray, has_counts: bool) -> tuple[np.ndarray, np.ndarray]:
    """At these depths: each feature's chance of being seen, and the expected log2 of its share if it is."""
    if not has_counts:
        return 1.0 * (subsample(reads, depths, None) > 0), np.log2(reads.shares.clip(1e-300)) * (reads.shares > 0)
    present, kept = detection(reads, depths), depths / reads.depths
    mean, chance = (reads.shares * reads.depths).clip(1) * kept, np.where(present > 0, present, 1)
    # From the first two moments of the binomial count without its zero, as for a lognormal.
    logs = 2 * np.log2(mean / chance) - np.log2(mean * (mean + 1 - kept) / chance) / 2
    return present, (logs - np.log2(depths)) * (present > 0)


def _average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values * weights).sum(0) / weights.sum(0).clip(1e-9)


def _sensitivities(reads: Reads, depths: np.ndarray, has_counts: bool) -> np.ndarray:
    """(3, feature): what a doubling adds to the mean logarithm where present; and to the prevalence, in a small change
    and in one that removes the taxon."""
    (present, logs), (half_present, half_logs) = (expected(reads, own, has_counts) for own in (depths, depths / 2))
    mean, prevalence = _average(logs, present), present.mean(0)
    # A taxon that is absent or abundant loses nothing by halving, so a censored normal sets the least slopes.
    cut = scipy.special.ndtri(prevalence.clip(1e-6, 1 - 1e-6))
    ratio = scipy.stats.norm.pdf(cut) / scipy.special.ndtr(cut)
    spread = np.sqrt(_average((logs - mean) ** 2, present).clip(LEAST_VARIANCE) / (1 - ratio * (ratio + cut)))
    least = scipy.stats.norm.pdf(cut) / spread
    amount = np.where(half_present.any(0), 1 + mean - _average(half_logs, half_present), 0).clip(0.05, 1)
    return np.stack([amount, *np.maximum(prevalence - half_present.mean(0), [least / 2, least])])


def _centred(values: np.ndarray, weights: np.ndarray, time: np.ndarray | None) -> np.ndarray:
    """(row, taxon), about each taxon's mean, and about each visit's if times are given."""
    values = values - _average(values, weights)
    if time is None:
        return values
    summed = by_unit(time)
    return values - (summed(values * weights) / (summed(weights) + VISIT_PRIOR))[time]


def _with_levels(
    columns: np.ndarray, values: np.ndarray, weights: np.ndarray, rows: Rows, term: Term
) -> tuple[np.ndarray, ...]:
    """From (row, taxon): the estimates, (taxon, column of the term); each unit's part in their error; and their df."""
    subject = pd.factorize(rows.subject)[0]
    summed, scaled = by_unit(subject), weights[..., None] * columns[:, None]  # (row, taxon, column)
    slopes = (
        np.linalg.pinv(scaled.transpose(1, 2, 0) @ columns, hermitian=True)
        @ (scaled * values[..., None]).sum(0)[..., None]
    )
    rest, sizes = values - columns @ slopes[..., 0].T, summed(weights).clip(1e-9)
    levels, has = summed(weights * rest) / sizes, sizes.clip(max=1)
    within = (weights * (rest - levels[subject]) ** 2).sum(0) + _average(rest**2, weights) + 1e-12
    within = within / ((sizes - has).sum(0) + 1)
    between = _average(levels**2 - within / sizes.clip(1), has).clip(LEAST_BETWEEN * within)
    taken = (1 - (1 + sizes * between / within) ** -0.5) / sizes  # of a subject's sum, from each of its rows
    root = np.sqrt(weights)
    design = (columns[:, None] - (taken[..., None] * summed(scaled))[subject]) * root[..., None]
    sandwich = Sandwich(design.swapaxes(0, 1), rows.units, term.columns)
    estimates, errors = sandwich.errors(((values - (taken * summed(weights * values))[subject]) * root).T[..., None])
    return estimates[:, 0], errors[:, 0], sandwich.df


@dataclass(frozen=True)
class TwoParts:
    present: np.ndarray  # (imputation, subject, taxon, time), as are the next; NaN where there is no sample
    chances: np.ndarray  # of that, which weigh the logarithms
    logs: np.ndarray
    sensitivities: np.ndarray  # (3, taxon)
    reference: np.ndarray | None  # (taxon,): those that give a sample's level
    observed: "TwoParts | None" = None  # the observed samples alone

    @classmethod
    def of(
        cls, samples: Samples, thinning: Thinning, reference: np.ndarray | None, present: Callable[[Reads], np.ndarray]
    ) -> "TwoParts":
        def both(reads: Reads) -> np.ndarray:
            chances, logs = expected(reads, thinning.depths(reads), samples.has_depths)
            return np.c_[present(reads), chances[:, samples.taxa], (chances * logs)[:, samples.taxa]]

        def parts(own: Samples, observed: TwoParts | None) -> TwoParts:
            drawn, chances, sums = np.split(own.on_grid(both), 3, 2)
            taxa = None if reference is None else reference[samples.taxa]
            return cls(drawn, chances, sums / chances.clip(1e-9), sensitivities, taxa, observed)

        reads = samples.observed if len(samples.observed.time) else samples.imputed[0]
        sensitivities = _sensitivities(reads, thinning.depths(reads), samples.has_depths)[:, samples.taxa]
        return parts(samples, parts(samples.without_imputations(), None))

    def _both(self, rows: Rows, term: Term, columns: np.ndarray, *values: np.ndarray) -> Fitted:
        """Of one data set, with the term's columns for the logarithms and then those for presence."""
        every, (present, chances, logs) = 1.0 * ~np.isnan(values[0]), np.nan_to_num(values).astype(float)
        if self.reference is not None:  # what all of a sample's shares have in common is noise
            rest = _centred(logs, chances, None if rows.changes(term.columns) else rows.time)
            weights = chances * self.reference / _average(rest**2, chances).clip(LEAST_VARIANCE)
            logs = logs - _average(rest.T, weights.T)[:, None]
        time = None if rows.changes() else rows.time  # otherwise the course over time is the formula's to give
        each = (
            _with_levels(columns, _centred(*own, time), own[1], rows, term)
            for own in ((logs, chances), (present, every))
        )
        estimates, errors, df = (np.concatenate(own, 1) for own in zip(*each, strict=True))
        return Fitted(estimates, errors @ errors.mT, df)

    def fit(self, rows: Rows, term: Term) -> Fitted:
        """Of the term's columns alone."""
        (present, chances, logs), size = map(rows.of, (self.present, self.chances, self.logs)), len(term.columns)
        designs = (
            np.broadcast_to(rows.designs, (len(logs), *rows.designs.shape[1:])) if self.observed else [rows.columns]
        )
        with one_blas_thread(), thread_pool(thread_count()) as pool:
            both = stacked(list(pool.map(partial(self._both, rows, term), designs, present, chances, logs)))
        slopes, total = self.sensitivities[:2].T.repeat(size, 1), both.variances.mean(0) + both.estimates.var(0)
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.where(total > 1e-12, slopes**2 / total, 0).reshape(-1, 2, size)
            shares = (shares / shares.sum(1, keepdims=True)).reshape(-1, 2 * size)
        added = np.tile(np.eye(size), (2, 1))
        prevalence, (_, near, far) = np.nan_to_num(present).mean((0, 1)).clip(1e-6), self.sensitivities[..., None]
        reach = (np.abs(np.nan_to_num(both.estimates.mean(0)[:, size:])) / prevalence[:, None]).clip(max=1)
        curved = np.tile(
            1 + shares[:, size:] * reach * (far / near - 1), 2
        )  # it scales the estimate and its error alike
        joining = (shares / slopes / curved)[..., None] * added  # (taxon, part and column, column)
        estimates = (np.nan_to_num(both.estimates)[:, :, None] @ joining)[:, :, 0]
        covariances = joining.mT @ np.nan_to_num(both.covariances) @ joining
        found = Fitted(estimates, covariances, (np.nan_to_num(both.df) * shares) @ added)
        trend = np.c_[np.log(prevalence), np.log(self.sensitivities[0])]
        return moderated(found, trend)
