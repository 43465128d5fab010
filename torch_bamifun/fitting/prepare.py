"""From checked input to a `Model` and its standardised data, agreed among all processes."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data import transforms
from ..data.covariates import Coding, by_subject, joint_precision
from ..data.observations import Observations
from ..data.scaling import Scaling, centre_and_scale, count_ties, summarise, transformed
from ..errors import DataWarning, InputError, listing
from ..numerics import splines
from ..numerics.team import Team
from ..posterior.model import Model
from ..settings import Basis, Priors, PublishedPriors

LARGEST_BASIS = 64
PUBLISHED_BASIS = 15


@dataclass(frozen=True)
class Problem:
    model: Model
    data: Observations
    covariates: np.ndarray  # coded, but not standardised
    covariate_precision: np.ndarray
    ties: np.ndarray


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
    values = np.full((len(data.values), len(features)), np.nan)
    values[:, features.get_indexer(pd.Index(data.features))] = data.values
    return replace(data, values=values, features=features)


def _scaling(
    data: Observations, values: np.ndarray, transform: str | None, period: float | None, team: Team
) -> Scaling:
    summaries = team.gather(summarise(values))
    counts = np.sum([summary[0] for summary in summaries], 0)
    if not counts.any():
        raise InputError("Nothing was observed: every value is missing.")
    if data.features is not None and not counts.all():
        raise InputError(
            f"The features {listing(data.features[counts == 0])} have no value. Remove them, or give some."
        )
    times = np.concatenate([data.time, data.grid])
    first, last = np.transpose(team.gather((times.min(), times.max())))
    return Scaling(transform, *centre_and_scale(summaries), float(first.min()), float(last.max()), period)


def _basis(times: np.ndarray, method: str, settings: Basis) -> splines.SplineBasis:
    if method != "hierarchical":
        return splines.plain_basis(settings.size or PUBLISHED_BASIS)
    if settings.period:
        return splines.periodic_basis(settings.size or LARGEST_BASIS)
    return splines.smooth_basis(times, settings.size or LARGEST_BASIS)


def prepare(
    data: Observations,
    covariates: Any,
    transform: str | transforms.CLR | None,
    basis: Basis,
    team: Team,
    *,
    method: str,
    noise: str,
    seed: int,
    warmup: int,
    priors: Priors | PublishedPriors,
) -> Problem:
    if team.distributed:
        data = _share_features(data, team)
    clr = transforms.as_clr(transform)
    name = "clr" if clr else None if transform is None else str(transform)
    notes: list[str] = []
    inputs = data.features if clr else None
    if clr:
        if team.distributed and (clr.min_prevalence or clr.pseudocount is None):
            raise InputError("Each process sees only its own samples, so use CLR(min_prevalence=0, pseudocount=...).")
        data, clr, notes = transforms.centred_log_ratios(data, clr)
    else:
        transforms.check_range(data, name)
    values = transformed(data, name)
    scaling = _scaling(data, values, name, basis.period, team)
    seen = np.unique(np.concatenate(team.gather(np.unique(data.time))))
    if not basis.period and np.ptp(seen) < 0.7 * (scaling.last - scaling.first):
        message = "Much of the output grid lies beyond every observation, where results rest on the prior alone."
        warnings.warn(message, DataWarning, stacklevel=3)

    table = pd.DataFrame(index=range(len(data.subjects)))
    table = table if covariates is None else by_subject(covariates, data.subjects, "covariates")
    everyone = pd.concat(team.gather(table), ignore_index=True)
    coding = Coding.learn(everyone)
    coded = coding.encode(everyone)
    centre, scale = centre_and_scale([summarise(coded)]) if coded.size else (np.empty(0), np.empty(0))
    functions = _basis(scaling.time(seen), method, basis)
    model = Model(
        method, noise, seed, warmup, priors, scaling, functions, coding, centre, scale, clr, inputs, tuple(notes)
    )
    ties = np.sum(team.gather(count_ties(values)), 0)
    return Problem(model, data, coding.encode(table), joint_precision((coded - centre) / scale), ties)
