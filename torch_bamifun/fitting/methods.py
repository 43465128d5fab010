"""Run the chains of either family of models, and start again where they fail in a way that can be mended."""

from contextlib import nullcontext
from dataclasses import replace

import torch

from .. import rules
from ..errors import DataWarning, NumericalError, listing, warn
from ..models.published import search
from ..models.published.setup import Setup
from ..numerics.calls import one_blas_thread
from ..numerics.machine import device_memory
from ..observation.layer import Observation
from ..observation.parts import names_of
from ..posterior import realism
from ..posterior.archive import naming_damage
from ..posterior.posterior import Posterior, view_of, with_decisions
from ..posterior.view import View
from ..settings import PublishedPriors
from .piloting import piloted
from .prepare import Problem
from .running import Job, Rescue
from .setup import Setting, settle_model
from .stopping import Schedule

SMALLER_BLOCKS, RETRIES = 4, 2  # after a GPU has run out of memory


@one_blas_thread()
def _run_hierarchical(problem: Problem, setting: Setting, dtype: torch.dtype, rescue: Rescue | None) -> Posterior:
    """With a `rescue`, the chains stop if the data are too precise for float32."""
    problem, setting = piloted(problem, setting, dtype)
    checkpoint, team = setting.checkpoint, setting.team
    with team.together():
        partition = checkpoint.partition(len(problem.data.subjects)) if checkpoint else []
    with naming_damage(checkpoint.path) if checkpoint and partition else nullcontext():
        chains = setting.chains(problem, dtype, team, partition=partition, guarded=rescue is not None)
    job = Job(problem, chains, chains.as_fit, setting.output, checkpoint, rescue)
    return job.run(setting.schedule, setting.request.progress)


def _run_within_memory(problem: Problem, setting: Setting, dtype: torch.dtype, rescue: Rescue | None) -> Posterior:
    """The blocks of a checkpoint are fixed, and processes cannot start again alone."""
    team = setting.team
    for _ in range(0 if team.distributed or (setting.checkpoint and setting.checkpoint.header) else RETRIES):
        try:
            return _run_hierarchical(problem, setting, dtype, rescue)
        except torch.OutOfMemoryError:
            team.memory = (team.memory or device_memory(team.device)) / SMALLER_BLOCKS
        choice, evidence = f"blocks for {team.memory / 1e9:.2g} GB", "the GPU ran out of memory"
        rules.record("smaller_blocks", choice, evidence, "execution=Execution(gpu_memory=...)")
    return _run_hierarchical(problem, setting, dtype, rescue)


def _run_precisely(problem: Problem, setting: Setting) -> Posterior:
    dtype, checkpoint = setting.request.dtype, setting.checkpoint
    if dtype or (checkpoint and checkpoint.header.get("dtype") == str(torch.float64)):
        return _run_within_memory(problem, setting, dtype or torch.float64, None)
    off, before = rules.current().off, tuple(rules.current().entries.values())

    def again(failure: NumericalError, schedule: Schedule, progress: bool | None) -> Posterior:
        """Nearly noise-free data need the extra digits. A real fault will show again."""
        with rules.recording(off) as log:
            log.restart(before)
            rules.record("precision", "started again in float64", str(failure).split(". Try")[0], "dtype=")
            own = replace(setting, schedule=schedule, request=replace(setting.request, progress=progress))
            return _run_within_memory(problem, own, torch.float64, None)

    try:
        return _run_within_memory(problem, setting, torch.float32, again)
    except NumericalError as failure:
        return again(failure, setting.schedule, setting.request.progress)


def _run_published(problem: Problem, setting: Setting) -> Posterior:
    model, request, checkpoint, schedule = problem.model, setting.request, setting.checkpoint, setting.schedule
    assert isinstance(model.priors, PublishedPriors)
    design, first = setting.design(problem, request.dtype or torch.float64), next(iter(problem.first), None)
    setup = Setup(design, model.method, model.priors, request.chains, model.seed, first)
    forget = checkpoint.forget if checkpoint else lambda: None

    def run(chosen: search.Setting, scores: search.Scores = ()) -> Posterior:
        if scores:
            best = f"rank {chosen[0]}" + (f", smoothing variance {chosen[1]:g}" if chosen[1] else "")
            rules.record("cross_validation", best, f"the best of {len(scores)} on held-out cells", "rank=, priors=")

        def attempt(priors: PublishedPriors) -> Posterior:
            if priors != model.priors:
                variance = f"score and loading variances of {priors.score_variance:.3g}"
                rules.record("proper_priors", variance, "a chain diverged under the paper's", "priors=")
            own, sampler = problem.with_model(cross_validation=scores, priors=priors), setup.sampler(*chosen, priors)
            return Job(own, sampler, setup.as_fit, setting.output, checkpoint).run(schedule, request.progress)

        return setup.with_rescue(attempt, chosen[0], forget)

    if len(request.ranks) == 1 and len(setup.variances) == 1:
        return run((request.ranks[0], setup.variances[0]))
    saved = checkpoint.header.get("cross_validation", ()) if checkpoint else ()
    found = search.Search(setup, request.ranks, schedule.warmup, schedule.draws, request.progress, saved)
    return search.fit_best(found, run, forget)


@rules.rule("transform=")
def try_scores(first: View, problem: Problem, setting: Setting) -> rules.Verdict[Posterior] | None:
    """Where a function that was chosen gives draws unlike the data, normal scores are tried in its place."""
    request, kinds, before = setting.request, first.model.observation.values.kinds(), realism.unlike(first).index
    names, labels = names_of(request.transform, first.data), list(map(first.data.feature_name, range(len(kinds))))
    usable = first.data.usable()
    is_signed = usable.entries.sums(usable.value < 0) > 0  # such values, as log-ratios, are related as they are
    doubtful = [n for n, label in enumerate(labels) if label in before.astype(str) and names[n] == "auto"]
    if not (doubtful := [n for n in doubtful if kinds[n].split(",")[0] in ("normal", "skewed") and not is_signed[n]]):
        return None
    names = ["ranks" if n in doubtful else own for n, own in enumerate(names)]
    transform = names[0] if first.data.features is None else dict(zip(first.data.features, names, strict=True))
    with rules.recording():
        asked = replace(request.asked, transform=transform, outliers="keep")
        values = Observation.prepare(problem.data, asked, problem.cohort)[0].values
    observation = problem.model.observation
    observation = replace(observation, values=replace(values, notes=observation.values.notes))
    second = _run_precisely(problem.with_model(observation=observation), setting)
    if len(realism.unlike(view_of(second))) >= len(before) or not second.diagnostics().converged:
        return None
    choice = f"normal scores for {listing([labels[n] for n in doubtful])}"
    return rules.Verdict(second, choice, "under the function that was chosen first, draws were unlike the data")


def run(setting: Setting) -> Posterior:
    with rules.recording(setting.request.execution.rules_off) as log, torch.no_grad():
        log.restart(setting.decisions)
        problem, is_hierarchical = settle_model(setting), setting.request.is_hierarchical
        found = (_run_precisely if is_hierarchical else _run_published)(problem, setting)
        is_plain = not (setting.checkpoint or setting.team.distributed or problem.for_analysis)
        if (
            is_hierarchical
            and is_plain
            and view_of(found).model.doubts
            and (other := try_scores(view_of(found), problem, setting))
        ):
            found = with_decisions(other, log.shown())
    for sentence in view_of(found).model.doubts:
        warn(sentence, DataWarning)
    return found
