"""Variances that borrow from those of the other taxa."""

import numpy as np
import scipy.special

from .linear import Fitted

FEWEST_MODERATED, MOST_PRIOR_DF = 12, 20.0


def _moderated(variances: np.ndarray, df: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Smyth's (2004) empirical Bayes about a trend, for (taxon,): a factor for each variance, and its further df."""
    factor, more, known = np.ones(len(df)), np.zeros(len(df)), (variances > 0) & (df > 0)
    if known.sum() < FEWEST_MODERATED:
        return factor, more
    half = df[known] / 2
    logs = np.log(variances[known] * half) - scipy.special.digamma(half)
    fitted = trend[known] @ np.linalg.lstsq(trend[known], logs)[0]
    excess = np.square(logs - fitted).sum() / (len(logs) - trend.shape[1]) - scipy.special.polygamma(1, half).mean()
    prior = min(MOST_PRIOR_DF / 2, 0.5 + 1 / max(excess, 1e-9))  # halved; this nearly inverts the trigamma function
    factor[known] = (np.exp(fitted + scipy.special.digamma(prior)) / variances[known] + half) / (prior + half)
    more[known] = 2 * prior
    return factor, more


def moderated(found: Fitted, trend: np.ndarray | None) -> Fitted:
    """`trend` is (taxon, column): what the log variance is expected to follow. None leaves them as they are."""
    if trend is None:
        return found
    each = zip(found.variances.mean(0).T, found.df.mean(0).T, strict=True)
    factor, more = np.transpose([_moderated(*own, np.c_[np.ones(len(trend)), trend]) for own in each], (1, 2, 0))
    return Fitted(found.estimates, found.covariances * np.sqrt(factor[:, None] * factor[..., None]), found.df + more)
