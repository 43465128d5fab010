"""From checked input to a `Model` and its data, the same in all processes, with the candidates for a trial."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..data.codes import codes_in
from ..data.cohort import Cohort
from ..data.covariates import Coding, as_changing, changing_names, joint_precision, split_changing
from ..data.cycles import find_cycles, usual_gap
from ..data.grouping import Grouping
from ..data.labels import refuse_alike_labels, refuse_totals
from ..data.observations import Observations
from ..data.scaling import TimeScale, count_ties, scaling_of
from ..data.survival import with_event
from ..data.times import period_of
from ..data.visits import merge_visit_windows
from ..errors import DataWarning, InputError, listing, warn
from ..models.base import Start
from ..models.hierarchical.term import Study
from ..models.hierarchical.terms import ADDED_TERMS, core
from ..numerics import splines
from ..numerics.calls import one_blas_thread
from ..observation import donors
from ..observation.choosing import IDENTITY
from ..observation.layer import Observation
from ..observation.outliers import FEW_LEVELS, FEW_LEVELS_GAP, GAP, LOG_GAP, far_values
from ..posterior.model import Model
from ..rules import Trial, current, rule
from .request import Request

LARGEST_BASIS = 64
TREND, STEADY_TREND = 16, 4  # functions, beside cycles
PUBLISHED_BASIS = 15
SAMPLED_VALUES, FEWEST_SAMPLED, FEWEST_OF_GROUP = 100_000, 20, 10  # for the trial; the last two are of subjects


@dataclass(frozen=True)
class Problem:
    model: Model
    data: Observations  # of this process's subjects, as are the next
    covariates: np.ndarray  # coded, but not standardised
    cohort: Cohort
    precisions: tuple[np.ndarray, ...]  # of each group's covariates
    has_core: bool = True
    first: tuple[Start | None, ...] = ()  # for each group
    is_sized: bool = False  # whether those have had a whole warm-up
    for_analysis: bool = False  # whether it is a refit with an analysis's variables

    @property
    def membership(self) -> np.ndarray:
        """(subject, group), of the subjects of all processes."""
        return self.model.groups(self.cohort.by_subject(self.covariates)).shares > 0

    @property
    def ties(self) -> np.ndarray:
        """(group, feature): see `count_ties`."""
        exact, membership = replace(self.model.observation.exact_values(self.data), features=None), self.membership
        parts = [
            [count_ties(whole if rows.all() else whole.with_visits(rows)) for rows in membership[whole.subject].T]
            for _, whole in self.cohort.by_features(exact)
        ]
        return np.hstack(parts)

    def sampled(self, values: int = SAMPLED_VALUES, of_group: int = FEWEST_OF_GROUP) -> np.ndarray:
        """Subjects of all processes who have about that many values, and at least so many of each group."""
        order = self.cohort.sample(self.data.counts(), np.inf)
        each = [order[members[order]][:of_group] for members in self.membership.T]
        return np.unique(np.concatenate([self.cohort.sample(self.data.counts(), values, FEWEST_SAMPLED), *each]))

    def of_subjects(self, subjects: np.ndarray) -> "Problem":
        """For one process alone."""
        data = self.cohort.whole(self.data, subjects)
        return replace(
            self, data=data, covariates=self.cohort.by_subject(self.covariates)[subjects], cohort=Cohort.alone(data)
        )

    def with_model(self, **parts: Any) -> "Problem":
        return replace(self, model=replace(self.model, **parts))


class Candidate(NamedTuple):
    trial: Trial
    change: Callable[[Problem], Problem]


def _check_seen(counts: np.ndarray, data: Observations, can_borrow: bool, group: str = "") -> None:
    """If it `can_borrow`, a combination needs only that each of its levels has a value."""
    place, mend = (f"For {group}: ", "Leave out by=.") if group else ("", "Remove them, or give some.")
    if not counts.any():
        raise InputError(f"{place}Nothing was observed: every value is missing.")
    if data.modes and can_borrow and not data.categories:
        for mode, levels in enumerate(data.modes.levels):
            seen = np.moveaxis(counts.reshape(data.modes.shape), mode, 0).reshape(len(levels), -1).any(1)
            if not seen.all():
                raise InputError(f"{place}The levels {listing(levels[~seen])} of {levels.name} have no value. {mend}")
    elif (features := data.features) is not None and not counts.all():
        raise InputError(f"{place}The features {listing(features[counts == 0])} have no value. {mend}")


def check_groups(model: Model, data: Observations, covariates: np.ndarray, cohort: Cohort) -> None:
    shares, _, names = model.groups(covariates)
    for name, members in zip(names, shares.T > 0, strict=True) if model.by else ():
        if not members.any():
            raise InputError(f"This process has no subject with {name}. Give each process some of every group.")
        _check_seen(cohort.total(data.usable().with_visits(members[data.subject]).entries.by_feature), data, True, name)


def _stray_times(times: np.ndarray) -> np.ndarray:
    """A last visit long after a few early ones is a design, and so is a long tail of follow-up."""
    far = far_values(times)
    if (near := np.unique(times[far == 0])).size < FEW_LEVELS:
        return far_values(times, GAP * FEW_LEVELS_GAP) != 0
    if near[0] >= 0 and (far > 0).any():
        far[(far > 0) & (far_values(np.log(times.clip(near[near > 0][0])), LOG_GAP) <= 0)] = 0
    return far != 0


@rule()
def refuse_stray_times(visits: Observations) -> None:
    distinct = np.unique(visits.time)
    codes = codes_in(distinct) if visits.clock == "number" else []
    if (stray := _stray_times(visits.time) | np.isin(visits.time, codes)).any():
        raise InputError(
            f"The visit of {visits.place(stray.argmax())} is far from all others in time "
            f"({stray.sum()} such in all), as a typing error or the code of an unscheduled visit would be. Correct it "
            "(--visits CODE=TIME), or leave it out (--ignore COLUMN=CODE). If it is real, switch off the rule "
            "refuse_stray_times."
        )


def _time_scale(data: Observations, visits: Observations, cohort: Cohort, request: Request) -> TimeScale:
    refuse_stray_times(visits)
    period, zone = request.basis.period, getattr(data.stamps, "tz", None)
    cycles = (find_cycles(data, cohort) if period is None and request.is_hierarchical else None) or ()
    if isinstance(period, tuple):
        cycles, period = tuple([period_of(own, visits) for own in period]), None
    period, times = None if period is None else period_of(period, visits), np.concatenate([visits.time, visits.grid])
    if not period and np.ptp(visits.time) < 0.7 * np.ptp(times):
        message = "Much of the output grid lies beyond every observation, where results rest on the prior alone."
        warn(message, DataWarning)
    return TimeScale(
        float(times.min()), float(times.max()), period, str(zone) if (period or cycles) and zone else None, cycles
    )


def _basis(visits: Observations, scaling: TimeScale, request: Request, has_own_trends: bool) -> splines.SplineBasis:
    """`has_own_trends` if a term lets each subject drift."""
    if not request.is_hierarchical:
        return splines.plain_basis(request.basis.size or PUBLISHED_BASIS)
    if scaling.period:
        return splines.periodic_basis(request.basis.size or LARGEST_BASIS)
    times = np.unique(visits.time)
    if not scaling.cycles and len(visits.time) <= LARGEST_BASIS * len(visits.subjects):  # or none has its own knot
        times = times if (merged := merge_visit_windows(visits, scaling.first, scaling.last)) is None else merged
    # One subject's drift could not be told from a mean that changes too, and it forecasts better.
    is_steady = has_own_trends and len(visits.subjects) == 1
    size = (STEADY_TREND if is_steady else TREND) if scaling.cycles else LARGEST_BASIS
    trend = splines.smooth_basis(scaling(times).clip(0, 1), request.basis.size or size)
    if not scaling.cycles:
        return trend
    periods = [own / scaling.span for own in scaling.cycles]
    return splines.with_cycles(trend, periods, usual_gap(visits) / scaling.span, not is_steady)


def covariate_fields(
    data: Observations, table: pd.DataFrame, changing: pd.DataFrame | None, cohort: Cohort, by: str | None
) -> tuple[Observations, np.ndarray, dict[str, Any]]:
    """The data with any changing covariates; the others, coded; and the fields of the `Model` that describe them."""
    gather = cohort.team.gather
    coding = Coding.learn(pd.concat(gather(table), ignore_index=True), with_random=True)
    every = cohort.by_subject(coded := coding.encode(table))
    roles = coding.roles(every)
    centre, scale = scaling_of(every) if every.size else (np.empty(0), np.empty(0))
    scale = np.where([role.startswith("level") for role in roles], 1.0, scale)  # so that levels are exchangeable
    fields: dict[str, Any] = {"coding": coding, "covariate_centre": centre, "covariate_scale": scale, "roles": roles}
    if by is not None:
        fields["by"] = Grouping.of(by, coding, every)
    if changing is not None:
        fields["changing_coding"] = own = Coding.learn(rows := pd.concat(gather(changing)))
        fields["changing_scaling"] = np.stack(scaling_of(own.encode(rows)))
        data = replace(data, changing=as_changing(changing, own, data))
    return data, coded, fields


def _covariates(
    data: Observations, cohort: Cohort, request: Request
) -> tuple[Observations, np.ndarray, dict[str, Any]]:
    gather, hazard = cohort.team.gather, None
    table, changing = split_changing(
        request.covariates, data, sorted(set().union(*gather(changing_names(request.covariates))))
    )
    names = gather([sorted(map(str, () if own is None else own.columns)) for own in (table, changing)])
    if any(own != names[0] for own in names):
        raise InputError(f"The processes' covariates differ: {listing(names)}. Give all the same columns.")
    if request.event is not None:
        table, hazard = with_event(table, request.event, data, cohort)
    data, coded, fields = covariate_fields(data, table, changing, cohort, request.by)
    return data, coded, fields | {"hazard": hazard}


def fixed_columns(coded: np.ndarray, roles: tuple[str, ...]) -> np.ndarray | None:
    """Those that a feature's function must suit, if any is a number."""
    return coded[:, np.isin(roles, ("number", "indicator"))] if "number" in roles else None


