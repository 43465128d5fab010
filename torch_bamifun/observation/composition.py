"""Counts or shares of a sample. Results are shares that sum to one, with real zeros.

Each feature's log share has normal scores of its own, below which it is absent. A sample has a detection limit, the
least share that it could have shown, so a zero says only that the share is below that. The log of the limit is modelled
as one more feature for each sample of a visit, which gives an imputed sample a limit too.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import torch
from torch import Tensor

from ..data.entries import Entries
from ..data.observations import Observations
from ..errors import InputError
from ..rules import Verdict, record, rule
from . import monotone, shapes
from .base import Request, Values, Working
from .learned import Learned
from .monotone import REACH, Shape
from .samples import (
    Gather,
    alone,
    as_samples,
    as_visits,
    check_samples,
    check_saved_samples,
    drop_shallow_samples,
    filter_samples,
    in_features,
    in_samples,
    is_counts,
)
from .strangers import refuse_other_columns

ABSENT = -60.0  # stands for the logarithm of zero
SLACK = 1e-6  # so that a share which equals its limit counts as detected
SAMPLED = 20_000  # samples of a kind, from which its functions are learned
MOST_MISFIT = 5.0  # of the logarithm of a sum of shares


def _as_shares(data: Observations, least_count: float | None) -> Observations:
    """With each sample's limit: the least count over its depth or, if that is unknown, its least positive share."""
    depth = data.table().sum(1)
    shares = data.table() / depth[:, None]
    limit = shares.min(1, where=shares > 0, initial=1.0)
    return replace(data, value=shares.ravel(), limit=np.minimum(limit, least_count / depth) if least_count else limit)


def _share_shape(logs: np.ndarray, limits: np.ndarray) -> Shape:
    """From the Kaplan-Meier estimate for values that are censored on the left. A zero's log is minus infinity."""
    distinct, counts = np.unique(logs[np.isfinite(logs)].round(9), return_counts=True)
    if not len(distinct):
        return Shape(np.array([-REACH, 3.0, 3.0, REACH]), np.full(4, ABSENT), 0.0, ABSENT, ABSENT)
    at_risk = counts.cumsum() + np.sort(limits[np.isinf(logs)]).searchsorted(distinct + SLACK)
    below = np.cumprod((1 - counts / (at_risk + 0.5))[::-1])[::-1]
    # At equal depths, small counts are tied. They keep knots of their own, or single reads would fall below the limit.
    middle, is_tied = (below + np.append(below[1:], 1)) / 2, shapes.heaps(counts)
    shape = monotone.from_scores(distinct, middle, middle, is_tied)
    latent, value = shape.latent.copy(), shape.value.copy()
    value[-1] = min(value[-1], np.ceil(distinct[-1]) + 1.5)
    if np.isinf(logs).any():
        start = min(float(scipy.special.ndtri(below[0])), latent[1])
        latent = np.concatenate([[-REACH, start, start], latent[1:]])
        least = distinct[0] - SLACK / 2 if is_tied[0] else np.floor(4 * distinct[0] - SLACK) / 4
        value = np.concatenate([[ABSENT, ABSENT, least], value[1:]])
    return Shape(latent, value, 0.0, ABSENT, 0.0)


@rule()
def favour_dominant_shares() -> Verdict[bool]:
    choice = "where drawn shares do not sum to one, the largest gain as they are rescaled"
    return Verdict(True, choice, "dividing by the sum leaves such samples too diverse")


def _closed(logs: Tensor) -> Tensor:
    """Shares that sum to one, from (..., feature, time) logs that need not.

    Features are drawn with too little regard for the sum, so a sample can have no dominant feature, or several. Either
    way its sum is far from one, and plain division would leave it more even than real samples are.
    """
    misfit = logs.logsumexp(-2, keepdim=True).abs().clamp_max(MOST_MISFIT)
    return (logs + misfit * logs.softmax(-2)).softmax(-2)


