"""The kind of value for data in which some features have several parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.cohort import Cohort
from ..data.entries import Entries
from ..data.observations import Observations
from ..errors import Damaged, InputError
from . import parts
from .base import Request, Values, Working
from .learned import Learned, check_bounds
from .parts import CIRCULAR, FOLLOWS, NOMINAL, TWO_PART, Split


def _as_parts(data: Observations, splits: tuple[Split, ...]) -> Observations:
    """Under the features' labels, and then labels of their own."""
    data = data.usable()
    columns = [
        (data.entries.visit[at], data.value[at]) for at in map(data.entries.of_feature, range(data.feature_count))
    ]
    labels = list(map(data.feature_name, range(data.feature_count)))
    for kind, feature, numbers in splits:  # each as a small table of the features that it reads
        read = [feature, int(numbers[0])] if kind == FOLLOWS else [feature]
        table = pd.concat([pd.Series(*columns[n][::-1]) for n in read], axis=1, sort=True)
        own = Split(kind, 0, (1, *numbers[1:]) if kind == FOLLOWS else numbers)
        pieces = parts.split(torch.tensor(table.to_numpy().T), (own,)).numpy()
        found = [(table.index.to_numpy()[~np.isnan(part)], part[~np.isnan(part)]) for part in pieces]
        for n, column in zip(read, found, strict=False):
            columns[n] = column
        columns += found[len(read) :]
        labels += [f"{labels[feature]} (part {n + 2})" for n in range(own.added)]
    visit, value = map(np.concatenate, zip(*columns, strict=True))
    number = np.arange(len(labels)).repeat([len(own) for own, _ in columns])
    entries, order = Entries.sorting(visit, number, (len(data.time), len(labels)))
    flag = None if data.flag is None else data.entries.carried(data.flag, entries, 0)
    return replace(data, entries=entries, value=value[order], flag=flag, features=pd.Index(labels), categories={})


