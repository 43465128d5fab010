"""Multilevel FPCA (Di, Crainiceanu, Caffo and Punjabi 2009), with penalised-spline covariances."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.inputs import observe
from ..data.scaling import scaling_of
from ..errors import InputError
from ..numerics import splines
from . import smoothing
from .fpca import check_settings, fit_surface, unit_times


@dataclass(frozen=True)
class MultilevelFit:
    """Each pair is (between subjects, within subjects)."""

    time: np.ndarray
    mean_curves: np.ndarray  # (feature, time)
    functions: tuple[np.ndarray, np.ndarray]  # (component, time)
    eigenvalues: tuple[np.ndarray, np.ndarray]
    scores: tuple[np.ndarray, np.ndarray]  # (subject, component) and (subject, feature, component)
    noise_variance: float
    curves: np.ndarray  # (subject, feature, time): the predicted smooth curves


def _between(grams: np.ndarray, linears: np.ndarray) -> np.ndarray:
    """Smooth the products of residuals from different curves of one subject."""
    size = grams.shape[-1]
    expand = smoothing.symmetric_map(size)

    def normal(gram: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = gram.reshape(len(gram), -1)
        pairs = np.outer(flat.sum(0), flat.sum(0)) - flat.T @ flat
        pairs = pairs.reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size**2, -1)
        return pairs, (np.outer(linear.sum(0), linear.sum(0)) - linear.T @ linear).ravel()

    sums = smoothing.fold_sums(map(normal, grams, linears), size**2)
    reduced = smoothing.Normal(expand.T @ sums.gram @ expand, sums.linear @ expand)
    return (expand @ smoothing.smooth(reduced, smoothing.surface_penalty(size))).reshape(size, size)


def mfpca(data: Any, time: Any = None, *, variance_explained: float = 0.99, basis_size: int = 15) -> MultilevelFit:
    """A mean for each feature, a curve that a subject's features share, and a curve for each of them.

    Args:
        data, time: a tensor, as for `impute`.
        variance_explained, basis_size: as for `pace`.

    Returns:
        A record with the fitted `curves`, and the components between and within subjects.

    Example:
        >>> bf.baselines.mfpca(bf.simulate_tensor(30, features=3, points=20, observed=8).data).curves.shape
        (30, 3, 20)
    """
    check_settings(variance_explained, basis_size)
    seen = observe(data, time)
    subjects, features = len(seen.subjects), seen.feature_count
    if features < 2 or subjects < 2 or not seen.entries.by_feature.all():
        raise InputError("mfpca needs at least two subjects and two features, each feature with some values.")
    knots = splines.even_knots(basis_size)
    design, on_grid = (splines.bsplines(knots, times) for times in unit_times(seen))
    centre, scales = scaling_of(seen.table())
    scale = float(scales.max())  # one scale for all: the model says that features share their variances
    designs, residuals, means = [], [], []
    for column in ((seen.table() - centre) / scale).T:
        present = ~np.isnan(column)
        cuts = np.searchsorted(seen.subject[present], np.arange(1, subjects))
        xs, ys = np.split(design[present], cuts), np.split(column[present], cuts)
        means.append(smoothing.smooth_mean(xs, ys))
        designs.append(xs)
        residuals.append([y - x @ means[-1] for x, y in zip(xs, ys, strict=True)])
    curves = [(designs[j][i], residuals[j][i]) for i in range(subjects) for j in range(features)]
    grams = np.stack([x.T @ x for x, _ in curves]).reshape(subjects, features, basis_size, basis_size)
    linears = np.stack([x.T @ y for x, y in curves]).reshape(subjects, features, basis_size)
    total, noise = fit_surface([x for x, _ in curves], [y for _, y in curves], knots)
    between = _between(grams, linears)
    levels = []
    for surface in (between, total - between):
        values, vectors = smoothing.eigenfunctions(surface, knots)
        count = smoothing.count_for(values, variance_explained)
        levels.append((values[:count], vectors[:, :count]))
    (outer_values, outer), (inner_values, inner) = levels

    # Best linear predictions, with each curve's own scores eliminated first.
    own = np.linalg.inv(inner.T @ grams @ inner + np.diag(noise / inner_values))
    cross, own_linear = outer.T @ grams @ inner, (linears @ inner)[..., None]
    precision = (outer.T @ grams @ outer - cross @ own @ cross.swapaxes(2, 3)).sum(1) + np.diag(noise / outer_values)
    shared = np.linalg.solve(precision, ((linears @ outer)[..., None] - cross @ own @ own_linear).sum(1))
    within = (own @ (own_linear - cross.swapaxes(2, 3) @ shared[:, None]))[..., 0] * scale
    scores = shared[..., 0] * scale, within
    functions = (on_grid @ outer).T, (on_grid @ inner).T
    mean_curves = centre[:, None] + scale * np.stack(means) @ on_grid.T
    fitted = mean_curves + (scores[0] @ functions[0])[:, None] + within @ functions[1]
    eigenvalues = outer_values * scale**2, inner_values * scale**2
    return MultilevelFit(seen.grid, mean_curves, functions, eigenvalues, scores, noise * scale**2, fitted)
