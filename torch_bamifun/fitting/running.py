"""Run a sampler under the driver, and turn the run into a `Posterior` that can be extended."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import kernels
from ..errors import ConvergenceWarning, DataWarning, warn
from ..models.base import GibbsSampler
from ..models.driver import Driver, Hooks, Run
from ..models.fit import Fit
from ..numerics import records
from ..posterior import realism
from ..posterior.diagnostics import Diagnostics, diagnose
from ..posterior.monitor import CELLS, Monitor
from ..posterior.output import Output
from ..posterior.posterior import Posterior
from ..posterior.view import View
from . import stopping
from .checkpoint import Checkpoint
from .prepare import Problem
from .stopping import MOST_DRAWS, Ending, Schedule

JUDGED_FROM = 20  # sweeps of warm-up; draws after fewer say little about the model


@dataclass(frozen=True)
class Job:
    problem: Problem
    sampler: GibbsSampler
    as_fit: Callable[[Any], Fit]  # from a batch of draws
    output: Output
    checkpoint: Checkpoint | None = None
    checkpoint_seconds: float = 60.0

    def run(self, schedule: Schedule, progress: bool | None, earlier: Run | None = None) -> Posterior:
        sampler, checkpoint, model = self.sampler, self.checkpoint, self.problem.model
        cells = max(50, CELLS // len(sampler.team.gather(0)))
        monitor = Monitor(self.as_fit(None), model.observation.values, (model.seed, sampler.team.rank), cells)

        def judge(trace: np.ndarray) -> Diagnostics:
            parts = zip(*sampler.team.gather(np.split(trace, [monitor.count], -1)), strict=True)
            return diagnose(*(np.concatenate(own, -1) for own in parts))

        extras = {"cross_validation": model.cross_validation}
        save = None if checkpoint is None else lambda run: checkpoint.save(sampler, run, extras)
        if earlier is None and checkpoint:
            earlier = checkpoint.resume(sampler)
        with Driver(
            sampler, schedule.warmup, Hooks(monitor, save, self.checkpoint_seconds, progress), earlier
        ) as driver:
            (ending, diagnostics), run = stopping.run_to_end(driver, schedule, judge), driver.run
        if ending is not Ending.CONVERGED:
            warn(stopping.warning(ending, diagnostics), ConvergenceWarning)
        fit = replace(self.as_fit(records.concatenate(run.kept)), chains=sampler.chains)
        run.kept = []  # the fit holds them now
        states = [stream.generator.get_state() for stream in sampler.streams]

        def resume(draws: int | None, progress: bool | None) -> Posterior:
            for stream, state in zip(sampler.streams, states, strict=True):  # so that extending twice agrees
                stream.generator.set_state(state)
            drawn, again = diagnostics.draws, copy.copy(run)
            starts = range(0, fit.count, sampler.chains)
            again.kept, again.trace = [fit.select(range(n, n + sampler.chains)) for n in starts], list(run.trace)
            more = Schedule(schedule.warmup, drawn + (draws or drawn // 2), drawn + (draws or max(drawn, MOST_DRAWS)))
            return self.run(more, progress, again)

        model = replace(model, diagnostics=diagnostics, backend=kernels.dispatch.backend(sampler.device, sampler.dtype))
        view = View(model, self.problem.data, self.problem.covariates, fit, self.output)
        doubts = realism.doubts(view) if schedule.warmup >= JUDGED_FROM else ()
        for sentence in doubts:
            warn(sentence, DataWarning)
        return Posterior(replace(view, model=replace(model, doubts=doubts)), resume)
