"""The register of kinds, and what all kinds share: bounds, censoring and outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..data.cohort import Cohort
from ..data.observations import AT_LEAST, AT_MOST, SET_ASIDE, Observations
from ..errors import Damaged, InputError
from ..numerics.layouts import check_axes
from ..rules import about, recording
from ..settings import CLR, check_choice
from . import choosing, constraints, fixed, monotone, outliers, parts
from .base import Request, Values, Working
from .composition import Composition
from .compound import Compound
from .donors import with_donors
from .learned import Learned, by_feature, check_bounds
from .links import Link, Log, Log1p, Logit
from .logratios import LogRatios
from .noise import Noise, Student

VALUES: dict[str, type[Values]] = {
    kind.name: kind for kind in (Values, Log, Log1p, Logit, LogRatios, Learned, Composition, Compound)
}
NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (Noise, Student)}


def kind_of(transform: Any, bounds: Any = None) -> type[Values]:
    if isinstance(transform, Mapping) or (isinstance(transform, str) and transform in (*choosing.NAMED, *parts.NAMES)):
        return Learned
    if not isinstance(transform, CLR):
        names = [name for name in VALUES if name not in (Values.name, Compound.name)]
        check_choice("transform", transform, (None, *names, *choosing.NAMED, *parts.NAMES))
    kind = LogRatios if isinstance(transform, CLR) else VALUES[transform or Values.name]
    if bounds is not None and kind.has_shares:
        raise InputError(f'transform="{kind.name}" sets its own range. Leave bounds out.')
    return kind if bounds is None else Learned


def over_mode(data: Observations, transform: Any) -> tuple[Observations, Any]:
    """{"taxon": "composition"} names the mode that a sample runs over."""
    if data.modes and isinstance(transform, Mapping) and len(transform) == 1:
        ((name, own),) = transform.items()
        if name in data.modes.names and kind_of(own).has_shares:
            return replace(data, modes=replace(data.modes, closed=data.modes.names.index(name))), own
    return data, transform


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


def _far(data: Observations, kind: type[Values], names: list[Any], cohort: Cohort) -> np.ndarray:
    """(entry,), judged among all subjects. Under ranks or levels, a far value weighs no more than the next."""
    found = np.zeros(len(data.value), bool)
    for features, whole in cohort.by_features(data):
        scale = np.where(whole.flags() < SET_ASIDE, kind.transform(torch.from_numpy(whole.value)).numpy(), np.nan)
        far = np.zeros(len(scale), bool)
        for feature, name in enumerate(names[features]):
            if name not in (*choosing.NAMED, parts.NOMINAL, parts.CIRCULAR):
                at = whole.entries.of_feature(feature)
                with about(whole.feature_label(feature)):
                    far[at] = outliers.far_cells(whole.of_feature(feature), scale[at])
        far = outliers.decided(whole, far & ~whole.censored(), outliers.leave_out_outliers)
        is_among = (features.start <= data.entries.feature) & (data.entries.feature < features.stop)
        found[is_among] = far[cohort.own_entries(data, whole)]
    return found


@dataclass(frozen=True, eq=False)
class Observation:
    values: Values
    noise: Noise
    fixed: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # see `fixed.find`
    screens: bool = True  # whether new subjects' far values are left out
    rules: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # see `constraints.find`

    @classmethod
    def prepare(cls, data: Observations, asked: Asked, cohort: Cohort) -> tuple["Observation", Observations]:
        """Also returns the data on the scale of the results."""
        links = {name: kind for name, kind in VALUES.items() if issubclass(kind, Link)}
        kind = kind_of(asked.transform, asked.bounds)
        request = Request(asked.transform, _bounds(asked.bounds, data), cohort, links, asked.covariates)
        notes, constants, screens = list[str](), np.empty((0, 3)), asked.outliers == "auto"
        if asked.plain and issubclass(kind, Learned):
            if asked.transform != "auto" or asked.bounds is not None or data.categories:
                raise InputError('Bounds, categories and learned transforms need method="hierarchical".')
            kind = Values
        check_bounds(data, request.bounds)
        kind.check(data)
        if not (kind.has_shares or asked.plain):
            data = fixed.set_aside(data, constants := fixed.find(data, cohort.team))
        names, splits = parts.names_of(asked.transform, data), tuple[parts.Split, ...]()
        with recording():  # an angle across the end of its circle is no outlier
            first = parts.find(with_donors(data, cohort), names, request.bounds, cohort) if kind is Learned else ()
        circles = [own.feature for own in first if own.kind == parts.CIRCULAR]
        screened = [parts.CIRCULAR if n in circles else own for n, own in enumerate(names)]
        if screens and not kind.has_shares:
            data, notes = outliers.screen(data, _far(data, kind, screened, cohort))
        known = data if kind.has_shares or asked.plain else with_donors(data, cohort)
        if kind is Learned and (splits := parts.find(known, names, request.bounds, cohort)):
            values: Values = Compound.of(known, request, names, splits)
        elif kind.has_shares:
            values, data = kind.prepare(data, request)
        else:
            values = kind.prepare(known, request)[0]
        ruled = [n for n, own in enumerate(screened) if own in ("auto", *choosing.NAMED, parts.NOMINAL, parts.TWO_PART)]
        rules = constraints.find(data, ruled if kind is Learned else [], cohort)
        # The paper's priors are stated in the data's own units, so there only the centre is taken off.
        scale = np.ones_like(values.scale) if asked.plain else values.scale
        values = replace(values, scale=scale, notes=(*notes, *values.notes))
        return cls(values, NOISES[asked.noise](), constants, screens, rules), data

    @cached_property
    def fences(self) -> np.ndarray:
        return outliers.fences(self.values)

    def screen_new(self, data: Observations, screens: bool | None = None, causal: bool = False) -> Observations:
        """New subjects' data, on the scale of the results, less what a fit would have left out."""
        if self.values.has_shares:
            return data
        data = fixed.set_aside(data, self.fixed)
        screens = self.screens if screens is None else screens
        return outliers.screen_new(data, self.values, self.fences, causal) if screens else data

    def rival(self) -> "Observation | None":
        """A simpler one, if only a trial can tell whether it is the better."""
        return next((replace(self, values=own) for own in self.values.rivals()), None)

    def working(self, data: Observations) -> Working:
        if (data := data.usable()).offsets is not None:
            data = replace(
                data, value=data.value - data.offsets[data.subject[data.entries.visit], data.entries.feature]
            )
        entries, values, limits = found = self.values.working(data)
        if data.flag is None:
            return found
        flag, (lower, upper) = (
            data.entries.carried(data.flag, entries, 0),
            (values, values) if limits is None else limits,
        )
        limits = np.stack([np.where(flag == AT_MOST, -np.inf, lower), np.where(flag == AT_LEAST, np.inf, upper)])
        return Working(entries, np.where(flag != 0, monotone.typical(*limits), values), limits)

    def latent(self, data: Observations) -> tuple[Observations, np.ndarray | None]:
        """The same visits with their latent values, which can be of more features; and `Working.limits`."""
        entries, values, limits = self.working(data)
        return replace(data, entries=entries, value=values, flag=None), limits

    def exact_values(self, data: Observations) -> Observations:
        """The latent values that are known exactly. Ties among them are as in the data."""
        if self.values.is_linear and data.flag is None:
            return data
        found, limits = self.latent(data)
        return found if limits is None else found.with_entries(limits[0] == limits[1])

    @property
    def has_mean(self) -> bool:
        return not (self.values.grows_exponentially and self.noise.has_weights)

    def describe(self) -> list[str]:
        return [words for words in (self.values.describe(), self.noise.describe()) if words]

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        settings, arrays = self.values.pack()
        header = {"values": self.values.name, "noise": self.noise.name, "settings": settings, "screens": self.screens}
        return header, arrays | {"fixed": self.fixed, "rules": self.rules}

    @classmethod
    def unpack(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray], features: int) -> "Observation":
        own = dict(arrays)
        constants, rules = (own.pop(name, np.empty((0, 3))) for name in ("fixed", "rules"))
        values = VALUES[header["values"]].unpack(header["settings"], own)
        values.check_saved({"feature": features})
        for name, table in {"fixed": constants, "rules": rules}.items():
            check_axes(f"observation.{name}", table, "row 3", {})
            if not np.isin(table[:, 0], range(features)).all():
                raise Damaged(f"observation.{name} names a feature that there is not")
        return cls(values, NOISES[header["noise"]](), constants, header.get("screens", True), rules)
