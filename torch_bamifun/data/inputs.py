"""From what users pass to `Observations`. All checks of the data's form happen here."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import DataWarning, InputError, listing, warn
from .categories import from_text
from .entries import Entries
from .modes import Modes, feature_columns
from .observations import Observations, to_numbers
from .times import as_stamps, merge_rounding, regrid, with_labels

MOST_FEATURES, MOST_CURVES = 10**6, 10**9  # each has parameters of its own, whether or not it has a value


def to_numpy(data: Any, name: str) -> np.ndarray:
    """A float64 array with NaN for what is masked or missing."""
    if isinstance(data, torch.Tensor):
        if data.is_complex():
            raise InputError(f"{name} holds complex numbers. Pass real ones.")
        return data.detach().cpu().to(torch.float64).numpy()
    try:
        if isinstance(data, pd.Series | pd.DataFrame | pd.Index):
            return data.to_numpy(dtype=np.float64, na_value=np.nan)
        array = np.ma.asanyarray(data) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return np.asarray(np.ma.filled(array.astype(np.float64, copy=False), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a rectangular array of real numbers, with NaN where missing: {error}"
        ) from None


def to_times(times: Any) -> tuple[np.ndarray, str]:
    """Times as numbers, and the clock that they were on."""
    if (stamps := as_stamps(times)) is not None:
        return to_numbers(stamps), "date" if stamps.dtype.kind == "M" else "duration"
    return to_numpy(times, "time"), "number"


def to_grid(time: Any, length: int | None = None) -> tuple[np.ndarray, str]:
    grid, clock = to_times(time)
    if grid.ndim != 1 or not len(grid) or length not in (None, len(grid)):
        need = "at least one time" if length is None else f"{length} times, one for each entry of the data's last axis"
        raise InputError(f"time has shape {grid.shape}, but it must be a vector of {need}.")
    if not np.isfinite(grid).all():
        raise InputError(f"time[{np.argmin(np.isfinite(grid))}] is missing or infinite. Every time must be finite.")
    return grid.copy(), clock


def label_order(labels: pd.Index) -> np.ndarray:
    """An order that depends on the labels alone. Text made of digits is in numeric order, but stays text."""
    if pd.api.types.is_numeric_dtype(labels):
        return np.argsort(labels.to_numpy())
    texts = [(str(label), type(label).__name__) for label in labels]
    numeric = all(text.isascii() and text.isdigit() and len(text) < 19 for text, _ in texts)
    return np.array(sorted(range(len(texts)), key=lambda n: (int(texts[n][0]) if numeric else 0, texts[n])), dtype=int)


def encode(column: pd.Series, name: str) -> tuple[np.ndarray, pd.Index]:
    """Codes and sorted labels."""
    codes, labels = pd.factorize(column)
    if (codes < 0).any():
        raise InputError(
            f"Row {column.index[np.argmax(codes < 0)]} has no {name}. Fill it in or remove the row. "
            "(If the id is NA, read the file with keep_default_na=False.)"
        )
    labels = pd.Index(np.asarray(labels)) if isinstance(labels, pd.CategoricalIndex) else pd.Index(labels)
    order = label_order(labels)
    return np.argsort(order).astype(np.int32)[codes], labels[order]


def check_size(subjects: int, features: int) -> None:
    if features > MOST_FEATURES or subjects * features > MOST_CURVES:
        raise InputError(
            f"{subjects:,} subjects x {features:,} features is past the limit of {MOST_FEATURES:,} features and "
            f"{MOST_CURVES:,} curves for one process. Filter the features, or use several processes."
        )


def from_array(data: Any, time: Any, subjects: pd.Index | None = None, *levels: pd.Index) -> Observations:
    """`levels` are the labels of the feature modes."""
    if np.ndim(data) > 3 if hasattr(data, "ndim") else (data := to_numpy(data, "data")).ndim > 3:
        levels = levels or tuple(pd.RangeIndex(size, name=n) for n, size in enumerate(data.shape[1:-1], 1))
        modes = Modes.of([own.name for own in levels], levels)
        flat = data.reshape(len(data), len(modes.features), data.shape[-1])
        return replace(from_array(flat, time, subjects, modes.features), modes=modes)
    features = levels[0] if levels else None
    is_text = isinstance(data, np.ndarray) and data.dtype.kind in "OU" and data.ndim in (2, 3)
    categories: dict[str, tuple[str, ...]] = {}
    if is_text:
        names = list(map(str, range(data.shape[1]) if features is None else features)) if data.ndim == 3 else ["value"]
        column = pd.Series(data.ravel(), dtype=object)
        numbers, categories = from_text(
            column.mask(column == ""), np.arange(data.size) // data.shape[-1] % len(names), names
        )
        data = numbers.reshape(data.shape)
    array = to_numpy(data, "data")
    if array.ndim not in (2, 3) or 0 in array.shape:
        raise InputError(
            f"data has shape {array.shape}. It must be (subject, [feature modes,] time), with no empty axis."
        )
    grid, clock = to_grid(np.arange(array.shape[-1]) if time is None else time, array.shape[-1])
    if array.ndim == 3 and features is None:
        features = pd.RangeIndex(array.shape[1])
    array = array.reshape(len(array), -1, len(grid))
    order = np.argsort(grid, kind="stable")
    subject, place = np.nonzero(~np.isnan(array).all(1)[:, order])
    column = order[place]
    subjects = pd.RangeIndex(len(array)) if subjects is None else subjects
    found = Observations.of_table(
        array[subject, :, column], subject, grid[column], column, grid, subjects, features, clock
    )
    return with_labels(replace(found, categories=categories), time)


def _numeric_column(table: pd.DataFrame, name: str) -> np.ndarray:
    column = table[name]
    if not pd.api.types.is_numeric_dtype(column):
        numbers = pd.to_numeric(column.astype(object), errors="coerce")
        bad = (numbers.isna() & column.notna()).to_numpy()
        if bad.any():
            row = int(bad.argmax())
            raise InputError(
                f"Row {table.index[row]} has {column.iloc[row]!r} in column {name!r}, which is not a number. "
                "Convert the column (pandas.to_numeric, or pandas.to_datetime for dates), with NaN where missing."
            )
        column = numbers
    return to_numpy(column, name)


def _occurrence(cell: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    """Which repeat of its cell each row is, counted in order of value; None when no cell repeats."""
    if (np.diff(np.sort(cell)) > 0).all():
        return None
    order = np.lexsort((value, cell))
    occurrence = np.empty(len(cell), int)
    occurrence[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return occurrence


def _flags(flags: np.ndarray, values: np.ndarray) -> np.ndarray:
    flags = np.where(np.isnan(flags), 0, flags)
    if not np.isin(flags, (-1, 0, 1)).all():
        raise InputError(
            f"censored holds {flags[~np.isin(flags, (-1, 0, 1))][0]:g}. It must be -1 where the truth is at most the "
            "value, 1 where it is at least the value, and 0 elsewhere."
        )
    if (np.isnan(values) & (flags != 0)).any():
        raise InputError("A censored cell has no value. Give its limit as its value.")
    return flags.astype(np.int8)


def _refuse_booleans(censored: Any) -> None:
    if "bool" in str(getattr(censored, "dtype", "")):
        raise InputError("censored is True or False, which does not say which side. Use -1 below a limit, and 1 above.")


def _features(table: pd.DataFrame, columns: list[Any]) -> tuple[np.ndarray, pd.Index | None, Modes | None]:
    """Each row's feature, and their labels."""
    if not columns:
        return np.zeros(len(table), np.int32), None, None
    codes, levels = zip(*(encode(table[name], str(name)) for name in columns), strict=True)
    if len(columns) == 1:
        return codes[0], levels[0], None
    check_size(table["subject"].nunique(), math.prod(map(len, levels)))
    modes = Modes.of(columns, levels)
    return np.asarray(np.ravel_multi_index(codes, modes.shape)), modes.features, modes


