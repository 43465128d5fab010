"""From delimited text, Excel and Parquet to one form: a header and rows of trimmed cells."""

import csv
import datetime
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, require
from .sources import check_cells, decode, open_zip, option

HEAD = 60  # rows in which the delimiter and the header are looked for
ALIASES = {
    "subject": ("subjectid", "hostsubjectid", "id", "participant", "participantid", "patient", "patientid", "seqn"),
    "time": (
        "timepoint",
        "t",
        "date",
        "datetime",
        "timestamp",
        "day",
        "days",
        "week",
        "month",
        "year",
        "hour",
        "minute",
    ),
    "feature": ("featureid", "variable", "taxon", "otu", "otuid", "asv", "analyte"),
    "value": (),
    "sample": ("sampleid", "samplename"),
}
Rows = Iterable[tuple[int, list[str]]]  # with their numbers in the file


def plain(name: str) -> str:
    """A header without what people vary: case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


@dataclass
class Options:
    """How cells are to be understood, and the running account of what was done."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    censored: bool = False  # whether <0.5 and >400 are values
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Sheet:
    name: str
    cells: pd.DataFrame  # text, or numbers from Parquet; the index is the row's number in the file
    options: Options
    delimiter: str = ""

    @property
    def columns(self) -> list[str]:
        return list(self.cells.columns)

    def column(self, given: str) -> str:
        found = [name for name in self.columns if name == given.strip()]
        found = found or [name for name in self.columns if plain(name) == plain(given) != ""]
        if len(found) != 1:
            problem = "several columns like" if found else "no column"
            raise InputError(f"{self.name} has {problem} {given!r}. Its columns are {listing(self.columns, 30)}.")
        return found[0]

    def find(self, role: str, given: str | None) -> str | None:
        """The column that the user named, or else the one whose name says that it has this role."""
        if given is not None:
            return self.column(given)
        for names in ((role,), ALIASES[role]):
            found = [name for name in self.columns if plain(name) in names]
            if len(found) > 1:
                raise InputError(
                    f"In {self.name}, {listing(found)} could each be the {role}. Give {option(role, 'COLUMN')}."
                )
            if found:
                return found[0]
        return None

    def absent(self, role: str) -> InputError:
        return InputError(
            f"{self.name} has no column {role!r}. Name it with {option(role, 'COLUMN')}. "
            f"The columns are {listing(self.columns, 30)}."
        )

    def need(self, role: str, given: str | None) -> str:
        if (found := self.find(role, given)) is None:
            raise self.absent(role)
        return found


def _extent(row: list[str]) -> int:
    return next((len(row) - n for n, cell in enumerate(reversed(row)) if cell), 0)


def _header_position(head: list[list[str]]) -> int:
    """The first row that fills the table's width. Rows above it are titles or comments."""
    width = sorted(map(_extent, head))[len(head) * 3 // 4]
    full = [n for n, row in enumerate(head) if sum(map(bool, row)) >= max(2, 0.8 * width - 1)] or [0]
    known = {name for role, names in ALIASES.items() for name in (role, *names)}

    def is_header(row: list[str]) -> bool:
        return bool(known & set(map(plain, row)))

    # A title can be wide too. It is told from a header by the known names below it, with no number among them.
    for n in full[:4]:
        if is_header(head[n]) and (
            n == full[0] or _extent(head[full[0]]) < width or not any(map(str.isdigit, head[n]))
        ):
            return n
    return full[0]


def _assemble(rows: Rows, name: str, options: Options, delimiter: str = "") -> Sheet:
    filled = ((number, row) for number, row in rows if any(row))
    head = list(itertools.islice(filled, HEAD))
    start = _header_position([row for _, row in head]) if head else 0
    if len(head) < start + 2:
        raise InputError(f"{name} has no rows of data below a header.")
    if start:
        options.notes.append(f"Skipped above the header of {name}: {listing(row[0][:40] for _, row in head[:start])}.")
    header, below = head[start][1], [row for _, row in head[start + 1 :]]
    if delimiter and all(len(row) == len(header) + 1 and row[-1] for row in below):
        header = ["", *header]  # R's write.table gives its row names no header
    numbers, body = [], []
    for number, row in itertools.chain(head[start + 1 :], filled):
        if row[0].startswith("#") and (row[0].lower().startswith("#q2:") or (row[0][1:2] == " " and _extent(row) == 1)):
            continue  # QIIME 2's directives, and comments
        if len(row) != len(header):
            if _extent(row) > len(header) or (delimiter and len(row) < _extent(header)):
                raise InputError(
                    f"Row {number} of {name} has {len(row)} cells, but the header has {len(header)}. Mend or remove "
                    f"the row, which starts {row[0][:40]!r}; a cell that contains the delimiter needs quotes."
                )
            row = (row + [""] * len(header))[: len(header)]
        numbers.append(number)
        body.append(row)
        check_cells(name, len(body) * len(header))
    if not body:
        raise InputError(f"{name} has no rows of data below a header.")
    return _named(pd.DataFrame(np.array(body, dtype=object), numbers, dtype=object), header, name, options, delimiter)


def _named(cells: pd.DataFrame, header: list[str], name: str, options: Options, delimiter: str) -> Sheet:
    keep = [n for n, title in enumerate(header) if title or (cells.iloc[:, n] != "").any()]
    names = [header[n] or (f"column {n + 1}" if n != keep[0] else "") for n in keep]
    if names[0] in ("Unnamed: 0", "...1"):
        names[0] = ""
    if repeated := [title for title, count in Counter(names).items() if count > 1]:
        raise InputError(f"{name} has several columns named {listing(repeated)}. Rename or remove the extra ones.")
    return Sheet(name, cells.iloc[:, keep].set_axis(names, axis=1), options, delimiter)


def _split(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=strict)
    for row in reader:
        yield reader.line_num, [cell.strip(" \t\n\xa0\u200b\u202f\u3000") for cell in row]


def _delimiter(text: str) -> str:
    """The one that gives the most rows a common width."""

    def agreement(delimiter: str) -> int:
        rows = (row for _, row in _split(text[:4_000_000], delimiter, False) if any(row))
        try:
            return max(Counter(len(row) for row in itertools.islice(rows, HEAD) if len(row) > 1).values(), default=0)
        except csv.Error:
            return 0

    scores = {delimiter: agreement(delimiter) for delimiter in "\t;,|"}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] > 1 or scores[best] >= agreement(" ") else " "


