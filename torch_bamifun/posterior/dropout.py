"""From the arguments of `assuming` to an `Assumption`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .. import rules
from ..data.counterparts import in_group
from ..data.covariates import Coding
from ..data.inputs import as_pandas, by_labels, to_times
from ..data.modes import flat_label
from ..data.observations import Observations
from ..data.visits import windows
from ..errors import DataWarning, InputError, listing, warn
from ..settings import check_choice
from .assumption import STRATEGIES, Assumption, Delta, Reference
from .view import View

EVENT_COLUMNS = ("time", "strategy", "delta", "feature")
COPIED = 37  # names the random numbers of subjects who copy the reference


def _one(given: Any, what: str, example: str) -> tuple[str, Any]:
    if not isinstance(given, Mapping) or len(given) != 1:
        raise InputError(f"{what} must name one covariate, as in {example}; not {given!r}.")
    return next(iter(given.items()))


def _members(column: pd.Series, level: Any) -> np.ndarray:
    name = column.name
    if column.isna().any():
        raise InputError(f"The covariate {name!r} has gaps, so some subjects are in no group. Fill them in, and refit.")
    members = (column == (level if pd.api.types.is_numeric_dtype(column) else str(level))).to_numpy()
    if not members.any():
        raise InputError(f"No subject has {name} = {level!r}. Its values are {listing(column.unique())}.")
    return members


def _last_times(data: Observations, until: np.ndarray | float = np.inf) -> np.ndarray:
    """(subject, feature): of the last value up to then."""
    found = np.full((len(data.subjects), data.feature_count), -np.inf)
    curve, time = (data.subject[data.entries.visit], data.entries.feature), data.time[data.entries.visit]
    np.maximum.at(found, curve, np.where(time <= np.broadcast_to(until, found.shape)[curve], time, -np.inf))
    return found


def from_dropout(view: View) -> Assumption:
    """Each feature drops out after its own last value, once the window of that visit has passed."""
    last, kinds = _last_times(view.data), view.model.observation.values.kinds()
    is_flag = np.array([kind.startswith("binary") for kind in kinds])
    return Assumption(last + windows(view.data, last), last, np.full(last.shape, "", object), is_flag)


def _event_cells(data: Observations, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The row of the table, the subject and the feature of each curve that has an event."""
    subject = data.subjects.get_indexer(table.index)
    if (subject < 0).any():
        raise InputError(
            f"events has {listing(table.index[subject < 0])}, but the subjects are {listing(data.subjects, 4)}."
        )
    table = table.assign(feature=table["feature"].map(flat_label))
    named, features = table["feature"].notna().to_numpy(), pd.Index([] if data.features is None else data.features)
    if (unknown := named & ~table["feature"].isin(features)).any():
        raise InputError(
            f"events has the features {listing(table['feature'][unknown])}, not any of {listing(features)}."
        )
    place = features.get_indexer(pd.Index(table["feature"]))
    row, feature = np.nonzero(~named[:, None] | (place[:, None] == np.arange(data.feature_count)))
    if (twice := pd.MultiIndex.from_arrays([subject[row], feature]).duplicated()).any():
        raise InputError(
            f"events has several rows for {listing(table.index[row[twice]].unique())}. Keep each one's first event."
        )
    return row, subject[row], feature


def _with_events(data: Observations, earlier: Assumption, events: Any) -> Assumption:
    if not isinstance(events, pd.DataFrame) or "time" not in events:
        raise InputError("events must be a DataFrame with a row for each subject who had one, and a column time.")
    table = events.set_index("subject") if "subject" in events else events
    if unknown := [name for name in table if name not in EVENT_COLUMNS]:
        raise InputError(f"events has the columns {listing(unknown)}. It can have subject, {', '.join(EVENT_COLUMNS)}.")
    table = table.reindex(columns=list(EVENT_COLUMNS))
    times, clock = to_times(table["time"]) if len(table) else (np.empty(0), data.clock)
    deltas = pd.to_numeric(table["delta"].astype(object).where(table["delta"].notna(), 0), errors="coerce").to_numpy(
        float
    )
    if clock != data.clock or not np.isfinite(times + deltas).all():
        raise InputError(
            f"Each event needs a time that is a {data.clock}, as the data's are; a delta must be a number."
        )
    names = np.array([str(own).casefold() if pd.notna(own) else "" for own in table["strategy"]], object)
    for name in set(names) - {""}:
        check_choice("An event's strategy", name, tuple(STRATEGIES))
    (row, *cells), shape = _event_cells(data, table), earlier.start.shape
    start, sizes, strategy = np.full(shape, np.inf), np.zeros(shape), np.full(shape, "", object)
    start[*cells], sizes[*cells], strategy[*cells] = times[row], deltas[row], names[row]
    added = (Delta(sizes, np.zeros(1), np.ones(1)),) if sizes.any() else ()
    last, deltas_so_far = _last_times(data, start), earlier.deltas + added
    return replace(
        earlier, start=np.nextafter(start, -np.inf), last=last, strategy=strategy, deltas=deltas_so_far, has_events=True
    )


