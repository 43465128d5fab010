"""Large, regular text files, parsed by pandas. Anything irregular is left to the row-by-row reader, which names it."""

import io
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .sheets import SPACES, Options, Sheet, from_text
from .sources import check_cells

LARGE, SAMPLE = 300_000, 150_000  # bytes
_DECIMAL = re.compile(r"-?\d*\.\d+(?:[eE][-+]?\d+)?")
# Before 3.1, pandas rounds long numbers as Python does only if asked. Since then it always does, and warns if asked.
_EXACT: dict[str, Any] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT["float_precision"] = "round_trip"


def _is_utf8(content: bytes) -> bool:
    try:
        return content.isascii() or "\ufeff" not in content.decode()[1:]
    except UnicodeDecodeError:
        return False


def _trimmed(column: pd.Series) -> pd.Series:
    """Text, as categories if it repeats. pandas' own categories would turn 007 into 7."""
    if column.dtype.kind == "f":
        return column
    codes, texts = pd.factorize(column.to_numpy(object))
    merged, texts = pd.factorize(np.array([text.strip(SPACES) for text in texts], object))
    if len(texts) > len(column) / 3:
        return pd.Series(texts[merged[codes]], dtype=object)
    return pd.Series(pd.Categorical.from_codes(merged[codes], pd.Index(texts, object)))


def _without_empty_rows(cells: pd.DataFrame, as_text: Callable[[str], pd.Series]) -> pd.DataFrame:
    empty = cells.index
    for title in sorted(cells.columns, key=lambda own: cells[own].dtype.kind == "f"):
        if cells[title].dtype.kind == "f" and len(empty := empty[cells[title].loc[empty].isna()]):
            empty = empty[as_text(title).loc[empty] == ""]  # and not NA
        else:
            empty = empty[cells[title].loc[empty] == ""]
    return cells.drop(empty) if len(empty) else cells


def from_large_text(content: bytes, name: str, options: Options) -> Sheet | None:
    if len(content) < LARGE or options.encoding or b"\0" in content:
        return None
    if re.search(rb"\r(?!\n)", content) or not _is_utf8(content):
        return None
    start, trial = content[: content.rfind(b"\n", 0, SAMPLE) + 1], replace(options, notes=[])
    try:
        head = from_text(start, name, trial)
    except ValueError:
        return None
    width, first, mark = len(head.columns), int(head.cells.index[0]), head.delimiter.encode()
    lines = start.split(b"\n", first)
    if mark == b" " or start.startswith((b"sep=", b'"sep=')) or lines[first - 1].count(mark) != width - 1:
        return None
    if content.count(b"\n#", sum(map(len, lines[: first - 1])) + first - 2):  # perhaps a comment among the rows
        return None
    rows = content.count(b"\n") + (not content.endswith(b"\n")) - (first - 1)
    check_cells(name, rows * width)
    # pandas pads a short row in silence, so the marks are counted.
    if content.count(mark) - sum(line.count(mark) for line in lines[: first - 1]) != rows * (width - 1):
        return None
    samples, kinds = [head.cells[title].tolist() for title in head.columns], dict[int, type]()
    for number, texts in enumerate(samples):
        is_varied = len(set(texts)) > len(texts) / 3
        is_decimal = mark != b";" and options.decimal != "," and any(map(_DECIMAL.fullmatch, texts[:200]))
        kinds[number] = float if is_decimal and is_varied else object
    gaps = [""] if options.blank_zero else ["", "NA", "NaN", "nan"]  # a NaN must then stand for a blank alone

    def parse(kinds: dict[int, object]) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(content),
            sep=head.delimiter,
            names=range(width),
            usecols=list(kinds),
            dtype=kinds,
            skiprows=first - 1,
            skipinitialspace=True,
            keep_default_na=False,
            na_values={number: gaps for number, kind in kinds.items() if kind is float},
            **_EXACT,
        ).apply(_trimmed)

    def as_text(title: str) -> pd.Series:
        return parse({head.columns.index(title): object}).iloc[:, 0].set_axis(range(first, first + rows))

    for attempt in (kinds, {number: object if kind is float else kind for number, kind in kinds.items()}):
        try:
            cells = parse(attempt)  # type: ignore[arg-type]
        except ValueError:
            continue
        if len(cells) != rows:
            return None
        cells = cells.set_axis(head.columns, axis=1).set_axis(cells.index + first)
        options.notes += trial.notes
        return Sheet(name, _without_empty_rows(cells, as_text), options, head.delimiter, as_text, head.categorical)
    return None
