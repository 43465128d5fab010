"""All that is settled before the chains start: one table's model, its device and its checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch

from .. import rules
from ..data.cohort import Cohort
from ..data.covariates import with_until
from ..data.inputs import observe
from ..data.observations import Observations
from ..models.blocks import Design
from ..models.hierarchical.chains import Chains
from ..numerics.devices import resolve_device
from ..numerics.team import Team
from ..observation.choosing import FUNCTION_RULES
from ..observation.layer import over_mode
from ..posterior.output import Output
from . import trial
from .checkpoint import Checkpoint
from .prepare import Candidate, Problem, prepare
from .request import Request
from .separating import separate_groups
from .stopping import JUDGED_FROM, Schedule


@dataclass(frozen=True)
class Setting:
    request: Request
    problem: Problem
    candidates: list[Candidate]
    schedule: Schedule
    team: Team
    output: Output
    checkpoint: Checkpoint | None
    decisions: tuple[rules.Decision, ...]  # so far

    def design(self, problem: Problem, dtype: torch.dtype) -> Design:
        design = problem.model.design(problem.data, problem.covariates, self.team.device, dtype)
        return replace(design, memory=self.team.memory)

    def chains(self, problem: Problem, dtype: torch.dtype, team: Team, **settings: object) -> Chains:
        request, model = self.request, problem.model
        settings = {"chains": request.chains, "rank": next(iter(request.ranks), None)} | settings
        settings |= {"basis_size": request.basis.size, "priors": model.priors, "has_core": problem.has_core}
        settings |= {"is_sized": problem.is_sized}
        given = self.design(problem, dtype), problem.precisions, problem.ties
        return Chains(*given, seed=model.seed, team=team, first=problem.first, **settings)  # type: ignore[arg-type]


def _by_modes(request: Request, data: Observations) -> tuple[Request, Observations]:
    """With the settings by feature, and the mode that a composition runs over."""
    if isinstance(request.transform, Mapping):
        data, transform = over_mode(data, request.transform)
        request = replace(request, transform=transform)
    if not data.modes:
        return request, data
    given = {name: getattr(request, name) for name in ("transform", "bounds")}
    changed: Any = {name: data.modes.by_feature(own) for name, own in given.items() if isinstance(own, Mapping)}
    return replace(request, **changed), data


def set_up(request: Request, team: Team, output: Output) -> Setting:
    """Whatever is wrong with a checked request shows here."""
    with rules.recording(request.execution.rules_off) as log:
        data = with_until(observe(request.data, request.time, request.censored), request.until)
        request, data = _by_modes(request, data)
        if not team.distributed:
            team = Team(False, resolve_device(request.device, len(data.value)), team.memory)
        cohort, data = Cohort.of(data, team)
        schedule = request.schedule(data.feature_count > 1)
        problem, candidates = prepare(data, cohort, request, schedule.warmup)
        checkpoint = None if request.execution.checkpoint is None else Checkpoint(request, problem, team)
    decisions = checkpoint.decisions if checkpoint and checkpoint.header else tuple(log.entries.values())
    return Setting(request, problem, candidates, schedule, team, output, checkpoint, decisions)


def settle_model(setting: Setting) -> Problem:
    """With the candidates that won the trial, or that had won it when the checkpoint's run began."""
    first, checkpoint, team = setting.problem, setting.checkpoint, setting.team
    # A run that began without the rule goes on without it.
    is_open = not (checkpoint and checkpoint.header) or any(own.rule == "separate_groups" for own in setting.decisions)
    if setting.request.is_hierarchical and first.model.roles and not first.model.by and is_open:
        first = separate_groups(first, setting.design(first, torch.float32)) or first
    problem, winners = first, list[str]()
    if checkpoint and checkpoint.header:
        winners = checkpoint.winners
    elif setting.candidates and setting.schedule.warmup >= JUDGED_FROM:
        alone, dtype = Team(False, team.device, team.memory), setting.request.dtype or torch.float32
        with team.together():
            winners, ends = trial.choose(
                first, setting.candidates, lambda own: setting.chains(own, dtype, alone, chains=1)
            )
        if first.data.feature_count > 1:  # a matrix's chains start apart, so that R-hat can see other modes
            problem = replace(problem, first=ends)
    for own, change in setting.candidates:
        problem = change(problem) if own.name in winners else problem
    if checkpoint:
        checkpoint.winners, problem = winners, replace(problem, first=checkpoint.first or problem.first)
    _record_kinds(problem, first, setting.request)
    return problem


def _record_kinds(problem: Problem, before: Problem, request: Request) -> None:
    kinds = zip(*(own.model.observation.values.kinds() for own in (problem, before)), strict=True)
    for feature, (kind, earlier) in enumerate(kinds):
        label, given = problem.data.feature_label(feature), request.transform
        name = given.get(label, "auto") if isinstance(given, Mapping) else given
        with rules.about(label):
            if kind != earlier:
                rules.retract(*FUNCTION_RULES)
            if request.is_hierarchical and isinstance(name, str) and name == "auto":
                is_plain = kind.split(",")[0] == "normal"
                evidence = "no function did clearly better" if is_plain else "see this feature's other rows"
                rules.record("kind", kind, evidence, "transform=")
