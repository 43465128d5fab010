"""From arguments to the data, the output times and the model's settings."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import rules
from ..data.covariates import with_until
from ..data.cycles import FEWEST_VISITS, usual_gap
from ..data.inputs import observe, to_times
from ..data.observations import Observations
from ..data.times import regrid
from ..errors import DataWarning, InputError, listing, warn
from ..fitting.several import aligned
from ..io import cells, time_cells
from ..io.reading import cell_options, warn_of
from ..io.sheets import Options, Sheet
from ..io.writing import file_prefix
from ..observation.layer import kind_of
from ..observation.samples import as_samples, as_visits, check_samples, drop_shallow_samples, filter_samples
from ..settings import CLR, Basis, Execution
from .files import covariates_of, pairs, read_events, read_tables, subject_columns, variables_of

FILTERS = ("pseudocount", "min_prevalence", "min_depth")
MANY_FEATURES = 200  # of a composition, past which the rare ones are pooled by default
MOST_TIMES = 100_000
EVENLY_SPACED = 0.8  # the share of a device's times that follow the last after the usual gap
LARGE_OUTPUT, COARSE_TIMES = 1_000_000, 40  # irregular data with more values to write get about that many times


def _pick(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


class Loaded(NamedTuple):
    tables: dict[str, Observations]
    settings: dict[str, Namespace]  # the arguments as they apply to each table
    options: dict[str, Options]
    covariates: pd.DataFrame | None
    event: pd.DataFrame | None  # whether each subject's exit was the event
    events: pd.DataFrame | None  # intercurrent ones
    variables: pd.DataFrame | None = None  # those of the formula that change, by subject and time

    @property
    def about(self) -> dict[str, Any]:
        """The keywords of `impute` that describe subjects."""
        return {"covariates": self.covariates, "event": self.event}

    @property
    def only(self) -> Observations:
        return next(iter(self.tables.values()))


def _own_arguments(arguments: Namespace, names: list[str]) -> dict[str, Namespace]:
    """The kinds of value and the filters are the first file's. A further one is "auto" unless it is named."""
    if len(set(map(file_prefix, names))) < len(names):
        raise InputError(f"The tables are named {listing(names)}. Give each a name of its own, as --table NAME=FILE.")
    given = dict(pairs("--table-transform", vars(arguments).get("table_transform", ()), "metabolites=log"))
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"--table-transform names {listing(unknown)}, but the tables are {listing(names)}.")
    plain = {"transform": "auto", "feature_transform": (), "bounds": ()} | dict.fromkeys(FILTERS)
    first = len(names) - len(vars(arguments).get("table") or ())
    own = {name: vars(arguments) | (plain if n >= first else {}) for n, name in enumerate(names)}
    return {name: Namespace(**own[name] | ({"transform": given[name]} if name in given else {})) for name in names}


def _filtered(data: Observations, arguments: Namespace) -> Observations:
    if vars(arguments).get("transform") != "composition":
        return data
    check_samples(samples := as_samples(data), "composition")
    usual = CLR().min_prevalence if samples.feature_count > MANY_FEATURES else 0.0
    prevalence = usual if arguments.min_prevalence is None else arguments.min_prevalence
    return as_visits(filter_samples(samples, prevalence, arguments.min_depth or 0, pools=True)[0], data)


def load_data(arguments: Namespace) -> Loaded:
    if (transform := vars(arguments).get("transform", "none")) != "none":
        kind_of(transform)  # before a large file is read
    found = read_tables(arguments)
    settings, tables = _own_arguments(arguments, [own.name for own in found]), {}
    for name, rows, options in found:
        warn_of(options)
        with rules.about(name if len(found) > 1 else None):
            tables[name] = _filtered(observe(rows), settings[name])
    tables = aligned(tables) if len(tables) > 1 else tables
    subjects = tables[found[0].name].subjects
    covariates, ends = covariates_of(arguments, subjects), "last" if vars(arguments).get("until_last_visit") else None
    if len(tables) > 1 and ends:
        raise InputError("The tables' last visits differ. Give each subject's exit with --until.")
    if column := vars(arguments).get("until"):
        if arguments.since_first or ends:
            raise InputError("--until cannot be combined with --since-first or --until-last-visit. Leave one out.")
        exits = subject_columns(arguments, [column], subjects, "times")
        tables = {name: with_until(data, exits) for name, data in tables.items()}
        if covariates is not None and not arguments.covariate_columns:
            covariates = covariates.drop(columns=exits.columns, errors="ignore")
    tables, event = {name: with_until(data, ends) for name, data in tables.items()}, None
    if column := vars(arguments).get("event"):
        event = subject_columns(arguments, [column], subjects, "codes")
        covariates = None if covariates is None else covariates.drop(columns=event.columns, errors="ignore")
    events = read_events(arguments) if vars(arguments).get("events") else None
    loaded = Loaded(tables, settings, {own.name: own.options for own in found}, covariates, event, events)
    return _with_variables(loaded, arguments) if vars(arguments).get("formula") else loaded