def from_long(table: pd.DataFrame, censored: Any = None) -> Observations:
    """A table with the columns subject, any `feature_columns`, time, value, and optionally sample for repeats.

    `censored` names a column of flags, or holds one for each row. By default it is the column censored, if any.
    """
    for name in ("subject", "time", "value"):
        if name not in table.columns:
            raise InputError(
                f"The table has no column {name!r}. Its columns are {listing(table.columns, 20)}. A long table needs "
                "subject, time, value and, for a tensor, feature: rename yours, or pass a wide table as an array."
            )
    for name in ("subject", "feature", "time", "value", "sample"):
        if list(table.columns).count(name) > 1:
            raise InputError(f"The table has two columns named {name!r}. Keep one.")
    if table.empty:
        raise InputError("The table has no rows, so nothing was observed.")
    subject, subjects = encode(table["subject"], "subject")
    known = ("subject", "time", "value", "sample", "censored", *([censored] if isinstance(censored, str) else []))
    columns = feature_columns(table, known)
    feature, features, modes = _features(table, columns)
    if isinstance(table["time"].iloc[0], str):
        time, clock = _numeric_column(table, "time"), "number"
    else:
        time, clock = to_times(table["time"])
    if not np.isfinite(time).all():
        raise InputError(
            f"Row {table.index[np.argmin(np.isfinite(time))]} has no finite time. Correct or remove the row."
        )
    reordered, names = (
        bool((np.diff(pd.unique(subject)) < 0).any()),
        ["value"] if features is None else features.astype(str),
    )
    is_number = pd.api.types.is_numeric_dtype(given := table["value"])
    value, categories = (to_numpy(given, "value"), {}) if is_number else from_text(given, feature, list(names))
    ordered = tuple(categories) if getattr(given.dtype, "ordered", False) else ()
    if not pd.api.types.is_numeric_dtype(subjects):  # P10 sorts before P2, where nobody would put it
        padded = subjects.astype(str).str.replace(r"\d+", lambda number: number[0].zfill(20), regex=True)
        reordered = reordered or not padded.is_monotonic_increasing
    time = merge_rounding(time, time[:0]) if clock == "number" else time
    if unused := [name for name in table.columns if name not in (*known, *columns)]:
        warn(
            f"The table's columns {listing(unused)} are not used. To model them, pass them as covariates=; otherwise "
            "drop them.",
            DataWarning,
        )
    column, grid = pd.factorize(time, sort=True)
    count = 1 if features is None else len(features)
    visit, keys = pd.factorize(subject.astype(np.int64) * len(grid) + column, sort=True)
    for refine in ("sample", "repeat"):
        if refine == "sample":
            extra = encode(table["sample"], "sample")[0] if "sample" in table and features is not None else None
            if modes and extra is not None:  # the samples of different sites belong to one visit
                extra = pd.Series(extra).groupby(visit * count + feature).rank(method="dense").to_numpy(int)
        else:
            extra = _occurrence(visit * count + feature, value)
        if extra is not None:
            width = int(extra.max()) + 1
            visit, finer = pd.factorize(visit * width + extra, sort=True)
            keys = keys[finer // width]
    check_size(len(subjects), count)
    entries, order = Entries.sorting(visit, feature, (len(keys), count))
    row, column, flags = *np.divmod(keys, len(grid)), None
    if (censored := "censored" if censored is None and "censored" in table else censored) is not None:
        if not (censored in table.columns if isinstance(censored, str) else np.shape(censored) == (len(table),)):
            raise InputError(
                f"censored must name one of the columns {listing(table.columns)}, or have a flag for each row."
            )
        _refuse_booleans(given := table[censored] if isinstance(censored, str) else censored)
        if isinstance(given, pd.Series):
            given = given.iloc[by_labels(given.index, table.index, "censored", "table's rows")]
        flags = _flags(to_numpy(given, "censored"), value)[order]
    return Observations(
        entries,
        value[order],
        row,
        grid[column],
        column,
        grid,
        subjects,
        features,
        clock,
        flags if flags is not None and flags.any() else None,
        reordered=reordered,
        categories=categories,
        ordered=ordered,
        modes=modes,
    ).without(np.isnan(value[order]))


def is_xarray(data: Any) -> bool:
    return type(data).__module__.startswith("xarray.")


def as_pandas(given: Any, name: str) -> Any:
    """An xarray with coordinates as the pandas object of the same labels, and a tensor as an array; others as given."""
    if isinstance(given, torch.Tensor):
        return given.detach().cpu().to(torch.float64 if given.is_floating_point() else given.dtype).numpy()
    if not is_xarray(given):
        return given
    if not given.indexes and hasattr(given, "dtype"):
        return given.to_numpy()
    given = given.reset_coords(drop=True)
    if not hasattr(given, "dtype") or "time" in given.dims:  # a Dataset, or values by subject and time
        return given.to_dataframe(given.name or "x0") if hasattr(given, "dtype") else given.to_dataframe()
    if given.ndim > 2:
        raise InputError(f"{name} has the dimensions {listing(given.dims)}. It needs a row for each subject.")
    return (given.transpose("subject", ...) if "subject" in given.dims else given).to_pandas()


def by_labels(given: Any, labels: pd.Index, name: str, what: str) -> np.ndarray:
    """The positions, in an index, of these labels, which it must have exactly."""
    if given.equals(labels):
        return np.arange(len(labels))
    if given.has_duplicates or len(given) != len(labels) or ((place := given.get_indexer(labels)) < 0).any():
        raise InputError(
            f"{name} is labelled {listing(given, 4)}, but the {what} are {listing(labels, 4)}. Give it the same "
            "labels, or pass a plain array in their order."
        )
    return place


def xarray_dims(data: Any) -> list[str]:
    """The array's dimensions as subject, [feature,] time: by those names where it has them, otherwise in order."""
    if not hasattr(data, "values") or not hasattr(data, "dtype") or data.ndim < 2:
        raise InputError("xarray data must be a DataArray with dimensions subject, [feature,] time.")
    if data.ndim > 3:
        first = "subject" if "subject" in data.dims else next(dim for dim in data.dims if dim != "time")
        last = "time" if "time" in data.dims else [dim for dim in data.dims if dim != first][-1]
        return [first, *(dim for dim in data.dims if dim not in (first, last)), last]
    others = (dim for dim in data.dims if dim not in ("subject", "feature", "time"))
    roles = ("subject", "feature", "time") if data.ndim == 3 else ("subject", "time")
    dims = [role if role in data.dims else next(others, None) for role in roles]
    if None in dims:
        raise InputError(f"The dimensions are {listing(data.dims)}, but they must be subject, [feature,] time.")
    return dims  # type: ignore[return-value]


def _with_flags(data: Observations, censored: Any) -> Observations:
    """From an array like the data's."""
    _refuse_booleans(censored)
    if isinstance(censored, str) or (flags := to_numpy(censored, "censored")).shape != data.full_shape:
        raise InputError(f"censored must be an array of the data's shape, {data.full_shape}.")
    values = data.dense(np.arange(len(data.subjects)))
    visit = data.entries.visit
    flags = _flags(flags.reshape(values.shape), values)[data.subject[visit], data.entries.feature, data.column[visit]]
    return replace(data, flag=flags if flags.any() else None)


def observe(data: Any, time: Any = None, censored: Any = None) -> Observations:
    """Any accepted form of data. For a table, `time` chooses the output grid."""
    if isinstance(data, Observations | pd.DataFrame):
        result = data if isinstance(data, Observations) else with_labels(from_long(data, censored), data["time"])
        if time is not None:
            if isinstance(time, str):
                raise InputError("time gives the output times, not a column. Name the table's time column 'time'.")
            grid, clock = to_grid(time)
            if clock != result.clock:
                raise InputError(f"The table's times are {result.clock}s but time holds {clock}s. Use one kind.")
            result = with_labels(regrid(result, grid), time)
    elif is_xarray(data):
        dims = xarray_dims(data)
        labels = [data.get_index(dim) for dim in dims]
        for dim, index in zip(dims[:-1], labels, strict=False):
            if index.has_duplicates:
                raise InputError(f"{dim} repeats the labels {listing(index[index.duplicated()])}. Make them unique.")
        result = from_array(data.transpose(*dims).to_numpy(), labels[-1] if time is None else time, *labels[:-1])
        if isinstance(censored, pd.DataFrame) and len(dims) == 2:
            censored = type(data)(censored, dims=dims)
        if is_xarray(censored):
            if set(censored.dims) != set(dims):
                raise InputError(f"censored has the dimensions {listing(censored.dims)}, and the data {listing(dims)}.")
            shared = [dim for dim in dims if dim in censored.indexes and dim in data.indexes]
            places = {dim: by_labels(censored.indexes[dim], data.indexes[dim], "censored", "data") for dim in shared}
            censored = censored.isel(places).transpose(*dims)
    else:
        result = from_array(data, time)
    if censored is not None and not isinstance(data, pd.DataFrame):
        result = _with_flags(result, censored)
    infinite = np.isinf(result.value)
    if infinite.any():
        raise InputError(
            f"The value of {result.describe(infinite)} is infinite. Correct it, or set it to NaN if missing."
        )
    return result
