"""Files whose cells have types: Excel and Parquet."""

import decimal
import io
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, require
from .sheets import HEAD, TYPED, Options, Sheet, assemble, cell_text, named
from .sources import check_cells, open_zip, option


def _typed_text(value: Any) -> str:
    text = cell_text(value)
    return text + TYPED if isinstance(value, float | decimal.Decimal) and "." in text else text


def _excel_cell(cell: Any) -> str:
    text = _typed_text(cell.value)
    return text.zfill(len(cell.number_format)) if text.isdigit() and re.fullmatch("0+", cell.number_format) else text


def _check_formulas(content: bytes, name: str, sheet: Any) -> None:
    """A program other than Excel can save a formula without its value."""
    archive = open_zip(content, name)
    if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(own)) for own in archive.namelist() if "worksheets/" in own):
        return
    written = require("openpyxl", "excel").load_workbook(io.BytesIO(content), read_only=True)[sheet.title]
    written.reset_dimensions()
    for cell, source in zip(
        *(itertools.chain.from_iterable(own.iter_rows()) for own in (sheet, written)), strict=False
    ):
        if source.data_type == "f" and cell.value is None and cell.data_type == "n":
            raise InputError(
                f"Cell {source.coordinate} of {name} is a formula with no stored value. Open the file in a spreadsheet "
                "program and save it again."
            )


def from_excel(content: bytes, name: str, options: Options) -> Sheet:
    book = require("openpyxl", "excel").load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones can be wrong, and would cut rows off
    titles = [own.title for own in book.worksheets if any(map(any, own.iter_rows(max_row=HEAD, values_only=True)))]
    chosen = choose(titles, name, options, "sheets")
    _check_formulas(content, name, book[chosen])
    rows = ([_excel_cell(cell) for cell in row] for row in book[chosen].iter_rows())
    return assemble(rows, name, options)


def choose(titles: list[str], name: str, options: Options, what: str) -> str:
    chosen = options.sheet or (titles[0] if len(titles) == 1 else None)
    if chosen not in titles:
        raise InputError(
            f"{name} has data in the {what} {listing(titles) or '(none)'}. Choose with {option('sheet', 'NAME')}."
        )
    return str(chosen)


def from_frame(table: pd.DataFrame, name: str, options: Options) -> Sheet:
    """Numbers and times keep their types; everything else becomes text."""
    if repeated := [title for title in table.index.names if title in table.columns]:
        options.notes.append(f"The index of {name} repeats the columns {listing(repeated)}, so it was left out.")
    table = table.reset_index([own for own in table.index.names if own and own not in repeated]).reset_index(drop=True)
    if table.empty:
        raise InputError(f"{name} has no rows.")
    columns, nested = {}, []
    for number, (title, column) in enumerate(table.items()):
        if column.dtype.kind in "iufmM":
            columns[number] = column
        elif column.dropna().head(HEAD).map(lambda cell: isinstance(cell, list | dict | np.ndarray)).any():
            nested.append(title)
        else:
            codes, distinct = pd.factorize(column)
            columns[number] = pd.Series(np.array([*map(_typed_text, distinct), ""], object)[codes], dtype=object)
    if nested:
        options.notes.append(f"Left out the columns of {name} that hold lists: {listing(nested)}.")
    header = [str(table.columns[number]).strip() for number in columns]
    return named(pd.DataFrame(columns).set_axis(table.index + 1), header, name, options, "")


def from_parquet(content: bytes, name: str, options: Options) -> Sheet:
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    check_cells(name, file.metadata.num_rows * file.metadata.num_columns)
    return from_frame(file.read().to_pandas(), name, options)