def _with_variables(loaded: Loaded, arguments: Namespace) -> Loaded:
    """A subject's own become covariates. One that follows from the time, as a phase does, is known in the gaps too."""
    data, covariates = loaded.only, loaded.covariates
    known = [*(() if covariates is None else covariates), *(() if data.features is None else data.features)]
    table = variables_of(arguments, known)
    groups = (table := table[table["subject"].isin(data.subjects)]).groupby("subject")
    moving = [name for name in table.columns.drop(["subject", "time"], "ignore") if groups[name].nunique().max() > 1]
    if len(steady := table.columns.drop(["subject", "time", *moving], "ignore")):
        first = groups[list(steady)].first().reindex(data.subjects)
        loaded = loaded._replace(covariates=first if covariates is None else covariates.join(first))
    if not moving:
        return loaded
    if arguments.since_first:
        raise InputError(
            f"{listing(moving)} change over time, which --since-first recounts. Write them as terms of time."
        )
    if (table.groupby("time")[moving].nunique() <= 1).all(axis=None):
        by_time = table.groupby("time")[moving].first().reset_index()
        table = pd.DataFrame({"subject": data.subjects}).merge(by_time, how="cross")
    else:
        warn(
            f"{listing(moving)} are known at the file's rows alone, so the regression is of those visits.", DataWarning
        )
    table = table[["subject", "time", *moving]].dropna().drop_duplicates()
    return loaded._replace(variables=table[np.isin(to_times(table["time"])[0], data.grid)])


def _pair(text: str) -> tuple[float | None, ...]:
    try:
        low, high = (float(end) if end.strip() else None for end in text.split(":"))
    except ValueError:
        raise InputError(f"--bounds takes LOW:HIGH, such as 0:30 or 0:, or NAME=LOW:HIGH; not {text!r}.") from None
    return low, high


def _value_settings(arguments: Namespace, features: pd.Index | None) -> dict[str, Any]:
    """The transform and the bounds. What is given with no name serves every feature that has nothing of its own."""

    def merged(texts: list[str], parse: Callable[[str], Any], default: Any) -> Any:
        given = {name: parse(own) for name, _, own in (text.rpartition("=") for text in texts)}
        default = given.pop("", default)
        return dict.fromkeys(() if features is None else features, default) | given if given else default

    def kind(text: str) -> str | None:
        return None if text == "none" else text

    transform = merged(arguments.feature_transform, kind, kind(arguments.transform))
    return {"transform": transform, "bounds": merged(arguments.bounds, _pair, None)}


def model_settings(arguments: Namespace, features: pd.Index | None) -> dict[str, Any]:
    """Keywords of `impute`."""
    periods = [float(own) if cells.is_number(own) else own for own in (arguments.period or "").split(",") if own]
    settings = _pick(arguments, "method", "noise", "outliers", "by", "seed", "chains", "warmup", "draws", "device")
    settings |= _value_settings(arguments, features)
    given = {k: v for k, v in _pick(arguments, *FILTERS).items() if v is not None}
    given = {} if arguments.transform == "composition" and "pseudocount" not in given else given
    if given and arguments.transform != "clr":
        raise InputError(
            f"--{next(iter(given)).replace('_', '-')} belongs to --transform clr. Add that, or leave it out."
        )
    settings |= {"transform": CLR(**given)} if given else {}
    off = [*arguments.rules_off, *([] if arguments.min_depth is None else [drop_shallow_samples.__name__])]
    return settings | {
        "execution": Execution(checkpoint=vars(arguments).get("checkpoint"), rules_off=off),
        "rank": "auto" if arguments.rank is None else arguments.rank,
        "basis": Basis(period=periods if "," in (arguments.period or "") else next(iter(periods), None)),
    }


