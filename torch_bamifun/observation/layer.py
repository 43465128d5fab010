"""The register of kinds, and what all kinds share: bounds, censoring and outliers."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..data.observations import AT_LEAST, AT_MOST, Observations
from ..errors import InputError
from ..numerics.team import Team
from ..settings import CLR, check_choice
from . import monotone, outliers
from .base import Request, Values, Working
from .composition import Composition
from .learned import Learned, by_feature, check_bounds
from .links import Log, Log1p, Logit
from .logratios import LogRatios
from .noise import Noise, Student

VALUES: dict[str, type[Values]] = {
    kind.name: kind for kind in (Values, Log, Log1p, Logit, LogRatios, Learned, Composition)
}
NOISES: dict[str, type[Noise]] = {kind.name: kind for kind in (Noise, Student)}


def kind_of(transform: Any, bounds: Any = None) -> type[Values]:
    if isinstance(transform, Mapping) or (isinstance(transform, str) and transform in ("ranks", "ordinal")):
        return Learned
    if not isinstance(transform, CLR):
        check_choice(
            "transform", transform, (None, *[name for name in VALUES if name != Values.name], "ranks", "ordinal")
        )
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
class Observation:
    values: Values
    noise: Noise

    @classmethod
    def prepare(
        cls, data: Observations, transform: Any, bounds: Any, noise: str, team: Team, plain: bool, screens: bool = True
    ) -> tuple["Observation", Observations]:
        """Also returns the data on the scale of the results. A `plain` method takes every value as exact and true."""
        kind, request = kind_of(transform, bounds), Request(transform, _bounds(bounds, data), team)
        notes: list[str] = []
        if plain and issubclass(kind, Learned):
            if transform != "auto" or bounds is not None:
                raise InputError('Bounds and learned transforms need method="hierarchical".')
            kind = Values
        check_bounds(data, request.bounds)
        kind.check(data)
        if not kind.has_shares:
            data, notes = outliers.set_aside(
                data, kind.transform(torch.from_numpy(data.usable())).numpy(), plain or not screens
            )
        values, data = kind.prepare(data, request)
        # The paper's priors are stated in the data's own units, so there only the centre is taken off.
        scale = np.ones_like(values.scale) if plain else values.scale
        return cls(replace(values, scale=scale, notes=(*notes, *values.notes)), NOISES[noise]()), data

    def options(self) -> list["Observation"]:
        return [replace(self, values=own) for own in (self.values, *self.values.rivals())]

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
        return {"values": self.values.name, "noise": self.noise.name, "settings": settings}, arrays

    @classmethod
    def unpack(cls, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> "Observation":
        return cls(VALUES[header["values"]].unpack(header["settings"], arrays), NOISES[header["noise"]]())