def timing(view: View, events: Any) -> Assumption:
    """One that changes nothing yet."""
    return from_dropout(view) if events is None else _with_events(view.data, from_dropout(view), events)


def _delta(view: View, given: Any, members: np.ndarray) -> Delta:
    given = as_pandas(given, "delta")
    given = given.iloc[:, 0] if isinstance(given, pd.DataFrame) and given.shape[1] == 1 else given
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = given.iloc[by_labels(given.index, view.data.time_labels(), "delta", "times")]
    grid, values = view.data.grid, np.asarray(given)
    if values.dtype.kind not in "iuf" or values.shape not in ((), grid.shape) or not np.isfinite(values).all():
        raise InputError(
            f"delta must be a number, or one for each of the {len(grid)} times, or such by group as in "
            f'{{"arm": {{"drug": 2}}}}; not {given!r}.'
        )
    sizes = members[:, None] * np.ones(view.data.feature_count)
    return Delta(sizes, np.sort(grid), np.broadcast_to(values, grid.shape)[np.argsort(grid)].astype(float))


def _deltas(view: View, delta: Any) -> tuple[Delta, ...]:
    if not isinstance(delta, Mapping):
        return (_delta(view, delta, np.ones(len(view.data.subjects))),)
    name, levels = _one(delta, "delta", '{"arm": {"drug": 2}}')
    if not isinstance(levels, Mapping):
        raise InputError(f'delta by group must be as in {{"arm": {{"drug": 2}}}}; not {delta!r}.')
    return tuple(_delta(view, own, _members(view.covariate(name), level)) for level, own in levels.items())


def _reference(view: View, given: Any) -> Reference:
    name, level = _one(given, "reference", '{"arm": "placebo"}')
    model, design = view.model, view.fit.design
    coded, moved = in_group(model.coding, view.covariates, str(name), _members(view.covariate(name), level))
    if moved:
        rules.record("reference", f"{listing(moved)} move with {name!r}", "they were made from it", "refit with by=")
    standard = (coded - model.covariate_centre) / model.covariate_scale
    return Reference(given, np.c_[design.covariates[:, :1], standard], model.groups(coded) if model.by else None)


def _with_draws(view: View, reference: Reference, strategies: np.ndarray) -> Reference:
    """With those that these strategies need, and that it lacks."""
    design, key = reference.fit(view.fit).design, (*view.model.key, COPIED)
    used = [STRATEGIES[name] for name in np.unique(strategies) if name != "mar"]
    with design.working() as team:
        if reference.copied is None and any(own.copies for own in used):
            reference = reference._replace(copied=view.fit.redrawn(design, key, team).draws)
        has_moved = not np.array_equal(design.groups.shares, view.fit.design.groups.shares)
        if reference.varied is None and has_moved and not all(own.copies for own in used):
            group = int(design.groups.shares[0].argmax())
            reference = reference._replace(varied=view.fit.with_covariance_of(group, key, team))
    return reference


def affected(view: View, found: Assumption) -> np.ndarray:
    """(subject, feature): whether it has a missing cell after its event."""
    parts = [
        (found.after(own.rows, view.data.grid) & np.isnan(own.observed()) & ~view.data.ended(own.rows)[:, None]).any(2)
        for own in view.blocks()
    ]
    return np.concatenate(parts)