def from_text(content: bytes, name: str, options: Options) -> Sheet:
    text = decode(content, name, options.encoding, options.notes)
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)  # Excel's own first line
    text, delimiter = (text[declared.end() :], declared[1]) if declared else (text, _delimiter(text))
    # Spaces after a closing quote are harmless, but an unclosed quote would swallow rows.
    text = re.sub(f'" +(?=[{re.escape(delimiter)}\r\n])', '"', text) if delimiter != " " else text
    try:
        return _assemble(_split(text, delimiter, True), name, options, delimiter)
    except csv.Error as error:
        raise InputError(f"{name} has a stray or unclosed quote ({error}). Mend it, or save the file again.") from None


def cell_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value).strip()


def _excel_cell(cell: Any) -> str:
    text = cell_text(cell.value)
    return text.zfill(len(cell.number_format)) if text.isdigit() and re.fullmatch("0+", cell.number_format) else text


def from_excel(content: bytes, name: str, options: Options) -> Sheet:
    book = require("openpyxl", "excel").load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the stated ones can be wrong, and would cut rows off
    titles = [own.title for own in book.worksheets if any(map(any, own.iter_rows(max_row=HEAD, values_only=True)))]
    chosen = options.sheet or (titles[0] if len(titles) == 1 else None)
    if chosen not in titles:
        raise InputError(
            f"{name} has data in the sheets {listing(titles) or '(none)'}. Choose with {option('sheet', 'NAME')}."
        )
    rows = ((number, [_excel_cell(cell) for cell in row]) for number, row in enumerate(book[chosen].iter_rows(), 1))
    return _assemble(rows, name, options)


def from_parquet(content: bytes, name: str, options: Options) -> Sheet:
    file = require("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    check_cells(name, file.metadata.num_rows * file.metadata.num_columns)
    table = file.read().to_pandas()
    table = table.reset_index(drop=not any(table.index.names))
    if table.empty:
        raise InputError(f"{name} has no rows.")
    for title, column in table.items():
        if column.dtype.kind not in "iuf":
            codes, distinct = pd.factorize(column)
            table[title] = pd.Series(np.array([*map(cell_text, distinct), ""], object)[codes], dtype=object)
    return _named(table.set_axis(table.index + 1), [str(title).strip() for title in table.columns], name, options, "")


def load_sheet(content: bytes, name: str, options: Options) -> Sheet:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain .xlsx or as CSV.")
    if content.startswith(b"PAR1"):
        return from_parquet(content, name, options)
    if not content.startswith(b"PK\x03\x04"):
        return from_text(content, name, options)
    archive = open_zip(content, name)
    if "xl/workbook.xml" in archive.namelist():
        return from_excel(content, name, options)
    members = [own for own in archive.namelist() if not own.endswith("/") and not own.startswith("__MACOSX")]
    if len(members) != 1:
        raise InputError(
            f"{name} is a zip of {listing(members, 4)}. Unpack it and name one table, or save it as .xlsx."
        )
    return from_text(archive.read(members[0]), name, options)
