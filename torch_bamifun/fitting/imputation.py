"""`impute`: check the request, choose the sampler and run it."""

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, overload

import numpy as np
import torch
import torch.distributed as dist

from .. import rules
from ..data.covariates import with_until
from ..data.inputs import observe
from ..errors import Damaged, InputError, NumericalError, listing
from ..migrations import runs
from ..migrations.runs import Release
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.sampler import HierarchicalSampler, sampler_for
from ..models.published import search
from ..models.published.setup import Setup
from ..numerics.calls import one_blas_thread, public
from ..numerics.devices import resolve_device
from ..numerics.machine import free_device_memory
from ..numerics.team import Team
from ..observation.layer import NOISES, Asked, kind_of
from ..posterior.archive import VERSION
from ..posterior.output import Output
from ..posterior.posterior import Posterior
from ..posterior.tables import Tables
from ..settings import CLR, Basis, Execution, Priors, PublishedPriors, check_choice, check_count
from . import choice
from .checkpoint import Checkpoint
from .groups import fit_groups
from .prepare import Problem, prepare
from .running import JUDGED_FROM, Job, Rescue
from .several import impute_tables
from .stopping import MOST_DRAWS, Schedule

METHODS = ("hierarchical", "published", "bamita")
GROUP = 31  # names the random numbers of a group's run
SMALLER_BLOCKS, RETRIES = 4, 2  # after a GPU has run out of memory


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
    memory: float | None
    rescue: Rescue | None = None


def _ranks(rank: object, method: str) -> tuple[int, ...]:
    if isinstance(rank, str) and rank == "auto":
        return ()
    if isinstance(rank, list | tuple | range) and len(rank) and method != "hierarchical":
        return tuple(check_count("rank", value, most=200) for value in rank)
    return (check_count('rank (unless "auto")', rank, most=200),)


def _schedule(method: str, is_tensor: bool, warmup: int | None, draws: int | None, release: Release) -> Schedule:
    usual = (release.warmup[1], 125) if is_tensor else (release.warmup[0], 100)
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
    if unknown := [name for name in execution.rules_off if name not in {*rules.RULES, *rules.RETIRED}]:
        raise InputError(f"rules_off names {listing(unknown)}. The rules are {listing(sorted(rules.RULES), 99)}.")
    if execution.distributed and not (dist.is_available() and dist.is_initialized()):
        raise InputError("A distributed run needs torch.distributed.init_process_group() first. See docs/pipelines.md.")
    if execution.distributed and execution.checkpoint is not None:
        raise InputError("A distributed run cannot be checkpointed. Leave out one of the two.")


def _sampler(
    problem: Problem, request: _Request, dtype: torch.dtype, chains: int, guarded: bool = False, groups: Any = ()
) -> HierarchicalSampler:
    model = problem.model
    assert isinstance(model.priors, Priors)
    design = problem.design(request.device, dtype)
    return sampler_for(design)(
        replace(design, memory=request.memory),
        design.tensor(problem.covariate_precision),
        problem.ties,
        chains=chains,
        key=(model.seed,) if problem.group is None else (model.seed, GROUP, problem.group),
        team=request.team,
        rank=request.ranks[0] if request.ranks else None,
        basis_size=request.basis.size,
        priors=model.priors,
        groups=groups,
        guarded=guarded,
    )


@one_blas_thread()
def _run_hierarchical(problem: Problem, request: _Request, dtype: torch.dtype, guarded: bool) -> Posterior:
    groups = request.checkpoint.groups(len(problem.data.subjects)) if request.checkpoint else ()
    sampler = _sampler(problem, request, dtype, request.chains, guarded, groups)
    design, precision = sampler.context.design, sampler.context.covariate_precision
    job = Job(
        problem,
        sampler,
        lambda draws: HierarchicalFit(design, draws, precision, sampler.context.prior.cells.scales),
        request.output,
        request.checkpoint,
        request.checkpoint_seconds,
        request.rescue,
    )
    return job.run(request.schedule, request.progress)


def _run_within_memory(problem: Problem, request: _Request, dtype: torch.dtype, guarded: bool) -> Posterior:
    """The blocks of a checkpoint are fixed, and processes cannot start again alone."""
    can_retry = not (request.team.distributed or (request.checkpoint and request.checkpoint.header))
    for _ in range(RETRIES if can_retry else 0):
        memory = request.memory or free_device_memory(request.device)
        try:
            return _run_hierarchical(problem, request, dtype, guarded)
        except torch.OutOfMemoryError:
            request = replace(request, memory=memory / SMALLER_BLOCKS)
        choice, evidence = f"blocks for {memory / SMALLER_BLOCKS / 1e9:.2g} GB", "the GPU ran out of memory"
        rules.record("smaller_blocks", choice, evidence, "execution=Execution(gpu_memory=...)")
    return _run_hierarchical(problem, request, dtype, guarded)


