"""Trials on held-out values, which choose among whole models: with patterns or without, and with which functions."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..data import lattice
from ..data.observations import Observations
from ..errors import NumericalError
from ..models.driver import Driver, Hooks
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.sampler import HierarchicalSampler
from ..models.hierarchical.terms.patterns import Patterns
from ..numerics import records
from ..numerics.calls import one_blas_thread
from ..observation.choosing import FUNCTION_RULES
from ..posterior.answers import Answers
from ..rules import Verdict, about, current, recording, retract, rule
from .prepare import Problem

HELD_OUT, CELLS, TIMES = 0.12, 30_000, 150  # the share that is hidden; the most values and output times in the trial
WARMUP, DRAWS = 60, 12
MARGIN, RANK_MARGIN = 0.97, 1.1  # the rival's scores, over the first's, under which it wins
SEED = 12
# Patterns are tried where a tensor has so many subjects, so many cells for each, and such a share of them observed;
# and where a quick fit of them then leaves at most that share of the variance. In smaller tables the core and the
# deviations can do their work, and mix better, though they grow too slowly to show it in a short trial.
FEWEST_SUBJECTS, FEWEST_CELLS, DENSE, UNEXPLAINED = 8, 1000, 0.4, 0.3
PATTERN_CELLS = 300_000  # the most values in that trial
Build = Callable[[Problem], HierarchicalSampler]


class Split(NamedTuple):
    subjects: np.ndarray  # a sample of them
    data: Observations  # theirs, on a grid that has the hidden values' times
    hidden: np.ndarray  # (visit, feature)


def _sample(data: Observations, rng: np.random.Generator, most: int) -> np.ndarray:
    order = rng.permutation(len(data.subjects))
    sizes = np.bincount(data.subject, (~np.isnan(data.values)).sum(1), len(order))[order]
    return np.sort(order[: max(20, np.searchsorted(sizes.cumsum(), most))])


def _split_like_gaps(problem: Problem) -> Split | None:
    """If patterns are worth a trial. They would take over a covariate's effect, so a fit with one has none."""
    model, data = problem.model, problem.data
    is_plain = model.observation.values.is_cellwise and not (model.covariate_names or model.time_scale.period)
    if not is_plain or data.feature_count < 2 or len(data.subjects) < FEWEST_SUBJECTS:
        return None
    cells = data.feature_count * (nodes := lattice.nodes_of(model.time_scale(data.time)))
    if cells < FEWEST_CELLS or np.sum(~np.isnan(data.values)) < DENSE * cells * len(data.subjects):
        return None
    subjects = _sample(data, np.random.default_rng(SEED), PATTERN_CELLS)
    data = data.of_subjects(subjects)
    latent = replace(data, values=model.observation.working(data)[0], time=model.time_scale(data.time))
    if lattice.best_count(table := lattice.as_array(latent, nodes))[1] > UNEXPLAINED:
        return None
    hidden = lattice.like_own_gaps(~np.isnan(table))[data.subject, :, np.round(latent.time * (nodes - 1)).astype(int)]
    return Split(subjects, data.on_grid(np.unique(data.time)), hidden & ~np.isnan(data.usable()) & ~data.censored())


def _split_visits(data: Observations) -> Split:
    subjects = _sample(data, rng := np.random.default_rng(SEED), CELLS)
    data = data.of_subjects(subjects)
    data = data.on_grid(np.sort(rng.permutation(np.unique(data.time))[:TIMES]))
    share = min(0.5, HELD_OUT / np.mean(data.column >= 0))
    hidden = ((rng.random(len(data.time)) < share) & (data.column >= 0))[:, None] & ~np.isnan(data.usable())
    return Split(subjects, data, hidden & ~data.censored())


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


def _scores(problem: Problem, build: Build, split: Split) -> np.ndarray:
    """Of a short fit, on held-out values and on their ranks. The user's seed has no part in it."""
    subjects, data, hidden = split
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
def try_identity(scores: Callable[[int], np.ndarray]) -> Verdict[bool]:
    """The largest values decide the first score, so the identity must not give up the others for them."""
    by_value, by_rank = scores(1) / scores(0)
    wins = bool(by_value < MARGIN and by_rank < RANK_MARGIN)
    evidence = (
        f"on held-out values the identity scored {by_value:.2f} of the functions, and {by_rank:.2f} on their ranks"
    )
    return Verdict(wins, "the skew is the signal's, so values are normal" if wins else "the functions stay", evidence)


@rule()
def try_patterns(scores: Callable[[bool], np.ndarray]) -> Verdict[bool]:
    ratio = float((scores(True) / scores(False))[0])
    choice = "each subject has scores on patterns of feature by time" if ratio < MARGIN else "the model has no patterns"
    return Verdict(ratio < MARGIN, choice, f"on values hidden in gaps like the data's, they scored {ratio:.2f} of none")


def _with_patterns(problem: Problem) -> Problem:
    return replace(problem, model=replace(problem.model, terms=(*problem.model.terms, Patterns.name)))


@one_blas_thread()
def choose(problems: Sequence[Problem], build: Build, is_free: bool) -> Problem:
    """The first problem, unless a short fit of another is clearly better. `is_free` if the user has set no size."""
    split = _split_like_gaps(problems[0]) if is_free and try_patterns.__name__ not in current().off else None

    @cache
    def scores(number: int, has_patterns: bool) -> np.ndarray:
        with recording():
            problem = _with_patterns(problems[number]) if has_patterns else problems[number]
            return _scores(problem, build, split or _split_visits(problem.data))

    with np.errstate(invalid="ignore"):
        patterns = bool(split and try_patterns(lambda own: scores(0, own)))
        identity = len(problems) > 1 and try_identity(lambda number: scores(number, patterns))
    if identity:
        _retract_functions(problems)
    winner = problems[1 if identity else 0]
    return _with_patterns(winner) if patterns else winner


def _retract_functions(problems: Sequence[Problem]) -> None:
    kinds = zip(*(problem.model.observation.values.kinds() for problem in problems), strict=True)
    for feature, (first, second) in enumerate(kinds):
        with about(problems[0].data.feature_label(feature)):
            if first != second:
                retract(*FUNCTION_RULES)