def _account(view: View, found: Assumption, name: str | None) -> None:
    shifted = np.asarray(affected(view, found).any(1))
    groups = pd.Series(shifted).groupby(view.covariate(name) if name else np.full(len(shifted), "all"), observed=True)
    counts = ", ".join(f"{own.sum()} of {len(own)} in {level}" for level, own in groups)
    if found.has_events:
        rules.record("dropout", f"subjects with cells after an event: {counts}", "the table of events", "events=")
    else:
        evidence = "each feature's last value, and then half the gap to a next visit"
        rules.record("dropout", f"subjects who dropped out: {counts}", evidence, "events=")
    if not shifted.any():
        warn(
            "No missing cell follows a dropout or an event, so the assumption changes nothing. Give events=.",
            DataWarning,
        )
    if found.deltas and found.is_flag.any():
        warn("For a flag, delta shifts the latent value, in standard deviations, so that it stays a flag.", DataWarning)


def check_in_advance(data: Observations, covariates: pd.DataFrame, reference: Mapping[str, Any], events: Any) -> None:
    """What `assume` would refuse after the fit. `covariates` has a row for each subject; `reference` can be empty."""
    for name, level in reference.items():
        coded = (coding := Coding.learn(covariates, with_random=True)).encode(covariates)
        in_group(coding, coded, name, _members(coding.decode(coded, name), level))
    if events is not None:
        last = _last_times(data)
        _with_events(data, Assumption(last, last, last, np.zeros(data.feature_count, bool)), events)


def _normal(view: View) -> View:
    """The strategies are defined for normal models."""
    if (fit := view.fit.without_law()) is view.fit:
        return view
    choice, evidence = "the freer law of the values is set aside", "the strategies are defined for normal models"
    decisions = [own for own in view.model.decisions if own.rule != "try_free_laws"]
    decisions.append(rules.Decision("normal_reference", "", choice, evidence, "refit with by="))
    return replace(view, fit=fit, model=replace(view.model, terms=view.model.terms[:-1], decisions=tuple(decisions)))


def carried_over(view: View, found: Assumption) -> View:
    """Another fit of the same subjects, under that assumption."""
    if found.reference:
        view = _normal(view)
        found = replace(found, reference=_with_draws(view, _reference(view, found.reference.group), found.strategies))
    return replace(view, assumption=found)


def assume(view: View, delta: Any, reference: Any, strategy: str | None, events: Any) -> View:
    """It adds to an assumption that the view has already."""
    check_choice("strategy", strategy, (None, *(name for name in STRATEGIES if name != "mar")))
    if delta is None and reference is None and events is None:
        raise InputError("assuming() needs delta=, reference= or events=.")
    found = view.assumption or from_dropout(view)
    view = view if reference is None else _normal(view)
    with rules.recording(earlier=view.model.decisions) as log:
        found = found if events is None else _with_events(view.data, found, events)
        found = found if delta is None else replace(found, deltas=found.deltas + _deltas(view, delta))
        if reference is not None:
            found = replace(found, reference=_reference(view, reference), default=strategy or "jump")
        if found.deltas and view.model.observation.values.are_shares:
            raise InputError("Shares cannot all be shifted, since they sum to one. Use reference= instead.")
        if found.deltas and "nominal" in view.model.observation.values.kinds():
            raise InputError("Categories have no order, so they cannot be shifted. Use reference= instead.")
        if found.reference is None and (strategy or (found.strategies != "mar").any()):
            raise InputError('A strategy needs the group to follow, as in reference={"arm": "placebo"}.')
        if (late := ((_last_times(view.data) > found.last) & (found.strategies != "mar")).any(1)).any():
            raise InputError(
                f"{late.sum()} subjects ({listing(view.data.subjects[late], 3)}) have values after their event, which "
                "the fit took as on treatment, so a move to the reference would count the change twice. Fit with those "
                'values set to NaN, or give these subjects the strategy "mar".'
            )
        if found.reference:
            found = replace(found, reference=_with_draws(view, found.reference, found.strategies))
        names = [next(iter(own)) for own in (reference, delta) if isinstance(own, Mapping)]
        _account(view, found, next(iter(names), view.model.by.name if view.model.by else None))
    return replace(view, model=replace(view.model, decisions=log.shown()), assumption=found)