def _steps(start: float, stop: float, step: float) -> np.ndarray:
    if not (step > 0 and 0 <= (stop - start) / step < MOST_TIMES):
        raise InputError(f"--times START:STOP:STEP needs a positive step, and between 1 and {MOST_TIMES:,} times.")
    return np.round(start + step * np.arange(int((stop - start) / step + 1e-9) + 1), 10 - int(np.log10(step)))


def _parse_times(texts: list[str], data: Observations, dates: str | None) -> np.ndarray:
    clock, zone = data.clock, getattr(data.stamps, "tz", None)
    sheet = Sheet("--times", pd.DataFrame(), cell_options(dates=dates, decimal="point"))
    texts = [piece.strip() for text in texts for piece in text.split(",") if piece.strip()]
    is_range = len(texts) == 1 and texts[0].count(":") == 2 and clock != "duration" and " " not in texts[0]
    *ends, step = texts[0].split(":") if is_range else [*texts, "1"]
    given = time_cells.parse_times(sheet, ends, lambda text: f"--times has {text!r}")
    times, kind = to_times(given.tz_localize(zone) if isinstance(given, pd.DatetimeIndex) and not given.tz else given)
    if kind != clock or not np.isfinite(times).all() or not len(times) or not cells.is_number(step):
        raise InputError(f"--times must be {clock}s, as the data's times are: a list, or START:STOP:STEP.")
    return _steps(times[0], times[1], float(step)) if is_range else np.unique(times)


def _with_absent_times(data: Observations) -> Observations:
    """A device writes no row while it is off, so its gaps are not among the times of its file."""
    gap, grid = usual_gap(data), np.sort(data.grid)
    if not gap or len(data.time) < FEWEST_VISITS * len(data.subjects):
        return data
    steps = np.diff(grid) / gap
    counts = steps.round().clip(1).astype(int)
    if np.mean(np.abs(steps - 1) < 0.1) < EVENLY_SPACED or not len(grid) < counts.sum() + 1 <= MOST_TIMES:
        return data
    added = [np.linspace(grid[n], grid[n + 1], counts[n] + 1)[1:-1] for n in np.flatnonzero(counts > 1)]
    choice, evidence = (
        f"{sum(map(len, added)):,} times that have no row are imputed too",
        "the others are evenly spaced",
    )
    warn(f"{choice}, since {evidence}. To write only those in the data, give --times observed.", DataWarning)
    rules.record("output_times", choice, evidence, "--times")
    return data.on_grid(np.sort(np.concatenate([grid, *added])))


def with_output_times(data: Observations, arguments: Namespace, can_move: bool) -> Observations:
    """By default the times in the data. Many irregular times would make huge files that are nearly all imputed."""
    if arguments.times not in (None, ["observed"]):
        return regrid(data, _parse_times(arguments.times, data, arguments.dates))
    data = _with_absent_times(data) if can_move and not arguments.times else data
    sparse = len(data.time) < 0.1 * len(data.subjects) * len(data.grid) and len(data.grid) > 2 * COARSE_TIMES
    written = np.prod(data.shape, dtype=float) * (1 + arguments.imputations)
    if arguments.times or not (can_move and sparse and written > LARGE_OUTPUT):
        return data
    first, last = data.grid.min(), data.grid.max()
    power = 10 ** np.floor(np.log10((last - first) / COARSE_TIMES))
    step = min(power * np.array([1, 2, 5, 10]), key=lambda own: abs(np.log(own * COARSE_TIMES / (last - first))))
    grid = _steps(np.ceil(first / step) * step, last, step)
    warn(
        f"The data have {len(data.grid):,} irregular times, so results are written at {len(grid)} times, "
        f"{step:g} apart. "
        "The fit uses every visit at its own time. Choose others with --times, or all with --times observed.",
        DataWarning,
    )
    rules.record("output_times", f"{len(grid)} times, {step:g} apart", f"the data have {len(data.grid):,}", "--times")
    return data.on_grid(grid)
