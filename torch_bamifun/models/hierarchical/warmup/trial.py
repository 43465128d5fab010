"""A short trial on held-out visits, which decides whether a tensor needs its full low-rank terms.

The core, the curve deviations and the visit factors can stand in for each other. Where the factors and the rough part
already do the job, keeping all three predicts no better, covers worse and mixes far more slowly.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ....numerics.random import Random
from ....rules import Verdict, rule
from ...blocks import Block
from ..conditionals import fitted
from ..conditionals.covariance import Curves
from ..context import Context
from ..plan import Plan, Turn
from ..state import Local, Sizes, State
from ..sweep import sweep
from . import states

SWEEPS, SCORED = 40, 12
HELD_OUT = 0.15, 0.08  # shares of the visits, and of the remaining cells
# The core wins if its squared error, over the factors', is at most one of these pairs (on visits, on cells).
MARGINS = (0.5, math.inf), (0.85, 1.02), (0.95, 0.98), (1.02, 0.9)


def _hide(block: Block, random: Random) -> tuple[Block, Tensor]:
    """The block less what is held out, and masks of the held-out visits and cells."""
    mask = block.cells.mask
    visits = mask * (block.to_slots(random.uniform(1, *block.visits.mask.shape))[0] < HELD_OUT[0])
    cells = (mask - visits) * (random.uniform(*block.values.shape[1:]) < HELD_OUT[1])
    hidden = torch.stack(torch.broadcast_tensors(visits, cells))
    return block._replace(cells=block.cells._replace(mask=mask - hidden.sum(0))), hidden


def _errors(context: Context, state: State) -> list[Tensor]:
    """Value less prediction, at every slot."""

    def error(block: Block, local: Local, cells: Curves) -> Tensor:
        found = cells.split_noise(cells.draw_level(fitted.residual(block, state.shared, local), None)[1], None)[0]
        return found if block.limits is None else found + block.values - local.latent

    return context.team.map(error, context.blocks, state.locals, context.cell_curves(state))


def _loss(block: Block, error: Tensor, masks: Tensor) -> Tensor:
    """On the held-out visits and cells. A prediction within a value's interval is right."""
    if block.limits is not None:
        predicted = block.values - error
        error = predicted.clamp(*block.limits) - predicted
    return (error * masks).square().sum((1, 2, 3))


@rule("rank=")
def try_without_core(context: Context, full: Sizes, tick: Callable[[], object]) -> Verdict[tuple[State, Plan]]:
    """The winner's state and plan."""
    blocks, hidden = zip(*context.team.map(_hide, context.blocks, context.randoms), strict=True)
    trial, ends, losses = context.with_blocks(blocks), [], []
    has_gaps = any(context.team.gather(context.blocks[0].unknown is not None))  # they are drawn with the scores
    for plan in (Plan(full._replace(core=1, deviation=0), no_core=not has_gaps), Plan(full._replace(factor=0))):
        state = states.start(trial, plan.sizes, 1)
        if plan.no_core:
            state.shared.components.coefficients.zero_()
        totals = [torch.zeros_like(block.values) for block in trial.blocks]
        for step in range(SWEEPS):
            state = sweep(trial, plan, state, Turn(climb=True, frozen=step < states.FROZEN))
            if step >= SWEEPS - SCORED:
                totals = list(map(torch.add, totals, _errors(trial, state)))
            tick()
        ends.append((state, replace(plan, full_core=False, tried=True)))
        losses.append(trial.team.total(_loss, blocks, [total / SCORED for total in totals], hidden))
    visits, cells = (losses[1] / losses[0]).tolist()
    evidence = f"a core's squared error was {visits:.2f} of the factors' on held-out visits, and {cells:.2f} on cells"
    if any(visits <= first and cells <= second for first, second in MARGINS):
        count = min(full.factor, 4)
        winner = states.add_factors(context, ends[1][0], count), Plan(full._replace(factor=count), tried=True)
        return Verdict(winner, "the model has a smooth core beside the visit factors", evidence)
    return Verdict(ends[0], "the visit factors do the work of the smooth core", evidence)
