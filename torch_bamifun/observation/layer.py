"""The register of kinds, and what all kinds share: bounds, censoring and outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..data.cohort import Cohort
from ..data.observations import AT_LEAST, AT_MOST, Observations
from ..errors import Damaged, InputError
from ..numerics.layouts import check_axes
from ..rules import about
from ..settings import CLR, check_choice
from . import choosing, fixed, monotone, outliers
from .base import Request, Values, Working
from .composition import Composition
from .learned import Learned, by_feature, check_bounds
from .links import Link, Log, Log1p, Logit
from .logratios import LogRatios
from .noise import Noise, Student

VALUES: dict[str, type[Values]] = {
    kind.name: kind for kind in (Values, Log, Log1p, Logit, LogRatios, Learned, Composition)
}
NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (Noise, Student)}


def kind_of(transform: Any, bounds: Any = None) -> type[Values]:
    if isinstance(transform, Mapping) or (isinstance(transform, str) and transform in choosing.NAMED):
        return Learned
    if not isinstance(transform, CLR):
        check_choice("transform", transform, (None, *[name for name in VALUES if name != Values.name], *choosing.NAMED))
    kind = LogRatios if isinstance(transform, CLR) else VALUES[transform or Values.name]
    if bounds is not None and kind.has_shares:
        raise InputError(f'transform="{kind.name}" sets its own range. Leave bounds out.')
    return kind if bounds is None else Learned


def _bounds(given: Any, data: Observations) -> np.ndarray:
    pairs = by_feature(given, data, "bounds", None) if isinstance(given, Mapping) else [given] * data.feature_count
    try:
        ends = [(None, None) if pair is None else pair for pair in pairs]
        found = np.array(
            [[-np.inf if low is None else low, np.inf if high is None else high] for low, high in ends], float
        )
    except (TypeError, ValueError):
        found = np.full((1, 2), np.nan)
    if not (found[:, 0] < found[:, 1]).all():
        raise InputError(
            f"bounds must be a rising pair, such as (0, 30) or (0, None), or such pairs by feature; not {given!r}."
        )
    return found.T


@dataclass(frozen=True)
class Asked:
    """How the user wants values to be taken."""

    transform: Any = "auto"
    bounds: Any = None
    noise: str = "gaussian"
    outliers: str = "auto"
    plain: bool = False  # the method takes every value as exact and true
    covariates: np.ndarray | None = field(default=None, compare=False)  # see `Request`


def _far(data: Observations, kind: type[Values], asked: Asked, cohort: Cohort) -> np.ndarray:
    """(visit, feature), judged among all subjects. Under ranks or levels, a far value weighs no more than the next."""
    given, parts = asked.transform, []
    for _, whole in cohort.by_features(data):
        scale = kind.transform(torch.from_numpy(whole.usable())).numpy()
        far = np.zeros(scale.shape, bool)
        for feature in range(whole.feature_count):
            name = given.get(whole.feature_label(feature)) if isinstance(given, Mapping) else given
            if not (isinstance(name, str) and name in choosing.NAMED):
                with about(whole.feature_label(feature)):
                    far[:, feature] = outliers.far_cells(whole, scale, feature)
        far &= ~whole.censored()
        far = far if asked.plain else outliers.decided(whole, far, outliers.leave_out_outliers)
        parts.append(far[cohort.own_rows(data, whole)])
    return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class Observation:
    values: Values
    noise: Noise
    fixed: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # see `fixed.find`
    screens: bool = True  # whether new subjects' far values are left out

    @classmethod
    def prepare(cls, data: Observations, asked: Asked, cohort: Cohort) -> tuple["Observation", Observations]:
        """Also returns the data on the scale of the results."""
        links = {name: kind for name, kind in VALUES.items() if issubclass(kind, Link)}
        kind = kind_of(asked.transform, asked.bounds)
        request = Request(asked.transform, _bounds(asked.bounds, data), cohort, links, asked.covariates)
        notes, constants, screens = list[str](), np.empty((0, 3)), asked.outliers == "auto"
        if asked.plain and issubclass(kind, Learned):
            if asked.transform != "auto" or asked.bounds is not None:
                raise InputError('Bounds and learned transforms need method="hierarchical".')
            kind = Values
        check_bounds(data, request.bounds)
        kind.check(data)
        if not (kind.has_shares or asked.plain):
            data = fixed.set_aside(data, constants := fixed.find(data, cohort.team))
        if screens and not kind.has_shares:
            data, notes = outliers.screen(data, _far(data, kind, asked, cohort), not asked.plain)
        values, data = kind.prepare(data, request)
        # The paper's priors are stated in the data's own units, so there only the centre is taken off.
        scale = np.ones_like(values.scale) if asked.plain else values.scale
        values = replace(values, scale=scale, notes=(*notes, *values.notes))
        return cls(values, NOISES[asked.noise](), constants, screens), data

    @cached_property
    def fences(self) -> np.ndarray:
        return outliers.fences(self.values)

    def screen_new(self, data: Observations, screens: bool | None = None) -> Observations:
        """New subjects' data, on the scale of the results, less what a fit would have left out."""
        if self.values.has_shares:
            return data
        limits = self.fences if (self.screens if screens is None else screens) else None
        return outliers.screen_new(fixed.set_aside(data, self.fixed), self.values, limits)

    def rival(self) -> "Observation | None":
        """A simpler one, if only a trial can tell whether it is the better."""
        return next((replace(self, values=own) for own in self.values.rivals()), None)

    def working(self, data: Observations) -> Working:
        found = self.values.working(data)
        if not data.censored().any():
            return found
        lower, upper = (found.values if end is None else end for end in found[1:])
        lower, upper = np.where(data.flags == AT_MOST, -np.inf, lower), np.where(data.flags == AT_LEAST, np.inf, upper)
        return Working(np.where(data.censored(), monotone.typical(lower, upper), found.values), lower, upper)

    def exact_values(self, data: Observations) -> np.ndarray:
        """The latent values that are known exactly, and NaN for the others. Ties among them are as in the data."""
        if self.values.is_linear and data.flags is None:
            return data.values
        values, lower, upper = self.working(data)
        return values if lower is None else np.where(lower == upper, values, np.nan)

    @property
    def has_mean(self) -> bool:
        return not (self.values.grows_exponentially and self.noise.has_weights)

    def describe(self) -> list[str]:
        return [words for words in (self.values.describe(), self.noise.describe()) if words]

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.values.pack()
        header = {"values": self.values.name, "noise": self.noise.name, "settings": settings, "screens": self.screens}
        return header, arrays | {"fixed": self.fixed}

    @classmethod
    def unpack(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], features: int) -> "Observation":
        own, constants = dict(arrays), arrays.get("fixed", np.empty((0, 3)))
        own.pop("fixed", None)
        values = VALUES[header["values"]].unpack(header["settings"], own)
        values.check_saved({"feature": features})
        check_axes("observation.fixed", constants, "value 3", {})
        if not np.isin(constants[:, 0], range(features)).all():
            raise Damaged("observation.fixed names a feature that there is not")
        return cls(values, NOISES[header["noise"]](), constants, header.get("screens", True))
