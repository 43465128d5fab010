"""A short contest on held-out visits, which decides whether a tensor needs its full low-rank terms.

The core, the curve deviations and the visit factors can stand in for each other. Where the factors and the rough part
already do the job, keeping all three predicts no better, covers worse and mixes far more slowly.
"""

import copy
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ....numerics.random import Random
from ...blocks import Block
from ..state import Local, Sizes, State
from ..terms import fitted, process
from ..terms.covariance import Curves
from . import sizing

if TYPE_CHECKING:
    from ..sampler import HierarchicalSampler

SWEEPS, SCORED = 40, 12
HELD_OUT = 0.15, 0.08  # shares of the visits, and of the remaining cells
# The core wins if its squared error, over the factors', is at most one of these pairs (on visits, on cells).
MARGINS = (0.7, math.inf), (0.95, 0.98)


def _hide(block: Block, random: Random) -> tuple[Block, Tensor]:
    """The block less what is held out, and masks of the held-out visits and cells."""
    mask = block.cells.mask
    visits = mask * (block.to_slots(random.uniform(1, *block.visits.mask.shape))[0] < HELD_OUT[0])
    cells = (mask - visits) * (random.uniform(*block.values.shape[1:]) < HELD_OUT[1])
    hidden = torch.stack(torch.broadcast_tensors(visits, cells))
    return block._replace(cells=block.cells._replace(mask=mask - hidden.sum(0))), hidden


def _errors(sampler: "HierarchicalSampler", state: State) -> list[Tensor]:
    """Value less prediction, at every slot."""

    def error(block: Block, local: Local, cells: Curves) -> Tensor:
        return cells.split_noise(cells.draw_level(fitted.residual(block, state.shared, local), None)[1], None)[0]

    return sampler.team.map(error, sampler.blocks, state.locals, sampler.cell_curves(state))


def choose_start(sampler: "HierarchicalSampler", full: Sizes, tick: Callable[[], object]) -> tuple[State, bool]:
    """The winner's state, and whether it is the full model."""
    trial = copy.copy(sampler)
    trial.blocks, hidden = map(list, zip(*sampler.team.map(_hide, sampler.blocks, sampler.randoms), strict=True))
    count, size = sampler.cell_coverage.profile_gram.shape[:2]
    trial.cell_coverage = trial.team.total(lambda block: process.coverage(block.cells, count, size), trial.blocks)
    states, losses = [], []
    for sizes in (full._replace(core=1, deviation=0), full._replace(factor=0)):
        state = sizing.start(trial, sizes, 1)
        totals = [torch.zeros_like(block.values) for block in trial.blocks]
        for step in range(SWEEPS):
            state = trial.sweep(state, climb=True, frozen=step < sizing.FROZEN)
            if step >= SWEEPS - SCORED:
                totals = list(map(torch.add, totals, _errors(trial, state)))
            tick()
        states.append(state)
        losses.append(trial.team.total(lambda total, masks: (total * masks).square().sum((1, 2, 3)), totals, hidden))
    visits, cells = (losses[1] / losses[0]).tolist()
    if any(visits <= first and cells <= second for first, second in MARGINS):
        return sizing.add_factors(sampler, states[1], min(full.factor, 4)), True
    return states[0], False
