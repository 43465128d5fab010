"""From arguments to the data, the output times and the model's settings."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..data.covariates import with_until
from ..data.inputs import observe, to_times
from ..data.observations import Observations
from ..data.times import regrid
from ..errors import DataWarning, InputError, warn
from ..io import cells
from ..io.reading import cell_options, read, read_covariates
from ..io.sheets import Sheet
from ..observation.layer import kind_of
from ..observation.samples import check_samples, filter_samples
from ..rules import record
from ..settings import CLR, Basis, Execution

CELL_OPTIONS = ("missing", "dates", "decimal", "encoding")
READ_OPTIONS = (
    "metadata",
    "subject",
    "time",
    "value",
    "feature",
    "features",
    "ignore",
    "since_first",
    "sheet",
    "blank_zero",
    "taxon_level",
    "censored",
)
MANY_FEATURES = 200  # of a composition, past which the rare ones are dropped by default
MOST_TIMES = 100_000
LARGE_OUTPUT, COARSE_TIMES = 1_000_000, 40  # irregular data with more cells than the first get about the second


def _pick(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def load_data(arguments: Namespace) -> tuple[Observations, pd.DataFrame | None]:
    """The observations and the covariates."""
    if (transform := vars(arguments).get("transform", "none")) != "none":
        kind_of(transform)  # before a large file is read
    data = observe(read(arguments.file, **_pick(arguments, *READ_OPTIONS, *CELL_OPTIONS)))
    if vars(arguments).get("transform") == "composition":
        check_samples(data, "composition")
        usual = CLR().min_prevalence if data.feature_count > MANY_FEATURES else 0.0
        prevalence = usual if arguments.min_prevalence is None else arguments.min_prevalence
        data = filter_samples(data, prevalence, arguments.min_depth or 0)[0]
    if arguments.covariates is None and arguments.covariate_columns:
        raise InputError("--covariate-columns needs --covariates FILE, which can be the sample sheet.")
    covariates = (
        None if arguments.covariates is None else _subject_columns(arguments, arguments.covariate_columns, data)
    )
    if name := vars(arguments).get("compare"):
        groups = _subject_columns(arguments, [name], data)
        arguments.compare = groups.columns[0]
        covariates = (
            groups if covariates is None else groups.join(covariates.drop(columns=groups.columns, errors="ignore"))
        )
    if name := vars(arguments).get("until"):
        ends = _subject_columns(arguments, [name], data, as_times=True)
        if arguments.since_first or arguments.until_last_visit:
            raise InputError("--until cannot be combined with --since-first or --until-last-visit. Leave one out.")
        data = with_until(data, ends)
        if covariates is not None and not arguments.covariate_columns:
            covariates = covariates.drop(columns=ends.columns, errors="ignore")
    return with_until(data, "last" if vars(arguments).get("until_last_visit") else None), covariates


def _subject_columns(
    arguments: Namespace, names: list[str], data: Observations, as_times: bool = False
) -> pd.DataFrame:
    """From the covariates' file, or else the sample sheet, or else the data's own file."""
    path = arguments.covariates or arguments.metadata or arguments.file[0]
    table = read_covariates(
        path, arguments.subject or (), names, cell_options(**_pick(arguments, *CELL_OPTIONS)), as_times
    )
    return table if arguments.covariates else table.loc[table.index.isin(data.subjects)]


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
    period = arguments.period
    settings = _pick(arguments, "method", "noise", "outliers", "seed", "chains", "warmup", "draws", "device")
    settings |= _value_settings(arguments, features)
    given = {k: v for k, v in _pick(arguments, "pseudocount", "min_prevalence", "min_depth").items() if v is not None}
    given = {} if arguments.transform == "composition" and "pseudocount" not in given else given
    if given and arguments.transform != "clr":
        raise InputError(
            f"--{next(iter(given)).replace('_', '-')} belongs to --transform clr. Add that, or leave it out."
        )
    settings |= {"transform": CLR(**given)} if given else {}
    return settings | {
        "execution": Execution(checkpoint=vars(arguments).get("checkpoint"), rules_off=arguments.rules_off),
        "rank": "auto" if arguments.rank is None else arguments.rank,
        "basis": Basis(period=float(period) if period and cells.is_number(period) else period),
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
    given = cells.parse_times(sheet, ends, lambda text: f"--times has {text!r}")
    times, kind = to_times(given.tz_localize(zone) if isinstance(given, pd.DatetimeIndex) and not given.tz else given)
    if kind != clock or not np.isfinite(times).all() or not len(times) or not cells.is_number(step):
        raise InputError(f"--times must be {clock}s, as the data's times are: a list, or START:STOP:STEP.")
    return _steps(times[0], times[1], float(step)) if is_range else np.unique(times)


def with_output_times(data: Observations, arguments: Namespace, can_move: bool) -> Observations:
    """By default the times in the data. Many irregular times would make huge files that are nearly all imputed."""
    if arguments.times not in (None, ["observed"]):
        return regrid(data, _parse_times(arguments.times, data, arguments.dates))
    sparse = len(data.time) < 0.1 * len(data.subjects) * len(data.grid) and len(data.grid) > 2 * COARSE_TIMES
    if arguments.times or not (can_move and sparse and np.prod(data.shape, dtype=float) > LARGE_OUTPUT):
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
    record("output_times", f"{len(grid)} times, {step:g} apart", f"the data have {len(data.grid):,}", "--times")
    return data.on_grid(grid)
