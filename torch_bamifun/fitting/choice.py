"""A trial on held-out values, for when the data's spread may come from the signal and not from skewed noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..data.observations import Observations
from ..errors import NumericalError
from ..models.driver import Driver, Hooks
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.sampler import HierarchicalSampler
from ..numerics import records
from ..posterior.answers import Answers
from .prepare import Problem

HELD_OUT, CELLS, TIMES = 0.12, 30_000, 150  # the share that is hidden; the most values and output times in the trial
WARMUP, DRAWS = 60, 12
MARGIN = 0.97  # of the score, by which the rival must win


def _split(data: Observations, rng: np.random.Generator) -> tuple[np.ndarray, Observations, np.ndarray]:
    """A sample of the subjects, their data on a grid of some of their times, and which of its values are hidden."""
    order = rng.permutation(len(data.subjects))
    sizes = np.bincount(data.subject, (~np.isnan(data.values)).sum(1), len(order))[order]
    subjects = np.sort(order[: max(20, np.searchsorted(sizes.cumsum(), CELLS))])
    data = data.of_subjects(subjects)
    data = data.on_grid(np.sort(rng.permutation(np.unique(data.time))[:TIMES]))
    share = min(0.5, HELD_OUT / np.mean(data.column >= 0))
    hidden = ((rng.random(len(data.time)) < share) & (data.column >= 0))[:, None] & ~np.isnan(data.usable())
    return subjects, data, hidden & ~data.censored()


def choose(problems: Sequence[Problem], build: Callable[[Problem], HierarchicalSampler]) -> Problem:
    """The first problem, unless a short fit of the second has a clearly better ranked probability score."""
    subjects, data, hidden = _split(problems[0].data, np.random.default_rng([problems[0].model.seed, 12]))
    training, scores = data.with_values(np.where(hidden, np.nan, data.values)), []
    row, feature = np.nonzero(hidden)
    for problem in problems:
        sampler = build(replace(problem, data=training, covariates=problem.covariates[subjects]))
        context, every = sampler.context, np.arange(len(subjects))
        try:
            with Driver(sampler, WARMUP, Hooks(lambda draws, _: draws.shared.noise[:, None], progress=False)) as driver:
                kept = records.concatenate(driver.advance(DRAWS).kept)
                fit = HierarchicalFit(context.design, kept, context.covariate_precision, context.prior.cells.scales)
                drawn = Answers(problem.model, training, fit, every).replicates(fit.spread(DRAWS), "value").numpy()
        except NumericalError:  # too precise for float32, which is a point in its favour only if the fit can show it
            scores.append(np.inf)
            continue
        drawn = drawn[:, data.subject[row], feature, data.column[row]]
        errors = abs(drawn - data.values[hidden]).mean(0) - abs(drawn - np.roll(drawn, DRAWS // 2, 0)).mean(0) / 2
        own = np.sum(errors / problem.model.observation.values.scale[feature])
        scores.append(float(sampler.team.sum([torch.tensor([own], dtype=sampler.dtype, device=sampler.device)])))
    return problems[1] if scores[1] < MARGIN * scores[0] else problems[0]
