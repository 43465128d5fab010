"""Fit a posterior's model again with further covariates, from where its chains ended."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from .. import rules
from ..data.cohort import Cohort
from ..models.base import Start
from ..models.hierarchical.draws import shared_layout
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.terms.changing import ChangingCovariates
from ..numerics import layouts, trees
from ..numerics.devices import HOST
from ..numerics.team import Team
from ..observation.donors import with_donors
from ..posterior.posterior import view_of
from ..posterior.view import View
from ..settings import Basis, Execution
from . import methods
from .prepare import Problem, covariate_fields, covariate_precisions, fixed_columns
from .request import Request
from .setup import Setting


def _with_changing(view: View, added: pd.DataFrame | None) -> pd.DataFrame | None:
    """Indexed by the subject's position and the time. A value holds until the next, as in any fit."""
    own, coding = view.data.changing, view.model.changing_coding
    parts = [] if added is None else [added]
    if own and coding:
        parts.insert(0, coding.table(own.table()).set_index([own.subject, own.time]))
    if not parts:
        return None
    table = pd.concat(parts, axis=1).sort_index().groupby(level=0).ffill().groupby(level=0).bfill()
    absent = np.setdiff1d(np.arange(len(view.data.subjects)), table.index.get_level_values(0))
    usual = table.iloc[np.zeros(len(absent), int)].set_index([absent, np.full(len(absent), view.data.grid.min())])
    return pd.concat([table, usual]).ffill().bfill().sort_index()  # the rows of the absent are in no analysis


def _ends(fit: HierarchicalFit) -> tuple[Start, ...]:
    last = (trees.moved(trees.take(own.draws.shared, slice(-1, None)), HOST) for own in fit.groups)
    return tuple(
        Start(layouts.pack(shared_layout(own.terms), shared), own.sizes.core)
        for own, shared in zip(fit.groups, last, strict=True)
    )


def refit(view: View, steady: pd.DataFrame, changing: pd.DataFrame | None = None) -> View:
    """`steady` has a row for each subject. The result is under no assumption about dropout."""
    fit, model, cohort = view.fit.without_law(), view.model, Cohort.alone(view.data)
    assert isinstance(fit, HierarchicalFit) and model.diagnostics is not None
    design, checks, changing = fit.design, model.diagnostics, _with_changing(view, changing)
    terms: Any = design.terms
    if changing is not None and not view.data.changing:
        terms = (ChangingCovariates(), *terms)
    off = [name for name in model.fixed.get("rules_off", ()) if name in rules.RULES]
    request = Request(
        None,
        seed=model.seed,
        rank=model.fixed.get("rank", "auto"),
        chains=checks.chains,
        warmup=model.warmup,
        draws=model.fixed.get("draws"),
        dtype=torch.float64 if design.dtype == torch.float64 else None,
        basis=Basis(size=model.fixed.get("basis")),
        execution=Execution(rules_off=off),
    ).checked()
    with rules.recording(off) as log:
        table = pd.concat([model.coding.table(view.covariates), steady.reset_index(drop=True)], axis=1)
        data, coded, fields = covariate_fields(view.data, table, changing, cohort, model.by.name if model.by else None)
        fixed = fixed_columns(coded, fields["roles"])
        values = model.observation.values.for_covariates(with_donors(data, cohort), fixed, cohort)
    model = replace(model, terms=terms, observation=replace(model.observation, values=values), **fields)
    problem = Problem(
        model, data, coded, cohort, covariate_precisions(model, coded), first=_ends(fit), for_analysis=True
    )
    team, schedule = Team(False, design.device, design.memory), request.schedule(data.feature_count > 1)
    found = view_of(methods.run(Setting(request, problem, [], schedule, team, view.output, None, log.shown())))
    return replace(found, borrowed=view.borrowed)