@dataclass(frozen=True, eq=False)
class Composition(Learned):
    name, is_cellwise, curve_is_expected, absent, has_shares = "composition", False, False, 0.0, True
    are_shares = True

    least_count: float = 0.0  # a sample's depth is this over its limit; zero if the depths are unknown
    least_depth: float = 0.0  # a shallower sample counts as missing
    favours_dominant: bool = False  # see `_closed`
    samples: np.ndarray | None = None  # see `Modes.samples`

    @classmethod
    def prepare(cls, data: Observations, request: Request) -> tuple[Values, Observations]:
        data, notes, least_count, least_depth = cls._samples(data, request.cohort.team.gather)
        samples, each, count = data.modes.samples if data.modes else None, dict[int, Shape](), data.feature_count
        whole = as_samples(data)
        assert whole.limit is not None
        order, kinds = np.random.default_rng(0).permutation(len(whole.time)), 1 if samples is None else len(samples)
        for number, parts in enumerate([range(count)] if samples is None else samples):
            rows = order[whole.subject[order] % kinds == number][:SAMPLED]
            with np.errstate(divide="ignore"):
                logs = np.log(np.c_[whole.table()[rows], whole.limit[rows]])
            if not len(taken := np.concatenate(request.cohort.team.gather(logs))):
                raise InputError(f"No sample has {data.feature_name(parts[0])!r} and the other parts. Leave them out.")
            limits = taken[:, -1]
            each |= {part: _share_shape(taken[:, n], limits) for n, part in enumerate(parts)}
            limit = shapes.normal_scores(limits.round(9))
            each[count + number] = limit._replace(low=limit.value[1], high=limit.value[-2])
        arrays, words = monotone.stack([each[n] for n in sorted(each)]), ("share of a composition",) * count
        count, open_ends = len(each), np.tile([[-np.inf], [np.inf]], len(each))
        own = cls(
            np.zeros(count), np.ones(count), arrays["knots"], arrays["limits"], open_ends, words, notes=tuple(notes)
        )
        favours = bool(favour_dominant_shares())
        own = replace(own, least_count=least_count, least_depth=least_depth, samples=samples)
        return replace(own, favours_dominant=favours), data

    @staticmethod
    def _samples(data: Observations, gather: Gather = alone) -> tuple[Observations, list[str], float, float]:
        """The shares, notes, the least count and the least depth."""
        if data.limit is not None:  # they are shares already
            return data, [], 0.0, 0.0
        given, data = data, as_samples(data)
        check_samples(data, "composition")
        refuse_other_columns(data)
        depth = drop_shallow_samples(data.table(), gather) or 0.0
        data, notes = filter_samples(data, 0, depth, gather=gather)
        counted = all(gather(is_counts(data.value)))
        least = min(gather(float(data.value.min(where=data.value > 0, initial=np.inf))))
        limit = f"{least:g} over its sample's total" if counted else "its sample's least positive share"
        evidence = "the values are counts" if counted else "the depths are unknown"
        record("detection_limit", f"a zero is a share under {limit}", evidence, 'transform="clr"')
        return as_visits(_as_shares(data, least if counted else None), given), notes, least * counted, depth

    @classmethod
    def for_validation(cls, data: Observations, transform: Any, hide: str) -> tuple[Observations, Any]:
        if hide == "cells":
            raise InputError('A sample\'s other shares give a hidden one away. Hide "visits" or "blocks".')
        return cls._samples(data)[0], transform

    def accept(self, data: Observations, fitted: pd.Index | None) -> Observations:
        if data.limit is not None:
            return data
        given, data = data, as_samples(data)
        check_samples(data, "composition")
        counted = is_counts(data.value)
        data = filter_samples(data, 0, self.least_depth if counted else 0)[0]
        least = (self.least_count or data.value[data.value > 0].min()) if counted else None
        return as_visits(_as_shares(data, least), given)

    def reaching(self, data: Observations) -> Values:
        return self

    def as_results(self, batch: Tensor) -> Tensor:
        """Shares. A sample that `accept` drops is a gap."""
        values = in_samples(batch.nan_to_num(), self.samples)
        total, is_counted = values.sum(-2, keepdim=True), (values == values.round()).all(-2, keepdim=True)
        is_gap = (total == 0) | (is_counted & (total < self.least_depth))
        shares = (values / total.masked_fill(is_gap, 1)).masked_fill(is_gap, torch.nan)
        return in_features(shares, self.samples).masked_fill(batch.isnan(), torch.nan)

    @property
    def limit_count(self) -> int:
        """Of the latent features, the last so many are detection limits."""
        return 1 if self.samples is None else len(self.samples)

    def working(self, data: Observations) -> Working:
        limit = as_visits(_as_shares(as_samples(data), None), data).limit if data.limit is None else data.limit
        limit = np.log(np.reshape(limit, (len(data.time), self.limit_count)))  # type: ignore[arg-type]
        given, taken, count = data.entries, Entries.of(~np.isnan(limit)), data.feature_count
        sample = 0 if self.samples is None else self.samples.argsort(None)[given.feature] // self.samples.shape[1]
        logs = np.where(data.value > 0, np.log(data.value.clip(1e-300)), limit[given.visit, sample] - 2 * SLACK)
        places = np.r_[given.visit, taken.visit], np.r_[given.feature, count + taken.feature]
        entries, order = Entries.sorting(*places, (len(data.time), count + self.limit_count))
        logs, zeros = np.r_[logs, limit[~np.isnan(limit)]][order], np.pad(data.value == 0, (0, len(taken)))[order]
        lower, upper = np.empty((2, len(logs)))
        for feature, at in enumerate(map(entries.of_feature, range(entries.shape[1]))):
            lower[at], upper[at] = self.shape(feature)._replace(low=-np.inf, high=np.inf).interval(logs[at])
        middle = ((lower + upper) / 2).clip(-REACH / 2, REACH / 2)
        limits = np.stack([np.where(zeros, -np.inf, middle), np.where(zeros, upper.clip(-REACH / 2, REACH), middle)])
        return Working(entries, monotone.typical(*limits), limits)

    def doubts(self, batch: Tensor) -> Tensor:
        is_gap = in_samples(batch.isnan(), self.samples)
        return (batch < 0) | in_features(is_gap & ~is_gap.all(-2, keepdim=True), self.samples)

    def intervals(self, batch: Tensor) -> tuple[Tensor, ...]:
        counts, shares = (in_samples(own, self.samples) for own in (batch.nan_to_num(), self.as_results(batch)))
        is_seen, is_counted = shares > 0, (counts == counts.round()).all(-2, keepdim=True) & (self.least_count > 0)
        limit = shares.where(is_seen, 1.0).amin(-2, keepdim=True)
        limit = (
            limit.minimum(self.least_count / counts.sum(-2, keepdim=True).clamp_min(1)).where(is_counted, limit).log()
        )

        def joined(parts: Tensor, further: Tensor) -> Tensor:
            return torch.cat([in_features(parts, self.samples), further[..., 0, :]], -2)

        logs, free = (
            joined(shares.where(is_seen, 1.0).log().where(is_seen, limit - 2 * SLACK), limit),
            batch.new_full((), torch.inf),
        )
        (lower, upper), zeros = self._ends(logs, -free, free), joined(shares == 0, limit > 0)
        middle = ((lower + upper) / 2).clamp(-REACH / 2, REACH / 2)
        ends = middle.masked_fill(zeros, -torch.inf), upper.clamp(-REACH / 2, REACH).where(zeros, middle)
        return monotone.as_working(*ends, zeros, joined(shares.isnan(), shares.isnan()))

    def check_saved(self, sizes: dict[str, int]) -> None:
        check_saved_samples(self.samples, sizes["feature"])
        super().check_saved({"feature": sizes["feature"] + self.limit_count})

    def complete(self, values: Tensor, of: str, given: Any = None) -> Tensor:
        logs, limit = values.tensor_split([-self.limit_count], -2)
        logs, limit = in_samples(logs, self.samples), limit[..., None, :]
        shares = _closed(logs) if self.favours_dominant and of != "curve" else logs.softmax(-2)
        # Detection is judged before the shares are rescaled, as the data's were; the largest is always seen.
        seen = (logs >= (limit - SLACK if of != "curve" else ABSENT + 1)) | (logs == logs.amax(-2, keepdim=True))
        return in_features(shares * seen / (shares * seen).sum(-2, keepdim=True), self.samples)

    def shares(self, values: Tensor) -> Tensor:
        return values

    @property
    def units(self) -> np.ndarray:
        return self.scale[: -self.limit_count]

    def describe(self) -> str:
        return "transform composition"

    def sentence(self) -> str:
        return (
            "Each feature's share was modelled as a monotone function of a latent normal value, and a zero as a share "
            "below the detection limit that its sample's depth implies; imputed samples sum to one."
        )

    def advice(self) -> str:
        return "Merge very rare features, or leave out very shallow samples."
