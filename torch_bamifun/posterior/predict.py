"""New subjects and new times under a fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data import inputs, transforms
from ..data.observations import Observations
from ..errors import InputError, NumericalError, listing
from ..models.blocks import BlockSizes, Design
from ..models.hierarchical.draws import Packer
from ..models.hierarchical.prediction.newcomers import settle
from ..models.hierarchical.state import State
from ..numerics import records
from ..numerics.random import Random
from ..numerics.team import Team
from .fit import HierarchicalFit
from .model import Model

DRAWS = 64
BLOCK_SIZES = BlockSizes(250_000, 65_000)  # the answers of saved models depend on them


def check_times(data: Observations, model: Model, clock: str) -> None:
    if data.clock != clock:
        raise InputError(f"The model was fitted on times that are {clock}s, but these are {data.clock}s.")
    scaling = model.scaling
    times = np.concatenate([data.time, data.grid])
    slack = 1e-6 * scaling.span  # float32 times do not hit the ends exactly
    outside = (times < scaling.first - slack) | (times > scaling.last + slack)
    if outside.any() and not scaling.period:
        time, first, last = data.on_grid(np.array([times[outside][0], scaling.first, scaling.last])).time_labels()
        raise InputError(
            f"Time {time} is outside the fitted range, {first} to {last}, where the model knows nothing. "
            "Leave it out, or refit with data that reach it."
        )


def _align(data: Observations, known: pd.Index | None, named: bool, fill: float) -> Observations:
    """The model's features, in the model's order."""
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
    place = known.get_indexer(data.features)
    if (place < 0).any():
        raise InputError(
            f"The model does not know the features {listing(data.features[place < 0])}. It has {listing(known)}. "
            "Remove them, or refit."
        )
    values = np.full((len(data.values), len(known)), fill)
    values[:, place] = data.values
    return replace(data, values=values, features=known)


def observe_new(new_data: Any, time: Any, fitted: Observations, model: Model) -> Observations:
    named = isinstance(new_data, pd.DataFrame | Observations) or inputs.is_xarray(new_data)
    if time is None and not named:
        if np.shape(new_data)[-1:] != fitted.grid.shape:
            raise InputError(f"The new data's last axis is not the {len(fitted.grid)} fitted times long. Pass time=.")
        data = replace(inputs.observe(new_data, fitted.grid), clock=fitted.clock)
    else:
        data = inputs.observe(new_data, time)
    check_times(data, model, fitted.clock)
    if model.clr is None:
        data = _align(data, fitted.features, named, np.nan)
        transforms.check_range(data, model.scaling.transform)
        return data
    assert model.clr_inputs is not None and fitted.features is not None
    data = _align(data, model.clr_inputs, named, 0.0)  # a feature table leaves out what it never detected
    data = replace(data, values=data.values[:, model.clr_inputs.get_indexer(fitted.features)], features=fitted.features)
    return transforms.centred_log_ratios(data, replace(model.clr, min_prevalence=0.0, min_depth=0.0))[0]


def fit_newcomers(fit: HierarchicalFit, design: Design, key: Sequence[int], team: Team) -> HierarchicalFit:
    """Each draw of the shared parameters gets one draw of the new subjects' own."""
    index = design.tensor(fit.spread(min(fit.count, DRAWS)))
    shared = records.apply(lambda tensor: tensor[index], fit.draws.shared)
    groups = [np.sort(group) for group in design.partition(len(index), BLOCK_SIZES)]
    blocks = [design.block(group) for group in groups]
    randoms = [Random([*key, 7, number], design.device, design.dtype) for number in range(len(groups))]
    core = fit.draws.scores.shape[-1]
    locals_ = team.map(
        lambda block, random: settle(block, shared, core, fit.covariate_precision, fit.scales, fit.student, random),
        blocks,
        randoms,
    )
    draws = Packer(design, groups).pack(blocks, State(shared, tuple(locals_)), fit.student)
    if not all(bool(torch.isfinite(tensor).all()) for _, tensor in records.named_tensors(draws)):
        raise NumericalError("The new data overflowed the model. Check that they are in the units that were fitted.")
    return replace(fit, design=design, draws=draws)
