"""A trial on held-out values, for when the data's spread may come from the signal and not from skewed noise."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..data.observations import Observations
from ..errors import NumericalError
from ..models.driver import Driver, Hooks
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.sampler import HierarchicalSampler
from ..numerics import records
from ..observation.choosing import FUNCTION_RULES
from ..posterior.answers import Answers
from ..rules import Verdict, about, recording, retract, rule
from .prepare import Problem

HELD_OUT, CELLS, TIMES = 0.12, 30_000, 150  # the share that is hidden; the most values and output times in the trial
WARMUP, DRAWS = 60, 12
MARGIN, RANK_MARGIN = 0.97, 1.1  # the rival's scores, over the first's, under which it wins
SEED = 12
Build = Callable[[Problem], HierarchicalSampler]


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


def _ranked_score(drawn: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of each cell, from (draw, cell)."""
    return abs(drawn - truth).mean(0) - abs(drawn - np.roll(drawn, len(drawn) // 2, 0)).mean(0) / 2


def _as_ranks(values: np.ndarray, feature: np.ndarray, data: Observations) -> np.ndarray:
    """The share of each cell's feature that lies below it."""
    found = np.empty(values.shape)
    for own in np.unique(feature):
        ordered = np.sort(data.values[~np.isnan(data.values[:, own]), own])
        found[..., feature == own] = ordered.searchsorted(values[..., feature == own]) / len(ordered)
    return found


def _scores(problem: Problem, build: Build) -> np.ndarray:
    """Of a short fit, on held-out values and on their ranks. The user's seed has no part in it."""
    subjects, data, hidden = _split(problem.data, np.random.default_rng(SEED))
    training, (row, feature) = data.with_values(np.where(hidden, np.nan, data.values)), np.nonzero(hidden)
    model = replace(problem.model, seed=SEED)
    sampler = build(replace(problem, model=model, data=training, covariates=problem.covariates[subjects]))
    context, every = sampler.context, np.arange(len(subjects))
    try:
        with Driver(sampler, WARMUP, Hooks(lambda draws, _: draws.shared.noise[:, None], progress=False)) as driver:
            kept = records.concatenate(driver.advance(DRAWS).kept)
            fit = HierarchicalFit(context.design, kept, context.covariate_precision, context.prior.cells.scales)
            drawn = Answers(model, training, fit, every).replicates(fit.spread(DRAWS), "value").numpy()
    except NumericalError:  # too precise for float32, which is a point in its favour only if the fit can show it
        return np.full(2, np.inf)
    drawn, truth = drawn[:, data.subject[row], feature, data.column[row]], data.values[hidden]
    by_value = np.sum(_ranked_score(drawn, truth) / model.observation.values.scale[feature])
    by_rank = np.sum(_ranked_score(*(_as_ranks(own, feature, data) for own in (drawn, truth))))
    return np.sum(sampler.team.gather(np.array([by_value, by_rank])), 0)


@rule("transform=")
def try_identity(problems: Sequence[Problem], build: Build) -> Verdict[bool]:
    """The largest values decide the first score, so the identity must not give up the others for them."""
    with recording(), np.errstate(invalid="ignore"):
        by_value, by_rank = _scores(problems[1], build) / _scores(problems[0], build)
    wins = bool(by_value < MARGIN and by_rank < RANK_MARGIN)
    evidence = (
        f"on held-out values the identity scored {by_value:.2f} of the functions, and {by_rank:.2f} on their ranks"
    )
    return Verdict(wins, "the skew is the signal's, so values are normal" if wins else "the functions stay", evidence)


def choose(problems: Sequence[Problem], build: Build) -> Problem:
    """The first problem, unless a short fit of the second is clearly better."""
    if not try_identity(problems, build):
        return problems[0]
    kinds = zip(*(problem.model.observation.values.kinds() for problem in problems), strict=True)
    for feature, (first, second) in enumerate(kinds):
        with about(problems[0].data.feature_label(feature)):
            if first != second:
                retract(*FUNCTION_RULES)
    return problems[1]
