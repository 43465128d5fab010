"""What log-ratios and compositions both ask of a table of counts or shares."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ..data.observations import Observations
from ..errors import DataWarning, InputError, listing, warn
from ..rules import Verdict, record, rule

REMAINDER = "(rare features)"  # the label of their sum
FEW_READS, FEW_OF_USUAL = 1000, 0.05  # a failed sample has fewer reads than both: a number, and a share of the median


Gather = Callable[[Any], list[Any]]  # a value from every process


def alone(value: Any) -> list[Any]:
    return [value]


def check_samples(data: Observations, name: str) -> None:
    if data.features is None or len(data.features) < 2:
        raise InputError(f'transform="{name}" needs at least two features. For a single one, use "auto".')
    if (negative := data.values < 0).any():
        raise InputError(
            f'transform="{name}" needs values of 0 or more, but {data.describe(negative)} has '
            f"{data.values[negative][0]:g}."
        )
    if np.isnan(data.values).any():
        raise InputError(
            f'transform="{name}" needs every feature of a sample, but {data.describe(np.isnan(data.values))} has no '
            "value. If it was not detected, write 0; if the sample failed, remove all of it."
        )
    if data.flags is not None:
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
    rest = data.with_features(~rare)
    values = np.c_[rest.values, data.values[:, rare].sum(1)]
    parts = scipy.sparse.csr_array(data.values[:, rare] / values[:, -1:].clip(1e-300))
    return replace(rest, values=values, features=pd.Index([*pd.Index(rest.features), REMAINDER]), rare=parts)


def filter_samples(
    data: Observations, min_prevalence: float, min_depth: float, pools: bool = False, gather: Gather = alone
) -> tuple[Observations, list[str]]:
    """Without shallow samples and rare features, and a sentence, which is also a warning, on each kind that went.

    If it `pools`, the rare features' sum stays, so that the others keep their shares.
    """
    dropped, depth = [], data.values.sum(1)
    shallow = (depth < min_depth) | (depth == 0)
    if not (kept := sum(gather(np.sum(~shallow)))):
        raise InputError(f"No sample is deep enough: the largest total is {depth.max(initial=0):g}. Lower min_depth.")
    if shallow.any():
        first = [f"{data.subjects[s]} at {t:g}" for s, t in zip(data.subject[shallow], data.time[shallow], strict=True)]
        reason = f"a total under {min_depth:g}" if min_depth else "only zeros"
        dropped.append(f"Dropped {shallow.sum()} of {len(depth)} samples with {reason}: {listing(first, 5)}.")
        record("drop_samples", f"{shallow.sum()} samples are left out", dropped[-1], "min_depth (--min-depth)")
    rare = np.sum(gather(np.sum(data.values[~shallow] > 0, 0)), 0) / kept < min_prevalence
    if (~rare).sum() < 2:
        raise InputError("Fewer than two features pass the prevalence filter. Lower min_prevalence.")
    assert data.features is not None
    if rare.any():
        done, choice = ("Pooled", f"are pooled as {REMAINDER}") if pools else ("Dropped", "are left out")
        dropped.append(
            f"{done} {rare.sum()} of {len(rare)} features present in under {min_prevalence:.0%} of samples, "
            f"with {data.values[:, rare].sum() / (depth.sum() or 1):.1%} of the total: "
            f"{listing(data.features[rare], 3)}."
        )
        record("drop_features", f"{rare.sum()} features {choice}", dropped[-1], "min_prevalence (--min-prevalence)")
    for sentence in dropped:
        warn(sentence, DataWarning)
    data = data.with_visits(~shallow)
    return pooled(data, rare) if pools and rare.any() else data.with_features(~rare), dropped


def is_counts(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())