def _run_precisely(problem: Problem, request: _Request, dtype: torch.dtype | None) -> Posterior:
    if dtype or (request.checkpoint and request.checkpoint.header.get("dtype") == str(torch.float64)):
        return _run_within_memory(problem, request, dtype or torch.float64, guarded=False)
    off, before = rules.current().off, tuple(rules.current().entries.values())

    def again(failure: NumericalError, schedule: Schedule, progress: bool | None) -> Posterior:
        """Nearly noise-free data need the extra digits. A real fault will show again."""
        with rules.recording(off) as log:
            log.entries = {entry[:2]: entry for entry in before}
            rules.record("precision", "started again in float64", str(failure).split(". Try")[0], "dtype=")
            return _run_within_memory(
                problem, replace(request, schedule=schedule, progress=progress), torch.float64, False
            )

    try:
        return _run_within_memory(problem, replace(request, rescue=again), torch.float32, guarded=True)
    except NumericalError as failure:
        return again(failure, request.schedule, request.progress)


def _settle_model(problems: list[Problem], request: _Request, dtype: torch.dtype) -> Problem:
    """Of the problems between which only a trial can choose, the one that a checkpoint began with, or the winner."""
    checkpoint = request.checkpoint
    if checkpoint and (begun := checkpoint.as_begun(problems[0])):
        return begun
    if problems[0].model.method != "hierarchical" or request.schedule.warmup < JUDGED_FROM:
        return problems[0]
    if not (checkpoint and checkpoint.header):
        is_free = not (request.ranks or request.basis.size or request.team.distributed)
        return choice.choose(problems, lambda own: _sampler(own, request, dtype, 1), is_free)
    if len(problems) == 1:
        return problems[0]

    def misfit(problem: Problem) -> float:
        groups = checkpoint.groups(len(problem.data.subjects))
        sampler = _sampler(problem, request, torch.float64, request.chains, groups=groups)
        try:
            return runs.misfit(sampler.context, checkpoint.restore(sampler)[0])
        except Damaged:
            return np.inf

    return min(problems, key=misfit)


def _record_kinds(problem: Problem, transform: Any) -> None:
    for feature, kind in enumerate(problem.model.observation.values.kinds()):
        label = problem.data.feature_label(feature)
        name = transform.get(label, "auto") if isinstance(transform, Mapping) else transform
        if problem.model.method == "hierarchical" and isinstance(name, str) and name == "auto":
            with rules.about(label):
                evidence = "no function did clearly better" if kind.startswith("normal,") or kind == "normal" else ""
                rules.record("kind", kind, evidence or "see this feature's other rows", "transform=")


def _run_published(problem: Problem, request: _Request, dtype: torch.dtype) -> Posterior:
    model, checkpoint, schedule = problem.model, request.checkpoint, request.schedule
    assert isinstance(model.priors, PublishedPriors)
    design = problem.design(request.device, dtype)
    setup = Setup(design, model.method, model.priors, request.chains, model.seed)

    forget = checkpoint.forget if checkpoint else lambda: None

    def run(setting: search.Setting, scores: search.Scores = ()) -> Posterior:
        if scores:
            best = f"rank {setting[0]}" + (f", smoothing variance {setting[1]:g}" if setting[1] else "")
            rules.record("cross_validation", best, f"the best of {len(scores)} on held-out cells", "rank=, priors=")

        def attempt(priors: PublishedPriors) -> Posterior:
            if priors != model.priors:
                variance = f"score and loading variances of {priors.score_variance:.3g}"
                rules.record("proper_priors", variance, "a chain diverged under the paper's", "priors=")
            own = replace(problem, model=replace(model, cross_validation=scores, priors=priors))
            sampler, seconds = setup.sampler(*setting, priors), request.checkpoint_seconds
            return Job(own, sampler, setup.as_fit, request.output, checkpoint, seconds).run(schedule, request.progress)

        return setup.with_rescue(attempt, setting[0], forget)

    if len(request.ranks) == 1 and len(setup.variances) == 1:
        return run((request.ranks[0], setup.variances[0]))
    saved = checkpoint.header.get("cross_validation", ()) if checkpoint else ()
    found = search.Search(setup, request.ranks, schedule.warmup, schedule.draws, request.progress, saved)
    return search.fit_best(found, run, forget)


