"""Delimited text as a sheet. A long column of varied decimals is held as numbers, which take an eighth of the room."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError
from .sheets import Body, Options, Sheet, as_texts, first_rows, trimmed
from .sources import check_cells, decode

LARGE = 300_000  # bytes
DELIMITERS = "\t;,|"  # and else spaces
_DECIMAL = re.compile(r"-?\d*\.\d+(?:[eE][-+]?\d+)?")


def _split(content: bytes, delimiter: str, strict: bool = True) -> Iterator[list[str]]:
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8")
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _delimiter(text: str) -> str:
    """The one that gives the most rows a common width."""
    start = text[:4_000_000].encode()

    def agreement(delimiter: str) -> int:
        rows = (row for row in _split(start, delimiter, strict=False) if any(trimmed(row)))
        try:
            return max(Counter(len(row) for _, row in first_rows(enumerate(rows)) if len(row) > 1).values(), default=0)
        except csv.Error:
            return 0

    scores = {delimiter: agreement(delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 1 or scores[best] >= agreement(" ") else " "


def _is_decimal(title: str, texts: np.ndarray) -> bool:
    return bool(title) and any(map(_DECIMAL.fullmatch, texts[:200])) and len(set(texts)) > len(texts) / 3


def _as_numbers(cells: np.ndarray, gaps: list[str]) -> np.ndarray | None:
    """None if some cell needs the rules for text."""
    is_gap = np.logical_or.reduce([cells == own for own in gaps])
    try:
        numbers = np.where(is_gap, np.nan, cells).astype(float)
    except ValueError:
        return None
    return numbers if (np.isfinite(numbers) | is_gap).all() and "_" not in "".join(cells.ravel().tolist()) else None


def _cells(body: Body, gaps: list[str] | None) -> pd.DataFrame | None:
    """With `gaps`, the words that stand for NaN, decimal columns become numbers; and None says that one could not."""
    is_number, pieces = np.zeros(len(body.header), bool), list[tuple[np.ndarray, ...]]()
    for rows, cells in body:
        if gaps and not pieces:
            is_number[:] = list(map(_is_decimal, body.header, cells.T))
        if (numbers := _as_numbers(cells[:, is_number], gaps or [""])) is None:
            return None
        pieces.append((rows, as_texts(cells[:, ~is_number]), numbers))
    rows, texts, numbers = map(np.concatenate, zip(*pieces, strict=True))
    parts = (texts, np.flatnonzero(~is_number)), (numbers, np.flatnonzero(is_number))
    frames = [pd.DataFrame(own, rows, columns, own.dtype, copy=False) for own, columns in parts]
    return pd.concat(frames, axis=1).sort_index(axis=1)


def from_text(content: bytes, name: str, options: Options) -> Sheet:
    check_cells(name, max(map(content.count, DELIMITERS.encode())))  # at least so many, in any encoding
    text = decode(content, name, options.encoding, options.notes)
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)  # Excel's own first line
    text, delimiter = (text[declared.end() :], declared[1]) if declared else (text, _delimiter(text))
    if delimiter != " ":
        # Spaces after a closing quote are harmless, but an unclosed quote would swallow rows.
        text = re.sub(f'" +(?=[{re.escape(delimiter)}\r\n])', '"', text)
    content = text.encode()
    del text

    def again() -> Body:
        return Body(_split(content, delimiter), name, replace(options, notes=[]), delimiter)

    def as_text(title: str) -> pd.Series:
        column = (body := again()).header.index(title)
        return pd.concat(pd.Series(as_texts(cells[:, column]), rows, object) for rows, cells in body)

    has_points = len(content) >= LARGE and delimiter != ";" and options.decimal != ","
    gaps = [""] if options.blank_zero else ["", "NA", "NaN", "nan"]  # a NaN must then stand for a blank alone
    try:
        body = Body(_split(content, delimiter), name, options, delimiter)
        if (cells := _cells(body, gaps if has_points else None)) is None:
            cells = _cells(again(), None)
    except csv.Error as error:
        raise InputError(
            f"{name} has a stray or unclosed quote ({error}). Correct it, or save the file again."
        ) from None
    return replace(body.sheet(cells, options), as_text=as_text)
