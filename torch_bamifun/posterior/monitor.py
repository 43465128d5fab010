"""The cells and the summaries that are traced, to judge convergence."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data.entries import Entries
from ..models.blocks import Design
from ..models.cells import Cells
from ..models.fit import Fit
from ..numerics import trees
from ..numerics.random import Random
from ..numerics.team import Team
from ..observation.base import EVERY, Values
from ..rules import Verdict, rule
from .diagnostics import Diagnostics, diagnose
from .view import View

CELLS, SUMMARIES, COVARIATES = 400, 60, 3  # the most cells, pairs of feature and time, and covariates
LONG_GRID = 500  # times, from which more of them make up for few subjects
AHEAD = 12, 0.05  # forecasts that are monitored, and the share of the fitted range over which they reach
# A feature's variance about its mean is left to the prior by fewer subjects, by fewer than there are features for the
# factors to explain, or by a larger share of values that have a limit on one side only.
FEWEST_SUBJECTS, MOST_OPEN = 40, 0.05


def identified_scales(design: Design) -> np.ndarray:
    """The features whose residual scale the data identify. Only these are monitored and exported."""
    data, entries = design.data, design.data.entries
    curves = Entries.sorting(data.subject[entries.visit], entries.feature, (len(data.subjects), data.feature_count))[0]
    has_subjects = curves.by_feature >= max(FEWEST_SUBJECTS, data.feature_count)
    return np.flatnonzero(has_subjects & (design.open_ends().sum(0) <= MOST_OPEN * entries.by_feature))


def ahead(fit: Fit) -> Fit:
    """On a grid just past the end of the fitted range."""
    (count, share), scale = AHEAD, fit.design.time_scale
    assert scale is not None
    return fit.on_grid(scale.last + (scale.last - scale.first) * share * np.arange(1, count + 1) / count)


@rule()
def judge_by_forecasts(fit: Fit) -> Verdict[Fit] | None:
    """As elsewhere, the verdict is on the values that are not known. Gives the fit to monitor."""
    data = fit.design.data
    if len(data.grid) <= LONG_GRID or np.sum(data.column >= 0) < len(data.subjects) * len(data.grid):
        return None
    if not data.entries.is_full or not fit.predicts:
        return None
    return Verdict(ahead(fit), "convergence is judged on forecasts", "the series are long, and nothing is missing")


class Monitor:
    """Missing cells, or observed ones when nothing is missing, from a random sample of subjects and times."""

    def __init__(self, fit: Fit, values: Values, key: Sequence[int], most: int = CELLS) -> None:
        data, rng = fit.design.data, np.random.default_rng([*key, 2])
        self.design, self.values, self.key = fit.design, values, key
        count = int(np.clip(1000 // data.feature_count, 12, 64))
        # A subject's share of the missing cells is its weight, so that a few gaps in complete data are still found.
        seen = data.counts()
        weights = (data.feature_count * len(data.grid) - seen).clip(1e-6)
        subjects = np.sort(rng.choice(len(seen), min(count, len(seen)), replace=False, p=weights / weights.sum()))
        own = data.of_subjects(subjects)
        filled = np.bincount(own.column + 1, own.entries.by_visit, len(data.grid) + 1)[1:]
        weights = (data.feature_count * len(subjects) - filled).clip(0) + 1e-6
        times = max(12, 100 // len(seen)) if len(weights) > LONG_GRID else 12
        columns = np.sort(rng.choice(len(weights), min(times, len(weights)), replace=False, p=weights / weights.sum()))
        own = replace(own, grid=own.grid[columns], column=pd.Index(columns).get_indexer(own.column))
        missing = np.isnan(observed := own.dense(np.arange(len(subjects))).transpose(1, 2, 0))  # feature, time, subject
        candidates = np.flatnonzero(missing if missing.sum() >= 20 else np.ones_like(missing))
        index = rng.permutation(candidates)[:most]
        feature = index // missing[0].size
        self.index = self.design.tensor(index)
        self.places = (
            feature,
            pd.Series(feature).groupby(feature).cumcount().to_numpy(copy=True),
        )  # in a table by feature
        self.cells = fit.cells(subjects, columns)

        self.fit, self.columns, self.count = fit, columns, len(index)
        # For the summaries: some features, and each covariate's contrast among these subjects.
        self.features = np.sort(rng.permutation(data.feature_count)[: SUMMARIES // 2])
        self.identified = np.sort(
            np.random.default_rng([*key, 5]).permutation(identified_scales(fit.design))[: SUMMARIES // 2]
        )
        covariates = np.nan_to_num(fit.design.covariates[subjects, 1 : 1 + COVARIATES])
        self.contrasts = torch.from_numpy(covariates - covariates.mean(0))
        self.observed = torch.from_numpy(observed[self.features, ..., None])
        has_gaps = missing[self.features].any(2) | (not missing.any())  # (feature, time)
        self.pairs = torch.from_numpy(rng.permutation(np.flatnonzero(has_gaps))[:SUMMARIES])

    def __call__(self, draws: Any, sweep: int) -> Tensor:
        """(draw, quantity): first `count` cells, drawn without their noise, then summaries, scales and walkers."""
        random = Random([*self.key, 3, sweep], self.design.device, self.design.dtype)
        reconstructed = self.cells(np.arange(trees.count(draws)), random, draws=draws)
        moments = reconstructed.moments("fit")  # (2, feature, time, subject, draw)
        mean, variance = moments.flatten(1, 3).index_select(1, self.index).mT
        cells = (mean + variance.sqrt() * random.normal(*mean.shape)).cpu()
        if self.design.limits is not None:
            table = cells.new_zeros(len(cells), self.design.data.feature_count, self.places[1].max() + 1)
            table[:, *self.places] = cells
            cells = self._observable(table)[:, *self.places].to(cells.dtype)
        chosen = self.design.tensor(self.features)
        mean, variance = moments.index_select(1, chosen)
        variance = variance + reconstructed.noise_variance().index_select(0, chosen)
        drawn = (mean + variance.sqrt() * random.normal(*mean.shape)).cpu().double()
        drawn = torch.where(self.observed.isnan(), drawn, self.observed)
        summaries = self._summaries(drawn, self.fit.effects(draws, self.columns), sweep)
        residual = self.fit.residual_variance(draws).cpu().expand(-1, self.design.data.feature_count)
        scales = self._scales(draws, reconstructed, random), residual[:, self.identified].sqrt()
        parts = cells, summaries, *scales, *self.fit.walkers(draws).values()
        return torch.cat([part.to(cells) for part in parts], 1)

    def _scales(self, draws: Any, reconstructed: Cells, random: Random) -> Tensor:
        """Of each of `features`: the spread of its curves given the draw, which sets the width of their intervals.

        It is the distance between two curves that are drawn alike.
        """

        def curves(cells: Cells) -> Tensor:
            mean, variance = cells.moments("curve").index_select(1, self.design.tensor(self.features))
            drawn = (mean + variance.sqrt() * random.normal(*mean.shape)).cpu()
            return (
                drawn
                if self.design.limits is None
                else self._observable(drawn.flatten(1)[None], self.features).view_as(drawn)
            )

        again = self.cells(np.arange(trees.count(draws)), random, draws=draws)
        return (curves(reconstructed) - curves(again)).square().mean((1, 2)).sqrt().T

    def judge(self, trace: np.ndarray, draw: Any, team: Team) -> Diagnostics:
        """`trace` is (chain, draw, quantity). `draw` is any draw, which shows how many walkers there are."""
        widths = {name: own.shape[1] for name, own in self.fit.walkers(draw).items()}
        ends = (
            trace.shape[-1] - np.cumsum([*reversed(widths.values()), len(self.features) + len(self.identified)])[::-1]
        )
        parts = np.split(trace, [self.count, *ends], -1)
        cells, summaries, scales = (np.concatenate(team.gather(own), -1) for own in parts[:3])
        rates = {name: float(np.mean(np.diff(own, axis=1) != 0)) for name, own in zip(widths, parts[3:], strict=True)}
        return replace(diagnose(cells, summaries, scales), acceptance=rates)

    def _observable(self, latent: Tensor, features: Any = EVERY) -> Tensor:
        """How far a latent value lies within a heap shows in no result, so it must not count."""
        latent = latent.to(self.design.device, torch.float64)
        found = self.values.back(latent, features) - self.values.back(latent.new_zeros(latent.shape[-2], 1), features)
        return found.cpu() / torch.from_numpy(self.values.scale[features])[:, None]

    def _summaries(self, drawn: Tensor, effects: Tensor | None, sweep: int) -> Tensor:
        """What people report: at each time the mean and the variance over subjects, and the covariates' effects.

        Monte Carlo error matters beside a figure's whole uncertainty, so random weights add that of sampling subjects.
        """
        if self.design.limits is not None:
            drawn = self._observable(drawn.flatten(1)[None], self.features).view_as(drawn)
        drawn = drawn.flatten(0, 1)[self.pairs]  # (feature x time, subject, draw)
        spread = (drawn.shape[1] / len(self.design.covariates)) ** 0.5
        weights = 1 + spread * (np.random.default_rng([*self.key, 4, sweep]).exponential(size=drawn.shape[1:]) - 1)
        shares = torch.from_numpy(weights / weights.sum(0))
        mean = (drawn * shares).sum(1, keepdim=True)
        found = [mean[:, 0].T, ((drawn - mean).square() * shares).sum(1).T]
        if effects is not None and self.design.limits is None:
            own = effects[:, self.features, :COVARIATES].cpu().double().transpose(1, 2)
            found.append(own.flatten(2)[..., self.pairs].flatten(1))
        else:  # a latent effect's scale may be unknowable, so the effect on these subjects' values stands in
            found.append((((drawn - mean) * shares).mT @ self.contrasts).transpose(0, 1).flatten(1))
        return torch.cat(found, 1)


def monitored_draws(view: View, chains: int) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The kept draws of the monitored cells and scales, as (chain, draw, quantity); and those scales' features."""
    fit, values = view.fit, view.model.observation.values
    if any(own.rule == judge_by_forecasts.__name__ for own in view.model.decisions):
        fit = ahead(fit)
    monitor, batches = Monitor(fit, values, (view.model.seed,)), np.array_split(range(fit.count), -(-fit.count // 50))
    cells = np.concatenate([monitor(fit.select(own), int(own[0]))[:, : monitor.count].numpy() for own in batches])
    known = np.intersect1d(identified_scales(fit.design), np.arange(len(values.units)))
    scales = fit.residual_variance(fit.draws).sqrt().cpu().numpy()[:, known] * values.units[known]
    chains, found = chains if fit.count % chains == 0 else 1, {"standardised_cell": cells, "residual_scale": scales}
    return {
        name: own.reshape(-1, chains, own.shape[1]).swapaxes(0, 1) for name, own in found.items() if own.size
    }, known
