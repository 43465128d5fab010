"""A short contest on held-out visits, which decides whether a tensor needs its full low-rank terms.

The core, the curve deviations and the visit factors can stand in for each other. Where the factors and the rough part
already do the job, keeping all three predicts no better, covers worse and mixes far more slowly.
"""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..numerics.random import Random
from . import sizing
from .blocks import Block
from .state import Local, Sizes, State
from .terms import fitted, process
from .terms.covariance import Covariance

if TYPE_CHECKING:
    from .hierarchical import HierarchicalSampler

SWEEPS, SCORED = 40, 12
HELD_OUT = 0.15  # of the visits: a lone cell is no test, because the factors find it from the other features
MARGIN = 0.93  # the full model must cut the held-out absolute error to this


def _hide(block: Block, random: Random) -> Block:
    kept = block.to_slots(random.uniform(1, *block.visits.mask.shape))[0] > HELD_OUT
    return block._replace(cells=block.cells._replace(mask=block.cells.mask * kept))


def _errors(sampler: "HierarchicalSampler", state: State) -> list[Tensor]:
    """Value less prediction, at every slot."""

    def error(block: Block, local: Local, covariance: Covariance) -> Tensor:
        residual = fitted.residual(block, state.shared, local)
        residual = residual - covariance.draw_level(residual, None)
        return residual - covariance.draw_rough(residual, None)

    return sampler.team.map(error, sampler.blocks, state.locals, sampler.covariances(state))


def choose_start(sampler: "HierarchicalSampler", full: Sizes, tick: Callable[[], object]) -> tuple[State, bool]:
    """The winner's state, and whether it is the full model."""
    trial = copy.copy(sampler)
    trial.blocks = sampler.team.map(_hide, sampler.blocks, sampler.randoms)
    count, size = sampler.cell_coverage.profile_gram.shape[:2]
    trial.cell_coverage = trial.team.total(lambda block: process.coverage(block.cells, count, size), trial.blocks)
    hidden = [whole.cells.mask - part.cells.mask for whole, part in zip(sampler.blocks, trial.blocks, strict=True)]
    states, losses = [], []
    for sizes in (full._replace(core=1, deviation=0), full._replace(factor=min(full.factor, 4))):
        state = sizing.start(trial, sizes, 1)
        totals = [torch.zeros_like(block.values) for block in trial.blocks]
        for step in range(SWEEPS):
            state = trial.sweep(state, climb=True, frozen=step < sizing.FROZEN)
            if step >= SWEEPS - SCORED:
                totals = list(map(torch.add, totals, _errors(trial, state)))
            tick()
        states.append(state)
        losses.append(float(trial.team.total(lambda total, mask: (total * mask).abs().sum(), totals, hidden)))
    if sizing.E("VERBOSE",0): print("trial", losses[1]/losses[0])
    wins = losses[1] < MARGIN * losses[0]
    return states[wins], wins
