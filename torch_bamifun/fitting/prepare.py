"""From checked input to a `Model` and its standardised data, agreed among all processes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.covariates import Coding, as_changing, joint_precision, split_changing
from ..data.cycles import find_cycles, give_routines, usual_gap
from ..data.grouping import Grouping
from ..data.observations import Observations
from ..data.scaling import TimeScale, centre_and_scale, count_ties, summarise
from ..data.survival import with_event
from ..data.times import period_of
from ..data.visits import merge_visit_windows
from ..errors import DataWarning, InputError, listing, warn
from ..models.blocks import Design
from ..models.hierarchical.terms import ADDED_TERMS
from ..models.hierarchical.terms.routine import Routine
from ..numerics import splines
from ..numerics.calls import one_blas_thread
from ..numerics.team import Team
from ..observation.layer import Asked, Observation
from ..observation.outliers import FEW_LEVELS, FEW_LEVELS_GAP, GAP, LOG_GAP, far_values
from ..posterior.model import Model
from ..settings import Basis, Priors, PublishedPriors

LARGEST_BASIS = 64
TREND, STEADY_TREND = 16, 4  # functions, beside cycles
PUBLISHED_BASIS = 15


@dataclass(frozen=True)
class Problem:
    model: Model
    data: Observations
    covariates: np.ndarray  # coded, but not standardised
    covariate_precision: np.ndarray
    ties: np.ndarray
    group: int | None = None  # if the data are those of one group of `model.by`

    def design(self, device: torch.device, dtype: torch.dtype) -> Design:
        design = self.model.design(self.data, self.covariates, device, dtype)
        if self.model.by is None or self.group is None:
            return design
        return design.part(np.arange(len(self.covariates)), self.model.by.columns[self.group])


def _share_features(data: Observations, team: Team) -> Observations:
    """Give every process the features of all, in one order."""
    subjects = pd.Index(np.concatenate(team.gather(data.subjects.to_numpy(object))))
    if not isinstance(data.subjects, pd.RangeIndex) and subjects.has_duplicates:
        raise InputError(
            f"The subjects {listing(subjects[subjects.duplicated()])} are in two processes. Give each to one."
        )
    gathered = team.gather(data.features)
    if any(features is None for features in gathered):
        if not all(features is None for features in gathered):
            raise InputError("Some processes have features and others have none. Give all the same columns.")
        return data
    features = pd.Index(np.concatenate([np.asarray(part) for part in gathered])).unique()
    return data.among(features, np.nan)


def _check_seen(data: Observations, team: Team) -> None:
    counts = np.sum(team.gather((~np.isnan(data.values)).sum(0)), 0)
    if not counts.any():
        raise InputError("Nothing was observed: every value is missing.")
    if data.features is not None and not counts.all():
        raise InputError(
            f"The features {listing(data.features[counts == 0])} have no value. Remove them, or give some."
        )


def _stray_times(times: np.ndarray) -> np.ndarray:
    """A last visit long after a few early ones is a design, and so is a long tail of follow-up."""
    far = far_values(times)
    if (near := np.unique(times[far == 0])).size < FEW_LEVELS:
        return far_values(times, GAP * FEW_LEVELS_GAP) != 0
    if near[0] >= 0 and (far > 0).any():
        far[(far > 0) & (far_values(np.log(times.clip(near[near > 0][0])), LOG_GAP) <= 0)] = 0
    return far != 0


def _time_scale(data: Observations, period: Any, team: Team, may_look: bool) -> TimeScale:
    if (stray := _stray_times(data.time)).any():
        warn(
            f"The visit of {data.describe(stray[:, None] & ~np.isnan(data.values))} is far from all others in time "
            f"({stray.sum()} such in all), which leaves the splines too coarse for the rest. Correct or remove it.",
            DataWarning,
        )
    zone, cycles = getattr(data.stamps, "tz", None), (find_cycles(data) if period is None and may_look else None) or ()
    if isinstance(period, tuple):
        period, cycles = None, tuple(period_of(own, data) for own in period)
    period = None if period is None else period_of(period, data)
    times = np.concatenate([data.time, data.grid])
    first, last = np.transpose(team.gather((times.min(), times.max())))
    return TimeScale(
        float(first.min()), float(last.max()), period, str(zone) if (period or cycles) and zone else None, cycles
    )


def _with_routine(scaling: TimeScale, data: Observations, gap: float, team: Team) -> TimeScale:
    counts, turns = np.diff(data.starts), scaling.turns(data.time)
    spans = turns[data.starts[1:][counts > 0] - 1] - turns[data.starts[:-1][counts > 0]]
    counts, spans = (np.concatenate(team.gather(own)) for own in (counts[counts > 0], spans))
    whole = None if scaling.period else float(scaling.turns(np.array([scaling.last]))[0])
    routine = give_routines(counts, spans, gap / (scaling.period or min(scaling.cycles)), whole)
    return replace(scaling, routine=routine) if routine else scaling


def _basis(
    times: np.ndarray, scaling: TimeScale, gap: float, method: str, settings: Basis, is_alone: bool
) -> splines.SplineBasis:
    if method != "hierarchical":
        return splines.plain_basis(settings.size or PUBLISHED_BASIS)
    if scaling.period:
        return splines.periodic_basis(settings.size or LARGEST_BASIS)
    # One subject's drift could not be told from a mean that changes too, and it forecasts better.
    is_steady = is_alone and bool(scaling.routine[1])
    size = (STEADY_TREND if is_steady else TREND) if scaling.cycles else LARGEST_BASIS
    trend = splines.smooth_basis(scaling(times).clip(0, 1), settings.size or size)
    if not scaling.cycles:
        return trend
    return splines.with_cycles(trend, [own / scaling.span for own in scaling.cycles], gap / scaling.span, not is_steady)


@one_blas_thread()
def prepare(
    data: Observations,
    covariates: Any,
    asked: Asked,
    basis: Basis,
    team: Team,
    *,
    method: str,
    seed: int,
    warmup: int,
    priors: Priors | PublishedPriors,
    arguments: Mapping[str, Any],
) -> list[Problem]:
    """One problem, or two between which only a trial can choose. `arguments` are those of `impute`."""
    if team.distributed:
        data = _share_features(data, team)
    _check_seen(data, team)
    if asked.plain and data.flags is not None:
        raise InputError(f'method="{method}" has no censored values. Use method="hierarchical".')
    table, changing = split_changing(covariates, data)
    if arguments["event"] is not None:
        table = with_event(table, arguments["event"], data, team.gather, team.rank)
    everyone = pd.concat(team.gather(table), ignore_index=True)
    coding = Coding.learn(everyone, with_random=True)
    coded, own_coded = coding.encode(everyone), coding.encode(table)
    roles = coding.roles(coded)
    by = None if arguments["by"] is None else Grouping.of(arguments["by"], coding, coded)
    if "number" in roles:
        asked = replace(asked, covariates=own_coded[:, np.isin(roles, ("number", "indicator"))])
    observation, data = Observation.prepare(data, asked, team)
    scaling = _time_scale(data, basis.period, team, not (asked.plain or team.distributed))
    seen = np.unique(np.concatenate(team.gather(np.unique(data.time))))
    if not scaling.period and np.ptp(seen) < 0.7 * (scaling.last - scaling.first):
        message = "Much of the output grid lies beyond every observation, where results rest on the prior alone."
        warn(message, DataWarning)

    has_few_visits = len(data.time) <= LARGEST_BASIS * len(data.subjects)  # otherwise none has a knot of its own
    if has_few_visits and method == "hierarchical" and not (scaling.period or scaling.cycles or team.distributed):
        seen = seen if (visits := merge_visit_windows(data, scaling.first, scaling.last)) is None else visits
    centre, scale = centre_and_scale([summarise(coded)]) if coded.size else (np.empty(0), np.empty(0))
    scale = np.where([role.startswith("level") for role in roles], 1.0, scale)  # so that levels are exchangeable
    gap = min(team.gather(usual_gap(data))) if scaling.period or scaling.cycles else 0.0
    scaling = _with_routine(scaling, data, gap, team) if gap and not asked.plain else scaling
    functions = _basis(seen, scaling, gap, method, basis, len(everyone) == 1)
    model = Model(method, seed, warmup, priors, observation, scaling, functions, coding, centre, scale)
    if changing is not None:
        every = pd.concat(team.gather(changing))
        own = Coding.learn(every)
        data = replace(data, changing=as_changing(changing, own, data))
        model = replace(
            model, changing_coding=own, changing_scaling=np.stack(centre_and_scale([summarise(own.encode(every))]))
        )
    terms = tuple(
        term.name for term in ADDED_TERMS if not asked.plain and any(team.gather(term.applies(data, arguments)))
    )
    terms += (Routine.name,) * bool(scaling.routine[0])
    return [
        Problem(
            replace(model, observation=option, terms=terms, roles=roles, by=by),
            data,
            own_coded,
            joint_precision((coded - centre) / scale),
            np.sum(team.gather(count_ties(option.exact_values(data), data.time)), 0),
        )
        for option in observation.options()
    ]
