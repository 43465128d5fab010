"""The paper's three simulation designs (Jiang, Xuan, Lock and Cui, Section 5).

The paper's eigenfunctions come from NHANES and are not published. The stand-in is the Fourier basis 1, sin, cos, ...,
scaled to mean square one.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..settings import check_choice, check_count

_EIGENVALUES = np.repeat([2.0, 1.0, 0.5, 0.1], 3)
_DEVIATIONS = np.sqrt([2.0, 1.0, 0.5, 0.1])


@dataclass(frozen=True)
class Simulation:
    """Arrays are (subject, [feature,] time)."""

    data: np.ndarray  # NaN where hidden
    time: np.ndarray
    complete: np.ndarray  # before hiding, noise included
    signal: np.ndarray  # without noise
    outcome: np.ndarray | None = None
    coefficient: np.ndarray | None = None  # beta(t)


def _functions(points: int) -> tuple[np.ndarray, np.ndarray]:
    time = np.arange(1, check_count("points", points, 2) + 1) / points
    order = np.arange(12)[:, None]
    angle = 2 * np.pi * ((order + 1) // 2) * time
    return time, np.where(order == 0, 1, np.sqrt(2) * np.where(order % 2, np.sin(angle), np.cos(angle)))


def _hide(
    signal: np.ndarray, time: np.ndarray, observed: int | tuple[int, int], rng: np.random.Generator
) -> Simulation:
    low, high = observed if isinstance(observed, tuple) else (observed, observed)
    if not 0 <= low <= high <= len(time):
        raise InputError(f"observed must be between 0 and the {len(time)} points, not {observed!r}.")
    complete = signal + rng.standard_normal(signal.shape)
    counts = rng.integers(low, high + 1, (*signal.shape[:-1], 1))
    seen = rng.permuted(np.arange(len(time)) < counts, axis=-1)
    return Simulation(np.where(seen, complete, np.nan), time, complete, signal)


def simulate_curves(
    subjects: int = 100, *, points: int = 100, observed: int | tuple[int, int] = 10, seed: int | None = None
) -> Simulation:
    """The paper's curves: twelve components and unit noise.

    Args:
        subjects, points: the shape. Times are evenly spaced in (0, 1].
        observed: the number of points seen on a curve, or a range of it.
        seed: one seed gives one data set.

    Returns:
        A record with `data` (NaN where missing), `complete`, `signal` and `time`.

    Example:
        >>> int(np.isfinite(bf.simulate_curves(10, points=20, observed=5).data).sum())
        50
    """
    rng = np.random.default_rng(seed)
    time, functions = _functions(points)
    scores = rng.standard_normal((check_count("subjects", subjects), 12)) * np.sqrt(_EIGENVALUES)
    return _hide(scores @ functions, time, observed, rng)


def simulate_regression(
    subjects: int = 100,
    *,
    points: int = 100,
    observed: int | tuple[int, int] = 10,
    strength: float = 1.0,
    family: str = "gaussian",
    seed: int | None = None,
) -> Simulation:
    """Those curves, and an outcome that depends on their integral against strength * (-5 t^2 + 5 t + 0.17).

    Args:
        subjects, points, observed, seed: as for `simulate_curves`.
        strength: of the effect; 0 for none.
        family: "gaussian", or "binomial" for an outcome of 0 and 1.

    Returns:
        That record, with `outcome` and the true `coefficient`.

    Example:
        >>> bf.simulate_regression(10, points=20, observed=5).outcome.shape
        (10,)
    """
    check_choice("family", family, ("gaussian", "binomial"))
    rng = np.random.default_rng(seed)
    curves = simulate_curves(subjects, points=points, observed=observed, seed=int(rng.integers(2**62)))
    coefficient = strength * (-5 * curves.time**2 + 5 * curves.time + 0.17)
    linear = curves.complete @ coefficient / points
    if family == "gaussian":
        outcome = linear + rng.standard_normal(subjects)
    else:
        outcome = (linear + rng.logistic(size=subjects) > 0).astype(float)
    return replace(curves, outcome=outcome, coefficient=coefficient)


def simulate_tensor(
    subjects: int = 100,
    *,
    features: int = 4,
    points: int = 100,
    observed: int | tuple[int, int] = 10,
    low_rank: bool = True,
    seed: int | None = None,
) -> Simulation:
    """The paper's tensors.

    Args:
        subjects, points, observed, seed: as for `simulate_curves`.
        features: their number.
        low_rank: a CP tensor of rank four; or, if False, the two-level design of the paper's supplement.

    Returns:
        A record with `data` (NaN where missing), `complete`, `signal` and `time`.

    Example:
        >>> bf.simulate_tensor(10, features=3, points=20, observed=5).data.shape
        (10, 3, 20)
    """
    rng = np.random.default_rng(seed)
    time, functions = _functions(points)
    check_count("features", features)
    scores = rng.standard_normal((check_count("subjects", subjects), 1, 4)) * _DEVIATIONS
    if low_rank:
        signal = (scores * rng.standard_normal((features, 4)) * _DEVIATIONS) @ functions[:4]
    else:
        own = rng.standard_normal((subjects, features, 4)) * _DEVIATIONS
        signal = scores[..., :2] @ functions[:2] + own @ functions[4:8]
    return _hide(signal, time, observed, rng)
