"""What log-ratios and compositions both ask of a table of counts or shares."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch
from torch import Tensor

from ..data.entries import Entries
from ..data.modes import flat_label
from ..data.observations import Observations
from ..errors import Damaged, DataWarning, InputError, listing, warn
from ..rules import Verdict, record, rule

REMAINDER = "(rare features)"  # the label of their sum
FEW_READS, FEW_OF_USUAL = 1000, 0.05  # a failed sample has fewer reads than both: a number, and a share of the median


Gather = Callable[[Any], list[Any]]  # a value from every process


def alone(value: Any) -> list[Any]:
    return [value]


def as_samples(data: Observations) -> Observations:
    """Where a visit has several samples, such as one for each body site, each as a visit of a subject of its own."""
    if not (modes := data.modes):
        return data
    (count, parts), entries = modes.samples.shape, data.entries
    sample, part = np.divmod(modes.samples.argsort(None)[entries.feature], parts)
    keys = (data.subject[entries.visit].astype(np.int64) * count + sample) * len(data.time) + entries.visit
    _, first, visit = np.unique(keys, return_index=True, return_inverse=True)
    row, sample, labels = entries.visit[first], sample[first], modes.sample_labels.itertuples(index=False)
    (entries, order), width = (
        Entries.sorting(visit, part, (len(row), parts)),
        0 if data.rare is None else data.rare.shape[1] // count,
    )
    return replace(
        data.with_features(slice(0)).with_visits(row),
        entries=entries,
        value=data.value[order],
        subject=data.subject[row] * count + sample,
        subjects=pd.Index([flat_label((name, *own)) for name, own in itertools.product(data.subjects, labels)]),
        features=modes.levels[modes.closed],
        flag=None if data.flag is None else data.flag[order],
        limit=None if data.limit is None else data.limit[row, sample],
        rare=data.rare.reshape(-1, width).tocsr()[row * count + sample] if width else None,
    )


def as_visits(samples: Observations, like: Observations) -> Observations:
    """The inverse of `as_samples`, for those of `like`. Samples and features can have been left out."""
    if not like.modes:
        return samples
    modes = like.modes.with_parts(pd.Index(samples.features))
    subject, sample = np.divmod(samples.subject, count := len(modes.samples))
    repeat = pd.Series(sample).groupby([samples.subject, samples.time]).cumcount()
    _, first, row = np.unique(np.c_[subject, samples.time, repeat], True, True, axis=0)
    row, limit, rare, at = row.ravel(), None, None, samples.entries.visit
    feature = modes.samples[sample[at], samples.entries.feature]
    entries, order = Entries.sorting(row[at], feature, (len(first), len(modes.features)))
    if samples.limit is not None:
        limit = np.full((len(first), count), np.nan)
        limit[row, sample] = samples.limit
    if samples.rare is not None:
        own, width = samples.rare.tocoo(), samples.rare.shape[1]
        places = row[own.row], sample[own.row] * width + own.col
        rare = scipy.sparse.csr_array((own.data, places), (len(first), count * width))
    visits = replace(samples.with_visits(first), subject=subject[first], subjects=like.subjects, modes=modes)
    return replace(visits, entries=entries, value=samples.value[order], features=modes.features, limit=limit, rare=rare)


def in_samples(values: Tensor, samples: np.ndarray | None) -> Tensor:
    """(..., feature, time) as (..., sample, part, time): see `Modes.samples`."""
    return values.unsqueeze(-3) if samples is None else values[..., torch.as_tensor(samples, device=values.device), :]


def in_features(values: Tensor, samples: np.ndarray | None) -> Tensor:
    """The inverse."""
    flat = values.flatten(-3, -2)
    return flat if samples is None else flat[..., torch.as_tensor(samples.argsort(None), device=values.device), :]


def check_saved_samples(samples: np.ndarray | None, features: int) -> None:
    if samples is not None and (samples.ndim != 2 or not np.array_equal(np.sort(samples, None), range(features))):
        raise Damaged("observation.samples does not have each feature once")


def check_samples(data: Observations, name: str) -> None:
    if data.features is None or len(data.features) < 2:
        raise InputError(f'transform="{name}" needs at least two features. For a single one, use "auto".')
    if (negative := data.value < 0).any():
        raise InputError(
            f'transform="{name}" needs values of 0 or more, but {data.describe(negative)} has '
            f"{data.value[negative][0]:g}."
        )
    if not data.entries.is_full:
        row = np.argmax(data.entries.by_visit < data.feature_count)
        lacking = np.setdiff1d(range(data.feature_count), data.entries.feature[data.entries.visit == row])[0]
        raise InputError(
            f'transform="{name}" needs every feature of a sample, but {data.place(row, lacking)} has no '
            "value. If it was not detected, write 0; if the sample failed, remove all of it."
        )
    if data.flag is not None:
        raise InputError(f'transform="{name}" cannot take censored values. Write 0 for what was not detected.')


@rule('execution=Execution(rules_off=["drop_shallow_samples"]), or --min-depth')
def drop_shallow_samples(values: np.ndarray, gather: Gather) -> Verdict[float] | None:
    """The least total of a sample that did not fail in the laboratory."""
    depths = np.concatenate(gather(values.sum(1)))
    if not (depths.any() and all(gather(is_counts(values)))):
        return None
    usual = float(np.median(depths[depths > 0]))
    least = float(np.ceil(min(FEW_READS, FEW_OF_USUAL * usual)))
    evidence = f"the median total is {usual:,.0f}, and {np.sum(depths < least)} of {len(depths)} samples have less"
    return Verdict(least, f"a sample with a total under {least:g} counts as missing", evidence)


def pooled(data: Observations, rare: np.ndarray) -> Observations:
    """With the sum of these features in their place, as the remainder."""
    rare = rare | (pd.Index(data.features) == REMAINDER)
    rest, table = data.with_features(~rare), data.table()
    values = np.c_[table[:, ~rare], table[:, rare].sum(1)]
    parts = scipy.sparse.csr_array(table[:, rare] / values[:, -1:].clip(1e-300))
    return replace(rest.with_table(values), features=pd.Index([*pd.Index(rest.features), REMAINDER]), rare=parts)


def filter_samples(
    data: Observations, min_prevalence: float, min_depth: float, pools: bool = False, gather: Gather = alone
) -> tuple[Observations, list[str]]:
    """Without shallow samples and rare features, and a sentence, which is also a warning, on each kind that went.

    If it `pools`, the rare features' sum stays, so that the others keep their shares.
    """
    dropped, depth = [], data.table().sum(1)
    shallow = (depth < min_depth) | (depth == 0)
    if not (kept := sum(gather(np.sum(~shallow)))):
        raise InputError(f"No sample is deep enough: the largest total is {depth.max(initial=0):g}. Lower min_depth.")
    if shallow.any():
        first = [f"{data.subjects[s]} at {t:g}" for s, t in zip(data.subject[shallow], data.time[shallow], strict=True)]
        reason = f"a total under {min_depth:g}" if min_depth else "only zeros"
        dropped.append(f"Dropped {shallow.sum()} of {len(depth)} samples with {reason}: {listing(first, 5)}.")
        record("drop_samples", f"{shallow.sum()} samples are left out", dropped[-1], "min_depth (--min-depth)")
    rare = np.sum(gather(np.sum(data.table()[~shallow] > 0, 0)), 0) / kept < min_prevalence
    if (~rare).sum() < 2:
        raise InputError("Fewer than two features pass the prevalence filter. Lower min_prevalence.")
    assert data.features is not None
    if rare.any():
        done, choice = ("Pooled", f"are pooled as {REMAINDER}") if pools else ("Dropped", "are left out")
        dropped.append(
            f"{done} {rare.sum()} of {len(rare)} features present in under {min_prevalence:.0%} of samples, "
            f"with {data.table()[:, rare].sum() / (depth.sum() or 1):.1%} of the total: "
            f"{listing(data.features[rare], 3)}."
        )
        record("drop_features", f"{rare.sum()} features {choice}", dropped[-1], "min_prevalence (--min-prevalence)")
    for sentence in dropped:
        warn(sentence, DataWarning)
    data = data.with_visits(~shallow)
    return pooled(data, rare) if pools and rare.any() else data.with_features(~rare), dropped


def is_counts(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())
