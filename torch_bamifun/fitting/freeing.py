"""After the fit: try the free laws, and fit the best if it predicts a subject's values better than the other terms."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..models.blocks import Design
from ..models.driver import Driver, Hooks
from ..models.fit import spread
from ..models.hierarchical.draws import unpack
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.free import FREE_LAWS
from ..models.hierarchical.free.cells import Nodes, flat, on_nodes
from ..models.hierarchical.free.law import FreeLaw, Reference, Table
from ..models.hierarchical.free.sampler import FreeSampler, FreeState
from ..models.hierarchical.group_fit import GroupFit
from ..numerics import trees
from ..numerics.random import Random
from ..numerics.team import Team
from ..posterior.diagnostics import Diagnostics, diagnose
from ..posterior.view import View
from ..rules import Verdict, rule
from . import stopping
from .stopping import Schedule

CLEAR = 2.0  # in the expected log density of subjects who are left out in turn
AFFORDABLE = 10.0  # the loss that a refit accepts, since to an analysis bias matters more
ODD = 0.025  # of the subjects, at either end
SCORED_DRAWS, SCORED_SUBJECTS, SCORED_NODES = 12, 600, 150
VERSIONS = 32  # of the other terms' draws, that a law sees
PRIOR_SUBJECTS = 6000  # that are drawn to find those terms' covariance
WARMUP, MONITORED, SUMMARIES = 100, 200, 60
FREE = 41  # names the random numbers


def left_out(evidence: Tensor) -> np.ndarray:
    """From (draw, subject): each one's log density given the others, to second order (Watanabe 2010)."""
    return (evidence.mean(0) - evidence.var(0) / 2).cpu().numpy()


def total_gain(gains: np.ndarray, is_cautious: bool) -> float:
    """Of the subjects. If cautious it is winsorised, or one odd subject could decide, and less its standard error."""
    if not is_cautious:
        return float(gains.sum())
    gains = gains.clip(*np.quantile(gains, [ODD, 1 - ODD], method="nearest"))
    return float(gains.sum() - gains.std() * len(gains) ** 0.5)


class Prepared(NamedTuple):
    """One group, for one law."""

    group: GroupFit
    tables: Table
    reference: Reference
    residuals: np.ndarray  # (subject, node, feature) of one imputation, about the whole mean

    def centred(self, values: Tensor) -> Tensor:
        """Completed cells, about the other terms' whole mean."""
        return values - self.reference.completed + values.new_tensor(self.residuals).flatten(1)


