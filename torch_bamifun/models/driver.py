"""The one driver: warm-up, thinning, health checks, progress, stopping and checkpoints."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from ..errors import NumericalError
from ..numerics import records
from .base import GibbsSampler

CHECK_EVERY = 25  # sweeps between reads from the device
KEPT_DRAWS = 400  # over all chains
KEPT_BYTES = 500e6
FEWEST_KEPT = 48


@dataclass(frozen=True)
class Schedule:
    warmup: int
    draws: int  # in each chain, before convergence is first judged
    most_draws: int  # a run that has not converged goes on up to this


@dataclass
class Run:
    """Everything that has happened so far. With the sampler's streams, it determines what follows."""

    state: Any
    sweeps: int = 0
    goal: int = 0  # the number of draws at which convergence is next judged
    thinning: int = 1
    kept: list[Any] = field(default_factory=list)  # every `thinning`-th draw
    trace: list[Tensor] = field(default_factory=list)  # pieces of (draw, chain, cell), unthinned

    def traces(self) -> np.ndarray:
        """(chain, draw, cell)."""
        return torch.cat(self.trace).transpose(0, 1).numpy()


@dataclass(frozen=True)
class Hooks:
    monitor: Callable[[Any, int], Tensor]  # a batch of draws and its sweep, to (draw x chain, cell)
    shortfall: Callable[[np.ndarray], float]  # traces, to the factor by which they are too short; at most 1 if not
    save: Callable[[Run], None] | None = None
    save_seconds: float = 60.0
    progress: bool | None = None


def _first_fault(watched: object) -> str | None:
    names, tensors = zip(*records.named_tensors(watched), strict=True)
    finite = torch.stack([tensor.isfinite().all() for tensor in tensors]).tolist()
    return None if all(finite) else f"{names[finite.index(False)].replace('.', ' ').replace('_', ' ')} is not finite"


def _check_health(sampler: GibbsSampler, run: Run, recent: list[object]) -> None:
    if _first_fault(recent[-1]):  # NaN persists, so only now is it worth looking for where it began
        faults = ((run.sweeps - len(recent) + n, _first_fault(watched)) for n, watched in enumerate(recent, 1))
        sweep, cause = next(pair for pair in faults if pair[1])
        cause = f"{cause}, because a precision matrix could not be factorised or a value overflowed"
    else:
        sweep, cause = run.sweeps, sampler.fault(run.state)
    if cause:
        raise NumericalError(f"The sampler failed at sweep {sweep}: {cause}. {sampler.advice}")


def _store(sampler: GibbsSampler, run: Run, draws: list[Any], drawn: int, hooks: Hooks) -> None:
    """Monitor the newest draws, keep some, and thin what is kept when it outgrows its room."""
    size = sum(tensor.numel() * tensor.element_size() for _, tensor in records.named_tensors(draws[0]))
    batch = max(1, int(KEPT_BYTES / 10 // size))
    for start in range(0, len(draws), batch):
        cells = hooks.monitor(records.concatenate(draws[start : start + batch]), run.sweeps + start)
        run.trace.append(cells.unflatten(0, (-1, sampler.chains)).float().cpu())
    room = min(sampler.team.gather(int(min(KEPT_DRAWS / sampler.chains, KEPT_BYTES / size))))
    for number, draw in enumerate(draws, drawn - len(draws) + 1):
        if number % run.thinning == 0:
            run.kept.append(draw)
        if len(run.kept) > max(room, 2 * -(-FEWEST_KEPT // sampler.chains)):
            run.kept, run.thinning = run.kept[1::2], run.thinning * 2


def advance(sampler: GibbsSampler, schedule: Schedule, hooks: Hooks, run: Run | None = None) -> Run:
    """Run from the start, or on from `run`, until the chains converge or the schedule ends."""
    hidden = True if sampler.team.rank else None if hooks.progress is None else not hooks.progress
    delay = 0 if hooks.progress else 2
    saved = time.monotonic()
    with tqdm(desc="starting", disable=hidden, delay=delay, unit=" sweeps", leave=False) as bar:
        run = run or Run(sampler.start(bar.update))
        run.goal = min(max(run.goal, schedule.draws), schedule.most_draws)
        bar.n = run.sweeps
        while True:
            drawn = run.sweeps - schedule.warmup
            if drawn >= run.goal:
                shortfall = hooks.shortfall(run.traces()) if drawn < schedule.most_draws else 0
                if shortfall <= 1:
                    break
                longer = drawn * min(2.0, max(1.3, 1.1 * shortfall))
                run.goal = min(schedule.most_draws, CHECK_EVERY * int(np.ceil(longer / CHECK_EVERY)))
            bar.total = schedule.warmup + run.goal
            bar.set_description("warm-up" if drawn < 0 else "sampling", refresh=False)
            recent, draws = [], []
            for _ in range(min(CHECK_EVERY, -drawn if drawn < 0 else run.goal - drawn)):
                given = run.state, run.sweeps
                state = sampler.warm(*given, schedule.warmup) if drawn < 0 else sampler.sample(*given)
                # Rounding follows the layout in memory, which must be the same in a run that resumes from a file.
                run.state = records.apply(Tensor.contiguous, state)
                if drawn >= 0:
                    draws.append(sampler.keep(run.state))
                run.sweeps += 1
                recent.append(sampler.watched(run.state))
                bar.update()
            _check_health(sampler, run, recent)
            if draws:
                _store(sampler, run, draws, drawn + len(draws), hooks)
            if hooks.save and any(sampler.team.gather(time.monotonic() - saved >= hooks.save_seconds)):
                hooks.save(run)
                saved = time.monotonic()
    if hooks.save:
        hooks.save(run)
    return run
