"""Cross-validation of the rank and the smoothing variance (Supplement S4), and the fit at the best setting."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np
import torch

from ...errors import DataWarning, NumericalError, warn
from ...numerics import trees
from ...settings import PublishedPriors
from ..driver import Driver, Hooks
from . import sampler as published
from .setup import Result, Setup

HELD_OUT = 0.4
Setting = tuple[int, float | None]  # rank, smoothing variance
Scores = tuple[tuple[int, float | None, float], ...]  # a setting and its error


class Search:
    """Cross-validation: the mean squared error on a random 40% of the observed cells.

    A setting that diverges scores infinity. When all of the default grid does, the search goes on to lower ranks.
    """

    def __init__(
        self, setup: Setup, ranks: Sequence[int], warmup: int, draws: int, progress: bool | None, saved: Scores
    ) -> None:
        self.setup, self.warmup, self.draws, self.automatic = setup, warmup, draws, not ranks
        self.hooks = Hooks(lambda draws, _: draws.noise[:, None], progress=progress)
        self.errors: dict[Setting, float] = {(rank, variance): error for rank, variance, error in saved}
        observed = np.flatnonzero(~np.isnan(setup.values))
        self.held = np.random.default_rng([setup.seed, 9]).permutation(observed)[
            : max(1, round(HELD_OUT * len(observed)))
        ]
        if not saved:
            self._score(ranks or setup.default_ranks())

    @property
    def scores(self) -> Scores:
        return tuple((*setting, error) for setting, error in self.errors.items())

    def _error(self, setting: Setting, priors: PublishedPriors) -> float:
        training = self.setup.values.copy()
        training.flat[self.held] = np.nan
        sampler = self.setup.sampler(*setting, priors, training, stream=1)
        with Driver(sampler, self.warmup, self.hooks) as driver:
            kept = driver.advance(self.draws).kept
            fits = (published.reconstruct(trees.moved(own, sampler.device), sampler.basis).mean(0) for own in kept)
            total = reduce(torch.add, fits)
        return float(np.mean(((total / len(kept)).cpu().numpy() - self.setup.values).flat[self.held] ** 2))

    def _score(self, ranks: Sequence[int]) -> None:
        for setting in itertools.product(ranks, self.setup.variances):
            try:
                self.errors[setting] = self.setup.with_rescue(partial(self._error, setting), setting[0], lambda: None)
            except NumericalError as failure:
                self.reject(setting, failure)

    def reject(self, setting: Setting, failure: NumericalError) -> None:
        warn(f"Cross-validation passes over rank {setting[0]}. {failure}", DataWarning)
        self.errors[setting] = np.inf

    def best(self) -> Setting:
        while not np.isfinite(min(self.errors.values())):
            lowest = min(rank for rank, _ in self.errors)
            if not self.automatic or lowest == 1:
                raise NumericalError(f"Every setting diverged in cross-validation. {published.AugmentedSampler.advice}")
            self._score([lowest - 1])
        return min(self.errors, key=self.errors.__getitem__)


def fit_best(search: Search, run: Callable[[Setting, Scores], Result], forget: Callable[[], None]) -> Result:
    """Run the best setting, or the next best if that diverges. `forget` is called after each failure."""
    while True:
        setting = search.best()
        try:
            return run(setting, search.scores)
        except NumericalError as failure:
            search.reject(setting, failure)
            forget()
