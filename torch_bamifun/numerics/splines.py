"""Cubic B-splines on [0, 1], their exact second-derivative penalty, and the rotation that makes it diagonal."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline

DEGREE = 3


def clamped_knots(breaks: np.ndarray) -> np.ndarray:
    return np.concatenate([np.zeros(DEGREE), breaks, np.ones(DEGREE)])


def even_knots(size: int) -> np.ndarray:
    """Knots for `size` equally spaced B-splines."""
    return clamped_knots(np.linspace(0, 1, size - DEGREE + 1))


def bsplines(knots: np.ndarray, time: np.ndarray, derivative: int = 0) -> np.ndarray:
    """(time, spline)."""
    return BSpline(knots, np.eye(len(knots) - DEGREE - 1), DEGREE)(time, nu=derivative)


def inner_products(knots: np.ndarray, derivative: int) -> np.ndarray:
    """Integrals over [0, 1] of products of derivatives. Four Gauss points a piece are exact up to degree seven."""
    breaks = knots[DEGREE:-DEGREE]
    nodes, weights = np.polynomial.legendre.leggauss(DEGREE + 1)
    half = np.diff(breaks)[:, None] / 2
    values = bsplines(knots, (breaks[:-1, None] + half * (nodes + 1)).ravel(), derivative)
    return values.T @ (values * (half * weights).reshape(-1, 1))


def trapezoid_weights(times: np.ndarray) -> np.ndarray:
    """For an integral from values at these times, in any order. Repeats share their weight."""
    distinct, place, repeats = np.unique(times, return_inverse=True, return_counts=True)
    return (np.convolve(np.diff(distinct), [0.5, 0.5]) / repeats)[place]


@dataclass(frozen=True)
class SplineBasis:
    """Functions that are linear combinations of B-splines."""

    knots: np.ndarray
    rotation: np.ndarray  # (spline, function)
    frequency: np.ndarray  # fourth root of each function's penalty over pi: about its number of half-waves
    periodic: bool = False

    @property
    def size(self) -> int:
        return self.rotation.shape[1]

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """(time, function)."""
        return BSpline(self.knots, self.rotation, DEGREE)(time % 1 if self.periodic else time)


def _diagonalise(knots: np.ndarray, fold: np.ndarray, periodic: bool) -> SplineBasis:
    """The Demmler-Reinsch basis: orthonormal, with a diagonal penalty, smoothest function first."""
    mass, penalty = (fold.T @ inner_products(knots, order) @ fold for order in (0, 2))
    roughness, vectors = scipy.linalg.eigh(penalty, mass)
    rotation = fold @ vectors
    # Fix what the eigensolver leaves open, so that every platform gets the same functions.
    rotation[:, 0], roughness[0] = 1, 0
    if not periodic:
        greville = np.convolve(knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")
        rotation[:, 1], roughness[1] = (greville - 0.5) * 12**0.5, 0
    rotation *= np.where(rotation[0] < 0, -1, 1)
    return SplineBasis(knots, rotation, roughness.clip(0) ** 0.25 / np.pi, periodic)


def smooth_basis(times: np.ndarray, size: int) -> SplineBasis:
    """At most `size` functions, with knots at quantiles of the distinct times, which lie in [0, 1]."""
    times = np.unique(np.concatenate([times, [0, 1]]))
    breaks = np.quantile(times, np.linspace(0, 1, min(size - DEGREE + 1, len(times))))
    knots = clamped_knots(np.unique(np.round(breaks * 500) / 500))  # crowded knots make the penalty singular
    return _diagonalise(knots, np.eye(len(knots) - DEGREE - 1), False)


def periodic_basis(size: int) -> SplineBasis:
    """`size` functions of period one."""
    knots = np.arange(-DEGREE, size + DEGREE + 1) / size
    return _diagonalise(knots, np.eye(size)[np.arange(size + DEGREE) % size], True)


def plain_basis(size: int) -> SplineBasis:
    """Equally spaced B-splines as they are, as the paper uses them."""
    return SplineBasis(even_knots(size), np.eye(size), np.zeros(size))
