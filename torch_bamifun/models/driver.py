"""The one driver: warm-up, thinning, health checks, progress and checkpoints."""

import re
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from optree import tree_map
from torch import Tensor
from tqdm import tqdm

from ..errors import NumericalError
from ..numerics import trees
from .base import GibbsSampler

CHECK_EVERY = 25  # sweeps between reads from the device
KEPT_DRAWS = 400  # over all chains
KEPT_BYTES = 500e6
FEWEST_KEPT = 48


@dataclass
class Run:
    """Everything that has happened so far. With the sampler's streams, it determines what follows."""

    state: Any
    plan: Any
    sweeps: int = 0
    goal: int = 0  # the number of draws that it was last asked to reach
    thinning: int = 1
    kept: list[Any] = field(default_factory=list)  # every `thinning`-th draw
    trace: list[Tensor] = field(default_factory=list)  # pieces of (draw, chain, cell), unthinned

    def traces(self) -> np.ndarray:
        """(chain, draw, cell)."""
        return torch.cat(self.trace).transpose(0, 1).numpy()


@dataclass(frozen=True)
class Hooks:
    monitor: Callable[[Any, int], Tensor]  # a batch of draws and its sweep, to (draw x chain, cell)
    save: Callable[[Run], None] | None = None
    save_seconds: float = 60.0
    progress: bool | None = None


def _first_fault(watched: object) -> str | None:
    names, tensors = zip(*trees.named_tensors(watched), strict=True)
    finite = torch.stack([tensor.isfinite().all() for tensor in tensors]).tolist()
    return None if all(finite) else f"{re.sub('[._0-9]+', ' ', names[finite.index(False)]).strip()} is not finite"


def _check_health(sampler: GibbsSampler, run: Run, recent: list[object]) -> None:
    if _first_fault(recent[-1]):  # NaN persists, so only now is it worth looking for where it began
        faults = ((run.sweeps - len(recent) + n, _first_fault(watched)) for n, watched in enumerate(recent, 1))
        sweep, cause = next(pair for pair in faults if pair[1])
        cause = f"{cause}, because a precision matrix could not be factorised or a value overflowed"
    else:
        sweep, cause = run.sweeps, sampler.fault(run.state)
    if cause:
        raise NumericalError(f"The sampler failed at sweep {sweep}: {cause}. {sampler.advice}")


def _room(sampler: GibbsSampler, size: int) -> int:
    """The most sweeps whose draws, of that many bytes each, are kept."""
    return max(int(min(KEPT_DRAWS / sampler.chains, KEPT_BYTES / size)), 2 * -(-FEWEST_KEPT // sampler.chains))


def _at_home(sampler: GibbsSampler, draw: Any) -> Any:
    """Joining the kept draws holds them twice."""
    size = trees.size(draw)
    return trees.moved(draw, sampler.team.home(sampler.device, 2 * size * (_room(sampler, size) + CHECK_EVERY)))


def _store(sampler: GibbsSampler, run: Run, draws: list[Any], drawn: int, hooks: Hooks) -> None:
    """Monitor the newest draws, keep some, and thin what is kept when it outgrows its room."""
    size = trees.size(draws[0])
    batch = max(1, int(KEPT_BYTES / 10 // size))
    for start in range(0, len(draws), batch):
        cells = hooks.monitor(trees.concatenate(draws[start : start + batch]), run.sweeps + start)
        run.trace.append(cells.unflatten(0, (-1, sampler.chains)).float().cpu())
    room = min(sampler.team.gather(_room(sampler, size)))
    for number, draw in enumerate(draws, drawn - len(draws) + 1):
        if number % run.thinning == 0:
            run.kept.append(draw)
        if len(run.kept) > room:
            run.kept, run.thinning = run.kept[1::2], run.thinning * 2


class Driver:
    """Runs a sampler from its start, or on from an earlier run. Use it in a `with` block."""

    def __init__(self, sampler: GibbsSampler, warmup: int, hooks: Hooks, earlier: Run | None = None) -> None:
        self.sampler, self.warmup, self.hooks, self.earlier = sampler, warmup, hooks, earlier

    def __enter__(self) -> "Driver":
        sampler, progress = self.sampler, self.hooks.progress
        hidden = True if sampler.team.rank else None if progress is None else not progress
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode())
            stack.enter_context(sampler.team.working(sampler.device, sampler.dtype))
            stack.enter_context(sampler.team.replaying(sampler.device, sampler.dtype))
            bar = tqdm(desc="starting", disable=hidden, delay=0 if progress else 2, unit=" sweeps", leave=False)
            self.bar, self.saved = stack.enter_context(bar), time.monotonic()
            self.run = self.earlier or Run(*sampler.start(bar.update))
            self.run.kept = [_at_home(sampler, draw) for draw in self.run.kept]
            bar.n, self.stack = self.run.sweeps, stack.pop_all()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self.stack:
            if self.hooks.save and not failure:
                self.hooks.save(self.run)

    def advance(self, goal: int) -> Run:
        """Until each chain has that many draws."""
        sampler, run, hooks = self.sampler, self.run, self.hooks
        run.goal, self.bar.total = goal, self.warmup + goal
        while (drawn := run.sweeps - self.warmup) < goal:
            self.bar.set_description("warm-up" if drawn < 0 else "sampling", refresh=False)
            recent, draws = [], []
            for _ in range(min(CHECK_EVERY, -drawn if drawn < 0 else goal - drawn)):
                if drawn < 0:
                    state, run.plan = sampler.warm(run.state, run.plan, run.sweeps, self.warmup)
                else:
                    state = sampler.sweep(run.state, run.plan, run.sweeps)
                # Rounding follows the layout in memory, which must be the same in a run that resumes from a file.
                run.state = tree_map(Tensor.contiguous, state)
                if drawn >= 0:
                    draws.append(_at_home(sampler, sampler.keep(run.state)))
                run.sweeps += 1
                recent.append(sampler.watched(run.state))
                self.bar.update()
            _check_health(sampler, run, recent)
            if draws:
                _store(sampler, run, draws, drawn + len(draws), hooks)
            if hooks.save and any(sampler.team.gather(time.monotonic() - self.saved >= hooks.save_seconds)):
                hooks.save(run)
                self.saved = time.monotonic()
        return run
