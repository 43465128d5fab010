"""What kind of value a feature holds, and which function makes it normal. docs/model.md describes the rules."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..data.observations import AT_LEAST, AT_MOST
from ..errors import InputError
from ..rules import Trial, Verdict, retract, rule
from . import shapes
from .base import Choice, Column
from .judging import JUDGED, judge
from .monotone import Shape

NAMED = ("ranks", "ordinal")  # the choices that are not a fixed function
MOST_LEVELS = 20  # of an ordinal feature
LONE_LEVELS = 0.01  # the share of its values that can be the only one of their level
FEWEST = 12  # values from which to tell a kind
COARSE = 0.1  # standard deviations from which a step between values matters
LARGE_HEAP = 0.15  # the share of tied values that calls for normal scores
NEAR = 3.0  # standard deviations within which a bound that no value crosses is taken as real
# The gain in log likelihood, for each value and in all, by which a function must beat a simpler one.
GAIN, TOTAL_GAIN, SCORES_GAIN = 0.03, 4.0, 0.05
MOSTLY_SIGNAL = 0.15  # the unexplained share of the variance under which skew may not be the noise's
SMALLER_ERROR = 0.99


class Tally(NamedTuple):
    every: np.ndarray  # the distinct values, with the censored ones and the landmarks
    distinct: np.ndarray  # those that are known exactly
    counts: np.ndarray
    heaps: np.ndarray

    @classmethod
    def of(cls, column: Column) -> "Tally":
        distinct, counts = np.unique(column.values[column.flags == 0], return_counts=True)
        return cls(np.union1d(column.values, column.landmarks), distinct, counts, shapes.heaps(counts))


def _lattice(every: np.ndarray) -> float:
    """The largest step of which all these values are multiples, if it is one of their gaps; otherwise zero."""
    gap = np.diff(every).min()
    multiples = (every / gap).round() if np.abs(every).max() < 1e6 * gap else np.zeros(1)
    if not multiples.any():
        return 0.0
    step = float(f"{every[np.abs(multiples).argmax()] / multiples[np.abs(multiples).argmax()]:.12g}")
    return step if np.abs(every / step - multiples).max() < 1e-4 else 0.0


@rule("transform=")
def round_to_steps(every: np.ndarray, values: np.ndarray) -> Verdict[float] | None:
    """A coarse step is found in any units. Whole numbers stay whole however fine that is."""
    step = _lattice(every)
    if step < COARSE * shapes.standard(values)[1] or len(every) > len(values) / 2:
        step = float((every == every.round()).all() and np.abs(every).max() < 2**40)
    return Verdict(step, f"results are multiples of {step:g}", "so are all of the values") if step else None


@rule("transform=")
def few_levels(column: Column, tally: Tally, step: float, low: float, high: float) -> Verdict[Choice] | None:
    """Not for counts that thin out, nor where a declared bound lies beyond the levels that were seen."""
    every, is_flag = tally.every, len(tally.every) == 2
    is_count = step and np.allclose(np.diff(every[:4]), step) and every[0] >= 0 and not (tally.heaps[-1] or is_flag)
    has_levels = len(every) <= MOST_LEVELS and np.sum(tally.counts == 1) <= LONE_LEVELS * len(column.values) + is_flag
    if not has_levels or is_count or column.flags.any() or -np.inf < low < every[0] or every[-1] < high < np.inf:
        return None
    found = Choice(shapes.ordinal(every, column.values), ["binary" if is_flag else "ordinal"])
    return Verdict(found, f"{len(every)} ordered levels, from {every[0]:g} to {every[-1]:g}", "no other value occurs")


def _heap_at(tally: Tally, end: int, inward: int) -> Verdict[float] | None:
    """A heap at an end marks a bound if it stands above its neighbour; otherwise it is only the last of many ties."""
    counts, value = tally.counts, tally.distinct[end]
    if not (tally.heaps[end] and len(counts) > 1 and counts[end] > counts[inward] and value == tally.every[end]):
        return None
    words = f"no result is {'below' if end == 0 else 'above'} {value:g}"
    return Verdict(
        float(value), words, f"{counts[end] / counts.sum():.0%} of the values are {value:g}, and none is beyond"
    )


@rule("bounds=")
def floor_at_heap(tally: Tally) -> Verdict[float] | None:
    return _heap_at(tally, 0, 1)


@rule("bounds=")
def ceiling_at_heap(tally: Tally) -> Verdict[float] | None:
    return _heap_at(tally, -1, -2)


@rule("bounds=")
def floor_at_zero(least: float, deviation: float) -> Verdict[float] | None:
    if not 0 <= least < NEAR * deviation:
        return None
    return Verdict(0.0, "no result is negative", f"no value is, and the least is {least / deviation:.1f} SD from zero")


def _learned_bounds(column: Column, tally: Tally, low: float, high: float) -> tuple[float, float]:
    if not np.isfinite(low):
        found = None if (column.flags == AT_MOST).any() else floor_at_heap(tally)
        found = floor_at_zero(tally.every[0], shapes.standard(column.values)[1]) if found is None else found
        low = low if found is None else found
    if not np.isfinite(high) and not (column.flags == AT_LEAST).any():
        high = high if (found := ceiling_at_heap(tally)) is None else found
    return low, high


@rule("transform=")
def scores_for_heap(tally: Tally, count: int) -> Verdict[bool] | None:
    if tally.counts.max() < LARGE_HEAP * count or not tally.heaps.any():
        return None
    evidence = f"{tally.counts.max() / count:.0%} of the values are {tally.distinct[tally.counts.argmax()]:g}"
    return Verdict(True, "normal scores", evidence)


@rule("transform=", bears_on_results=False)
def spare_signed_values(errors: np.ndarray) -> Verdict[np.ndarray] | None:
    """Such values have often been transformed already, and features may be related linearly as they are."""
    worse = errors >= SMALLER_ERROR * errors[0]
    worse[0] = False
    return Verdict(worse, "a function must also lower the squared error", "the values have both signs")


def _gain(gain: float, rival: str) -> str:
    return f"it predicts values from their neighbours better than {rival}, by {gain:.2f} in log likelihood a value"


@rule("transform=")
def function_for_skew(names: list[str], gains: np.ndarray, count: int) -> Verdict[int] | None:
    """The first extrapolates best, so it wins near ties."""
    margin = max(GAIN, TOTAL_GAIN / count)
    handicapped = gains - margin / 3 * (np.arange(len(gains)) > 0)
    if handicapped[best := int(handicapped.argmax())] <= margin:
        return None
    return Verdict(best, f"normal as {names[best]}", _gain(gains[best], "the identity"))


@rule("transform=")
def scores_for_shape(gain: float, knots: int, count: int) -> Verdict[bool] | None:
    return Verdict(True, "normal scores", _gain(gain, "any formula")) if gain > SCORES_GAIN + knots / count else None


FUNCTION_RULES = function_for_skew, scores_for_shape
IDENTITY = Trial(
    "try_identity", "the identity", "the skew is the signal's, so values are normal", "the functions stay", "transform="
)


def _best(column: Column, scores: Shape, step: float, low: float, high: float) -> Choice:
    values, count = column.values, min(JUDGED, len(column.values))
    skewed = shapes.skewed(values, low, high)
    every = [own._replace(step=step, low=low, high=high) for own in (shapes.identity(values), scores, *skewed.values())]
    found, errors, unexplained = judge(every, column)
    if values.min() < 0 and not np.isfinite([low, high]).any() and (worse := spare_signed_values(errors)) is not None:
        found[worse] = -np.inf
    best, words = 0, "normal"
    if (chosen := function_for_skew(list(skewed), found[2:] - found[0], count)) is not None:
        best, words = 2 + chosen, "skewed"
    if not column.flags.any() and scores_for_shape(found[1] - found[best], len(scores.latent), count):
        best, words = 1, "normal scores"
        retract(function_for_skew)
    rival = Choice(every[0], ["normal"]) if best and unexplained[best] < MOSTLY_SIGNAL else None
    return Choice(every[best], [words], rival)


def choose(column: Column, low: float, high: float, signed_is_normal: bool = False) -> Choice:
    """`low` and `high` are the declared bounds. The last says not to judge continuous values of either sign."""
    values, tally, declared = column.values, Tally.of(column), (low, high)
    is_flag = tally.every.tolist() == [0, 1]
    if len(tally.every) < 2 or not len(tally.counts) or (len(values) < FEWEST and not is_flag):
        return Choice(shapes.identity(values)._replace(low=low, high=high), ["normal"])
    step = round_to_steps(tally.every, values) or 0.0
    if levels := few_levels(column, tally, step, low, high):
        retract(round_to_steps)
        return levels
    low, high = _learned_bounds(column, tally, low, high)
    words = ["whole" if step == 1 else f"in steps of {step:g}"] if step else []
    words += [f"heaped at {end:g}" for end in (low, high) if end in tally.distinct[tally.heaps]]
    if low == 0 and not (tally.heaps[0] and tally.every[0] == 0):
        words.append("non-negative")
    is_signed = tally.every[0] < 0 and not words and not np.isfinite([low, high]).any()
    if signed_is_normal and is_signed and tally.counts.max() < LARGE_HEAP * len(values):
        return Choice(shapes.identity(values), ["normal"])
    scores = shapes.reaching(values, *declared)._replace(step=step, low=low, high=high)
    if scores_for_heap(tally, len(values)):
        return Choice(scores, ["normal scores", *words])
    return _best(column, scores, step, low, high).also(words)


def _named_levels(column: Column, low: float, high: float) -> np.ndarray:
    """Those that were seen, and those on to each declared bound."""
    levels = np.union1d(column.values, column.landmarks)
    step = _lattice(levels) if len(levels) > 1 else 0.0
    for end, bound in ((levels[0], low), (levels[-1], high)):
        if np.isfinite(bound) and bound != end:
            count = max(1, round(abs(bound - end) / step)) if step else 1
            levels = np.union1d(levels, np.linspace(end, bound, 1 + min(count, MOST_LEVELS)))
    if len(levels) > MOST_LEVELS:
        raise InputError(f'An "ordinal" feature can have {MOST_LEVELS} levels. Use "ranks" for more.')
    return levels


def named(name: str | None, column: Column, low: float, high: float, links: Mapping[str, Any]) -> Choice:
    """As the user chose."""
    values = column.values
    if name is None:
        return Choice(shapes.identity(values)._replace(low=low, high=high), ["normal"])
    if name == "ordinal":
        return Choice(shapes.ordinal(_named_levels(column, low, high), values), ["ordinal"])
    if name == "ranks":
        shape = shapes.reaching(values, low, high)
        low = 0.0 if values.min() >= 0 and not np.isfinite(low) else low
        return Choice(shape._replace(step=float((values == values.round()).all()), low=low), ["normal scores"])
    link = links[name]
    shape = link.as_shape(values)._replace(low=max(low, link.ends[0]), high=min(high, link.ends[1]))
    return Choice(shape, [f"normal as {link.words}"])
