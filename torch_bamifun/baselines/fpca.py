"""PACE by penalised-spline sparse FPCA, in the manner of Xiao, Li, Checkley and Crainiceanu (2018)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.special

from ..data.inputs import observe
from ..data.observations import Observations
from ..data.scaling import scaling_of
from ..errors import InputError
from ..numerics import splines
from ..settings import check_choice, check_count, check_level
from . import smoothing


@dataclass(frozen=True)
class PaceFit:
    """Curves are on the grid `time`. Eigenfunctions have mean square one over its range."""

    time: np.ndarray
    mean_curve: np.ndarray
    functions: np.ndarray  # (component, time)
    eigenvalues: np.ndarray
    variance_explained: np.ndarray
    scores: np.ndarray  # (subject, component)
    noise_variance: float
    curves: np.ndarray  # (subject, time): the predicted smooth curves
    standard_error: np.ndarray  # of those curves; it leaves the noise out

    def interval(self, level: float = 0.95, of: str = "value") -> tuple[np.ndarray, np.ndarray]:
        """For a new value, noise included, or with of="curve" for the smooth curve."""
        check_choice("of", of, ("value", "curve"))
        variance = self.standard_error**2 + self.noise_variance * (of == "value")
        half = scipy.special.ndtri((1 + check_level(level)) / 2) * np.sqrt(variance)
        return self.curves - half, self.curves + half


def unit_times(data: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The visits' times and the grid, on [0, 1]."""
    both = np.concatenate([data.time, data.grid])
    return (data.time - both.min()) / (np.ptp(both) or 1), (data.grid - both.min()) / (np.ptp(both) or 1)


def check_settings(variance_explained: float, basis_size: int) -> None:
    check_count("basis_size", basis_size, 4, 40)
    if not 0 < variance_explained <= 1:
        raise InputError(f"variance_explained is a share above 0 and at most 1, not {variance_explained!r}.")


def fit_surface(
    designs: list[np.ndarray], residuals: list[np.ndarray], knots: np.ndarray, rounds: int = 2
) -> tuple[np.ndarray, float]:
    """The covariance's spline coefficients and the noise variance, from the products of each curve's residuals.

    The first round is least squares. Later ones weight a curve's products by the inverse of their covariance, which
    for Gaussian curves is a Kronecker square: so the normal equations need only each curve's small Gram matrix.
    """
    size = designs[0].shape[1]
    expand = scipy.linalg.block_diag(smoothing.symmetric_map(size), 1)
    penalty = scipy.linalg.block_diag(smoothing.surface_penalty(size), 0)
    total = max(float(np.mean(np.concatenate(residuals) ** 2)), 1e-12)
    surface, noise = np.zeros((size, size)), total

    def normal(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        covariance = x @ surface @ x.T + noise * np.eye(len(y))
        weight = np.linalg.inv(0.95 * covariance + 0.05 * np.diag(np.diag(covariance)))
        wx, wy = weight @ x, weight @ y
        gram = np.empty((size**2 + 1, size**2 + 1))
        gram[:-1, :-1] = np.kron(x.T @ wx, x.T @ wx)
        gram[-1, :-1] = gram[:-1, -1] = (wx.T @ wx).ravel()
        gram[-1, -1] = np.sum(weight**2)
        return gram, np.append(np.outer(x.T @ wy, x.T @ wy), wy @ wy)

    for _ in range(rounds):
        sums = smoothing.fold_sums(map(normal, designs, residuals), size**2 + 1)
        fit = expand @ smoothing.smooth(smoothing.Normal(expand.T @ sums.gram @ expand, sums.linear @ expand), penalty)
        values, vectors = smoothing.eigenfunctions(fit[:-1].reshape(size, size), knots)
        surface, noise = vectors * values @ vectors.T, max(float(fit[-1]), 0.01 * total)
    return surface, noise


def pace(
    data: Any, time: Any = None, *, variance_explained: float = 0.99, rank: int | None = None, basis_size: int = 15
) -> PaceFit:
    """Sparse functional principal components (Yao, Müller and Wang 2005).

    Args:
        data, time: curves, as for `impute`.
        variance_explained: the share that the components must reach.
        rank: their number, which overrides that.
        basis_size: the number of splines.

    Returns:
        A record with the fitted `curves`, `functions`, `eigenvalues` and `scores`.

    Example:
        >>> bf.baselines.pace(study.data, study.time).curves.shape
        (40, 12)
    """
    check_settings(variance_explained, basis_size)
    seen = observe(data, time)
    if seen.feature_count > 1:
        raise InputError("pace takes curves, (subject, time). For a tensor use mfpca.")
    if np.sum(np.diff(seen.starts) > 1) < 2:
        raise InputError("pace needs at least two subjects with two or more observations.")
    knots = splines.even_knots(basis_size)
    design, on_grid = (splines.bsplines(knots, times) for times in unit_times(seen))
    centre, scale = (float(part[0]) for part in scaling_of(seen.table()))
    designs, values = (np.split(part, seen.starts[1:-1]) for part in (design, (seen.value - centre) / scale))
    mean = smoothing.smooth_mean(designs, values)
    residuals = [y - x @ mean for x, y in zip(designs, values, strict=True)]
    surface, noise = fit_surface(designs, residuals, knots)
    eigenvalues, vectors = smoothing.eigenfunctions(surface, knots)
    count = smoothing.count_for(eigenvalues, variance_explained) if rank is None else check_count("rank", rank)
    shares, eigenvalues, vectors = (eigenvalues / eigenvalues.sum())[:count], eigenvalues[:count], vectors[:, :count]
    loaded = [x @ vectors for x in designs]
    covariance = np.linalg.inv(np.stack([z.T @ z for z in loaded]) / noise + np.diag(1 / eigenvalues))
    linear = np.stack([z.T @ y for z, y in zip(loaded, residuals, strict=True)]) / noise
    scores = np.einsum("irs,is->ir", covariance, linear) * scale
    functions, mean_curve = (on_grid @ vectors).T, centre + scale * on_grid @ mean
    error = scale * np.sqrt(((covariance @ functions) * functions).sum(1))
    curves = mean_curve + scores @ functions
    return PaceFit(
        seen.grid, mean_curve, functions, eigenvalues * scale**2, shares, scores, noise * scale**2, curves, error
    )
