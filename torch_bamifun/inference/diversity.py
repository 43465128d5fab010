"""Diversity of each sample, as its expectation over subsamples of a common number of reads (Hurlbert 1971)."""

import numpy as np
import scipy.special
import torch

from ..errors import InputError
from ..posterior.view import View
from .outcomes import Outcomes, of_curves
from .samples import Reads, Samples

NAMES = ("shannon", "richness")


def detection(reads: Reads, depth: float | np.ndarray) -> np.ndarray:
    """The chance that a feature is among that many of the sample's reads."""
    found, (row, feature) = np.zeros_like(reads.shares), reads.shares.nonzero()
    total, taken = reads.depths[row, 0], np.minimum(depth, reads.depths)[row, 0]
    counts = (reads.shares[row, feature] * total).clip(1)
    # The chance of missing x reads is a product of 1 - taken / (total - i) over i < x. Its middle term serves for all.
    found[row, feature] = 1 - (1 - taken / (total - (counts - 1) / 2).clip(1)).clip(0) ** counts
    return found


def entropy(reads: Reads, depth: float) -> np.ndarray:
    """Each feature's term of Shannon's index, to second order in its other reads, given one of them."""
    taken, total = np.minimum(depth, reads.depths), (reads.depths - 1).clip(1)
    share = (reads.shares * reads.depths - 1).clip(0) / total
    mean = (taken - 1) * share
    variance = mean * (1 - share).clip(0) * (reads.depths - taken) / (total - 1).clip(1)
    return reads.shares * (np.log(taken) - np.log1p(mean) + variance / (2 * (1 + mean) ** 2))


def of_samples(samples: Samples, name: str, depth: float) -> Outcomes:
    is_rarefied = samples.has_depths and np.isfinite(depth)

    def statistic(reads: Reads) -> np.ndarray:
        if name == "shannon":
            terms = entropy(reads, depth) if is_rarefied else scipy.special.entr(reads.shares)
        else:
            terms = (detection(reads, depth) if is_rarefied else reads.shares > 1 / (depth + 1))[:, samples.taxa]
        return terms.sum(1, keepdims=True)

    what = "Richness counts" if name == "richness" else "Shannon's index, in natural logarithms, is of"
    note = f"{what} the {samples.taxa.sum()} modelled features"
    if not samples.taxa.all():
        note += ", and not the pooled rare ones" if name == "richness" else " and the pooled rare ones as one more"
    if is_rarefied:
        note += f", in {depth:,.0f} reads of each sample"
    elif name == "richness" and np.isfinite(depth):
        note += f", where their share is at least {1 / depth:.2g}, since the depths are unknown"
    return of_curves(samples.view, samples.on_grid(statistic), [name], f"{note}.")


def of_values(view: View, drawn: np.ndarray, name: str) -> Outcomes:
    """Of data that were not fitted as a composition, and so have no depths."""
    values = view.model.observation.values
    drawn = values.shares(torch.from_numpy(drawn)).numpy() if values.has_shares else drawn
    if view.data.feature_count < 2 or (drawn < 0).any():
        raise InputError(f'{name} needs counts or shares of several features. Fit with transform="composition".')
    shares = drawn / drawn.sum(2, keepdims=True).clip(1e-300)
    terms = scipy.special.entr(shares) if name == "shannon" else np.sign(drawn)
    note = 'It is of the values as they are. For a common depth, fit with transform="composition".'
    return of_curves(view, terms.sum(2, keepdims=True), [name], note)
