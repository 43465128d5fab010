"""The interface of a kind of value. Its defaults are the simplest kind: the values as they are."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.cohort import Cohort
from ..data.entries import Entries
from ..data.observations import Observations
from ..data.scaling import centre_and_scale, summarise
from ..errors import InputError
from ..numerics.layouts import check_axes, check_finite
from .monotone import Shape

EVERY = slice(None)


def quantiles_of(draws: Tensor, probabilities: Sequence[float]) -> Tensor:
    """Along the first axis, placed so that a further draw falls below each with that probability."""
    draws_last = draws.movedim(0, -1).contiguous()  # on a CPU, NumPy sorts several times as fast as torch
    ordered = torch.from_numpy(np.sort(draws_last.numpy())) if draws.is_cpu else draws_last.sort().values
    places = (np.array(probabilities) * (len(draws) + 1) - 1).clip(0, len(draws) - 1)
    below, above = (ordered[..., end(places).astype(int)].cpu() for end in (np.floor, np.ceil))
    return below.lerp(above, torch.from_numpy(places % 1).to(below.dtype)).movedim(-1, 0)


class Column(NamedTuple):
    """A feature's values in whole curves, sorted by curve and time; and the extremes and levels of all its values."""

    values: np.ndarray
    flags: np.ndarray
    curve: np.ndarray
    time: np.ndarray
    landmarks: np.ndarray


class Choice(NamedTuple):
    shape: Shape
    words: list[str]
    rival: "Choice | None" = None  # the identity, where skew may come from a signal that the model can follow

    def also(self, words: list[str]) -> "Choice":
        return Choice(self.shape, self.words + words, self.rival and self.rival.also(words))


class Request(NamedTuple):
    """What the user asked for."""

    transform: Any
    bounds: np.ndarray  # (2, feature), infinite at an open end
    cohort: Cohort
    links: Mapping[str, Any]  # the kinds that are a fixed function, which one feature can have too
    covariates: np.ndarray | None = None  # (subject, column) those that are numbers, or None if there are none


class Working(NamedTuple):
    """Latent values, and the interval that each is known to lie in."""

    entries: Entries
    values: np.ndarray  # (entry,)
    limits: np.ndarray | None = None  # (2, entry), equal to a value that is known exactly; None if all are