def covariate_precisions(model: Model, every: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of each group, from the coded covariates of all subjects."""
    standard, (shares, columns, _) = (every - model.covariate_centre) / model.covariate_scale, model.groups(every)
    return tuple(joint_precision(standard[rows > 0][:, used]) for rows, used in zip(shares.T, columns, strict=True))


def _candidates(problem: Problem, study: Study, terms: list[Any], has_rank: bool) -> list[Candidate]:
    """In the order in which they are tried."""
    found = []
    if not has_rank and core.can_do_without(study):
        # Across modes a core has few loadings, and so costs little.
        trial = replace(core.WITHOUT_CORE, margin=1.0) if study.modes else core.WITHOUT_CORE
        found.append(Candidate(trial, lambda own: replace(own, has_core=False)))

    def adding(term: Any) -> Candidate:
        return Candidate(term.trial, lambda own: own.with_model(terms=(*own.model.terms, term)))

    found += [adding(term) for term in terms if term.trial]
    if rival := problem.model.observation.rival():
        found.append(Candidate(IDENTITY, lambda own: own.with_model(observation=rival)))
    return [own for own in found if own.trial.name not in current().off]


@one_blas_thread()
def prepare(data: Observations, cohort: Cohort, request: Request, warmup: int) -> tuple[Problem, list[Candidate]]:
    can_borrow = request.is_hierarchical and donors.share_functions.__name__ not in current().off
    _check_seen(counts := cohort.total(data.entries.by_feature), data, can_borrow)
    if not request.is_hierarchical and data.flag is not None:
        raise InputError(f'method="{request.method}" has no censored values. Use method="hierarchical".')
    refuse_alike_labels(data)
    refuse_totals(data)
    data, coded, fields = _covariates(data, cohort, request)
    asked = replace(request.asked, covariates=fixed_columns(coded, fields["roles"]))
    observation, data = Observation.prepare(data, asked, cohort)
    visits = cohort.visits(data)
    scaling = _time_scale(data, visits, cohort, request)

    @cache
    def latent_sample() -> Observations:
        own = cohort.whole(data, np.sort(cohort.sample(data.counts(), SAMPLED_VALUES, FEWEST_SAMPLED)))
        return replace(observation.latent(own)[0], time=scaling(own.time))

    def alignment() -> np.ndarray:
        return donors.alignment(data, cohort, observation.working)

    are_shares = observation.values.are_shares
    sizes = data.feature_count if are_shares else len(observation.values.centre), int(cohort.total(data.counts().sum()))
    study = Study(
        visits, *sizes, scaling, not are_shares, data.changing is not None, latent_sample, data.modes, alignment
    )
    # A candidate's parameters have no population, from which a feature without values could take them.
    kinds = [kind for kind in ADDED_TERMS if not (kind.trial and (kind.trial.name in current().off or 0 in counts))]
    terms = [term for kind in kinds if request.is_hierarchical and (term := kind.propose(study))]
    certain = tuple(term for term in terms if not term.trial)
    basis = _basis(visits, scaling, request, any("trend" in term.replaces for term in certain))
    model = Model(
        request.method, request.seed, warmup, request.priors, observation, scaling, basis, terms=certain, **fields
    )
    check_groups(model, data, coded, cohort)
    problem = Problem(
        replace(model, fixed=request.fixed()),
        data,
        coded,
        cohort,
        covariate_precisions(model, cohort.by_subject(coded)),
    )
    return problem, _candidates(problem, study, terms, bool(request.ranks)) if request.is_hierarchical else []
