"""Simple imputers to stand beside ours. Each takes (subject, [feature,] time) with NaN, and the times."""

import itertools

import numpy as np
import pandas as pd
import torch
from torch import Tensor

KERNELS = (lambda d: torch.exp(-d), lambda d: torch.exp(-(d**2) / 2))
LENGTHS, NOISES, LEVELS = (0.01, 0.03, 0.07, 0.15, 0.4), (0.03, 0.15, 0.5, 1.5), (0.1, 1.0)
BANDWIDTHS = (0.005, 0.015, 0.04, 0.1, 0.3)


def interpolation(seen: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Straight lines, flat beyond the ends. A curve with no value gets its feature's mean."""
    curves = pd.DataFrame(seen.reshape(-1, len(time)).T, time)
    found = curves.interpolate("index", limit_direction="both").to_numpy().T.reshape(seen.shape)
    return np.where(np.isnan(found), np.nanmean(seen, (0, -1), keepdims=True), found)


def _mean_curve(values: Tensor, time: Tensor) -> Tensor:
    """A kernel smoother, whose bandwidth is chosen by leaving out one subject at a time."""
    best, seen = (torch.inf, time), (~values.isnan()).double()
    for bandwidth in BANDWIDTHS:
        weights = KERNELS[1]((time[:, None] - time) / bandwidth) + 1e-9
        sums, counts = values.nan_to_num() @ weights, seen @ weights
        error = ((sums.sum(0) - sums) / (counts.sum(0) - counts) - values).square().nansum()
        best = min(best, (float(error), sums.sum(0) / counts.sum(0)), key=lambda own: own[0])
    return best[1]


def _one_feature(values: Tensor, time: Tensor) -> Tensor:
    mean, count = _mean_curve(values, time), (~values.isnan()).sum(1)
    columns = values.isnan().int().argsort(dim=1, stable=True)[:, : count.max()]  # the observed ones first
    rest = (values - mean).gather(1, columns)
    seen, rest, distance = ~rest.isnan(), rest.nan_to_num()[..., None], (time[:, None] - time).abs()
    pairs, apart, best = seen[:, :, None] & seen[:, None], distance[columns[:, :, None], columns[:, None]], None
    for kernel, length, noise, level in itertools.product(KERNELS, LENGTHS, NOISES, LEVELS):
        covariance = (level + kernel(apart / length)) * pairs + torch.diag_embed(torch.where(seen, noise, 1.0))
        weights = torch.cholesky_solve(rest, root := torch.linalg.cholesky(covariance))
        # The overall scale is at its maximum.
        deviance = count.sum() * (rest * weights).sum().log() + 2 * root.diagonal(0, 1, 2).log().sum()
        if best is None or deviance < best[0]:
            best = deviance, weights, level + kernel(distance / length)
    assert best is not None
    return mean + torch.zeros_like(values).scatter_add(1, columns, best[1][..., 0]) @ best[2]


def gaussian_process(seen: np.ndarray, time: np.ndarray) -> np.ndarray:
    """About each feature's mean curve: a level, a rough or a smooth process, and noise, by maximum likelihood."""
    values = torch.tensor(seen.reshape(len(seen), -1, len(time)))
    scaled = torch.tensor((time - time.min()) / np.ptp(time))
    return torch.stack([_one_feature(own, scaled) for own in values.unbind(1)], 1).numpy().reshape(seen.shape)
