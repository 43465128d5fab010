"""A batch, (subject, feature, time) in the order of time, screened on its device as `predict` screens on the host."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.observations import Observations
from ..errors import InputError
from ..observation.layer import Observation


def last_seen(values: Tensor, before: Tensor | None = None) -> Tensor:
    """With a time more at the start, for `before`: the last value that was seen up to each, or NaN."""
    first = torch.full_like(values[..., :1], torch.nan) if before is None else before[..., None].to(values)
    values = torch.cat([first, values], -1)
    places = torch.arange(values.shape[-1], device=values.device) * ~values.isnan()
    return values.gather(-1, places.cummax(-1).values)


def next_seen(values: Tensor) -> Tensor:
    """With a time more at the end."""
    return last_seen(values.flip(-1)).flip(-1)


class Screened(NamedTuple):
    given: Tensor  # on the scale of the results, NaN where missing or taken for an error
    usable: Tensor  # what the model sees
    offsets: Tensor  # (subject, feature, 1): see `Observations.offsets`
    fixed: Tensor  # like the batch: the values that never vary at their time, and NaN elsewhere
    is_odd: Tensor  # whether anything calls for a warning or a refusal


def screen(observation: Observation, batch: Tensor, times: np.ndarray, causal: bool, last: Tensor | None) -> Screened:
    """`times`, (time, subject), are in the user's units, and `last` has the values that were seen before them."""
    values, is_odd, batch = observation.values, batch.isinf().any(), batch.double()
    fixed = np.array(np.nan)
    is_odd, offsets = is_odd | values.doubts(batch).any(), batch.new_zeros(*batch.shape[:2], 1)
    for feature, time, value in observation.fixed:
        fixed = np.where((np.arange(batch.shape[1]) == feature)[:, None] & (times.T[:, None] == time), value, fixed)
    constants, shown = batch.new_tensor(fixed).expand_as(batch), values.as_results(batch)
    if observation.screens and not values.has_shares:
        low, high = batch.new_tensor(observation.fences)[..., None]
        centre, plain = batch.new_tensor(values.centre[: batch.shape[1], None]), batch.detach()
        far = (plain < low) | (plain > high)
        for other in [last_seen(plain, last)[..., :-1]] + ([] if causal else [next_seen(plain)[..., 1:]]):
            far &= ~((plain != other) & ((plain - other).abs() < (plain - centre).abs() / 2))
        batch = shown = batch.masked_fill(far, torch.nan)
        is_odd = is_odd | far.any()
        if not causal:
            levels = batch.nanmedian(-1, keepdim=True).values
            is_far = ((levels < low) | (levels > high)) & (batch.new_tensor(values.of_one_part()[:, None]) > 0)
            offsets = (levels - centre).where(is_far, 0)
    return Screened(shown, batch.masked_fill(batch == constants, torch.nan) - offsets, offsets, constants, is_odd)


def explain(observation: Observation, fitted: Observations, batch: Tensor, times: np.ndarray, causal: bool) -> None:
    """Refuse, or warn of, what was odd. Only this reads the values on the host."""
    values = batch.detach().cpu().double().numpy()
    if np.isinf(values).any():
        raise InputError("The batch has a value that is infinite. Use NaN for a gap.")
    subject, place = np.nonzero(~np.isnan(values).all(1))
    rows: dict[str, Any] = {"subject": subject, "column": -np.ones_like(place), "time": times[place, subject]}
    data = replace(
        fitted.with_table(values[subject, :, place]), subjects=pd.RangeIndex(len(values)), limit=None, **rows
    )
    observation.screen_new(observation.values.accept_results(data), causal=causal)
