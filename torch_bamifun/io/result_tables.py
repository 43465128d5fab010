"""The large tables of results, a block of subjects at a time, as CSV or Parquet."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..errors import require
from ..numerics.calls import thread_count
from ..numerics.workers import thread_pool
from ..posterior.view import View
from .writing import as_texts, write_csv

DIGITS = 7  # of an imputed value in the completed data sets; observed values are written exactly
KEYS = (".imp", ".id", "subject", "time")
VALUES_AT_ONCE, ROWS_A_THREAD = 2e6, 2000
Append = Callable[[pd.DataFrame], None]


def _csv_rows(table: pd.DataFrame) -> Any:
    """What `write_csv` gives without a header, several times as fast, but that whole floats have no ".0"."""
    arrow, compute = require("pyarrow", "parquet"), require("pyarrow.compute", "parquet")
    text, columns = arrow.large_string(), []
    for _, column in as_texts(table).items():
        own = arrow.array(np.where(column, "True", "False") if column.dtype == bool else column).cast(text)
        if column.dtype.kind == "O":
            quoted = compute.replace_substring_regex(compute.replace_substring(own, '"', '""'), "(?s)^(.*)$", r'"\1"')
            own = compute.if_else(compute.match_substring_regex(own, '[,"\r\n]'), quoted, own)
        columns.append(own.fill_null("NA"))
    comma, end, nothing = (arrow.scalar(own, text) for own in (",", "\n", ""))
    rows = compute.binary_join_element_wise(compute.binary_join_element_wise(*columns, comma), nothing, end)
    return compute.binary_join(arrow.LargeListArray.from_arrays([0, len(rows)], rows), nothing)[0].as_buffer()


@contextmanager
def _csv(path: Path) -> Iterator[Append]:
    def append(table: pd.DataFrame) -> None:
        has_arrow = importlib.util.find_spec("pyarrow") is not None
        write_csv(table[:0] if has_arrow else table, file, header=not file.tell())
        if has_arrow and len(table):
            file.flush()
            size = max(ROWS_A_THREAD, -(-len(table) // threads))  # Arrow works without the interpreter's lock
            for rows in pool.map(_csv_rows, (table[n : n + size] for n in range(0, len(table), size))):
                file.buffer.write(rows)

    with path.open("w", encoding="utf-8", newline="") as file, thread_pool(threads := thread_count()) as pool:
        yield append


@contextmanager
def _parquet(path: Path) -> Iterator[Append]:
    arrow, writers = require("pyarrow", "parquet"), list[Any]()

    def append(table: pd.DataFrame) -> None:
        texts = {name: "string" for name, kind in table.dtypes.items() if kind.kind == "O"}  # even if all are absent
        found = arrow.Table.from_pandas(table.astype(texts), preserve_index=False)
        if not writers:
            writers.append(stack.enter_context(require("pyarrow.parquet", "parquet").ParquetWriter(path, found.schema)))
        writers[0].write_table(found)

    with ExitStack() as stack:
        yield append


def appending(path: Path) -> Any:
    """A context, which gives the function that adds rows to a new file."""
    return (_parquet if path.suffix == ".parquet" else _csv)(path)


def write_imputed(view: View, path: Path, level: float) -> None:
    with appending(path) as append:
        for block in view.blocks():
            append(block.table(level))


def _shorten(values: np.ndarray) -> np.ndarray:
    """Round to DIGITS of each feature's spread, (..., feature), which halves the file and the time to write it."""
    with np.errstate(divide="ignore"):
        size = np.minimum(np.abs(values), values.std((0, 1)))
        places = DIGITS - 1 - np.floor(np.log10(size))
    exact = ~((places >= 0) & (places <= 22))  # where a power of ten is not a float
    power = (10.0 ** np.arange(23))[np.where(exact, 0, places).astype(int)]
    return np.where(exact, values, np.round(values * power) / power)


def _stacked(view: View, keys: pd.DataFrame, sets: np.ndarray, index: np.ndarray) -> pd.DataFrame:
    """Those of the sets, (imputation, row, feature), one below the other."""
    names = ["value"] if view.data.features is None else [str(name) for name in view.data.features]
    names, values = [f"{name} (feature)" if name in KEYS else name for name in names], np.concatenate(sets[index])
    table = pd.DataFrame(values, columns=names)
    if worded := [n for n in range(len(names)) if view.data.feature_name(n) in view.data.categories]:
        table = table.assign(**dict(zip(table.columns[worded], view.in_words(values.T)[worded], strict=True)))
    numbers = pd.Series(index.repeat(len(keys)), name=KEYS[0])
    return pd.concat([numbers, pd.concat([keys] * len(index), ignore_index=True), table], axis=1)


def write_completed(view: View, path: Path, shares_path: Path | None, count: int) -> None:
    """The layout of mice::as.mids: a row for each subject and time, the data with gaps as .imp 0, then each set."""
    written = 0
    with ExitStack() as stack:
        files = [stack.enter_context(appending(own)) for own in (path, shares_path) if own]
        for block in view.blocks():
            subject, column = np.nonzero(~block.data.ended(block.rows))
            sets = np.concatenate([block.observed()[None], block.imputations(count)])
            sets = sets.transpose(0, 1, 3, 2)[:, subject, column]
            ids, written = written + 1 + np.arange(len(subject)), written + len(subject)
            labels = ids, block.subjects[subject], block.data.time_labels()[column]
            keys = pd.DataFrame(dict(zip(KEYS[1:], labels, strict=True)))
            for append in files:
                if len(subject):
                    sets[1:] = np.where(np.isnan(sets[0]), _shorten(sets[1:]), sets[0])
                for index in np.array_split(np.arange(count + 1), min(count + 1, 1 + int(sets.size / VALUES_AT_ONCE))):
                    append(_stacked(view, keys, sets, index))
                if append is not files[-1]:
                    sets = view.model.observation.values.shares(torch.from_numpy(sets).mT).mT.numpy()
