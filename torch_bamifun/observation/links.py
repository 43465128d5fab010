"""Values that a fixed function makes normal. Rounding never takes a result out of its range."""

from collections.abc import Callable
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from ..data.observations import Observations
from ..errors import InputError
from .base import EVERY, Values
from .monotone import Shape, from_function


class Link(Values):
    """A subclass gives `name`, `words`, and the rising function as `transform` and `invert`. The rest is optional."""

    is_linear = False
    words: ClassVar[str]  # for the transformed values
    ends: ClassVar[tuple[float, float]] = -np.inf, np.inf  # of the values that it gives
    needs: ClassVar[str] = "that its function can take"
    advised: ClassVar[str] = ""

    @classmethod
    def outside(cls, values: np.ndarray) -> np.ndarray:
        beyond = (values < cls.ends[0]) | (values > cls.ends[1])
        return beyond | ~cls.transform(torch.tensor(values)).isfinite().numpy()

    def doubts(self, batch: Tensor) -> Tensor:
        return super().doubts(batch) | (batch < self.ends[0]) | (batch > self.ends[1])

    @classmethod
    def as_shape(cls, values: np.ndarray) -> Shape:
        """For one feature among others."""

        def on_arrays(function: Callable[[Tensor], Tensor]) -> Callable[[np.ndarray], np.ndarray]:
            return lambda array: function(torch.tensor(array)).numpy()

        return from_function(on_arrays(cls.transform), on_arrays(cls.invert), values)

    @classmethod
    def check(cls, data: Observations) -> None:
        if (outside := cls.outside(data.value)).any():
            raise InputError(
                f'transform="{cls.name}" needs values {cls.needs}, but {data.describe(outside)} has '
                f"{data.value[outside][0]:g}.{cls.advised}"
            )

    def expect(self, mean: Tensor, variance: Tensor, features: slice = EVERY) -> Tensor:
        """By Gauss-Hermite quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(24)
        total, deviation = torch.zeros_like(mean), variance.sqrt()
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            total = total + float(weight) * self.back(mean + float(node) * deviation, features)
        return total

    def _moments(self, mean: Tensor, variance: Tensor, features: slice) -> tuple[Tensor, Tensor]:
        """Of the transformed values."""
        scale = self._column(self.scale, mean, features)
        return mean * scale + self._column(self.centre, mean, features), variance * scale.square()

    def describe(self) -> str:
        return f"transform {self.name}"

    def kinds(self) -> list[str]:
        return [f"normal as {self.words}"] * len(self.centre)

    def sentence(self) -> str:
        return f"Values were modelled as {self.words} and transformed back."


class Log(Link):
    name, words, needs, advised = "log", "logarithms", "above 0", ' If it has zeros, use "auto".'
    grows_exponentially = True
    ends = 0.0, np.inf
    transform = staticmethod(torch.log)  # type: ignore[assignment]

    @staticmethod
    def invert(values: Tensor) -> Tensor:
        return values.exp().clamp(torch.finfo(values.dtype).tiny, torch.finfo(values.dtype).max)

    def expect(self, mean: Tensor, variance: Tensor, features: slice = EVERY) -> Tensor:
        mean, variance = self._moments(mean, variance, features)
        return self.invert(mean + variance / 2)


class Log1p(Link):
    name, words, needs = "log1p", "log(1 + x)", "of 0 or more"
    grows_exponentially = True
    ends = 0.0, np.inf
    transform = staticmethod(torch.log1p)  # type: ignore[assignment]

    @staticmethod
    def invert(values: Tensor) -> Tensor:
        return values.expm1().clamp(0, torch.finfo(values.dtype).max)

    def doubts(self, batch: Tensor) -> Tensor:
        return super().doubts(batch) | (batch < self.ends[0]) | (batch > self.ends[1])

    @classmethod
    def as_shape(cls, values: np.ndarray) -> Shape:
        return from_function(np.log1p, np.expm1, values)  # it goes on below zero, so that zeros are an interval

    def expect(self, mean: Tensor, variance: Tensor, features: slice = EVERY) -> Tensor:
        mean, variance = self._moments(mean, variance, features)
        deviation = variance.sqrt().clamp_min(1e-12)
        above = Log.invert(mean + variance / 2) * torch.special.ndtr(mean / deviation + deviation)
        return (above - torch.special.ndtr(mean / deviation)).clamp_min(0)


class Logit(Link):
    name, words, needs = "logit", "logits", "strictly between 0 and 1"
    advised = ' If it has 0 or 1, use "auto" with bounds=(0, 1).'
    ends = 0.0, 1.0
    transform = staticmethod(torch.logit)  # type: ignore[assignment]

    @staticmethod
    def invert(values: Tensor) -> Tensor:
        return values.sigmoid().clamp(torch.finfo(values.dtype).tiny, 1 - torch.finfo(values.dtype).eps)

    def expect(self, mean: Tensor, variance: Tensor, features: slice = EVERY) -> Tensor:
        return super().expect(mean, variance, features).clamp_max(1 - torch.finfo(mean.dtype).eps)
