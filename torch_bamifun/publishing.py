"""Set up the published method and BAMITA: centring, the FPCA start, Assumption 1 and cross-validation (S3, S4)."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from .baselines import smoothing
from .baselines.fpca import PaceFit, pace
from .data.observations import Observations
from .errors import DataWarning, InputError, NumericalError
from .numerics import records, splines
from .numerics.devices import check_memory
from .posterior.fit import PublishedFit
from .prepare import Problem
from .samplers import published
from .samplers.blocks import Design
from .samplers.driver import Hooks, Schedule, advance
from .settings import PublishedPriors

HELD_OUT = 0.4
Scores = tuple[tuple[int, float | None, float], ...]


def unscaled(problem: Problem) -> Problem:
    """The paper's priors are stated in the data's own units, so only the centre is taken off."""
    scaling = problem.model.scaling
    return replace(problem, model=replace(problem.model, scaling=replace(scaling, scale=np.ones_like(scaling.scale))))


def supported_rank(values: np.ndarray, times: np.ndarray) -> int:
    """The largest rank that Assumption 1 allows: two fewer than the subjects seen at two or more distinct times."""
    seen = ~np.isnan(values).all(1)
    return int(np.sum(np.where(seen, times, -np.inf).max(1) > np.where(seen, times, np.inf).min(1))) - 2


class Setup:
    """The centred tensor, and samplers for it."""

    def __init__(self, problem: Problem, design: Design, chains: int) -> None:
        data, model = design.data, problem.model
        assert isinstance(model.priors, PublishedPriors)
        self.design, self.chains, self.priors, self.seed = design, chains, model.priors, model.seed
        self.smooth = model.method == "published"
        cells = float(np.prod(data.shape, dtype=float))
        check_memory("The completed tensor", cells, 40 * chains, 'The default method="hierarchical" never forms it.')
        self.values = data.dense(np.arange(len(data.subjects)))
        if np.sum(~np.isnan(self.values)) < np.sum(~np.isnan(data.values)):
            raise InputError(
                f'method="{model.method}" needs at most one value in each cell of the grid, but some times are repeated '
                'or off the grid. Average or bin them, or use method="hierarchical".'
            )
        self.offset = self._mean_curves()
        self.values = self.values - self.offset
        self._fpca: PaceFit | None = None

    def _mean_curves(self) -> np.ndarray:
        """A smooth mean for each feature. BAMITA knows no smoothness, so it gets a constant."""
        means = np.zeros(self.values.shape[1:])
        design = self.design.basis(self.design.data.grid)
        for feature in range(len(means) if self.smooth else 0):
            seen = ~np.isnan(self.values[:, feature])
            observed = [row[mask] for row, mask in zip(self.values[:, feature], seen, strict=True)]
            means[feature] = design @ smoothing.smooth_mean([design[mask] for mask in seen], observed)
        return means

    def _curves(self) -> np.ndarray:
        return self.values.reshape(-1, self.values.shape[-1])

    def fpca(self) -> PaceFit:
        """Of all curves, with every component."""
        if self._fpca is None:
            size = min(self.design.basis.size, 20)
            curves = self._curves()
            curves = curves[np.sort(np.random.default_rng(self.seed).permutation(len(curves))[:2000])] if self.values.shape[1] > 1 else curves
            self._fpca = pace(curves, self.design.data.grid, variance_explained=1.0, basis_size=size)
        return self._fpca

    def _initial(self, rank: int) -> tuple[np.ndarray, np.ndarray] | None:
        if self.values.shape[1] > 1:
            return None
        found, rng = self.fpca(), np.random.default_rng([self.seed, 8])
        extra = max(0, rank - len(found.functions))  # components that FPCA did not find start small and random
        functions = np.vstack([found.functions[:rank], rng.normal(size=(extra, len(found.time)))])
        scores = np.hstack([found.scores[:, :rank], 0.01 * found.scores[:, :1].std() * rng.normal(size=(len(found.scores), extra))])
        if not self.smooth:
            return scores, functions
        return scores, np.linalg.lstsq(self.design.basis(found.time), functions.T, rcond=None)[0].T

    def check_rank(self, rank: int, values: np.ndarray) -> None:
        most = supported_rank(values, self.design.data.grid)
        if self.smooth and rank > most:
            raise InputError(
                f"Assumption 1 of the paper fails: rank {rank} needs {rank + 2} subjects seen at two or more distinct "
                f'times, and there are {most + 2}. Use a smaller rank, or method="hierarchical".'
            )
        size = min(self.design.basis.size if self.smooth else np.inf, values.shape[-1])
        if values.shape[1] == 1 and rank > size:
            raise InputError(f"The rank of a matrix can be at most {size}: its number of times or of basis functions.")

    def sampler(
        self, rank: int, variance: float | None, values: np.ndarray | None = None, stream: int = 0
    ) -> published.AugmentedSampler:
        self.check_rank(rank, self.values)
        tensor, key = self.design.tensor(self.values if values is None else values), (self.seed, stream)
        if not self.smooth:
            return published.BamitaSampler(tensor, rank, self.priors, chains=self.chains, key=key, initial=self._initial(rank))
        return published.PublishedSampler(
            tensor,
            rank,
            self.priors,
            chains=self.chains,
            key=key,
            times=self.design.data.grid,
            basis=self.design.basis,
            smoothing=variance,
            initial=self._initial(rank),
        )

    def as_fit(self, draws: published.Factors) -> PublishedFit:
        return PublishedFit(self.design, draws, self.design.tensor(self.offset), self.smooth)

    def default_ranks(self) -> list[int]:
        """R_freq - 2 to R_freq, where R_freq components explain 99% of the variance."""
        self.check_rank(1, self.values)
        top = min(smoothing.count_for(self.fpca().eigenvalues, 0.99), self.values.shape[-1])
        top = min(top, supported_rank(self.values, self.design.data.grid)) if self.smooth else top
        return list(range(max(1, top - 2), top + 1))

    def cross_validate(self, ranks: Sequence[int], schedule: Schedule, progress: bool | None) -> Scores:
        """The mean squared error on a random 40% of the observed cells. A setting that diverges scores infinity."""
        observed = np.flatnonzero(~np.isnan(self.values))
        held = np.random.default_rng([self.seed, 9]).permutation(observed)[: max(1, round(HELD_OUT * len(observed)))]
        training = self.values.copy()
        training.flat[held] = np.nan
        hooks = Hooks(lambda draws, _: draws.noise[:, None], lambda _: 0.0, progress=progress)
        scores = []
        for rank, variance in itertools.product(ranks, self.priors.smoothing_grid if self.smooth else (None,)):
            sampler = self.sampler(rank, variance, training, stream=1)
            try:
                with sampler.team.working(sampler.device):
                    kept = advance(sampler, replace(schedule, most_draws=schedule.draws), hooks).kept
                    total = sum(published.reconstruct(draws, sampler.basis).mean(0) for draws in kept)
                mean = torch.as_tensor(total / len(kept)).cpu().numpy()
                error = float(np.mean((mean.flat[held] - self.values.flat[held]) ** 2))
            except NumericalError as failure:
                warnings.warn(f"Cross-validation passes over rank {rank}. {failure}", DataWarning, stacklevel=4)
                error = np.inf
            scores.append((rank, variance, error))
        if not np.isfinite([score[2] for score in scores]).any():
            raise NumericalError(f"Every setting diverged in cross-validation. {published.AugmentedSampler.advice}")
        return tuple(scores)
