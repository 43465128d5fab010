"""Run a sampler under the driver, and turn the run into a `Posterior` that can be extended."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from ..errors import ConvergenceWarning
from ..models.base import GibbsSampler
from ..models.driver import Hooks, Run, Schedule, advance
from ..numerics import records
from ..posterior.diagnostics import ESS_LIMIT, RHAT_LIMIT, Diagnostics, diagnose
from ..posterior.fit import Fit
from ..posterior.monitor import CELLS, Monitor
from ..posterior.output import Output
from ..posterior.posterior import Posterior
from .checkpoint import Checkpoint
from .prepare import Problem

MOST_DRAWS = 3000  # in each chain, when the number is left to the run
PATIENCE = 800


@dataclass(frozen=True)
class Job:
    problem: Problem
    sampler: GibbsSampler
    as_fit: Callable[[Any], Fit]  # from a batch of draws
    output: Output
    checkpoint: Checkpoint | None = None
    checkpoint_seconds: float = 60.0

    def _diagnose(self, trace: np.ndarray) -> Diagnostics:
        return diagnose(np.concatenate(self.sampler.team.gather(trace), -1))

    def _shortfall(self, trace: np.ndarray) -> float:
        """Zero also when a long run is no nearer than at half its length: its chains are in different modes."""

        def distance(found: Diagnostics) -> float:
            return 0.0 if found.converged else max(ESS_LIMIT / found.ess, (found.rhat - 1) / (RHAT_LIMIT - 1))

        now, draws = distance(self._diagnose(trace)), trace.shape[1]
        stuck = draws >= PATIENCE and now > max(2.0, distance(self._diagnose(trace[:, : draws // 2])))
        return 0.0 if stuck else now

    def run(self, schedule: Schedule, progress: bool | None, earlier: Run | None = None) -> Posterior:
        sampler, checkpoint, model = self.sampler, self.checkpoint, self.problem.model
        cells = max(50, CELLS // len(sampler.team.gather(0)))
        monitor = Monitor(self.as_fit(None), (model.seed, sampler.team.rank), cells)
        extras = {"cross_validation": model.cross_validation}
        save = None if checkpoint is None else lambda run: checkpoint.save(sampler, run, extras)
        if earlier is None and checkpoint:
            earlier = checkpoint.resume(sampler)
        with torch.inference_mode(), sampler.team.working(sampler.device, sampler.dtype):
            run = advance(
                sampler, schedule, Hooks(monitor, self._shortfall, save, self.checkpoint_seconds, progress), earlier
            )
        diagnostics = self._diagnose(run.traces())
        if not diagnostics.converged:
            warnings.warn(
                f"The chains have not converged: R-hat is {diagnostics.rhat:.3f} (at most {RHAT_LIMIT} is wanted) and "
                f"ESS {diagnostics.ess:.0f} (at least {ESS_LIMIT:.0f}) after {diagnostics.draws} draws a chain, so the "
                "intervals may be wrong. Run longer, with posterior.extend() or more draws; if that does not help, "
                "try a smaller rank or a transform.",
                ConvergenceWarning,
                stacklevel=4,
            )
        fit = self.as_fit(records.concatenate(run.kept))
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

        model = replace(model, diagnostics=diagnostics)
        return Posterior(model, self.problem.data, self.problem.covariates, fit, self.output, resume=resume)
