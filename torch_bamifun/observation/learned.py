"""A monotone function for each feature, chosen from the data before sampling: transform="auto", and bounds."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from .. import kernels
from ..data.cohort import Cohort
from ..data.observations import Observations
from ..data.scaling import centre_and_scale, summarise
from ..errors import Damaged, InputError, listing
from ..numerics.layouts import check_axes, check_finite
from ..rules import Verdict, about, record, retract, rule
from ..settings import check_choice
from . import choosing, monotone, shapes
from .base import EVERY, Choice, Column, Request, Values, Working
from .covariate_scale import linear_above, linear_for_covariates
from .judging import JUDGED
from .monotone import Shape
from .parts import NAMES, names_of

SAMPLED_VISITS = 20_000
FAMILY = 10  # features with negative values, from which they are judged together
SKEWED = 1 / 3  # the share of them that must look skewed
PLAINLY_NORMAL = 0.005  # the chance of so few skewed members, under which the rest are not judged
DOUBTFUL = 0.25  # the share of the features that must have a rival for a trial to be worth its time


def columns(data: Observations, cohort: Cohort) -> list[Column]:
    """Each feature in a fixed random sample of the subjects."""
    order, found = cohort.sample(np.diff(data.starts), SAMPLED_VISITS), []
    rank = np.full(len(cohort.subjects), -1)
    rank[order] = np.arange(len(order))
    for _, whole in cohort.by_features(data.usable()):
        for own in map(whole.of_feature, range(whole.feature_count)):
            every, taken = own.value, np.argsort(rank[own.subject], kind="stable")[np.sum(rank[own.subject] < 0) :]
            taken = taken if len(taken) >= min(len(every), JUDGED) else np.arange(len(every))[:SAMPLED_VISITS]
            levels = pd.unique(every)[: choosing.MOST_LEVELS + 1]
            ends = every[[every.argmin(), every.argmax(), (every != every.round()).argmax()]] if len(every) else every
            found.append(
                Column(every[taken], own.flags()[taken], own.subject[taken], own.time[taken], np.r_[levels, ends])
            )
    return found


def by_feature(given: Mapping[Any, Any], data: Observations, name: str, default: Any) -> list[Any]:
    if data.features is None:
        raise InputError(f"{name} names features, but these curves have none. Give one value for all.")
    if unknown := [key for key in given if key not in data.features]:
        raise InputError(f"{name} names {listing(unknown)}, but the features are {listing(data.features)}.")
    return [given.get(feature, default) for feature in data.features]


def _is_member(found: Choice, column: Column) -> bool:
    """Of the family of continuous features with both signs, such as log-ratios."""
    return len(found.words) == 1 and column.landmarks.min() < 0 and found.shape.low == -np.inf


@rule("transform=")
def judge_as_family(skewed: list[bool], is_final: bool) -> Verdict[bool] | None:
    """Among many features of one family a few look skewed by chance."""
    share, chance = sum(skewed) / max(1, len(skewed)), scipy.special.bdtr(sum(skewed), len(skewed), SKEWED)
    if len(skewed) < FAMILY or (share >= SKEWED if is_final else chance >= PLAINLY_NORMAL):
        return None
    return Verdict(True, "all features with both signs are normal", f"{sum(skewed)} of {len(skewed)} looked skewed")


def _with_covariates(
    found: Choice, column: Column, data: Observations, feature: int, covariates: np.ndarray | None, cohort: Cohort
) -> Choice:
    shape, least = found.shape, column.landmarks.min()
    if covariates is None or found.words[0] not in ("skewed", "normal scores"):
        return found
    if not linear_for_covariates(data, feature, shape, covariates, cohort.team):
        return found
    retract(*choosing.FUNCTION_RULES, choosing.scores_for_heap)
    low = 0.0 if least > 0 and not np.isfinite(shape.low) else shape.low
    is_bent = -np.inf < low < least
    new = linear_above(column.values, low) if is_bent else shapes.identity(column.values)
    words = ["nearly linear" if is_bent else "normal", *found.words[1:]]
    return Choice(new._replace(step=shape.step, low=shape.low, high=shape.high), words)


def _choose_all(data: Observations, names: list[str | None], request: Request) -> list[Choice]:
    """The features come in a fixed random order, and those left are not judged once their family is plainly normal."""
    samples = columns(data, request.cohort)
    chosen, family = dict[int, Choice](), dict[int, bool]()  # whether each member looks skewed
    for n in np.random.default_rng(0).permutation(len(names)).tolist():
        column, (low, high) = samples[n], request.bounds[:, n]
        if names[n] == "auto":
            is_plain = bool(judge_as_family(list(family.values()), False))
            with about(data.feature_label(n)):
                found = choosing.choose(column, low, high, is_plain)
                found = _with_covariates(found, column, data, n, request.covariates, request.cohort)
        else:
            found = choosing.named(names[n], column, low, high, request.links)
        ends = [f"{words} {end:g}" for words, end in (("at least", low), ("at most", high)) if np.isfinite(end)]
        chosen[n] = found = found.also(ends)
        if names[n] == "auto" and _is_member(found, column):
            family[n] = found.words != ["normal"]
    for n in family if judge_as_family(list(family.values()), True) else ():
        chosen[n] = choosing.named(None, samples[n], -np.inf, np.inf, request.links)
        with about(data.feature_label(n)):
            retract(*choosing.FUNCTION_RULES)
    return [chosen[n] for n in range(len(names))]


@dataclass(frozen=True, eq=False)
class Learned(Values):
    """`centre` and `scale` describe the observed values here. The functions lead to standardised latent values."""

    name, is_linear, curve_is_expected = "auto", False, True

    knots: np.ndarray  # (2, feature, knot): latent and observed values
    limits: np.ndarray  # (3, feature): its step, or zero; its least and greatest value
    declared: np.ndarray  # (2, feature): the user's bounds
    words: tuple[str, ...]
    rival: Values | None = None
    named: np.ndarray | None = None  # (feature,) whether the user named its function, which then maps its curve back

    @classmethod
    def prepare(cls, data: Observations, request: Request) -> tuple[Values, Observations]:
        found = cls.chosen(data, request, names_of(request.transform, data))
        return found._simplest(), data

    @staticmethod
    def chosen(data: Observations, request: Request, names: list[Any]) -> "Learned":
        """Under each feature's transform."""
        for feature, name in enumerate(names):
            check_choice("A feature's transform", name, (None, "auto", *request.links, *choosing.NAMED, *NAMES))
            if name in request.links:
                request.links[name].check(data.of_feature(feature))
        data = data.usable()
        centre, scale = centre_and_scale(request.cohort.team.gather(summarise(data.entries, data.value)))
        chosen, named = _choose_all(data, names, request), np.array([name in request.links for name in names])

        def build(choices: list[Choice], rival: Values | None = None) -> Learned:
            words, arrays = (
                tuple(", ".join(own.words) for own in choices),
                monotone.stack([own.shape for own in choices]),
            )
            return Learned(centre, scale, arrays["knots"], arrays["limits"], request.bounds, words, rival, named)

        doubtful = sum(own.rival is not None for own in chosen) >= DOUBTFUL * len(chosen)
        return build(chosen, build([own.rival or own for own in chosen])._simplest() if doubtful else None)

    def _simplest(self) -> Values:
        return Values(self.centre, self.scale) if set(self.words) == {"normal"} else self

    def rivals(self) -> list[Values]:
        return [] if self.rival is None else [replace(self.rival, notes=self.notes)]

    def for_covariates(self, data: Observations, covariates: np.ndarray | None, cohort: Cohort) -> Values:
        if covariates is None or not self.is_cellwise:
            return self
        old = (Choice(self.shape(n), words.split(", ")) for n, words in enumerate(self.words))
        each = enumerate(zip(old, columns(data, cohort), strict=True))
        new = [_with_covariates(found, column, data, n, covariates, cohort) for n, (found, column) in each]
        arrays: dict[str, Any] = monotone.stack([own.shape for own in new])
        return replace(self, **arrays, words=tuple(", ".join(own.words) for own in new))

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        return Values.pack(replace(self, rival=None))

    def accept(self, data: Observations, fitted: pd.Index | None) -> Observations:
        check_bounds(data, self.declared)
        return data

    def shape(self, feature: int) -> Shape:
        return Shape(self.knots[0, feature], self.knots[1, feature], *self.limits[:, feature])

    def bounds(self) -> np.ndarray:
        return self.declared[:, : len(self.units)]

    def reaching(self, data: Observations) -> Values:
        data, each = data.usable(), list(map(self.shape, range(len(self.centre))))
        beyond = data.with_entries(data.outside(self.limits[1:]))
        for n in np.flatnonzero(beyond.entries.by_feature).tolist():
            each[n] = own = shapes.opened(each[n], beyond.of_feature(n).value, self.scale[n])
            with about(data.feature_label(n)):
                evidence = f"{beyond.entries.by_feature[n]} new values lie beyond those that were fitted"
                record("wider_bounds", f"results lie from {own.low:g} to {own.high:g}", evidence, "bounds=")
        arrays: dict[str, Any] = monotone.stack(each)
        return replace(self, **arrays) if len(beyond.value) else self

    def check_saved(self, sizes: dict[str, int]) -> None:
        super().check_saved(sizes)
        for name, axes in {"knots": "2 feature knot", "limits": "3 feature", "declared": "2 feature"}.items():
            check_axes(f"observation.{name}", getattr(self, name), axes, sizes)
        if self.named is not None:
            check_axes("observation.named", self.named, "feature", sizes)
        check_finite("observation.knots", self.knots)
        if sizes["knot"] < 2:
            raise Damaged("observation.knots is too short")

    def curve_noise(self, variance: Tensor, features: slice = EVERY) -> Tensor:
        return variance if self.named is None else variance * self._column(~self.named, variance, features)

    def working(self, data: Observations) -> Working:
        lower, upper = limits = np.empty((2, len(data.value)))
        for feature in np.flatnonzero(data.entries.by_feature).tolist():
            at = data.entries.of_feature(feature)
            lower[at], upper[at] = self.shape(feature).interval(data.value[at])
        wide = upper - lower > monotone.NARROW
        with np.errstate(invalid="ignore"):
            middle = (lower + upper) / 2
        middle[wide] = monotone.typical(lower[wide], upper[wide])
        return Working(data.entries, middle, np.where(wide, limits, middle) if wide.any() else None)

    def _by_feature(self, values: Tensor) -> Tensor:
        return values.movedim(-2, 0).flatten(1)

    def _as(self, flat: Tensor, like: Tensor) -> Tensor:
        return flat.view(like.movedim(-2, 0).shape).movedim(0, -2)

    def _tensors(self, like: Tensor, features: slice) -> tuple[Tensor, Tensor]:
        knots, limits = (
            torch.as_tensor(part[:, features], dtype=like.dtype, device=like.device)
            for part in (self.knots, self.limits)
        )
        return knots.contiguous(), limits[..., None]

    def doubts(self, batch: Tensor) -> Tensor:
        low, high = (self._column(own, batch) for own in self.bounds())
        return (batch < low) | (batch > high)

    def _ends(self, values: Tensor, low: Tensor, high: Tensor) -> list[Tensor]:
        """As `Shape.interval`, for (subject, feature, time) without NaN."""
        (latent, observed), (step, *_) = self._tensors(values, EVERY)
        flat, found = self._by_feature(values).clamp(low, high), []
        for sign, bound in ((-1, low), (1, high)):
            own = (flat + sign * step / 2).contiguous()
            right = torch.searchsorted(observed, own.detach(), right=sign > 0).clamp(1, observed.shape[1] - 1)
            start, rise = observed.gather(1, right - 1), observed.diff().gather(1, right - 1)
            share = ((own - start) / rise.where(rise > 0, 1)).where(rise > 0, 0.5)
            end = torch.addcmul(latent.gather(1, right - 1), share, latent.diff().gather(1, right - 1))
            found.append(self._as(end.masked_fill(sign * own >= sign * bound, sign * torch.inf), values))
        return found

    def intervals(self, batch: Tensor) -> tuple[Tensor, ...]:
        lower, upper = self._ends(batch.nan_to_num(), *self._tensors(batch, EVERY)[1][1:])
        return monotone.as_working(lower, upper, upper - lower > monotone.NARROW, batch.isnan())

    def back(self, latent: Tensor, features: slice = EVERY) -> Tensor:
        (knots, values), (step, low, high) = self._tensors(latent, features)
        flat = self._by_feature(latent)
        found = kernels.interpolate(flat, knots, values)
        if (self.limits[0, features] > 0).any():
            per_unit = step.where(step > 0, 1).reciprocal()  # dividing by it gives 0.3, where a product would not
            found = torch.where(step > 0, (found * per_unit).round() / per_unit + 0.0, found)
        found = found.clamp(low, high)
        if latent.requires_grad:  # steps have no slope, so they pass on that of a line
            steps = (step > 0) | ((values.diff() * knots.diff()).amax(1, keepdim=True) == 0)
            found = found + steps * self._column(self.scale, flat, features) * (flat - flat.detach())
        return self._as(found, latent)

    @cached_property
    def _expectations(self) -> Tensor:
        """Standardised."""
        with torch.inference_mode(False):
            table = monotone.expectations(self.back, len(self.centre))
            return (table - self._column(self.centre, table)[:, None]) / self._column(self.scale, table)[:, None]

    def _standard_expectations(self, mean: Tensor, variance: Tensor, features: slice) -> Tensor:
        table = self._expectations[features].to(mean.device, torch.float32)  # which is finer than its steps
        moments = (self._by_feature(part.float().expand_as(mean)) for part in (mean, variance))
        return self._as(kernels.look_up(table, *moments), mean)

    def _in_units(self, standard: Tensor, features: slice) -> Tensor:
        _, low, high = self._tensors(standard, features)[1]
        return Values.back(self, standard, features).clamp(low, high)

    def expect(self, mean: Tensor, variance: Tensor, features: slice = EVERY) -> Tensor:
        return self._in_units(self._standard_expectations(mean, variance, features).to(mean.dtype), features)

    def expect_mixture(self, means: Tensor, variances: Tensor, features: slice = EVERY) -> Tensor:
        found = self._standard_expectations(means.flatten(1), variances.flatten(1), features)
        return self._in_units(found.view_as(means).mean(-1).cpu().double(), features)

    def describe(self) -> str:
        counts = Counter(self.words).most_common()
        if len(self.words) == 1:
            return f"values {self.words[0]}".replace(", ", " + ")
        shown = [f"{count} {words.replace(', ', ' + ')}" for words, count in counts[:3]]
        if len(counts) > 3:
            shown.append(f"{sum(count for _, count in counts[3:])} other")
        return "features " + " / ".join(shown)

    def kinds(self) -> list[str]:
        return list(self.words)

    def sentence(self) -> str:
        return (
            "Each value was modelled as a monotone function of a latent normal value, chosen for each feature before "
            "sampling; a tied or bounded value fixed only an interval for its latent value."
        )

    def advice(self) -> str:
        return 'Give bounds=, or choose that feature\'s transform yourself, such as "ranks".'


def check_bounds(data: Observations, bounds: np.ndarray) -> None:
    if (outside := data.outside(bounds)).any():
        low, high = bounds[:, data.entries.feature[outside][0]]
        raise InputError(
            f"The value of {data.describe(outside)} is {data.value[outside][0]:g}, outside the bounds {low:g} to "
            f"{high:g}. Correct it, set it to NaN if it stands for a missing value, or widen the bounds."
        )
