"""The functions from a latent value to an observed one that a feature can have."""

import numpy as np
import scipy.special

from .monotone import REACH, SPACING, Shape, from_function, from_levels, from_scores

HEAP = 0.02  # the share of tied values that makes one
HEAP_END = 3.0  # the latent value from which a heap that is no longer a bound rises again
OFFSETS = (0.15, 0.7, 3)  # of a shifted logarithm's origin beyond the values, in distances from there to the median
ROOTS = ("square", 1 / 2), ("cube", 1 / 3)  # which make Poisson and gamma values nearly normal


def standard(values: np.ndarray) -> tuple[float, float]:
    size = float(np.abs(values).max()) or 1.0  # so that huge and tiny units are safe
    return float((values / size).mean() * size), float((values / size).std() * size)


def identity(values: np.ndarray) -> Shape:
    centre, scale = standard(values)
    return Shape(np.array([-REACH, REACH]), centre + np.array([-REACH, REACH]) * (scale or abs(centre) or 1.0))


def power(values: np.ndarray, exponent: float, origin: float, sign: int = 1) -> Shape:
    """Box and Cox's function of the distance from the origin; with sign -1, of the distance below it."""
    if not exponent:
        return from_function(
            lambda y: sign * np.log(sign * (y - origin)), lambda z: origin + sign * np.exp(sign * z), values
        )
    return from_function(
        lambda y: sign * (sign * (y - origin)) ** exponent,
        lambda z: origin + sign * np.sign(sign * z) * np.abs(z) ** (1 / exponent),
        values,
    )


def logit(values: np.ndarray, low: float, high: float) -> Shape:
    width = high - low
    return from_function(
        lambda y: scipy.special.logit((y - low) / width), lambda z: low + width * scipy.special.expit(z), values
    )


def heaps(counts: np.ndarray) -> np.ndarray:
    return counts >= max(3, HEAP * counts.sum())


def normal_scores(values: np.ndarray) -> Shape:
    distinct, counts = np.unique(values, return_counts=True)
    above = counts.cumsum() / counts.sum()
    return from_scores(distinct, above - counts / counts.sum(), above, heaps(counts))


def reaching(values: np.ndarray, low: float, high: float) -> Shape:
    """Normal scores. A heap at an end would have a flat tail, so half a value's chance goes to a bound beyond it."""
    shape, edge = normal_scores(values), -scipy.special.ndtri(0.5 / len(values))
    latent, value = shape.latent.copy(), shape.value.copy()
    slope = np.ptp(value[1:-1]) / max(1.0, np.ptp(latent[1:-1].clip(-edge, edge)))
    slope = max(slope, np.diff(np.unique(values)).min(initial=np.ptp(values)) / SPACING)  # the next step comes soon
    for end, inner, bound in ((0, 1, low), (-1, -2, high)):
        if np.isfinite(bound) and bound != value[inner] and value[end] == value[inner]:
            latent[inner] = latent[inner].clip(-edge, edge)
            value[end] += slope * (latent[end] - latent[inner])
    return Shape(latent, value, 0.0, low, high)


def opened(shape: Shape, beyond: np.ndarray, scale: float) -> Shape:
    """With its bounds moved out to these values. A heap at such an end gives up its furthest part to a slope."""
    latent, value = shape.latent, shape.value
    for sign in (-1, 1):
        latent, value = -latent[::-1], -value[::-1]
        if (sign * beyond > value[-1]).any() and np.isclose(value[-1], value[-2]):
            edge = max(HEAP_END, latent[np.argmax(np.isclose(value, value[-1]))] + SPACING)
            value = np.r_[value[latent < edge], value[-1], value[-1] + scale * REACH]
            latent = np.r_[latent[latent < edge], edge, edge + REACH]
    return Shape(latent, value, shape.step, min(shape.low, beyond.min()), max(shape.high, beyond.max()))


def with_straight_tails(shape: Shape, values: np.ndarray) -> Shape:
    """Beyond the values, a function that steepens goes on at its mean slope from their median. Nothing was seen there,
    and its own slope would give a rare latent draw a value far past any real one."""
    low, middle, high = np.interp([values.min(), np.median(values), values.max()], shape.value, shape.latent)
    value = shape.value
    for end, closer in ((np.floor(4 * low) / 4, np.maximum), (np.ceil(4 * high) / 4, np.minimum)):
        at_middle, at_end = np.interp([middle, end], shape.latent, shape.value)
        if abs(end - middle) > 1:
            line = at_end + (shape.latent - end) * (at_end - at_middle) / (end - middle)
            value = np.where((shape.latent - end) * (end - middle) > 0, closer(value, line), value)
    return shape._replace(value=value)


def ordinal(levels: np.ndarray, values: np.ndarray) -> Shape:
    """A level that none of the values has counts as half of one."""
    return from_levels(levels, np.bincount(levels.searchsorted(values), minlength=len(levels)).clip(0.5))


def skewed(values: np.ndarray, low: float, high: float, roots: int = len(ROOTS)) -> dict[str, Shape]:
    """Functions for values with a long tail on one side, or between two bounds. The first is the most natural."""
    centre, scale = standard(values)
    sign = 1 if (((values - centre) / scale) ** 3).mean() >= 0 else -1
    edge, bound = (values.min(), low) if sign > 0 else (values.max(), high)
    bound = 0.0 if sign > 0 and edge > 0 and not np.isfinite(bound) else bound
    origins = [edge - sign * offset * (abs(np.median(values) - edge) or scale) for offset in OFFSETS]
    if np.isfinite(bound) and bound != edge:
        origins.insert(0, bound)
    found = {f"the logarithm of the distance from {own:.9g}": power(values, 0, own, sign) for own in origins}
    for name, exponent in ROOTS[:roots] if np.isfinite(bound) else ():
        found[f"the {name} root of the distance from {bound:g}"] = power(values, exponent, bound, sign)
    if -np.inf < low < values.min() and values.max() < high < np.inf:
        found[f"the logit between {low:g} and {high:g}"] = logit(values, low, high)
    return {name: with_straight_tails(own, values) for name, own in found.items()}