@overload
def impute(data: dict[str, Any], time: Any = None, **options: Any) -> Tables: ...
@overload
def impute(data: object, time: Any = None, **options: Any) -> Posterior: ...
@public  # type: ignore[misc]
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
    event: Any = None,
    by: str | None = None,
    outliers: str = "auto",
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
) -> Any:
    """Fit the model to sparse curves or a sparse functional tensor.

    Args:
        data: an array, tensor or DataArray, (subject, [feature,] time), NaN or masked where missing; or a long
            DataFrame with the columns subject, [feature,] time, value. Or a dict of several such tables of the same
            subjects; transform, bounds, censored, rank, outliers, noise, basis and priors can then be dicts by table.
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
        event: 1 for each subject whose `until` is the event, and 0 if it is censored. It puts survival in the model.
        by: a covariate whose groups each get their own covariance and their own effects of the other covariates.
        outliers: "auto" leaves out, with a warning, a value that is far from all others at its time or of its subject,
            unless there are so many different ones that they are real spikes. "keep" uses every value.
        noise: "gaussian", or "student" for data with outliers.
        chains, warmup, draws: by default the hierarchical model draws until it has converged.
        device: "auto" takes CUDA, if there is one, for half a million values or more.
        dtype: of the computation. By default float32, and float64 if the data turn out to need it.
        progress: by default a bar is shown on a terminal.
        basis, priors, execution: rarely needed settings.

    Returns:
        A `Posterior`. For several tables, an object whose `table(name)` gives each one's.

    Example:
        >>> study = bf.simulate_curves(40, points=12, observed=6, seed=0)
        >>> bf.impute(study.data, study.time, seed=0).imputations(20).shape
        (20, 40, 12)
    """
    arguments = dict(locals())
    if isinstance(data, dict):
        return impute_tables(impute, arguments)
    check_choice("method", method, METHODS)
    check_choice("outliers", outliers, ("auto", "keep"))
    check_choice("noise", noise, tuple(NOISES))
    kind_of(transform, bounds)
    if dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"dtype must be torch.float32 or torch.float64, not {dtype!r}.")
    basis, execution = basis or Basis(), execution or Execution()
    priors = priors or (Priors() if method == "hierarchical" else PublishedPriors())
    _check_method(method, noise, event if covariates is None else covariates, basis, priors, execution)
    if by is not None and (noise != "gaussian" or execution.distributed):
        raise InputError('by needs noise="gaussian", in one process. Otherwise fit each group on its own.')
    ranks, chains, chosen = _ranks(rank, method), check_count("chains", chains), resolve_device(device)
    if seed is None and execution.checkpoint is not None:
        raise InputError("A checkpointed run needs a seed, so that it can be recognised and resumed. Pass seed=.")
    team = Team(execution.distributed, chosen)
    seed = team.gather(secrets.randbits(32) if seed is None else check_count("seed", seed, 0))[0]

    path = execution.checkpoint
    checkpoint = None if path is None else Checkpoint(Path(path), NOISES[noise].has_weights)
    release = runs.release(checkpoint.format_begun if checkpoint else VERSION)
    transform = release.auto if isinstance(transform, str) and transform == "auto" else transform
    with rules.recording() as first:
        seen = with_until(observe(data, time, censored), until)
        if release.weighs_device and not execution.distributed:
            chosen = resolve_device(device, int(np.sum(~np.isnan(seen.values))))
    schedule = _schedule(method, any(team.gather(seen.feature_count > 1)), warmup, draws, release)
    saving = checkpoint, execution.checkpoint_seconds, execution.gpu_memory
    request = _Request(ranks, chains, basis, chosen, schedule, progress, Output.like(data), team, *saving)
    asked = Asked(transform, bounds, noise, outliers, method != "hierarchical", release.choose, release.screen)

    with rules.recording(release.rules_off | set(execution.rules_off), first.entries.values()) as log, torch.no_grad():
        model = {"method": method, "seed": seed, "warmup": schedule.warmup, "priors": priors}
        problems = prepare(seen, covariates, asked, basis, team, **model, arguments=arguments)  # type: ignore[arg-type]
        if checkpoint:
            changing = problems[0].data.changing
            parts = [
                seen.values,
                seen.subject,
                seen.time,
                seen.grid,
                problems[0].covariates,
                method,
                noise,
                seed,
                ranks,
            ]
            parts += [chains, schedule.warmup, transform, basis, priors, dtype, chosen.type]
            parts += [own for own in (bounds, seen.flags, changing and changing.values) if own is not None]
            more = [outliers, sorted(execution.rules_off), changing and changing.time, changing and changing.subject]
            checkpoint.claim(parts, [*more, problems[0].model.roles, by])
            if checkpoint.decisions:
                log.entries = {entry[:2]: entry for entry in checkpoint.decisions}
        problem = _settle_model(problems, request, dtype or torch.float32)
        _record_kinds(problem, transform)
        if method != "hierarchical":
            return _run_published(problem, request, dtype or torch.float64)
        if by is None:
            return _run_precisely(problem, request, dtype)

        def run(part: Problem) -> Posterior:
            return _run_precisely(part, replace(request, checkpoint=checkpoint and checkpoint.of_group(part)), dtype)

        return fit_groups(problem, run)