def _prior_covariance(group: GroupFit, design: Design, random: Random) -> Tensor:
    subjects = np.arange(min(len(design.covariates), PRIOR_SUBJECTS // SCORED_DRAWS))
    design = replace(design.without_visits(), covariates=np.nan_to_num(design.covariates))
    cells, draws = replace(group, design=design).cells(subjects), group.without_subjects()
    index = spread(PRIOR_SUBJECTS // len(subjects), trees.count(draws), group.chains)
    drawn = (
        cells(draws, index, random, True).draw("value", random) - cells(draws, index, None, False).moments("curve")[0]
    )
    return flat(drawn.movedim(-1, 0)).flatten(0, 1).T.cov()


def _prepare(law: FreeLaw[Any], group: GroupFit, random: Random) -> Prepared:
    design, subjects = on_nodes(law, group.design), np.arange(len(group.design.covariates))
    block, index = design.block(subjects), spread(VERSIONS, trees.count(group.draws), group.chains)
    cells, nodes = replace(group, design=design).cells(subjects), Nodes(law, design, subjects, block)
    shared, local = unpack(group.terms, group.draws, block, index)
    if block.unknown is not None:
        local = local._replace(
            covariates=torch.cat([cells(group.draws, own[None], random, True).covariates() for own in index])
        )
    (tables, mean), effects = nodes.table(shared, local), nodes.effects(shared).mean(0)
    drawn = flat(cells(group.draws, index[:1], random, True).draw("value", random).movedim(-1, 0))[0] - mean[0]
    completed, own = tables.values[0].where(tables.seen, drawn), law.own_columns(design.roles, mean.shape[2])
    residuals = (completed - tables.covariates[0][:, own] @ effects[own]).unflatten(1, (len(design.data.grid), -1))
    covariance = _prior_covariance(group, design, random) if law.has_means else None
    return Prepared(group, tables, Reference(completed, effects, covariance), residuals.cpu().numpy())


def _gain(law: FreeLaw[Any], prepared: Prepared, key: Sequence[int], team: Team) -> np.ndarray:
    """Both models are scored on the first draw of any latent values and covariates, as if those had been seen."""
    group, tables = prepared.group, prepared.tables
    design, subjects = on_nodes(law, group.design), np.arange(min(len(tables.seen), SCORED_SUBJECTS))
    data, first = design.data, spread(VERSIONS, trees.count(group.draws), group.chains)[0]
    values = data.value if design.limits is None else group.draws.latent[first, 0].double().cpu().numpy()
    design = replace(
        design, data=replace(data, value=values), limits=None, covariates=tables.covariates[0].cpu().numpy()
    )
    early = data.column < SCORED_NODES
    design = replace(design, data=design.data.with_visits(early), original=design.given.with_visits(early))
    plain = replace(group, design=design).log_densities(design.block(subjects, can_pack=False), SCORED_DRAWS)
    # The law's share of the mean varies with the other terms' draws, as theirs does, unless latent values vary too.
    versions = slice(1 if group.design.limits is not None or np.isnan(group.design.covariates).any() else None)
    tables = tables._replace(values=tables.values[versions], covariates=tables.covariates[versions])
    sampler, cells = (
        FreeSampler(law, tables, prepared.reference, 1, key, team),
        SCORED_NODES * data.feature_count,
    )
    state, found = sampler.start(lambda: None)[0], []
    for step in range(law.trial_sweeps):
        state = sampler.sweep(state, None, step)
        if 2 * step >= law.trial_sweeps:
            found.append(state.evidence[:, subjects])
            if not early.all():
                own = sampler.table(step)
                own = Table(
                    own.values[:, subjects, :cells], own.seen[subjects, :cells], own.covariates[:, subjects], own.roles
                )
                found[-1] = law.condition(state.parameters, own).evidence
    return left_out(torch.cat(found)) - left_out(plain)


@rule()
def try_free_laws(fit: HierarchicalFit, key: Sequence[int], team: Team, for_analysis: bool) -> Verdict[Any] | None:
    """Gives the best law with its groups, or None."""
    design, tried = fit.design, []
    can_score = all(own.has_exact_states for own in list[Any](design.terms))
    if design.noise.has_weights or not can_score or not (design.given.spacings() > 0).all():
        return None
    for number, kind in enumerate(FREE_LAWS):
        law: Any = kind.consider(design)
        if law is None or not all(kind.consider(own.design) for own in fit.groups):
            continue
        random = Random([*key, number], design.device, design.dtype)
        each = [_prepare(law, own, random) for own in fit.groups]
        missing = 1 - float(torch.cat([own.tables.seen for own in each]).double().mean())
        if law := law.refined(np.concatenate([own.residuals for own in each]), missing):
            gains = np.concatenate([_gain(law, own, [*key, number, n], team) for n, own in enumerate(each)])
            # Classes are there for minorities of the subjects. Lags must serve them all.
            tried.append((total_gain(gains, not law.has_means), law, each))
    if not tried:
        return None
    gain, law, each = max(tried, key=lambda own: np.nan_to_num(own[0], nan=-np.inf))
    each_gain = ", and ".join(f"{own[1].name} gained {own[0]:.0f}" for own in tried)
    evidence = f"in the log density of subjects who were left out, {each_gain}"
    if not gain > (-AFFORDABLE if for_analysis and law.has_means else CLEAR):
        return Verdict(None, "the model needs no freer law of the values", evidence)
    return Verdict((law, each), law.choice, evidence)


def _run(
    law: FreeLaw[Any], prepared: Prepared, schedule: Schedule, key: Sequence[int], progress: bool | None
) -> tuple[Any, Diagnostics]:
    """As many draws as the other terms have. Missing cells are monitored, and their means and effects."""
    tables, group, rng = prepared.tables, prepared.group, np.random.default_rng(key)
    sampler, gaps = FreeSampler(law, tables, prepared.reference, group.chains, key, Team()), ~tables.seen.cpu().numpy()
    cells, columns = (
        rng.permutation(np.flatnonzero(own))[:most] for own, most in ((gaps, MONITORED), (gaps.any(0), SUMMARIES))
    )
    covariates = tables.covariates[0, :, :4]

    def monitor(states: FreeState, sweep: int) -> Tensor:
        if not len(cells):
            return states.evidence[:, :MONITORED]
        # Random weights add the error of sampling subjects, beside which the Monte Carlo error matters.
        weights = states.values.new_tensor(np.random.default_rng([*key, sweep]).exponential(size=states.evidence.shape))
        summaries = (covariates.T * weights[:, None]) @ prepared.centred(states.values)[..., columns]
        return torch.cat([states.values.flatten(1)[:, cells], summaries.flatten(1)], 1)

    def judge(trace: np.ndarray) -> Diagnostics:
        return diagnose(*np.split(trace, [len(cells) or MONITORED], -1))

    count = trees.count(group.draws)
    draws = min(schedule.most_draws, max(schedule.draws, count // group.chains))
    with Driver(sampler, WARMUP, Hooks(monitor, progress=progress)) as driver:
        diagnostics = stopping.run_to_end(driver, Schedule(WARMUP, draws, schedule.most_draws), judge)[1]
        kept = trees.concatenate([own.parameters for own in driver.run.kept])
    index = np.sort(spread(count, trees.count(kept), group.chains))
    return trees.moved(trees.take(kept, index), group.draws.scores.device, group.design.dtype), diagnostics


def with_free_law(view: View, schedule: Schedule, for_analysis: bool, progress: bool | None) -> View:
    fit, model, key = view.fit, view.model, (view.model.seed, FREE)
    if not (isinstance(fit, HierarchicalFit) and not model.observation.values.are_shares and model.diagnostics):
        return view
    with fit.design.working() as team:
        if not (found := try_free_laws(fit, key, team, for_analysis)):
            return view
    law, each = found
    parameters, checks = zip(
        *(_run(law, own, schedule, [*key, 9, n], progress) for n, own in enumerate(each)), strict=True
    )
    diagnostics = replace(
        model.diagnostics,
        rhat=max(own.rhat for own in (model.diagnostics, *checks)),
        ess=min(own.ess for own in (model.diagnostics, *checks)),
    )
    model = replace(model, terms=(*model.terms, law), diagnostics=diagnostics)
    return replace(view, model=model, fit=fit.with_law(law, parameters))
