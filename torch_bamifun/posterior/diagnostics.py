"""Convergence: rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), and the classic PSRF.

Traces are (chain, draw, cell).
"""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.fft
import scipy.special
import scipy.stats

RHAT_LIMIT = 1.05
ESS_LIMIT = 100.0
VARIANCE_RHAT_LIMIT = 1.1


@dataclass(frozen=True)
class Diagnostics:
    """95% of the monitored cells, and 95% of the monitored summaries, are no worse than each figure."""

    rhat: float
    ess: float
    psrf: float  # Gelman and Rubin's, as the paper reports it
    cells: int
    chains: int
    draws: int  # in each chain
    variance_rhat: float | None = None  # the same quantile for the variance parameters, if they were traced
    acceptance: dict[str, float] = field(default_factory=dict, hash=False)  # of each kind of Metropolis step

    @property
    def converged(self) -> bool:
        return bool(self.rhat <= RHAT_LIMIT and self.ess >= ESS_LIMIT)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the verdict does not cover."""
        found = []
        if self.chains == 1:
            found.append("one chain cannot show whether another would agree")
        if self.variance_rhat is not None and self.variance_rhat > VARIANCE_RHAT_LIMIT:
            found.append(f"the variance parameters have not mixed (R-hat {self.variance_rhat:#.3g})")
        return tuple(found)

    def __str__(self) -> str:
        figures = f"(R-hat {self.rhat:#.4g}, ESS {self.ess:.0f})"
        if not self.converged:
            return f"NOT converged {figures}"
        return (
            f"imputations converged {figures}, but {' and '.join(self.caveats)}"
            if self.caveats
            else f"converged {figures}"
        )


def _split(trace: np.ndarray) -> np.ndarray:
    half = trace.shape[1] // 2
    return np.concatenate([trace[:, :half], trace[:, -half:]])


def _normal_scores(trace: np.ndarray) -> np.ndarray:
    ranks = scipy.stats.rankdata(trace.reshape(-1, trace.shape[-1]), axis=0)
    return scipy.special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(trace.shape)


def psrf(trace: np.ndarray) -> np.ndarray:
    """The square root of pooled over within-chain variance."""
    draws = trace.shape[1]
    within = trace.var(1, ddof=1).mean(0)
    return np.sqrt((draws - 1) / draws + trace.mean(1).var(0, ddof=1) / np.maximum(within, 1e-300))


def rhat_and_ess(trace: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat is the larger of the values for the draws and for their distances from the median."""
    halves = _split(trace)
    scores, folded = _normal_scores(halves), np.abs(halves - np.median(halves, (0, 1)))
    return np.maximum(psrf(scores), psrf(_normal_scores(folded))), _ess(scores)


def _ess(scores: np.ndarray) -> np.ndarray:
    """With Geyer's initial monotone sequence."""
    chains, draws, cells = scores.shape
    spectrum = scipy.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * draws, axis=1)
    covariance = scipy.fft.irfft(np.abs(spectrum) ** 2, axis=1)[:, :draws].mean(0) / draws
    pooled = np.maximum(covariance[0] + scores.mean(1).var(0, ddof=1), 1e-300)
    correlation = 1 - (covariance[0] * draws / (draws - 1) - covariance) / pooled
    correlation[0] = 1
    count = max(1, (draws - 1) // 2)
    pairs = correlation[: 2 * count].reshape(count, 2, cells).sum(1)
    stop = np.minimum(np.cumprod(pairs > 0, 0).sum(0), count - 1)
    total = (np.minimum.accumulate(pairs) * (np.arange(count)[:, None] < stop)).sum(0)
    even = correlation[2 * stop, np.arange(cells)]
    time = -1 + 2 * total + np.where(pairs[stop, np.arange(cells)] >= 0, even, even.clip(0))
    time = np.where(np.ptp(scores, (0, 1)) > 0, time, 1)  # a value that never changes is known
    return chains * draws / np.maximum(time, 1 / np.log10(chains * draws))


def diagnose(trace: np.ndarray, summaries: np.ndarray | None = None) -> Diagnostics:
    """Of the cells or of the summaries, whichever are worse."""
    figures = []
    for group in [trace, summaries] if summaries is not None and summaries.size else [trace]:
        group = group.astype(np.float64)
        (rhat, ess), classic = rhat_and_ess(group), psrf(group if len(group) > 1 else _split(group))
        figures.append((np.quantile(rhat, 0.95), -np.quantile(ess, 0.05), np.quantile(classic, 0.95)))
    worst = np.max(figures, 0).tolist()
    return Diagnostics(worst[0], -worst[1], worst[2], trace.shape[2], *trace.shape[:2])


def with_parameters(found: Diagnostics, traces: dict[str, np.ndarray]) -> Diagnostics:
    """`traces` has "variances", and what each Metropolis step moves."""
    variances = traces.pop("variances")
    rhat = float(np.quantile(rhat_and_ess(variances.astype(np.float64))[0], 0.95))
    rates = {name: float(np.mean(np.diff(own, axis=1) != 0)) for name, own in traces.items()}
    return replace(found, variance_rhat=rhat, acceptance=rates)