@dataclass(frozen=True, eq=False)
class Values:
    """Latent values are standardised. Those given to the methods below are (..., feature, time), in float64."""

    name: ClassVar[str] = "identity"  # in `transform=`, and in saved files
    is_linear: ClassVar[bool] = True  # if so, the mean of the latent values gives the mean
    is_cellwise: ClassVar[bool] = True  # if not, a cell depends on others, and summaries come from joint draws
    curve_is_expected: ClassVar[bool] = False  # if so, a curve is `expect` under the white noise, and not `back`
    grows_exponentially: ClassVar[bool] = False  # if so, heavy-tailed noise leaves no mean
    absent: ClassVar[float] = np.nan  # what a feature counts as when new data leave it out
    has_shares: ClassVar[bool] = False
    are_shares: ClassVar[bool] = False  # whether results are those shares, so that a sample is seen whole or not at all

    centre: np.ndarray  # (feature,) of the transformed values
    scale: np.ndarray
    notes: tuple[str, ...] = field(default=(), kw_only=True)  # what was done to the data

    def __init_subclass__(cls) -> None:
        if cls.is_linear and cls.invert is not Values.invert:
            raise TypeError(f"{cls.__name__} has a function of its own, so it must be a subclass of links.Link.")

    @classmethod
    def prepare(cls, data: Observations, request: Request) -> tuple["Values", Observations]:
        """Learn from the data of all processes. Also returns the data on the scale of the results."""
        cls.check(data)
        own = data.usable()
        summary = summarise(own.entries, cls.transform(torch.from_numpy(own.value)).numpy())
        return cls(*centre_and_scale(request.cohort.team.gather(summary))), data

    @classmethod
    def check(cls, data: Observations) -> None:
        """Refuse values that this kind cannot take."""

    @classmethod
    def for_validation(cls, data: Observations, transform: Any, hide: str) -> tuple[Observations, Any]:
        """The data from which `validate` hides some, and the transform with which it fits the rest."""
        return data, transform

    @staticmethod
    def transform(values: Tensor) -> Tensor:
        return values

    @staticmethod
    def invert(values: Tensor) -> Tensor:
        return values

    def rivals(self) -> list["Values"]:
        """A simpler kind, if only a trial fit can tell whether it is the better one."""
        return []

    def for_covariates(self, data: Observations, covariates: np.ndarray | None, cohort: Cohort) -> "Values":
        """As it would have been chosen with these in view: see `Request`."""
        return self

    def inputs(self, fitted: pd.Index | None) -> pd.Index | None:
        """The features that new data are matched with. Here and in `accept`, they are those of a sample."""
        return fitted

    def accept(self, data: Observations, fitted: pd.Index | None) -> Observations:
        """New subjects' data, with the features of `inputs`, on the scale of the results."""
        self.check(data)
        return data

    def bounds(self) -> np.ndarray:
        """(2, feature): the least and the greatest value that the user allows."""
        return np.tile([[-np.inf], [np.inf]], len(self.units))

    def of_inputs(self, ends: np.ndarray) -> np.ndarray:
        """From ranges of what `back` gives, (2, feature), to those of the data's values."""
        return ends

    def reaching(self, data: Observations) -> "Values":
        """With any bound that was guessed opened to these new subjects' values."""
        return self

    def accept_results(self, data: Observations) -> Observations:
        """New subjects' data that are on the scale of the results already."""
        return self.accept(data, None)

    def as_results(self, batch: Tensor) -> Tensor:
        """What `accept_results` takes, (subject, feature, time), as results would show it. Gradients flow through."""
        return batch

    def _column(self, array: np.ndarray, like: Tensor, features: slice = EVERY) -> Tensor:
        return torch.as_tensor(array[features], dtype=like.dtype, device=like.device)[:, None]

    def forward(self, values: Tensor) -> Tensor:
        """Latent values."""
        return (self.transform(values) - self._column(self.centre, values)) / self._column(self.scale, values)

    def intervals(self, batch: Tensor) -> tuple[Tensor, ...]:
        """As `working`, on a device and with gradients, for (subject, feature, time) as `accept_results` takes it."""
        return (self.forward(batch),)

    def doubts(self, batch: Tensor) -> Tensor:
        """Of such a batch, whatever `accept_results` might refuse."""
        return ~batch.isnan() & ~self.transform(batch).isfinite()

    def working(self, data: Observations) -> Working:
        """No value of `data` is set aside."""
        transformed, feature = self.transform(torch.from_numpy(data.value)).numpy(), data.entries.feature
        return Working(data.entries, (transformed - self.centre[feature]) / self.scale[feature])

    def back(self, latent: Tensor, features: slice = EVERY) -> Tensor:
        """Observed values. It never falls as the latent value rises, so it maps quantiles to quantiles."""
        centre, scale = (self._column(array, latent, features) for array in (self.centre, self.scale))
        return self.invert(latent * scale + centre)

    def expect(self, mean: Tensor, variance: Tensor, features: slice = EVERY) -> Tensor:
        """The expectation of `back` under a normal."""
        return self.back(mean, features)

    def expect_mixture(self, means: Tensor, variances: Tensor, features: slice = EVERY) -> Tensor:
        """Under an equal mixture of normals, (feature, cell, draw). The result is in float64 on the host."""
        mean, variance = (part.cpu().double().flatten(1) for part in (means, variances))
        return self.expect(mean, variance, features).view_as(means).mean(-1)

    def curve_noise(self, variance: Tensor, features: slice = EVERY) -> Tensor:
        """Of the white noise's variance, (..., feature, time), the part over which a curve is an expectation."""
        return variance

    def complete(self, values: Tensor, of: str, given: Any = None) -> Tensor:
        """Finish a joint draw of all features. `given` holds the observed values, if it is to agree with them."""
        return values

    def of_one_part(self) -> np.ndarray:
        """(feature,): those that are a function of their own latent value alone."""
        return np.full(len(self.units), self.is_cellwise)

    def average(self, draws: Tensor) -> Tensor:
        """Of finished draws, along the first axis."""
        return draws.mean(0, dtype=torch.float64)

    def quantiles(self, draws: Tensor, probabilities: Sequence[float]) -> Tensor:
        return quantiles_of(draws, probabilities).double()

    def unwrapped(self, draws: Tensor, centre: Tensor) -> Tensor:
        """So that their distance from the centre is a difference."""
        return draws

    def shares(self, values: Tensor) -> Tensor:
        """Results as shares of their sample."""
        raise InputError('compositions() needs a model that was fitted with transform="composition".')

    @property
    def units(self) -> np.ndarray:
        """What one latent unit is worth in each feature, on the scale of `components`."""
        return self.scale

    def describe(self) -> str:
        """For the summary: a few words, or none."""
        return ""

    def kinds(self) -> list[str]:
        """How each feature is modelled."""
        return ["normal"] * len(self.centre)

    def sentence(self) -> str:
        """For a methods paragraph."""
        return ""

    def advice(self) -> str:
        """What to try if draws do not look like the data."""
        return 'If you chose the transform, try "auto". Otherwise give bounds=, or try transform="ranks".'

    def pack(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Settings that JSON can hold, and arrays. A kind's fields are saved under their names, so those must stay."""
        own = {item.name: getattr(self, item.name) for item in fields(self)}
        arrays = {name: value for name, value in own.items() if isinstance(value, np.ndarray)}
        return {name: value for name, value in own.items() if name not in arrays}, arrays

    def check_saved(self, sizes: dict[str, int]) -> None:
        """Raise `Damaged` unless its arrays suit each other and the number of features, sizes["feature"]."""
        for name in ("centre", "scale"):
            check_axes(f"observation.{name}", getattr(self, name), "feature", sizes)
            check_finite(f"observation.{name}", getattr(self, name))

    @classmethod
    def unpack(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        own: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in settings.items()}
        return cls(**own, **arrays)  # type: ignore[arg-type]
