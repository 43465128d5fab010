"""Checking new subjects and new times against a fitted model."""

import hashlib
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import inputs
from ..data.categories import recoded
from ..data.covariates import as_changing, split_changing
from ..data.modes import Modes
from ..data.observations import Observations
from ..data.survival import with_new_event
from ..errors import DataWarning, InputError, listing, warn
from ..observation.samples import REMAINDER, as_samples, as_visits, pooled
from ..rules import record
from .model import Model

FAR, FURTHEST = 0.5, 3  # beyond the fitted range, in its lengths: for a warning, and for any value
# Their decisions say nothing of further subjects.
OWN_RULES = (
    "leave_out_new_outliers",
    "free_far_levels",
    "wider_bounds",
    "carry_covariates",
    "reading",
    "unknown_groups",
)


def check_times(data: Observations, model: Model, clock: str) -> None:
    if data.clock != clock:
        raise InputError(f"The model was fitted on times that are {clock}s, but these are {data.clock}s.")
    scaling = model.time_scale
    if scaling.period:
        return

    def farthest(times: np.ndarray) -> tuple[float, str]:
        beyond = np.append(np.maximum(scaling.first - times, times - scaling.last), 0) / scaling.span
        time, first, last = data.on_grid(
            np.r_[np.append(times, scaling.last)[beyond.argmax()], scaling.first, scaling.last]
        ).time_labels()
        return beyond.max(), f"Time {time} is outside the fitted range, {first} to {last}"

    if (found := farthest(data.time))[0] > FURTHEST:
        raise InputError(
            f"{found[1]}, by over {FURTHEST} times its length, and has a value. Check that the times have the fitted "
            "origin and unit. For an endless stream, use nn.Imputer's step."
        )
    beyond, place = farthest(data.grid)
    if beyond > FAR:
        warn(
            f"{place}, by {beyond:.0%} of its length. The forecast and its intervals assume that trends go on as they "
            "were fitted, which no data can check. Forecast less far, or fit a longer history.",
            DataWarning,
        )


def _align(data: Observations, known: pd.Index | None, named: bool, fill: float) -> Observations:
    """The model's features, in the model's order."""
    if data.modes:
        raise InputError(f"The new data have the modes {listing(data.modes.names)}, and the model has not. Refit.")
    if known is None or data.features is None:
        if data.feature_count != (1 if known is None else len(known)):
            wanted = "curves with no feature axis" if known is None else f"the features {listing(known)}"
            raise InputError(f"The model was fitted on {wanted}, and the new data must have the same form.")
        return replace(data, features=known)
    if not named:
        if data.feature_count != len(known):
            raise InputError(
                f"The array has {data.feature_count} features and the model {len(known)}. Give all of them in the "
                "model's order, NaN where absent, or use a table, whose features are matched by name."
            )
        return replace(data, features=known)
    if REMAINDER in known:
        data = pooled(data, ~data.features.isin(known))
    assert data.features is not None
    place = known.get_indexer(data.features)
    if (place < 0).any():
        raise InputError(
            f"The model does not know the features {listing(data.features[place < 0])}. It has {listing(known)}. "
            "Remove them, or refit."
        )
    return data.among(known, fill)


def _on_modes(data: Observations, modes: Modes, named: bool, fill: float) -> Observations:
    """The model's modes and levels, in the model's order."""
    own = data.modes
    if not own or (sorted(own.names) != sorted(modes.names) if named else own.shape != modes.shape):
        raise InputError(
            f"The model's features have the modes {listing(modes.names)}, of {listing(modes.shape)} levels. Give the "
            "new data the same: as columns or dimensions of those names, or as an array of that shape."
        )
    if not named:
        return replace(data, features=modes.features, modes=modes)
    order = [own.names.index(name) for name in modes.names]
    own, places = replace(modes, levels=tuple(own.levels[n] for n in order)), np.arange(data.feature_count)
    places = places.reshape(data.full_shape[1:-1]).transpose(order).ravel()
    data = replace(data.with_features(places), features=own.features, modes=own)
    if REMAINDER in (parts := modes.levels[modes.closed]):
        data = as_visits(pooled(as_samples(data), ~own.levels[own.closed].isin(parts)), data)
    assert data.modes is not None
    for given, known in zip(data.modes.levels, modes.levels, strict=True):
        if len(unknown := given[~given.astype(str).isin(known.astype(str))]):
            raise InputError(
                f"The model does not know the levels {listing(unknown)} of {known.name}. It has {listing(known)}. "
                "Remove them, or refit."
            )
    return data.on_modes(modes, fill)


def observe_new(new_data: Any, time: Any, censored: Any, fitted: Observations, model: Model) -> Observations:
    named = isinstance(new_data, pd.DataFrame | Observations) or inputs.is_xarray(new_data)
    if time is None and not named:
        if np.shape(new_data)[-1:] != fitted.grid.shape:
            raise InputError(f"The new data's last axis is not the {len(fitted.grid)} fitted times long. Pass time=.")
        data = replace(inputs.observe(new_data, fitted.grid, censored), clock=fitted.clock, stamps=fitted.stamps)
    else:
        data = inputs.observe(new_data, time, censored)
    check_times(data, model, fitted.clock)
    data, values = recoded(data, fitted), model.observation.values
    if not fitted.modes:
        return values.accept(_align(data, values.inputs(fitted.features), named, values.absent), fitted.features)
    parts = fitted.modes.levels[fitted.modes.closed]
    modes = fitted.modes.with_parts(pd.Index(values.inputs(parts)))
    return replace(values.accept(_on_modes(data, modes, named, values.absent), parts), modes=fitted.modes)


def stream_of(data: Observations, covariates: np.ndarray) -> tuple[int, ...]:
    """Subjects in separate calls must not share their random numbers, yet one call always gives one answer."""
    digest = hashlib.sha256(repr(list(data.subjects)).encode())
    row, feature = (usable := data.usable()).entries.visit, usable.entries.feature
    for array in (
        usable.value,
        feature,
        data.subject[row],
        data.time[row],
        np.nan_to_num(covariates, nan=np.inf),
    ):
        digest.update(np.asarray(array, float).tobytes())
    return tuple(np.frombuffer(digest.digest()[:8], np.uint32).tolist())


def with_covariates(data: Observations, covariates: Any, event: Any, model: Model) -> tuple[Observations, np.ndarray]:
    """The data with any changing covariates, and the others coded."""
    wanted = list(model.changing_coding.levels) if model.changing_coding else []
    steady, changing = split_changing(covariates, data, wanted)
    if model.changing_coding:
        if changing is None or not set(wanted) <= set(map(str, changing.columns)):
            raise InputError(f"The model needs the covariates {listing(wanted)}, in a row for each subject and time.")
        data = replace(data, changing=as_changing(changing, model.changing_coding, data))
    elif changing is not None:
        raise InputError(f"The covariates {listing(changing.columns)} change over time, but did not in the fit.")
    steady = steady if event is None else with_new_event(steady, event, data, model.hazard, model.coding.levels)
    coded = model.coding.encode(steady)
    if model.by and (unknown := int(np.sum(model.groups(coded).shares.max(1) < 1))):
        choice = f"{unknown} subjects with no {model.by.name!r} are in each group as far as their values suggest"
        record("unknown_groups", choice, f"the groups' sizes are taken as {listing(model.by.sizes)}", "covariates=")
    return data, coded
