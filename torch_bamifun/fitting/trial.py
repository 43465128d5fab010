"""The one trial on held-out values, in which short fits choose among the candidates for a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..data import lattice
from ..data.observations import Observations
from ..models.base import Start
from ..models.hierarchical.chains import Chains
from ..models.hierarchical.terms.core import WITHOUT_CORE
from ..numerics.calls import one_blas_thread
from ..posterior.answers import Answers
from ..posterior.summaries import subject_blocks
from ..rules import recording
from .prepare import Candidate, Problem

HELD_OUT, TIMES = 0.12, 150  # the share that is hidden; and the most times at which it is, unless the data are dense
SINGLE_CELLS = 0.5  # of those, the share that is not hidden with its whole visit
RANK_SLACK = 1.13  # the largest values decide a score, so a winner must not give up the others for them
SEED = 12  # the user's has no part in the choice
Build = Callable[[Problem], Chains]


def _like_own_gaps(seen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Some subjects also get another's gaps. Where there are few, random cells make them up."""
    order, hidden = rng.permutation(len(seen)), np.zeros_like(seen)
    count = int(np.clip(HELD_OUT / max(1 - seen.mean(), 1e-9), 0, 1) * len(seen))
    hidden[order[:count]] = ~seen[np.roll(order, 1)[:count]]
    return hidden | (rng.random(seen.shape, np.float32) < HELD_OUT / 2 - np.mean(hidden[seen]))


def hide(problem: Problem) -> tuple[Observations, np.ndarray]:
    """The data, on a grid that has the hidden values' times; and which entries those are.

    In dense data they lie in gaps like the data's own. In others they are whole visits and single cells.
    """
    data, rng, is_cellwise = problem.data, np.random.default_rng(SEED), not problem.model.observation.values.are_shares
    (visit, feature), unit = (
        (data.entries.visit, data.entries.feature),
        replace(data, time=problem.model.time_scale(data.time)),
    )
    nodes = 0 if problem.model.time_scale.period else lattice.nodes_of(unit.time)
    if is_cellwise and lattice.is_dense(len(data.subjects), data.feature_count * nodes, len(visit)):
        gaps, node = _like_own_gaps(~np.isnan(lattice.as_array(unit, nodes)), rng), np.rint(unit.time * (nodes - 1))
        data, hidden = data.on_grid(np.unique(data.time)), gaps[data.subject[visit], feature, node.astype(int)[visit]]
    else:
        within = SINGLE_CELLS if data.feature_count > 1 and is_cellwise else 0.0
        data = data.on_grid(np.sort(rng.permutation(np.unique(data.time))[:TIMES]))
        share = min(0.5, HELD_OUT / np.mean(data.column >= 0))
        hidden = (rng.random(len(data.time)) < share * (1 - within))[visit] | (rng.random(len(visit)) < share * within)
        hidden &= data.column[visit] >= 0
    return data, hidden & (data.flags() == 0)


def _ranked_score(drawn: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score of each cell, E|X - y| - E|X - X'| / 2, from (draw, cell)."""
    count = len(drawn)
    return abs(drawn - truth).mean(0) - (2 * np.arange(count) + 1 - count) @ np.sort(drawn, 0) / (count * (count - 1))


def _as_ranks(values: np.ndarray, feature: np.ndarray, data: Observations) -> np.ndarray:
    """The share of each cell's feature that lies below it."""
    found = np.empty(values.shape)
    for own in np.unique(feature):
        ordered = np.sort(data.value[data.entries.of_feature(own)])
        found[..., feature == own] = ordered.searchsorted(values[..., feature == own]) / len(ordered)
    return found


class Result(NamedTuple):
    scores: np.ndarray  # on the held-out values, and on their ranks
    ends: tuple[Start, ...]


def _try(problem: Problem, build: Build, data: Observations, hidden: np.ndarray, core_alone: bool) -> Result:
    training, row, feature = data.without(hidden), data.entries.visit[hidden], data.entries.feature[hidden]
    model = replace(problem.model, seed=SEED)
    chains = build(replace(problem, model=model, data=training))
    place = chains.device, chains.dtype
    with torch.inference_mode(), chains.team.working(*place), chains.team.replaying(*place):
        draws, ends = chains.try_out(core_alone)
        if not all(bool(own.shared.loadings.isfinite().all()) for own in draws):
            return Result(np.full(2, np.inf), ())  # too precise for float32, which only the fit itself can mend
        fit = chains.as_fit(draws)

        def at_hidden(subjects: np.ndarray) -> np.ndarray:
            drawn = Answers(model, training, fit, subjects).replicates(np.arange(fit.count), "value")
            own = np.isin(data.subject[row], subjects)
            return drawn.numpy()[:, data.subject[row[own]] - subjects[0], feature[own], data.column[row[own]]]

        parts = chains.team.map(at_hidden, subject_blocks(fit))
    values, truth = np.hstack(parts), data.value[hidden]
    by_value = np.sum(_ranked_score(values, truth) / model.observation.values.scale[feature])
    by_rank = np.sum(_ranked_score(*(_as_ranks(own, feature, data) for own in (values, truth))))
    return Result(np.array([by_value, by_rank]), ends)


@one_blas_thread()
def choose(problem: Problem, candidates: Sequence[Candidate], build: Build) -> tuple[list[str], tuple[Start, ...]]:
    """The names of the winners, and where the best model's chains ended. Each is tried against the best so far."""
    best, winners = problem.of_subjects(problem.sampled()), list[str]()
    split, core_alone = hide(best), any(own.trial.name == WITHOUT_CORE.name for own in candidates)

    def result(own: Problem) -> Result:
        with recording():
            return problem.cohort.team.gather(_try(own, build, *split, core_alone))[0]  # machines can round differently

    found = result(best)
    for trial, change in candidates:
        other = result(changed := change(best))
        with np.errstate(invalid="ignore", divide="ignore"):
            by_value, by_rank = other.scores / found.scores
        won = bool(by_value < trial.margin and by_rank < RANK_SLACK * trial.margin)
        evidence = (
            f"{trial.candidate} scored {by_value:.3f} of the other on held-out values, and {by_rank:.3f} on their ranks"
        )
        trial.record(won, evidence)
        if won:
            best, found, winners = changed, other, [*winners, trial.name]
    return winners, found.ends
