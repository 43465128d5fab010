"""A posterior as the rest of the package sees it. Results are NumPy arrays, (..., subject, feature, time)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.observations import Observations
from ..errors import DataWarning, InputError, NumericalError, warn
from ..models.fit import Fit
from ..numerics.machine import check_memory
from ..settings import check_count
from .answers import Answers
from .assumption import Assumption
from .borrowed import Borrowed
from .model import Model
from .output import Output, long_table
from .summaries import subject_blocks

UNSEEN = 13  # names the random numbers of data that are drawn whole
STREAM = "Go through posterior.blocks(), which yields the same answers a block of subjects at a time."


@dataclass(frozen=True)
class View:
    model: Model
    data: Observations  # on the scale of the results
    covariates: np.ndarray  # (subject, column): coded, but not standardised
    fit: Fit
    output: Output
    chosen: Sequence[np.ndarray] | None = None  # runs of consecutive subjects, if it is not of all
    assumption: Assumption | None = None  # about dropout, if not that values are missing at random
    borrowed: Borrowed | None = None  # from other tables
    added: tuple[str, ...] = ()  # the variables of an analysis, if it was fitted again with them

    @cached_property
    def partition(self) -> Sequence[np.ndarray]:
        return self.chosen or (subject_blocks(self.fit) if len(self.data.subjects) else [])

    @cached_property
    def rows(self) -> np.ndarray:
        """Its subjects' positions in the data."""
        return np.concatenate([np.arange(0), *self.partition])

    @property
    def subjects(self) -> pd.Index:
        return self.data.subjects[self.rows]

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.rows), *self.data.full_shape[1:])

    def check_subjects(self) -> None:
        if not self.partition:
            raise InputError("This model was saved without its subjects. Use predict(new_data) with it.")

    def check_whole(self, what: str) -> None:
        if self.chosen:
            raise InputError(f"{what} needs the whole posterior, not one of its blocks.")

    def answers(self, subjects: np.ndarray) -> Answers:
        return Answers(self.model, self.data, self.fit, subjects, self.assumption, self.borrowed)

    def covariate(self, name: str) -> pd.Series:
        return self.model.coding.decode(self.covariates, str(name))

    @property
    def is_assumed(self) -> bool:
        return self.assumption is not None

    def check_unassumed(self, what: str) -> None:
        if self.is_assumed:
            raise InputError(f"{what} needs the posterior as it was fitted. Call assuming() afterwards.")

    def observed(self) -> np.ndarray:
        """NaN where missing, censored or taken for an error."""
        return self.data.dense(self.rows)

    def collect(self, what: str, copies: int, compute: Callable[[Answers], Tensor], more: int = 0) -> np.ndarray:
        """Fill (copies, subject, feature, time) block by block, with that many `more` features than the data."""
        self.check_subjects()
        check_memory(what, copies * float(np.prod(self.shape, dtype=float)), 16, STREAM)
        result = np.empty((copies, len(self.rows), self.data.feature_count + more, len(self.data.grid)))

        def fill(subjects: np.ndarray) -> None:
            start, values = subjects[0] - self.rows[0], compute(self.answers(subjects))
            if not bool(values.isfinite().all()):
                raise NumericalError(f"{what} is not finite. Refit with dtype=torch.float64, or use a transform.")
            result[:, start : start + len(subjects)] = values.numpy()
            if self.data.until is not None:
                np.copyto(result[:, start : start + len(subjects)], np.nan, where=self.data.ended(subjects)[:, None])

        with self.fit.design.working() as team, torch.inference_mode():
            team.map(fill, self.partition)
        return result

    def mean(self, of: str = "value") -> np.ndarray:
        if of == "value" and not self.model.observation.has_mean:
            warn(
                "Under a logarithm with Student noise a missing value has no mean, since its tail is too heavy. "
                "This is the mean that normal noise of the same central spread would give. Prefer median().",
                DataWarning,
            )
        return self.collect("mean()", 1, lambda answers: answers.mean(of))[0]

    def median(self, of: str = "value") -> np.ndarray:
        return self.collect("median()", 1, lambda answers: answers.quantiles([0.5], of))[0]

    def interval(self, level: float, of: str = "value", simultaneous: bool = False) -> np.ndarray:
        ends = [(1 - level) / 2, (1 + level) / 2]
        return self.collect(
            "interval()", 2, lambda own: own.band(level, of) if simultaneous else own.quantiles(ends, of)
        )

    def mean_and_interval(self, level: float, of: str = "value") -> np.ndarray:
        if self.model.observation.values.is_cellwise:
            return np.concatenate([self.mean(of)[None], self.interval(level, of)])
        ends = [(1 - level) / 2, (1 + level) / 2]  # both come from joint draws, which are then made only once
        return self.collect("interval()", 3, lambda own: torch.cat([own.mean(of)[None], own.quantiles(ends, of)]))

    def imputations(self, count: int, of: str = "value") -> np.ndarray:
        index = self.fit.spread(check_count("The number of imputations", count))
        return self.collect(f"imputations({count})", count, lambda answers: answers.draws(index, of))

    def drawn_covariates(self, count: int, of: str = "value") -> np.ndarray:
        """(imputation, subject, column): coded, with the gaps as they are in each of that many imputations."""
        index, model = self.fit.spread(count), self.model
        with self.fit.design.working() as team, torch.inference_mode():
            parts = team.map(lambda own: self.answers(own).latent.covariates(index, of).cpu(), self.partition)
        drawn = torch.cat(parts, 1)[..., 1:].numpy() * model.covariate_scale + model.covariate_centre
        return np.where(np.isnan(self.covariates[self.rows]), drawn, self.covariates[self.rows])

    def unseen(self, count: int) -> "View":
        """Subjects with these covariates and exits, of whom nothing was observed. It has `count` draws, one for each
        imputation's, so its imputations are data sets that the model draws whole."""
        data, design = self.data.with_visits(slice(0)), self.fit.design.without_visits()
        model = replace(self.model, stream=(*self.model.stream, UNSEEN))
        with design.working() as team:
            fit = self.fit.from_prior(design, count, model.key, team)
        return View(model, data, self.covariates, fit, self.output, self.chosen)

    def wrap(self, array: np.ndarray) -> Any:
        """In the form in which the data came."""
        return self.output.wrap(array.reshape(*array.shape[:-2], *self.shape[1:]), self.subjects, self.data)

    def table(self, level: float, every_cell: bool = False) -> pd.DataFrame:
        check_memory("to_frame()", float(np.prod(self.shape, dtype=float)), 100, STREAM)
        (mean, lower, upper), observed = self.mean_and_interval(level), ~np.isnan(self.data.dense(self.rows, True))
        table = long_table(self.subjects, self.data, observed=observed, mean=mean, lower=lower, upper=upper)
        if self.data.categories:
            table["category"] = self.in_words(self.median()).ravel()
        return (
            table if every_cell or self.data.until is None else table[~np.isnan(lower.ravel())].reset_index(drop=True)
        )

    def in_words(self, values: np.ndarray) -> np.ndarray:
        """(..., feature, time) as the labels of categories, and None for other features and in gaps."""
        found = np.full(values.shape, None, object)
        for n in range(self.data.feature_count):
            if labels := self.data.categories.get(self.data.feature_name(n)):
                codes = np.nan_to_num(values[..., n, :], nan=-1).round().clip(-1, len(labels) - 1)
                found[..., n, :] = np.array([*labels, None], object)[codes.astype(int)]
        return found

    def blocks(self) -> Iterator["View"]:
        self.check_subjects()
        return (replace(self, chosen=self.partition[start : start + 8]) for start in range(0, len(self.partition), 8))

    def with_times(self, data: Observations) -> "View":
        """`data` are its own, on another grid."""
        fit, borrowed = replace(self.fit, design=self.fit.design.on_grid(data)), self.borrowed
        return replace(self, data=data, fit=fit, borrowed=borrowed and borrowed.on_grid(self.data.grid, data.grid))

    def part(self, subjects: np.ndarray, grid: np.ndarray | None = None) -> "View":
        """Consecutive subjects, on another grid if the method can answer off its own."""
        view = self.with_times(self.data.on_grid(grid)) if grid is not None and self.fit.predicts else self
        return replace(view, output=Output(), chosen=[subjects])

    def without_subjects(self) -> "View":
        if not self.fit.predicts:
            raise InputError('Only method="hierarchical" can predict, so only it can be saved without its subjects.')
        observation = self.model.observation
        observation = replace(observation, values=replace(observation.values, notes=()))  # notes can name samples
        data = replace(
            self.data.with_visits(slice(0)),
            subjects=self.data.subjects[:0],
            changing=None,
            until=None,
            rare=None,
            offsets=None,
        )
        data = replace(data, stamps=None if data.stamps is None else data.time_labels())
        hidden = tuple(own._replace(evidence="") for own in self.model.decisions)  # and evidence can quote values
        model = replace(self.model, observation=observation, decisions=hidden, coding=self.model.coding.unlabelled())
        return View(model, data, self.covariates[:0], self.fit.without_subjects(), self.output)
