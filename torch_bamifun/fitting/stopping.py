"""When a run ends. Nothing else decides that."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..models.driver import CHECK_EVERY, Driver
from ..posterior.diagnostics import ESS_LIMIT, RHAT_LIMIT, Diagnostics

MOST_DRAWS = 3000  # in each chain, when the number is left to the run
JUDGED_FROM = 20  # sweeps of warm-up; draws after fewer say little about the model
PATIENCE = 800  # draws before a run can be called stuck


@dataclass(frozen=True)
class Schedule:
    warmup: int
    draws: int  # in each chain, before convergence is first judged
    most_draws: int  # a run that has not converged goes on up to this


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    STUCK = enum.auto()  # no nearer than at half its length, so the chains are probably in different modes
    OUT_OF_DRAWS = enum.auto()


def shortfall(found: Diagnostics) -> float:
    """Roughly the factor by which the chains are too short."""
    return max(ESS_LIMIT / found.ess, (found.rhat - 1) / (RHAT_LIMIT - 1))


def run_to_end(
    driver: Driver, schedule: Schedule, diagnose: Callable[[np.ndarray], Diagnostics]
) -> tuple[Ending, Diagnostics]:
    goal = min(max(driver.run.goal, schedule.draws), schedule.most_draws)

    def judge(traces: np.ndarray) -> Diagnostics:
        """Chains that are still running at many times `MOST_DRAWS` are so slow that thinning them loses nothing."""
        return replace(diagnose(traces[:, :: max(1, traces.shape[1] // MOST_DRAWS)]), draws=traces.shape[1])

    while True:
        found = judge(traces := driver.advance(goal).traces())
        if found.converged:
            return Ending.CONVERGED, found
        if found.draws >= schedule.most_draws:
            return Ending.OUT_OF_DRAWS, found
        if found.draws >= PATIENCE and shortfall(found) > max(2.0, shortfall(judge(traces[:, : found.draws // 2]))):
            return Ending.STUCK, found
        most = 2.0 if found.draws >= PATIENCE else 1.3  # short chains overstate the shortfall
        longer = found.draws * min(most, max(1.2, 0.6 * shortfall(found)))
        goal = min(schedule.most_draws, CHECK_EVERY * int(np.ceil(longer / CHECK_EVERY)))


def warning(ending: Ending, found: Diagnostics) -> str:
    advice = (
        "They had stopped improving, so more draws are unlikely to help. Try a smaller rank, or another seed."
        if ending is Ending.STUCK
        else "Run longer, with posterior.extend() or more draws; if that does not help, try a smaller rank."
    )
    return (
        f"The chains have not converged: R-hat is {found.rhat:#.4g} (at most {RHAT_LIMIT} is wanted) and ESS "
        f"{found.ess:.0f} (at least {ESS_LIMIT:.0f}) after {found.draws} draws a chain, so the intervals may be wrong. "
        + advice
    )
