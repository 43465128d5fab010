"""One pass through every conditional, composed of the terms' steps."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

from .context import Context
from .plan import Plan, Turn
from .state import State
from .term import Stage, Step
from .work import Sweep


def in_order(steps: Iterable[Step]) -> tuple[Callable[[Any], None], ...]:
    return tuple(step for _, step in sorted(steps, key=operator.itemgetter(0)))


def steps(context: Context, plan: Plan, turn: Turn) -> tuple[Callable[[Any], None], ...]:
    every = (step for term in context.terms for step in term.steps(context, plan, turn))
    return in_order(step for step in every if not (turn.frozen and Stage.LEVELS <= step[0] <= Stage.VARIANCES))


def sweep(context: Context, plan: Plan, state: State, turn: Turn) -> State:
    chosen = steps(context, plan, turn)

    def run(state: State) -> State:
        work = Sweep(context, plan, state, turn)
        for step in chosen:
            step(work)
        return work.state

    # Only a fit of one block is small enough to gain.
    replays = context.team.replays
    if replays is None or len(context.blocks) > 1 or any(getattr(step, "varies", False) for step in chosen):
        return run(state)
    generators = [own.generator for own in (context.random, *context.randoms)]
    return replays[context].run((plan, turn.climb, turn.tunes), chosen, run, state, generators)


def varies(step: Callable[[Any], None]) -> Callable[[Any], None]:
    """Marks a step with which a sweep's calls depend on its number, so that it cannot be replayed."""
    vars(step)["varies"] = True
    return step
