"""Run a sampler under the driver, and turn the run into a `Posterior` that can be extended."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import kernels, rules
from ..errors import ConvergenceWarning, NumericalError, warn
from ..kernels.switch import BACKEND_VARIABLE
from ..models.base import GibbsSampler
from ..models.driver import Driver, Hooks, Run
from ..models.fit import Fit
from ..numerics import trees
from ..posterior import realism
from ..posterior.diagnostics import Diagnostics
from ..posterior.monitor import CELLS, Monitor, judge_by_forecasts
from ..posterior.output import Output
from ..posterior.posterior import Posterior
from ..posterior.view import View
from . import freeing, stopping
from .checkpoint import Checkpoint
from .prepare import Problem
from .stopping import JUDGED_FROM, MOST_DRAWS, Schedule

Rescue = Callable[[NumericalError, Schedule, bool | None], Posterior]


def _record_run(fit: Fit, backend: str) -> None:
    sizes = ", ".join(f"{name} {size}" for name, size in fit.sizes().items() if size)
    rules.record("sizes", sizes, "as given, or as warm-up left them", "rank=, basis=Basis(size=...)")
    if backend == "torch":
        reason = kernels.dispatch.why_torch(fit.design.device)
        rules.record("back_end", "torch alone, which is slower", reason, f"the environment variable {BACKEND_VARIABLE}")


@dataclass(frozen=True)
class Job:
    problem: Problem
    sampler: GibbsSampler
    as_fit: Callable[[Any], Fit]  # from a batch of draws
    output: Output
    checkpoint: Checkpoint | None = None
    rescue: Rescue | None = None  # takes over if extending the run fails

    def run(self, schedule: Schedule, progress: bool | None, earlier: Run | None = None) -> Posterior:
        sampler, checkpoint, model = self.sampler, self.checkpoint, self.problem.model
        cells = max(50, CELLS // sampler.team.size)
        watched = judge_by_forecasts(self.as_fit(None)) or self.as_fit(None)
        monitor = Monitor(watched, model.observation.values, (model.seed, sampler.team.rank), cells)

        def judge(trace: np.ndarray) -> Diagnostics:
            return monitor.judge(trace, driver.run.kept[0], sampler.team)

        save = None if checkpoint is None else lambda run: checkpoint.save(sampler, run, self.problem)
        if earlier is None and checkpoint:
            earlier = checkpoint.resume(sampler, schedule.warmup)
        with Driver(
            sampler, schedule.warmup, Hooks(monitor, save, checkpoint.seconds if checkpoint else 0.0, progress), earlier
        ) as driver:
            (ending, diagnostics), run = stopping.run_to_end(driver, schedule, judge), driver.run
        fit = replace(self.as_fit(trees.concatenate(run.kept)), chains=sampler.chains)
        run.kept = []  # the fit holds them now
        states = [stream.generator.get_state() for stream in sampler.streams]

        def resume(draws: int | None, progress: bool | None) -> Posterior:
            for stream, state in zip(sampler.streams, states, strict=True):  # so that extending twice agrees
                stream.generator.set_state(state)
            drawn, again = diagnostics.draws, copy.copy(run)
            starts = range(0, fit.count, sampler.chains)
            again.kept, again.trace = [fit.select(range(n, n + sampler.chains)) for n in starts], list(run.trace)
            more = Schedule(schedule.warmup, drawn + (draws or drawn // 2), drawn + (draws or max(drawn, MOST_DRAWS)))
            try:
                with rules.recording(log.off, log.entries.values()):
                    return self.run(more, progress, again)
            except NumericalError as failure:
                if self.rescue is None:
                    raise
                return self.rescue(failure, more, progress)

        backend, log = kernels.dispatch.backend(sampler.device, sampler.dtype), rules.current()
        _record_run(fit, backend)
        model = replace(model, diagnostics=diagnostics, backend=backend, decisions=log.shown())
        model = replace(model, stream=(sampler.team.rank,)) if sampler.team.rank else model
        view = View(model, self.problem.data, self.problem.covariates, fit, self.output)
        doubts = tuple[str, ...]()
        if schedule.warmup >= JUDGED_FROM:
            doubts = realism.doubts(view)
            if not sampler.team.distributed:
                view = freeing.with_free_law(view, schedule, self.problem.for_analysis, progress)
        assert view.model.diagnostics is not None
        if not view.model.diagnostics.converged:
            warn(stopping.warning(ending, view.model.diagnostics), ConvergenceWarning)
        return Posterior(replace(view, model=replace(view.model, doubts=doubts, decisions=log.shown())), resume)
