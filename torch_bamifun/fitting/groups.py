"""`by=`: a run for each group, on one set of functions, joined as one posterior."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch

from ..data.covariates import joint_precision
from ..data.scaling import count_ties
from ..errors import InputError, listing, naming
from ..models.hierarchical.joined import JoinedFit
from ..posterior.diagnostics import worst
from ..posterior.posterior import Posterior, view_of
from ..posterior.view import View
from ..rules import recording
from .prepare import Problem


def _part(problem: Problem, number: int) -> Problem:
    model, by = problem.model, problem.model.by
    assert by is not None
    rows = np.flatnonzero(by.members(model.coding, problem.covariates) == number)
    data, covariates = problem.data.of_subjects(rows), problem.covariates[rows]
    if (unseen := np.isnan(data.usable()).all(0)).any():
        what = "nothing was observed" if data.features is None else f"{listing(data.features[unseen])} have no value"
        raise InputError(f"{what}, so it cannot have a model of its own. Leave out by=.")
    precision = joint_precision(((covariates - model.covariate_centre) / model.covariate_scale)[:, by.columns[number]])
    return Problem(
        model, data, covariates, precision, count_ties(model.observation.exact_values(data), data.time), number
    )


def _places(problem: Problem) -> list[str]:
    assert problem.model.by is not None
    return [f"{problem.model.by.name} = {level}" for level in problem.model.by.levels]


def _join(problem: Problem, parts: Sequence[Posterior]) -> Posterior:
    views, by, places = list(map(view_of, parts)), problem.model.by, _places(problem)
    assert by is not None
    shared = set.intersection(*(set(view.model.decisions) for view in views))
    decisions = [
        own if own in shared else own._replace(choice=f"for {place}, {own.choice}")
        for place, view in zip(places, views, strict=True)
        for own in view.model.decisions
    ]
    model = replace(
        views[0].model,
        diagnostics=worst([part.diagnostics() for part in parts]),
        decisions=tuple(dict.fromkeys(decisions)),
        doubts=tuple(
            f"For {place}: {own}" for place, view in zip(places, views, strict=True) for own in view.model.doubts
        ),
    )
    dtype = torch.float64 if any(view.fit.design.dtype == torch.float64 for view in views) else torch.float32
    design = model.design(problem.data, problem.covariates, views[0].fit.design.device, dtype)
    fit = JoinedFit.of(design, [view.fit for view in views], by.columns)

    def resume(draws: int | None, progress: bool | None) -> Posterior:
        return _join(problem, [part.extend(draws, progress=progress) for part in parts])

    return Posterior(View(model, problem.data, problem.covariates, fit, views[0].output), resume)


def fit_groups(problem: Problem, run: Callable[[Problem], Posterior]) -> Posterior:
    parts = []
    for number, place in enumerate(_places(problem)):
        with naming(f"For {place}"), recording():
            parts.append(run(_part(problem, number)))
    return _join(problem, parts)
