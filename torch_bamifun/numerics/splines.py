"""Cubic B-splines on [0, 1], their exact second-derivative penalty, and the rotation that makes it diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
from scipy.interpolate import BSpline
from scipy.special import exprel

DEGREE = 3
HARMONICS = 20, 13  # at most: of the shortest period, and of each longer one
CHANGING, CHANGES = 3, 5  # the harmonics of the shortest whose size and phase change, and the splines by which they do
MOMENTUM, DRIFT = 1.0, 2.0  # past the range: see `SplineBasis.__call__` and `SplineBasis.drift`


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
    """Functions that are linear combinations of B-splines, each perhaps times a sine wave."""

    knots: np.ndarray
    rotation: np.ndarray  # (spline, function)
    frequency: np.ndarray  # fourth root of each function's penalty over pi: about its number of half-waves
    periodic: bool = False
    # (3, function): the wave's cycles in the range, or zero; its phase; and the frequency of the spline alone
    waves: np.ndarray = field(default_factory=lambda: np.empty((3, 0)))

    holds: bool = False  # whether the splines keep their last value past the range, as an endless stream needs

    @property
    def size(self) -> int:
        return self.rotation.shape[1]

    @property
    def _spline_frequency(self) -> np.ndarray:
        return self.waves[2] if self.waves.size else self.frequency

    def _waves(self, time: np.ndarray) -> np.ndarray | float:
        if not self.waves.size:
            return 1.0
        return np.where(
            self.waves[0] > 0, 2**0.5 * np.sin(2 * np.pi * self.waves[0] * time[:, None] + self.waves[1]), 1
        )

    def beyond(self, time: np.ndarray) -> np.ndarray:
        """(time, 1): how far past the range, with a sign."""
        return (0 * time if self.periodic or self.holds else time - time.clip(0, 1))[:, None]

    def __call__(self, time: np.ndarray) -> np.ndarray:
        """(time, function). Past the range, a spline follows its tangent: the smoother, the further."""
        splines, within = BSpline(self.knots, self.rotation, DEGREE), time % 1 if self.periodic else time.clip(0, 1)
        found = splines(within)
        if (beyond := self.beyond(time)).any():
            fading = np.pi * self._spline_frequency**2 / MOMENTUM
            found += splines(within, nu=1) * beyond * exprel(-fading * abs(beyond))
        return found * self._waves(time)

    def drift(self, time: np.ndarray) -> np.ndarray:
        """(time, function): the standard deviation of what a function of size one may do past the range.

        A curve is taken to go on varying, at each frequency, as much as it did. Its slope too may change.
        """
        beyond = abs(self.beyond(time))
        found = -DRIFT * np.expm1(-np.pi * self._spline_frequency * beyond / DRIFT)
        found[:, 1:2] = -(12**0.5) * beyond * np.expm1(-beyond)
        return found * self._waves(time)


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


def with_cycles(trend: SplineBasis, periods: Sequence[float], gap: float, may_change: bool = True) -> SplineBasis:
    """With the harmonics of these periods that visits `gap` apart can show. Both are shares of the range."""
    rows, seen = [(0.0, 0.0, own, trend.frequency[own]) for own in range(trend.size)], list[float]()
    for rank, period in enumerate(sorted(periods)):
        # Changes are slower than the cycle itself.
        changes = min(CHANGES, int(0.5 / period), trend.size - 1) if may_change and not rank else 0
        for harmonic in range(1, HARMONICS[rank > 0] + 1):
            cycles = harmonic / period
            if (harmonic > 1 and 2 * cycles * gap > 0.999) or any(abs(cycles - own) < 0.25 for own in seen):
                continue
            seen.append(cycles)
            for spline in range(1 + (changes if harmonic <= CHANGING else 0)):
                # A wave's prior is that of its like in `periodic_basis`, and a change's that of a later harmonic.
                frequency = 2.0 * harmonic + (2 * CHANGING + spline if spline else 0)
                rows += [(cycles, phase, spline, frequency) for phase in (0.0, np.pi / 2)]
    counts, phases, numbers, frequencies = np.transpose(sorted(rows, key=lambda row: row[3]))
    splines = numbers.astype(int)
    own = np.where((counts > 0) & (splines == 1), 1.0, trend.frequency[splines])  # a change does not go on for ever
    return SplineBasis(trend.knots, trend.rotation[:, splines], frequencies, waves=np.stack([counts, phases, own]))


def plain_basis(size: int) -> SplineBasis:
    """Equally spaced B-splines as they are, as the paper uses them."""
    return SplineBasis(even_knots(size), np.eye(size), np.zeros(size))
