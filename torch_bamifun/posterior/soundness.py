"""Do the parts of a saved model agree? The draws' shapes are checked by their layouts, and the rest here."""

from collections.abc import Mapping

import numpy as np

from ..data.observations import AT_MOST, ERROR, Observations
from ..errors import Damaged
from ..models.blocks import Design
from ..numerics.layouts import check_axes, check_finite, check_indices
from ..numerics.splines import DEGREE
from .model import Model

DATA_AXES = {
    "value": "entry",
    "flag": "entry",
    "grid": "time",
    "until": "subject",
    "offsets": "subject feature",
}
DATA_AXES |= dict.fromkeys(("subject", "time", "column", "limit"), "row")


def _check_visits(prefix: str, data: Observations, sizes: dict[str, int]) -> None:
    for name, axes in (DATA_AXES | ({"limit": f"row {len(data.modes.samples)}"} if data.modes else {})).items():
        if (array := getattr(data, name)) is not None:
            check_axes(prefix + name, array, axes, sizes)
    check_indices(f"{prefix}subject", data.subject, 0, len(data.subjects))
    check_indices(f"{prefix}column", data.column, -1, len(data.grid))
    for name, count in zip(("visit", "feature"), data.entries.shape, strict=True):
        check_axes(prefix + name, getattr(data.entries, name), "entry", sizes)
        check_indices(prefix + name, getattr(data.entries, name), 0, count)
    if (np.diff(data.entries.visit.astype(np.int64) * data.feature_count + data.entries.feature) <= 0).any():
        raise Damaged(f"{prefix}visit and {prefix}feature are not in order")
    if data.flag is not None:
        check_indices(f"{prefix}flag", data.flag, AT_MOST, ERROR + 1)
    for name in ("time", "grid"):
        check_finite(prefix + name, getattr(data, name))
    steps = np.diff(data.subject)
    if (steps < 0).any() or (np.diff(data.time)[steps == 0] < 0).any() or not len(data.grid):
        raise Damaged(f"{prefix}subject and {prefix}time are not in order")
    if data.rare is not None:
        data.rare.check_format()
        check_finite("rare.data", data.rare.data)
        if data.rare.shape[0] != len(data.time):
            raise Damaged("rare does not have a row for each visit")
    if data.value.dtype != np.float64 or not np.isfinite(data.value).all():
        raise Damaged(f"{prefix}value does not hold finite numbers")


def check(model: Model, data: Observations, covariates: np.ndarray) -> None:
    sizes = {"subject": len(data.subjects), "covariate": len(model.coding.names)}
    _check_visits("data.", data, sizes | {"feature": data.feature_count})
    check_axes("covariates.values", covariates, "subject covariate", sizes)
    arrays = {
        "covariates.centre": (model.covariate_centre, "covariate"),
        "covariates.scale": (model.covariate_scale, "covariate"),
        "basis.rotation": (model.basis.rotation, "spline function"),
        "basis.frequency": (model.basis.frequency, "function"),
        "basis.knots": (model.basis.knots, str(len(model.basis.rotation) + DEGREE + 1)),
    }
    if model.basis.waves.size:
        arrays["basis.waves"] = model.basis.waves, "3 function"
    if model.hazard is not None:
        arrays["hazard"] = model.hazard, "2 knot"
    if not all(term.is_sound() for term in model.terms):
        raise Damaged("the settings of its terms are not whole numbers, or rising lists")
    if data.modes and not data.modes.features.equals(data.features):
        raise Damaged("its modes are not those of its features")
    if model.by:
        check_axes("by", model.by.columns, f"{len(model.by.levels)} covariate", sizes)
    if model.changing_coding:
        if model.changing_scaling is None or (data.changing is None and len(data.subjects)):
            raise Damaged("the covariates that change are missing")
        sizes["changing"] = len(model.changing_coding.names)
        arrays["covariates.changing"] = model.changing_scaling, "2 changing"
    if data.changing:
        _check_visits("changing.", data.changing, dict(sizes))
        if not np.diff(data.changing.starts).all():
            raise Damaged("a subject lacks the covariates that change")
    for name, (array, axes) in arrays.items():
        check_axes(name, array, axes, sizes)
        check_finite(name, array)
    if (np.diff(model.basis.knots) < 0).any():
        raise Damaged("basis.knots is not in order")


def check_design(design: Design) -> None:
    shares, sizes = design.groups.shares, {"subject": len(design.covariates), "group": len(design.groups.names)}
    check_axes("shares", shares, "subject group", sizes)
    if not (np.allclose(shares.sum(1), 1) and (shares >= 0).all()):
        raise Damaged("shares does not hold each subject's probabilities")
    for term in design.terms if len(shares) else ():  # which fails if it does not suit the model's times
        term.columns(design, np.zeros(1, int), design.given.grid[:1, None])


def check_draws(arrays: Mapping[str, np.ndarray], prefixes: tuple[str, ...]) -> None:
    """They are finite, and of one precision."""
    own = {name: array for name, array in arrays.items() if name.startswith(prefixes)}
    for name, array in own.items():
        check_finite(name, array)
    if len(kinds := {str(array.dtype) for array in own.values()}) > 1 or not kinds <= {"float32", "float64"}:
        raise Damaged(f"its draws are {' and '.join(sorted(kinds))}")
