"""What log-ratios and compositions both ask of a table of counts or shares."""

import numpy as np

from ..data.observations import Observations
from ..errors import DataWarning, InputError, listing, warn
from ..rules import record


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


def filter_samples(data: Observations, min_prevalence: float, min_depth: float) -> tuple[Observations, list[str]]:
    """Without shallow samples and rare features, and a sentence, which is also a warning, on each kind that went."""
    dropped, depth = [], data.values.sum(1)
    shallow = (depth < min_depth) | (depth == 0)
    if shallow.all():
        raise InputError(f"No sample is deep enough: the largest total is {depth.max(initial=0):g}. Lower min_depth.")
    if shallow.any():
        first = [f"{data.subjects[s]} at {t:g}" for s, t in zip(data.subject[shallow], data.time[shallow], strict=True)]
        reason = f"a total under {min_depth:g}" if min_depth else "only zeros"
        dropped.append(f"Dropped {shallow.sum()} of {len(depth)} samples with {reason}: {listing(first, 5)}.")
        record("drop_samples", f"{shallow.sum()} samples are left out", dropped[-1], "min_depth (--min-depth)")
    rare = (data.values[~shallow] > 0).mean(0) < min_prevalence
    if (~rare).sum() < 2:
        raise InputError("Fewer than two features pass the prevalence filter. Lower min_prevalence.")
    assert data.features is not None
    if rare.any():
        dropped.append(
            f"Dropped {rare.sum()} of {len(rare)} features present in under {min_prevalence:.0%} of samples, "
            f"with {data.values[:, rare].sum() / depth.sum():.1%} of the total: {listing(data.features[rare], 3)}."
        )
        record("drop_features", f"{rare.sum()} features are left out", dropped[-1], "min_prevalence (--min-prevalence)")
    for sentence in dropped:
        warn(sentence, DataWarning)
    return data.with_values(np.where(shallow[:, None], np.nan, data.values)).with_features(~rare), dropped


def is_counts(values: np.ndarray) -> bool:
    return bool((values == values.round()).all())
