"""Diversity of each sample, as its expectation over subsamples of a common number of reads (Hurlbert 1971)."""

from collections.abc import Iterable, Iterator

import numpy as np
import scipy.special

from ..errors import InputError
from ..posterior.view import View
from .outcomes import Outcomes, of_curves
from .rare import Rare
from .samples import Reads, Samples
from .thinning import detection, subsample

NAMES = ("shannon", "richness", "turnover")
UNITS = {"shannon": "Shannon's index", "richness": "features"}


def entropy(reads: Reads, depth: float) -> np.ndarray:
    """Each feature's term of Shannon's index, to second order in its other reads, given one of them."""
    taken, total = np.minimum(depth, reads.depths), (reads.depths - 1).clip(1)
    share = (reads.shares * reads.depths - 1).clip(0) / total
    mean = (taken - 1) * share
    variance = mean * (1 - share).clip(0) * (reads.depths - taken) / (total - 1).clip(1)
    return reads.shares * (np.log(taken) - np.log1p(mean) + variance / (2 * (1 + mean) ** 2))


def _turnover(view: View, shares: Iterable[np.ndarray], note: str) -> Outcomes:
    """From each data set's (subject, feature, time)."""
    order, found = np.argsort(view.data.grid), []
    if len(order) < 2:
        raise InputError("turnover needs two or more times.")
    for own in shares:
        found.append(np.full_like(own[:, :1], np.nan))
        found[-1][..., order[1:]] = np.abs(np.diff(own[..., order])).sum(1, keepdims=True) / 2
    what = "Turnover is the Bray-Curtis distance from the subject's sample at the time before."
    return of_curves(view, np.stack(found), ["turnover"], f"{what} {note}", "Bray-Curtis distance")


def whole_shares(samples: Samples, rare: Rare, depth: float) -> Iterator[np.ndarray]:
    """Of each data set, (subject, feature, time): the whole table, with one sample to a cell, at a common depth."""

    def thinned(reads: Reads) -> np.ndarray:
        found = subsample(rare.whole(reads), depth, rare.rng if samples.has_depths else None)
        return found / found.sum(1, keepdims=True).clip(1e-300)

    return samples.each_on_grid(thinned, samples.repeats(rare.rng))


def whole_note(samples: Samples, rare: Rare, depth: float) -> str:
    note = f"It is of all {rare.count} features"
    if not samples.taxa.all():
        note += ", the rare ones too" if rare.parts is not None else ", and of the pooled rare ones as one more"
    if np.isfinite(depth):
        limit = f"where their share is at least {1 / depth:.2g}, since the depths are unknown"
        note += f", in {depth:,.0f} reads of each sample" if samples.has_depths else f", {limit}"
    return f"{note}."


def of_samples(samples: Samples, rare: Rare, name: str, depth: float) -> Outcomes:
    is_rarefied, note = samples.has_depths and np.isfinite(depth), whole_note(samples, rare, depth)
    if name == "turnover":
        return _turnover(samples.view, whole_shares(samples, rare, depth), note)

    def statistic(reads: Reads) -> np.ndarray:
        reads = rare.whole(reads)
        if name == "shannon":
            terms = entropy(reads, depth) if is_rarefied else scipy.special.entr(reads.shares)
        else:
            terms = detection(reads, depth) if is_rarefied else reads.shares > 1 / (depth + 1)
            terms = terms if terms.shape[1] == rare.count else terms[:, samples.taxa]
        return terms.sum(1, keepdims=True)

    what = "Richness is a count" if name == "richness" else "Shannon's index is in natural logarithms"
    return of_curves(samples.view, samples.on_grid(statistic), [name], f"{what}. {note}", UNITS[name])


def of_values(view: View, drawn: np.ndarray, name: str) -> Outcomes:
    """Of data that were not fitted as a composition, and so have no depths."""
    values = view.model.observation.values
    if values.has_shares:
        raise InputError(f'Log-ratios have no zeros, so {name} from them is biased. Fit with transform="composition".')
    if view.data.feature_count < 2 or (drawn < 0).any():
        raise InputError(f'{name} needs counts or shares of several features. Fit with transform="composition".')
    shares = drawn / drawn.sum(2, keepdims=True).clip(1e-300)
    terms = scipy.special.entr(shares) if name == "shannon" else np.sign(drawn)
    note = 'It is of the values as they are. For a common depth, fit with transform="composition".'
    if name == "turnover":
        return _turnover(view, shares, note)
    return of_curves(view, terms.sum(2, keepdims=True), [name], note, UNITS[name])
