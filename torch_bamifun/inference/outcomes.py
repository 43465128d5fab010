"""What `compare` compares: each subject's outcomes in each completed data set."""

from typing import Any, NamedTuple

import numpy as np

from ..data.inputs import to_numpy
from ..errors import InputError
from ..numerics.splines import trapezoid_weights
from ..posterior.view import View
from .abundance import TwoParts


class Outcomes(NamedTuple):
    names: list[Any]
    overall: np.ndarray  # (imputation, subject, outcome)
    over_time: np.ndarray | None = None  # and time
    note: str = ""  # what they count
    is_log: bool = False  # whether `overall` is a logarithm to base 2
    parts: TwoParts | None = None  # if they are tested in its place
    unit: str = ""  # of `shown`, or else of `over_time`
    shown: np.ndarray | None = None  # (subject, outcome, time) for the groups' means, if not `over_time`
    seen: np.ndarray | None = None  # like it: whether an observed sample has the taxon
    reach: Any = np.inf  # (outcome,): log2 of twice its usual number of reads, where it is present
    trend: np.ndarray | None = None  # (outcome, column), if the variances are moderated about one


def centred(values: np.ndarray) -> np.ndarray:
    """(imputation, subject, outcome, time). Where follow-up differs, less each time's mean, so that neither its length
    nor a trend is taken for an effect."""
    exists = ~np.isnan(values)
    return (
        values if exists.all() else values - np.nansum(values, 1, keepdims=True) / exists.sum(1, keepdims=True).clip(1)
    )


def time_average(values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    weights = trapezoid_weights(grid) if np.ptp(grid) else np.ones(len(grid))
    if (exists := ~np.isnan(values[:1])).all():
        return np.einsum("...t,t", values, (weights / weights.sum()).astype(values.dtype)).astype(float)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(values) @ weights / (exists @ weights)


def of_curves(view: View, values: np.ndarray, names: list[Any], note: str = "", unit: str = "") -> Outcomes:
    values = values.astype(float, copy=False)
    return Outcomes(names, time_average(centred(values), view.data.grid), values, note, unit=unit)


def of_values(view: View, drawn: np.ndarray, statistic: Any) -> Outcomes:
    """The features, their areas, or a function of each completed data set."""
    names = ["value"] if view.data.features is None else list(view.data.features)
    if statistic is None:
        return of_curves(view, drawn, names)
    if not callable(statistic):
        order = np.argsort(view.data.grid)
        pieces = (drawn[..., order[1:]] + drawn[..., order[:-1]]) / 2 * np.diff(view.data.grid[order])
        return Outcomes(names, np.nansum(centred(pieces), -1))
    found = np.stack([to_numpy(statistic(own), "The statistic") for own in view.wrap(drawn)])
    if found.shape[1:] not in (view.shape[:1], (view.shape[0], view.shape[-1])):
        raise InputError(f"The statistic has shape {found.shape[1:]}. It must be (subject,) or (subject, time).")
    names = [getattr(statistic, "__name__", "statistic").strip("<>")]
    return of_curves(view, found[:, :, None], names) if found.ndim > 2 else Outcomes(names, found[..., None])
