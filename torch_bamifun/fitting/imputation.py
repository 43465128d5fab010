"""`impute`: check the request, choose the sampler and run it."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist

from ..data.covariates import with_until
from ..data.inputs import observe
from ..errors import InputError, NumericalError
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.sampler import HierarchicalSampler, MatrixSampler, TensorSampler
from ..models.published import search
from ..models.published.setup import Setup
from ..numerics.calls import one_blas_thread, public
from ..numerics.devices import resolve_device
from ..numerics.team import Team
from ..observation.layer import NOISES, kind_of
from ..posterior.output import Output
from ..posterior.posterior import Posterior
from ..settings import CLR, Basis, Execution, Priors, PublishedPriors, check_choice, check_count
from . import choice
from .checkpoint import Checkpoint, fingerprint
from .prepare import Problem, prepare
from .running import JUDGED_FROM, Job
from .stopping import MOST_DRAWS, Schedule

METHODS = ("hierarchical", "published", "bamita")


@dataclass(frozen=True)
class _Request:
    ranks: tuple[int, ...]  # empty for "auto"
    chains: int
    basis: Basis
    device: torch.device
    schedule: Schedule
    progress: bool | None
    output: Output
    team: Team
    checkpoint: Checkpoint | None
    checkpoint_seconds: float


def _ranks(rank: object, method: str) -> tuple[int, ...]:
    if isinstance(rank, str) and rank == "auto":
        return ()
    if isinstance(rank, list | tuple | range) and len(rank) and method != "hierarchical":
        return tuple(check_count("rank", value, most=200) for value in rank)
    return (check_count('rank (unless "auto")', rank, most=200),)


def _schedule(method: str, is_tensor: bool, warmup: int | None, draws: int | None, is_old: bool) -> Schedule:
    usual = (150 if is_old else 125, 125) if is_tensor else (80 if is_old else 64, 100)
    usual = {"published": (500, 500), "bamita": (500, 2500)}.get(method, usual)
    warmup = usual[0] if warmup is None else check_count("warmup", warmup, 0)
    warmup = max(warmup, int(method == "hierarchical"))  # a tensor's chains branch from their pilot in warm-up
    if draws is not None:
        return Schedule(warmup, check_count("draws", draws, 4), int(draws))
    return Schedule(warmup, usual[1], MOST_DRAWS if method == "hierarchical" else usual[1])


def _check_method(method: str, noise: str, covariates: Any, basis: Basis, priors: object, execution: Execution) -> None:
    kind = Priors if method == "hierarchical" else PublishedPriors
    for name, value, wanted in (("priors", priors, kind), ("basis", basis, Basis), ("execution", execution, Execution)):
        if not isinstance(value, wanted):
            raise InputError(
                f'With method="{method}", {name} must be a torch_bamifun.{wanted.__name__}, not {value!r}.'
            )
    extras = {
        "covariates": covariates is not None,
        NOISES[noise]().describe(): NOISES[noise].has_weights,
        "periodic basis": basis.period,
        "distributed runs": execution.distributed,
    }
    if method != "hierarchical" and (used := [name for name, given in extras.items() if given]):
        raise InputError(f'method="{method}" has no {used[0]}. Use method="hierarchical".')
    if execution.distributed and not (dist.is_available() and dist.is_initialized()):
        raise InputError("A distributed run needs torch.distributed.init_process_group() first. See docs/pipelines.md.")
    if execution.distributed and execution.checkpoint is not None:
        raise InputError("A distributed run cannot be checkpointed. Leave out one of the two.")


def _sampler(
    problem: Problem, request: _Request, dtype: torch.dtype, chains: int, guarded: bool = False, groups: Any = ()
) -> HierarchicalSampler:
    model = problem.model
    assert isinstance(model.priors, Priors)
    design = model.design(problem.data, problem.covariates, request.device, dtype)
    return (MatrixSampler if design.data.feature_count == 1 else TensorSampler)(
        design,
        design.tensor(problem.covariate_precision),
        problem.ties,
        chains=chains,
        key=(model.seed,),
        team=request.team,
        rank=request.ranks[0] if request.ranks else None,
        basis_size=request.basis.size,
        priors=model.priors,
        groups=groups,
        guarded=guarded,
    )


@one_blas_thread()
def _run_hierarchical(problem: Problem, request: _Request, dtype: torch.dtype, guarded: bool) -> Posterior:
    groups = request.checkpoint.groups() if request.checkpoint else ()
    sampler = _sampler(problem, request, dtype, request.chains, guarded, groups)
    design, precision = sampler.context.design, sampler.context.covariate_precision
    job = Job(
        problem,
        sampler,
        lambda draws: HierarchicalFit(design, draws, precision, sampler.context.prior.cells.scales),
        request.output,
        request.checkpoint,
        request.checkpoint_seconds,
    )
    return job.run(request.schedule, request.progress)


def _run_published(problem: Problem, request: _Request, dtype: torch.dtype) -> Posterior:
    model, checkpoint, schedule = problem.model, request.checkpoint, request.schedule
    assert isinstance(model.priors, PublishedPriors)
    design = model.design(problem.data, problem.covariates, request.device, dtype)
    setup = Setup(design, model.method, model.priors, request.chains, model.seed)

    forget = checkpoint.forget if checkpoint else lambda: None

    def run(setting: search.Setting, scores: search.Scores = ()) -> Posterior:
        def attempt(priors: PublishedPriors) -> Posterior:
            own = replace(problem, model=replace(model, cross_validation=scores, priors=priors))
            sampler, seconds = setup.sampler(*setting, priors), request.checkpoint_seconds
            return Job(own, sampler, setup.as_fit, request.output, checkpoint, seconds).run(schedule, request.progress)

        return setup.with_rescue(attempt, setting[0], forget)

    if len(request.ranks) == 1 and len(setup.variances) == 1:
        return run((request.ranks[0], setup.variances[0]))
    saved = checkpoint.header.get("cross_validation", ()) if checkpoint else ()
    found = search.Search(setup, request.ranks, schedule.warmup, schedule.draws, request.progress, saved)
    return search.fit_best(found, run, forget)


@public
def impute(
    data: Any,
    time: Any = None,
    *,
    seed: int | None = None,
    rank: int | str | Sequence[int] = "auto",
    method: str = "hierarchical",
    covariates: Any = None,
    transform: str | CLR | Mapping[Any, str | None] | None = "auto",
    bounds: Any = None,
    censored: Any = None,
    until: Any = None,
    noise: str = "gaussian",
    chains: int = 2,
    warmup: int | None = None,
    draws: int | None = None,
    device: str | torch.device = "auto",
    dtype: torch.dtype | None = None,
    progress: bool | None = None,
    basis: Basis | None = None,
    priors: Priors | PublishedPriors | None = None,
    execution: Execution | None = None,
) -> Posterior:
    """Fit the model to sparse curves or a sparse functional tensor.

    Args:
        data: an array, tensor or DataArray, (subject, [feature,] time), NaN or masked where missing; or a long
            DataFrame with the columns subject, [feature,] time, value.
        time: the times of an array's last axis (0, 1, ... by default). For a table, the times at which results are
            wanted (by default those in it).
        seed: one seed gives one result. None takes a fresh one.
        rank: of the smooth core. For the published method and BAMITA, "auto" or a list is cross-validated.
        method: "hierarchical", "published" or "bamita".
        covariates: a row for each subject, gaps allowed; or, for those that change, a table with the columns subject
            and time. Include the groups and the outcome of any analysis that will follow.
        transform: "auto" finds each feature's kind of value, and imputes in kind. "composition" is for counts or shares
            of a sample, and "clr" (or a `CLR`) for analyses of their log-ratios. None takes the values as normal.
            "log", "log1p", "logit", "ranks" and "ordinal" fix the choice; a mapping does so by feature.
        bounds: (least, greatest), with None for an open end; or a mapping from feature to such a pair.
        censored: like the data: -1 where the truth is at most the value, 1 where at least. For a table, a column.
        until: each subject's death or exit, or "last" for its last visit. Later cells are NaN, and have no rows.
        noise: "gaussian", or "student" for data with outliers.
        chains, warmup, draws: by default the hierarchical model draws until it has converged.
        device: "auto" takes CUDA, if there is one, for half a million values or more.
        dtype: of the computation. By default float32, and float64 if the data turn out to need it.
        progress: by default a bar is shown on a terminal.
        basis, priors, execution: rarely needed settings.
    """
    check_choice("method", method, METHODS)
    check_choice("noise", noise, tuple(NOISES))
    kind_of(transform, bounds)
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    basis, execution = basis or Basis(), execution or Execution()
    priors = priors or (Priors() if method == "hierarchical" else PublishedPriors())
    _check_method(method, noise, covariates, basis, priors, execution)
    ranks, chains, chosen = _ranks(rank, method), check_count("chains", chains), resolve_device(device)
    if seed is None and execution.checkpoint is not None:
        raise InputError("A checkpointed run needs a seed, so that it can be recognised and resumed. Pass seed=.")
    team = Team(execution.distributed, chosen)
    seed = team.gather(secrets.randbits(32) if seed is None else check_count("seed", seed, 0))[0]

    checkpoint = None if execution.checkpoint is None else Checkpoint(Path(execution.checkpoint))
    is_old = checkpoint is not None and checkpoint.format_begun == 1  # such a run keeps the model that it began with
    transform = None if is_old and transform == "auto" else transform
    seen = with_until(observe(data, time, censored), until)
    if not (execution.distributed or is_old):
        chosen = resolve_device(device, int(np.sum(~np.isnan(seen.values))))
    schedule = _schedule(method, any(team.gather(seen.feature_count > 1)), warmup, draws, is_old)
    problem, *rivals = prepare(
        seen,
        covariates,
        transform,
        bounds,
        basis,
        team,
        method=method,
        noise=noise,
        seed=seed,
        warmup=schedule.warmup,
        priors=priors,
        is_old=is_old,
    )
    if checkpoint:
        changing = problem.data.changing
        arrays = seen.values, seen.subject, seen.time, seen.grid, problem.covariates
        settings = method, noise, seed, ranks, chains, schedule.warmup, transform, basis, priors, dtype, chosen.type
        checkpoint.claim(
            fingerprint(
                *arrays,
                *settings,
                *(own for own in (bounds, seen.flags, changing and changing.values) if own is not None),
            )
        )
    request = _Request(
        ranks,
        chains,
        basis,
        chosen,
        schedule,
        progress,
        Output.like(data),
        team,
        checkpoint,
        execution.checkpoint_seconds,
    )

    with torch.no_grad():
        if method != "hierarchical":
            return _run_published(problem, request, dtype or torch.float64)
        if rivals and schedule.warmup >= JUDGED_FROM:
            problem = choice.choose([problem, *rivals], lambda own: _sampler(own, request, dtype or torch.float32, 1))
        if dtype is None and not (checkpoint and checkpoint.header.get("dtype") == str(torch.float64)):
            try:
                return _run_hierarchical(problem, request, torch.float32, guarded=True)
            except NumericalError:
                pass  # nearly noise-free data need the extra digits; a real fault will show again
        return _run_hierarchical(problem, request, dtype or torch.float64, guarded=False)
