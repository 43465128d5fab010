"""Values that one latent normal cannot give, as several features that it can. docs/model.md describes them.

A feature's first part keeps its place, and the others follow the last feature. A part that does not apply, such as the
amount where there was none, is missing.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.cohort import Cohort
from ..data.labels import MOST_CATEGORIES
from ..data.observations import Observations
from ..errors import InputError, listing
from ..rules import Verdict, about, rule
from .constraints import EXPECTED

NOMINAL, TWO_PART, CIRCULAR = NAMES = ("nominal", "two-part", "circular")
FOLLOWS = "follows"
CIRCLES = ((0, 2 * np.pi), (-np.pi, np.pi), (0, 24), (0, 360), (-180, 180), (0, 1440))
FEWEST, ZEROS = 30, 0.1  # values from which a kind is told; and the least share of zeros in a two-part value
APART = 0.15  # the 5% quantile of the amounts over their median, from which zero is no small amount
ALIKE = 0.25  # see `zero_or_amount`: the least ratio of the two correlations, of which one latent value gives twice
WRAPPED = 0.3  # the mean squared step around the circle over that along the line, under which values wrap
MOST_FLAGS = 30  # features with two values that others are tried against


class Split(NamedTuple):
    kind: str
    feature: int
    numbers: tuple[float, ...]  # the levels, commonest first; a circle's start and period; or see `zero_follows`

    @property
    def added(self) -> int:
        """Parts beside the first."""
        return {NOMINAL: len(self.numbers) - 2, FOLLOWS: 0}.get(self.kind, 1)


def _levels(values: np.ndarray, name: str) -> tuple[float, ...]:
    """In an order that their numbers have no part in."""
    if not 2 <= len(counts := pd.Series(values).value_counts(sort=False)) <= MOST_CATEGORIES:
        raise InputError(f"{name!r} has {len(counts)} values, and a nominal feature needs 2 to {MOST_CATEGORIES}.")
    return tuple(counts.sort_values(ascending=False, kind="stable").index)


def _circle(values: np.ndarray, bounds: np.ndarray, name: str) -> tuple[float, float]:
    fitting = [(low, high) for low, high in CIRCLES if low - 1e-3 <= values.min() and values.max() <= high + 1e-3]
    if np.isfinite(bounds).all():
        return float(bounds[0]), float(bounds[1] - bounds[0])
    if not fitting or np.ptp(values) < 0.8 * np.ptp(fitting[0]):
        raise InputError(
            f"The circle of {name!r} is unclear from its values. Give it as bounds, such as (0, 360) or (0, 24)."
        )
    return float(fitting[0][0]), float(np.ptp(fitting[0]))


@rule("transform=")
def values_wrap(values: np.ndarray, subject: np.ndarray) -> Verdict[tuple[float, float]] | None:
    """A score that piles up at both ends jumps between them too, so it does not count."""
    steps, ends = np.abs(np.diff(values))[np.diff(subject) == 0], (values.min(), values.max())
    for low, high in CIRCLES:
        is_filled = (
            np.allclose(ends, (low, high), 0, 0.05 * (high - low)) and low - 1e-3 <= ends[0] and ends[1] <= high + 1e-3
        )
        around = np.minimum(steps, high - low - steps)
        if is_filled and np.sum(around < steps) >= 5 and around @ around < WRAPPED * (steps @ steps):
            if min(np.mean(values == end) for end in ends) > 0.03 and np.isclose(np.ptp(ends), high - low):
                return None
            evidence = f"{np.sum(around < steps)} steps from one value to the next are shorter across the ends"
            return Verdict(
                (float(low), float(high - low)), f"the values lie on a circle from {low:g} to {high:g}", evidence
            )
    return None


@rule("transform=")
def zero_or_amount(values: np.ndarray, subject: np.ndarray, time: np.ndarray) -> Verdict[bool] | None:
    """One latent value serves both if a subject's other zeros foretell a small amount, as they do another zero."""
    amounts = values[values != 0]
    if (
        len(amounts) < FEWEST
        or amounts.min() < 0
        or np.mean(values == 0) < ZEROS
        or len(levels := np.unique(amounts)) < 10
    ):
        return None
    if (small := np.quantile(amounts, 0.05)) < max(APART * np.median(amounts), 4 * np.diff(levels).min()):
        return None
    table = pd.DataFrame({"any": 1.0 * (values > 0), "amount": pd.Series(values).where(values > 0).rank()})
    table -= table.groupby(pd.qcut(time, 12, labels=False, duplicates="drop") if np.ptp(time) else 0 * time).transform(
        "mean"
    )
    of_subject = table["any"].groupby(subject)
    others = (of_subject.transform("sum") - table["any"]) / (of_subject.transform("size") - 1).clip(1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if others.corr(table["amount"]) > max(2 / len(amounts) ** 0.5, ALIKE * others.corr(table["any"])):
            return None
    evidence = f"{np.mean(values == 0):.0%} of the values are zero, and 95% of the others are over {small:.2g}"
    return Verdict(True, "whether there is any, and how much, are modelled apart", evidence)


@rule()
def zero_follows(data: Observations, feature: int, flags: list[int]) -> Verdict[tuple[float, ...]] | None:
    """Gives the other feature, the value at which this one is zero, its other value, and whether only then."""
    own = data.entries.of_feature(feature)
    for other in (n for n in flags if n != feature and (feature not in flags or n < feature)):
        flag = data.entries.of_feature(other)
        both, mine, theirs = np.intersect1d(data.entries.visit[own], data.entries.visit[flag], True, True)
        for value, opposite in ((levels := np.unique(data.value[flag])), levels[::-1]):
            at, is_zero = data.value[flag[theirs]] == value, data.value[own[mine]] == 0
            if len(both) and is_zero[at].all() and at.sum() * np.mean(~is_zero) >= EXPECTED:
                choice = f"it is zero wherever {data.feature_name(other)!r} is {value:g}"
                return Verdict(
                    (other, value, opposite, float(not is_zero[~at].any())),
                    choice,
                    f"so it is at all {at.sum()} visits",
                )
    return None


def find(data: Observations, names: list[Any], bounds: np.ndarray, cohort: Cohort) -> tuple[Split, ...]:
    """`names` are the features' transforms. Those that follow a flag come last."""
    found, following = list[Split](), list[Split]()
    for features, whole in cohort.by_features(data.usable()):
        each = list(map(whole.of_feature, range(whole.feature_count)))
        flags = [n for n, own in enumerate(each) if len(pd.unique(own.value)) == 2][:MOST_FLAGS]
        for n, feature in enumerate(range(data.feature_count)[features]):
            seen, name, label = each[n], names[feature], data.feature_name(feature)
            values, is_censored = seen.value, seen.censored().any()
            if name in NAMES and is_censored:
                raise InputError(f"{label!r} has censored values, so it cannot be {name}.")
            if name == TWO_PART and not 0 < np.sum(values == 0) < len(values) - 1:
                raise InputError(
                    f"A two-part value needs zeros and amounts, but {label!r} has {listing(np.unique(values))}."
                )
            is_free = name == "auto" and len(values) >= FEWEST and not is_censored and label not in data.categories
            with about(data.feature_label(feature)):
                if name == NOMINAL:
                    found.append(Split(NOMINAL, feature, _levels(values, label)))
                elif name == CIRCULAR:
                    found.append(Split(CIRCULAR, feature, _circle(values, bounds[:, feature], label)))
                elif (
                    is_free
                    and not np.isfinite(bounds[:, feature]).any()
                    and (circle := values_wrap(values, seen.subject))
                ):
                    found.append(Split(CIRCULAR, feature, circle))
                elif is_free and (values == 0).any() and (gate := zero_follows(whole, n, flags)):
                    following.append(Split(FOLLOWS, feature, (gate[0] + features.start, *gate[1:])))
                    flags = [own for own in flags if own != n]
                elif name == TWO_PART or (is_free and zero_or_amount(values, seen.subject, seen.time)):
                    found.append(Split(TWO_PART, feature, ()))
    return (*found, *following)


def split(values: Tensor, splits: tuple[Split, ...]) -> Tensor:
    """From (..., feature, time) to (..., part, time)."""
    first, added = list(values.unbind(-2)), []
    for kind, feature, numbers in splits:
        own = values[..., feature, :]
        if kind == NOMINAL:  # for each level in turn, whether it is that one, if it is none of those before
            place = sum(((n + 1) * (own == level) for n, level in enumerate(numbers)), torch.full_like(own, -1))
            parts = [(place == n).to(own).masked_fill(place < n, torch.nan) for n in range(len(numbers) - 1)]
        elif kind == CIRCULAR:
            parts = [wave(2 * np.pi * (own - numbers[0]) / numbers[1]) for wave in (torch.cos, torch.sin)]
        elif kind == TWO_PART:
            parts = [own.masked_fill(own == 0, torch.nan), (own != 0).to(own).masked_fill(own.isnan(), torch.nan)]
        else:
            other, value, opposite, is_only = numbers
            implied = torch.full_like(own, torch.nan).masked_fill((own == 0) & bool(is_only), value)
            flag = first[int(other)]
            flag = first[int(other)] = implied.masked_fill(own.abs() > 0, opposite).where(flag.isnan(), flag)
            parts = [own.masked_fill((flag == value) & (own == 0), torch.nan)]
        first[feature] = parts[0]
        added += parts[1:]
    return torch.stack([*first, *added], -2)


def names_of(transform: Any, data: Observations) -> list[Any]:
    """Each feature's transform. Text is nominal, or ordinal if it came in order, unless the user says otherwise."""
    if isinstance(transform, Mapping):
        if data.features is None:
            raise InputError("transform names features, but these curves have none. Give one value for all.")
        if unknown := [key for key in transform if key not in data.features]:
            raise InputError(f"transform names {listing(unknown)}, but the features are {listing(data.features)}.")
    names = [
        transform.get(data.feature_label(n), "auto") if isinstance(transform, Mapping) else transform
        for n in range(data.feature_count)
    ]
    for n, label in enumerate(map(data.feature_name, range(data.feature_count))):
        if label in data.categories and isinstance(names[n], str) and names[n] == "auto":
            names[n] = "ordinal" if label in data.ordered or len(data.categories[label]) < 3 else NOMINAL
        elif label in data.categories and names[n] not in (NOMINAL, "ordinal"):
            raise InputError(f'{label!r} is text, so its transform must be "auto", "nominal" or "ordinal".')
    return names
