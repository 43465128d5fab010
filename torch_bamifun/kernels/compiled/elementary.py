"""Elementary functions of vectors, and the tail of the normal distribution."""

import math

import numpy as np
import scipy.special

from ..operands import LEAST_EXPONENT
from .simd import Vector, absolute, at_least, at_most, exp2, helper, interpolant, log, sqrt, where

LOG2_E = math.log2(math.e)
ROOT_TWO_PI = math.sqrt(2 * math.pi)


@helper
def exp(x: Vector) -> Vector:
    return exp2(at_most(at_least(x * LOG2_E, -120.0), 120.0))


@helper
def decay(gap: Vector, rate: Vector) -> Vector:
    """exp(-gap / length), given the rate -LOG2_E / length."""
    return exp2(at_least(gap * rate, LEAST_EXPONENT))


def _scaled_ratio(u: np.ndarray) -> np.ndarray:
    """With x = 4 / u - 4, the normal's upper tail over its density, over u. It is smooth on all of (0, 1]."""
    return scipy.special.erfcx((4 / u - 4) / 2**0.5) * ROOT_TWO_PI / 2 / u


_ratio = interpolant(_scaled_ratio, 0.0, 1.0, (9, 22))
_start = interpolant(lambda u: 1 / u + scipy.special.ndtri_exp(-0.5 / u**2), 0.0, 0.85, (8, 8))


@helper
def mills(x: Vector) -> Vector:
    """The upper tail over the density, for x of zero or more."""
    u = 4.0 / (4.0 + x)
    return _ratio(u) * u


@helper
def tail_point(log_tail: Vector) -> Vector:
    """The x of zero or more whose upper tail has this logarithm: two Newton steps from a fitted start."""
    far = sqrt(-2.0 * log_tail)
    x = at_least(far - _start(1.0 / far), 0.0)
    for _ in range(2):
        ratio = mills(x)
        x = at_least(x + (log(ratio * (1 / ROOT_TWO_PI)) - 0.5 * x * x - log_tail) * ratio, 0.0)
    return x


@helper
def normal_score(probability: Vector) -> Vector:
    x = tail_point(log(at_least(at_most(probability, 1.0 - probability), 1e-37)))
    return where(probability < 0.5, 0.0 - x, x)


@helper
def normal_mass(x: Vector) -> tuple[Vector, Vector]:
    """The distribution function and the density."""
    density = exp2(at_least(x * x * (-0.5 * LOG2_E), -120.0)) * (1 / ROOT_TWO_PI)
    tail = mills(absolute(x)) * density
    return where(x < 0.0, tail, 1.0 - tail), density
