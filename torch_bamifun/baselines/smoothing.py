"""Penalised-spline smoothers for a mean curve and a covariance surface, tuned by leaving subjects out."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..numerics import splines

FOLDS = 10


class Normal(NamedTuple):
    """X'X and X'y of a weighted regression, summed within each fold of subjects."""

    gram: np.ndarray
    linear: np.ndarray


def fold_sums(parts: Iterable[tuple[np.ndarray, np.ndarray]], size: int) -> Normal:
    """From each subject's own X'X and X'y."""
    sums = Normal(np.zeros((FOLDS, size, size)), np.zeros((FOLDS, size)))
    for number, (gram, linear) in enumerate(parts):
        sums.gram[number % FOLDS] += gram
        sums.linear[number % FOLDS] += linear
    return sums


def smooth(sums: Normal, penalty: np.ndarray) -> np.ndarray:
    """The coefficients at the penalty weight with the least cross-validated error."""
    gram, linear = sums.gram.sum(0), sums.linear.sum(0)
    penalty = penalty * np.trace(gram) / np.trace(penalty)
    ridge = 1e-9 * np.trace(gram) / len(gram) * np.eye(len(gram)) + 1e-300
    weights = np.logspace(-5, 4, 28)

    def path(gram: np.ndarray, linear: np.ndarray) -> np.ndarray:
        share, vectors = scipy.linalg.eigh(penalty, gram + penalty + ridge)
        return vectors @ ((vectors.T @ linear)[:, None] / (1 + share.clip(0, 1)[:, None] * (weights - 1)))

    error = np.zeros(len(weights))
    for own_gram, own_linear in zip(*sums, strict=True):
        fits = path(gram - own_gram, linear - own_linear)
        error += (fits * (own_gram @ fits)).sum(0) - 2 * own_linear @ fits
    return path(gram, linear)[:, np.argmin(error)]


def difference_penalty(size: int) -> np.ndarray:
    difference = np.diff(np.eye(size), 2, axis=0)
    return difference.T @ difference


def smooth_mean(designs: list[np.ndarray], values: list[np.ndarray]) -> np.ndarray:
    size = designs[0].shape[1]
    return smooth(
        fold_sums(((x.T @ x, x.T @ y) for x, y in zip(designs, values, strict=True)), size), difference_penalty(size)
    )


def symmetric_map(size: int) -> np.ndarray:
    """(size^2, free): from the free entries of a symmetric matrix to all of them."""
    index = np.zeros((size, size), int)
    index[np.triu_indices(size)] = np.arange(size * (size + 1) // 2)
    return np.eye(index.max() + 1)[np.maximum(index, index.T).ravel()]


def surface_penalty(size: int) -> np.ndarray:
    expand = symmetric_map(size)
    return expand.T @ np.kron(np.eye(size), difference_penalty(size)) @ expand


def eigenfunctions(surface: np.ndarray, knots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positive eigenvalues, largest first, and the spline coefficients of eigenfunctions with mean square one."""
    mass = splines.inner_products(knots, 0)
    values, vectors = scipy.linalg.eigh(mass @ surface @ mass, mass)
    count = max(1, int(np.sum(values > 1e-10 * abs(values).max())))
    vectors = vectors[:, ::-1][:, :count]
    signs = np.sign(vectors[abs(vectors).argmax(0), np.arange(count)])
    return values[::-1][:count].clip(1e-12), vectors * signs


def count_for(values: np.ndarray, explained: float) -> int:
    return min(len(values), int(np.searchsorted(np.cumsum(values) / values.sum(), explained)) + 1)