@dataclass(frozen=True, eq=False)
class Compound(Learned):
    """The arrays are of the parts. `complete` joins them, so their summaries come from joint draws."""

    name, is_cellwise = "compound", False

    splits: tuple[Split, ...] = ()

    @classmethod
    def of(cls, data: Observations, request: Request, names: list[Any], splits: tuple[Split, ...]) -> "Compound":
        names, bounds, every = list(names), request.bounds.copy(), _as_parts(data, splits)
        for own in splits:
            if own.kind in (NOMINAL, CIRCULAR):
                names[own.feature], bounds[:, own.feature] = (
                    None if own.kind == CIRCULAR else "ordinal",
                    (-np.inf, np.inf),
                )
            elif own.kind == TWO_PART:
                names[own.feature] = "auto"
            names += [None if own.kind == CIRCULAR else "ordinal"] * own.added
        bounds = np.c_[bounds, np.tile([[-np.inf], [np.inf]], len(names) - data.feature_count)]
        found = Learned.chosen(every, request._replace(bounds=bounds), names)
        words = list(found.words[: data.feature_count])
        for kind, feature, _ in splits:
            start = {TWO_PART: "two-part", FOLLOWS: "zero by a flag"}.get(kind)
            words[feature] = f"{start}, {words[feature]}" if start else kind
        given = {own.name: getattr(found, own.name) for own in fields(found)}
        return replace(cls(**given), words=tuple(words), rival=None, splits=splits)

    @property
    def features(self) -> int:
        return len(self.words)

    def _of_kind(self, *kinds: str) -> list[Split]:
        return [own for own in self.splits if own.kind in kinds]

    def of_one_part(self) -> np.ndarray:
        return ~np.isin(range(self.features), [own.feature for own in self.splits])

    def for_covariates(self, data: Observations, covariates: np.ndarray | None, cohort: Cohort) -> Values:
        return self

    def accept(self, data: Observations, fitted: pd.Index | None) -> Observations:
        check_bounds(data, self.declared[:, : self.features])
        for _, feature, levels in self._of_kind(NOMINAL):
            if (new := ~np.isin(own := data.of_feature(feature).value, levels)).any():
                raise InputError(
                    f"{data.feature_name(feature)!r} has the category {own[new][0]:g}, which the fit had not."
                )
        return data

    def reaching(self, data: Observations) -> Values:
        return super().reaching(_as_parts(data, self.splits))

    def of_inputs(self, ends: np.ndarray) -> np.ndarray:
        ends = ends[:, : self.features].copy()
        for kind, feature, _ in self.splits:
            ends[:, feature] = (
                (-np.inf, np.inf) if kind in (NOMINAL, CIRCULAR) else (min(0, ends[0, feature]), ends[1, feature])
            )
        return ends

    def working(self, data: Observations) -> Working:
        return super().working(_as_parts(data, self.splits))

    def doubts(self, batch: Tensor) -> Tensor:
        found = super().doubts(batch)
        for _, feature, levels in self._of_kind(NOMINAL):
            found[:, feature] = ~(torch.isin(own := batch[:, feature], batch.new_tensor(levels)) | own.isnan())
        return found

    def intervals(self, batch: Tensor) -> tuple[Tensor, ...]:
        return super().intervals(parts.split(batch, self.splits))

    def complete(self, values: Tensor, of: str, given: Any = None) -> Tensor:
        if given is not None and of == "value":
            known = parts.split(torch.as_tensor(given).to(values), self.splits)
            values = known.where(~known.isnan(), values)
        found, start = list(values[..., : self.features, :].unbind(-2)), self.features
        for own in self.splits:
            (kind, feature, numbers), added = own, values[..., start : (start := start + own.added), :]
            if kind == NOMINAL:
                is_it = torch.cat([found[feature][..., None, :], added], -2) > 0.5
                found[feature] = values.new_tensor(numbers)[(~is_it).cumprod(-2).sum(-2)]
            elif kind == CIRCULAR:
                found[feature] = numbers[0] + added[..., 0, :].atan2(found[feature]) / (2 * np.pi) % 1 * numbers[1]
            else:
                found[feature] = found[feature] * (
                    added[..., 0, :] > 0.5 if kind == TWO_PART else found[int(numbers[0])] != numbers[1]
                )
        return torch.stack(found, -2)

    def average(self, draws: Tensor) -> Tensor:
        """The commonest category, and the mean direction."""
        found = list(draws.mean(0, dtype=torch.float64).unbind(-2))
        for kind, feature, numbers in self._of_kind(NOMINAL, CIRCULAR):
            own = draws[..., feature, :].double()
            if kind == NOMINAL:
                levels = own.new_tensor(numbers)
                found[feature] = levels[own[..., None].isclose(levels).sum(0).argmax(-1)]
            else:
                angles = 2 * np.pi * (own - numbers[0]) / numbers[1]
                found[feature] = (
                    numbers[0] + angles.sin().mean(0).atan2(angles.cos().mean(0)) / (2 * np.pi) % 1 * numbers[1]
                )
        return torch.stack(found, -2)

    def unwrapped(self, draws: Tensor, centre: Tensor) -> Tensor:
        found = list(draws.unbind(-2))
        for _, feature, (_, period) in self._of_kind(CIRCULAR):
            middle = centre[..., feature, :].to(draws)
            found[feature] = middle + (found[feature] - middle + period / 2) % period - period / 2
        return torch.stack(found, -2)

    def quantiles(self, draws: Tensor, probabilities: Sequence[float]) -> Tensor:
        """An arc runs about the mean direction, and so can pass the circle's ends. A category's median is its mode."""
        centre = self.average(draws)
        places = np.round(np.array(probabilities) * (len(draws) + 1) - 1).clip(0, len(draws) - 1).astype(int)
        found = self.unwrapped(draws, centre).sort(0).values[places]  # between two draws there may be no possible value
        for _, feature, _ in self._of_kind(NOMINAL, CIRCULAR):
            found[np.equal(probabilities, 0.5), ..., feature, :] = centre[..., feature, :]
        return found

    @property
    def units(self) -> np.ndarray:
        return self.scale[: self.features]

    def sentence(self) -> str:
        words = {
            NOMINAL: "a category as a sequence of binary choices",
            TWO_PART: "a zero or an amount as two values",
            CIRCULAR: "an angle as its sine and cosine",
            FOLLOWS: "a value that a flag makes zero only where it does not",
        }
        used = dict.fromkeys(words[own.kind] for own in self.splits)
        return f"{super().sentence()} The model took {' and '.join(used)}."

    def check_saved(self, sizes: dict[str, int]) -> None:
        if self.features != sizes["feature"] or any(
            own.kind not in (*parts.NAMES, FOLLOWS) or own.feature not in range(self.features) for own in self.splits
        ):
            raise Damaged("observation.splits does not suit the features")
        super().check_saved({"feature": self.features + sum(own.added for own in self.splits)})

    @classmethod
    def unpack(cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> Self:
        splits = [Split(kind, feature, tuple(numbers)) for kind, feature, numbers in settings["splits"]]
        return super().unpack({**settings, "splits": splits}, arrays)
