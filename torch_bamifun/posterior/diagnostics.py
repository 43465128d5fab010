"""Convergence: rank-normalised split R-hat and bulk ESS (Vehtari et al. 2021), and the classic PSRF.

Traces are (chain, draw, cell).
"""

from dataclasses import dataclass, field

import numpy as np
import scipy.fft
import scipy.special
import scipy.stats

RHAT_LIMIT = 1.05
ESS_LIMIT = 100.0
SCALE_TOLERANCE = 0.4  # see `_scale_figures`


@dataclass(frozen=True)
class Diagnostics:
    """95% of the monitored cells, of the summaries and of the scales are no worse than each figure."""

    rhat: float
    ess: float
    psrf: float  # Gelman and Rubin's, as the paper reports it
    cells: int
    chains: int
    draws: int  # in each chain
    variance_rhat: float | None = None  # the scales' own R-hat
    acceptance: dict[str, float] = field(default_factory=dict, hash=False)  # of each kind of Metropolis step

    @property
    def converged(self) -> bool:
        return bool(self.rhat <= RHAT_LIMIT and self.ess >= ESS_LIMIT)

    @property
    def caveats(self) -> tuple[str, ...]:
        """What the verdict does not cover."""
        return ("one chain cannot show whether another would agree",) if self.chains == 1 else ()

    def __str__(self) -> str:
        figures = f"(R-hat {self.rhat:#.4g}, ESS {self.ess:.0f})"
        if not self.converged:
            return f"NOT converged {figures}"
        return f"converged {figures}" + "".join(f", but {own}" for own in self.caveats)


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


def _scale_figures(scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and ESS, as if each scale also varied at random by `SCALE_TOLERANCE` of itself.

    Large data fix a scale far more precisely than any use needs. At `ESS_LIMIT`, its Monte Carlo error is then 4%.
    """
    (rhat, ess), variance = rhat_and_ess(scales), scales.var((0, 1))
    share = variance / np.maximum(variance + (SCALE_TOLERANCE * scales.mean((0, 1))) ** 2, 1e-300)
    draws, between = scales.shape[0] * scales.shape[1], share * (1 - 1 / np.maximum(rhat, 1) ** 2)
    return (1 - between) ** -0.5, 1 / (share / ess + (1 - share) / draws)


def diagnose(trace: np.ndarray, summaries: np.ndarray | None = None, scales: np.ndarray | None = None) -> Diagnostics:
    """Of the cells, the summaries or the scales, whichever are worst."""
    figures, variance_rhat = [], None
    for group in [trace, summaries] if summaries is not None and summaries.size else [trace]:
        group = group.astype(np.float64)
        (rhat, ess), classic = rhat_and_ess(group), psrf(group if len(group) > 1 else _split(group))
        figures.append((np.quantile(rhat, 0.95), -np.quantile(ess, 0.05), np.quantile(classic, 0.95)))
    if scales is not None:
        rhat, ess = _scale_figures(scales.astype(np.float64))
        figures.append((variance_rhat := float(np.quantile(rhat, 0.95)), -np.quantile(ess, 0.05), 0.0))
    worst = np.max(figures, 0).tolist()
    chains, draws, cells = trace.shape
    return Diagnostics(worst[0], -worst[1], worst[2], cells, chains, draws, variance_rhat)
