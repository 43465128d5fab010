"""A table as a header and rows of trimmed cells."""

import datetime
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .sources import check_cells, option

HEAD = 60  # rows that show a table's form
PREAMBLE, HEAD_CELLS = 2000, 500_000  # the most rows above them, as far as so many cells go
SPACES = " \t\n\xa0\u200b\u202f\u3000"
TYPED = "\u2060"  # follows a number that its file stored as one, so that no rule for text is applied to it
_FIGURE = re.compile(r"[-+]?\d[\d.,:/ T-]*\u2060?")  # a number, a date or a clock time
QIIME_IDS = ("id", "sampleid", "sample id", "sample-id", "#sampleid", "#sample id", "sample_name")
ALIASES = {
    "subject": (
        "subjectid",
        "hostsubjectid",
        "id",
        "participant",
        "participantid",
        "patient",
        "patientid",
        "seqn",
        "usubjid",
        "recordid",
    ),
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
PIECE = 200_000  # cells that are held as separate strings at once


class NoRole(InputError):
    """No column was found for a role."""

    def __init__(self, message: str, role: str = "", has_advice: bool = False) -> None:
        super().__init__(message)
        self.role, self.has_advice = role, has_advice


def plain(name: str) -> str:
    """A header without what people vary: case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.casefold())


def words(name: str) -> set[str]:
    """Of a header, in lower case. A capital starts a word, as in eventType."""
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()))


def visit_key(name: str) -> str:
    """Signs and points matter in a visit's name: Day -1 is not Day 1."""
    return "".join(name.casefold().replace("_", " ").split())


@dataclass
class Options:
    """How cells are to be understood, and the running account of what was done."""

    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    dates: str | None = None
    missing: Sequence[str] = ()
    censored: bool = False  # whether <0.5 and >400 are values
    blank_zero: bool = False
    taxon_level: str | None = None
    taxonomy: Path | None = None
    keep: dict[str, Sequence[str]] = field(default_factory=dict)  # by column, the values of the rows that are wanted
    visits: dict[str, str] = field(default_factory=dict)  # by `visit_key`, its time
    limits: dict[str, str] = field(default_factory=dict)  # by a word in lower case, what it stands for: ">400"
    columns: str | None = None  # what the columns of values are, if the user said so
    is_one_of_several: bool = False  # files that are read together
    named: Sequence[str] = ()  # columns that the user named, which the header must have
    elsewhere: Sequence[str] = ()  # columns that are read for another purpose, such as the groups to compare
    notes: list[str] = field(default_factory=list)
    roles: dict[str, str] = field(default_factory=dict)  # the column, or the part of the file, that took each
    guessed: dict[str, str] = field(default_factory=dict)  # of those, the columns that no usual name gave
    parts: list[pd.DataFrame] = field(default_factory=list)  # by each joined id: its subject and its feature modes
    taxa: dict[str, tuple[str, str]] = field(default_factory=dict)  # by feature: its id in the file, and its lineage


@dataclass(frozen=True)
class Sheet:
    name: str
    cells: pd.DataFrame  # text, or typed numbers and times; the index is the row's number in the file
    options: Options
    delimiter: str = ""
    as_text: Callable[[str], pd.Series] | None = None  # a column as it was written, if it was parsed as numbers
    categorical: tuple[str, ...] = ()  # columns that the file declares to be categories
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)  # by column, each code's meaning
    odd_codes: dict[str, dict[str, str]] = field(default_factory=dict)  # the same for a few that lie far from the rest

    def quiet(self) -> "Sheet":
        """For a trial, which must leave no note."""
        return replace(self, options=replace(self.options, notes=[]))

    def with_cells(self, cells: pd.DataFrame) -> "Sheet":
        return replace(self, cells=cells)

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

    def find(self, role: str, given: str | None, besides: str | None = None) -> str | None:
        """The column that the user named, or else the one whose name says that it has this role."""
        if given is not None:
            return self.column(given)
        for names in ((role,), ALIASES[role]):
            found = [name for name in self.columns if plain(name) in names and name != besides]
            if len(found) > 1:
                raise InputError(
                    f"In {self.name}, {listing(found)} could each be the {role}. Give {option(role, 'COLUMN')}."
                )
            if found:
                return found[0]
        return None

    def absent(self, role: str) -> InputError:
        return NoRole(
            f"{self.name} has no column {role!r}. Name it with {option(role, 'COLUMN')}. "
            f"The columns are {listing(self.columns, 30)}.",
            role,
        )

    def need(self, role: str, given: str | None) -> str:
        if (found := self.find(role, given)) is None:
            raise self.absent(role)
        return found


def _extent(row: list[str]) -> int:
    return next((len(row) - n for n, cell in enumerate(reversed(row)) if cell), 0)


def _header_position(head: list[list[str]], wanted: Sequence[str]) -> int:
    """The first row that fills the table's width. Rows above it are titles or comments."""
    if found := [n for n, row in enumerate(head) if wanted and set(map(plain, wanted)) <= set(map(plain, row))]:
        return found[0]
    width = sorted(map(_extent, head))[len(head) * 3 // 4]
    full = [n for n, row in enumerate(head) if sum(map(bool, row)) >= max(2, 0.8 * width - 1)] or [0]
    known = {name for role, names in ALIASES.items() for name in (role, *names)}

    def is_header(row: list[str]) -> bool:
        return bool(known & set(map(plain, row)))

    # A title can be wide too. It is told from a header by the known names below it, with no number among them.
    for n in full[:4]:
        if is_header(head[n]) and (
            n == full[0] or _extent(head[full[0]]) < width or not any(map(_FIGURE.fullmatch, head[n]))
        ):
            return n

    def is_text(row: list[str]) -> bool:
        return not any(map(_FIGURE.fullmatch, row))

    # Or by a row of text just above the figures, which is wider than the title and than they are.
    for n in full[1:4]:
        others = [_extent(row) for row in (*head[:n], *head[n + 1 :])]
        if is_text(head[n]) and all(head[n]) and _extent(head[n]) > max(others) and not all(map(is_text, head[n:])):
            return n
    return full[0]


def _check_is_header(header: list[str], below: list[list[str]], name: str) -> None:
    """A first row of data is all figures, has a label that comes again, or has decimals in no order."""
    figures = [bool(_FIGURE.fullmatch(cell)) for cell in header]
    comes_again = any(
        cell and not _FIGURE.fullmatch(cell) and [cell] == row[n : n + 1]
        for row in below
        for n, cell in enumerate(header[:3])
    )
    comes_again |= bool(header[0]) and any(row[0] == header[0] for row in below)
    decimals = pd.Index([float(cell) for cell in header[1:] if re.fullmatch(r"-?\d+\.\d{1,3}", cell)])
    are_measured = len(decimals) > 2 and not (decimals.is_monotonic_increasing or decimals.is_monotonic_decreasing)
    are_measured = are_measured and len(decimals) == sum(figures[1:]) and len(header) < 2 * len(below)
    if len(header) > 1 and (
        all(figures) or ((comes_again or are_measured) and figures[-1] and 2 * sum(figures) >= len(header))
    ):
        raise InputError(
            f"{name} seems to have no header, since its first row looks like data. Add a row that names the columns, "
            "such as subject, time, value; or subject and then each column's time."
        )


def _are_units(rows: list[list[str]]) -> bool:
    """Whether the first row has a word in every column in which the others have figures, and is no subject's."""
    first, *others = rows
    columns = zip(first, *others[:10], strict=False)
    units = [
        own
        for own, *rest in columns
        if len(rest) > 2 and all(_FIGURE.fullmatch(cell) for cell in rest if cell) and any(rest)
    ]
    worded = [own for own in units if own and not re.fullmatch(r"[<>.?-].*|n/?a|nan|null|none|nd", own.casefold())]
    is_label = bool(first[0]) and any(row[0] == first[0] for row in others)
    return (
        len(worded) > 0 and 2 * len(worded) >= len(units) > 1 and not (is_label or any(map(_FIGURE.fullmatch, first)))
    )


def first_rows(rows: Iterable[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """Enough to reach past a preamble."""
    found, cells = [], 0
    for own in rows:
        found.append(own)
        if len(found) >= PREAMBLE + HEAD or ((cells := cells + len(own[1])) > HEAD_CELLS and len(found) >= HEAD):
            break
    return found


def trimmed(row: list[str]) -> list[str]:
    return [cell.strip(SPACES) for cell in row]


class Body:
    """The rows under a table's header. Iterating gives them once, in pieces: their numbers, and their raw cells."""

    def __init__(self, rows: Iterable[list[str]], name: str, options: Options, delimiter: str = "") -> None:
        self.name, self.delimiter, numbered = name, delimiter, enumerate(rows, 1)
        head = first_rows((n, own) for n, row in numbered if any(own := trimmed(row)))
        extents = [_extent(row) for _, row in head]
        width = int(np.median(extents[-HEAD:])) if head else 0
        skipped = next((n for n, own in enumerate(extents) if own >= width), 0)
        skipped = skipped if skipped > HEAD // 4 else 0  # a long preamble, all of which is narrower than the table
        start = skipped + _header_position([row for _, row in head[skipped:][:HEAD]], options.named) if head else 0
        if len(head) < start + 2:
            raise InputError(f"{name} has no rows of data below a header.")
        if start:  # never quoted, since a device writes its patient's name there
            options.notes.append(f"Skipped {start} row{'s' if start > 1 else ''} above the header of {name}.")
        header, below = (
            [cell.removesuffix(TYPED) for cell in head[start][1]],
            [row for _, row in head[start + 1 :][:HEAD]],
        )
        if delimiter and all(len(row) == len(header) + 1 and row[-1] for row in below):
            header = ["", *header]  # R's write.table gives its row names no header
        _check_is_header(header, [row for row in below if row != header], name)
        # QIIME 2's metadata: any row that starts with # is a comment or a directive, and rows may stop short.
        types = next((row for row in below if row[0].lower() == "#q2:types"), [])
        self.is_qiime = bool(types) or (delimiter == "\t" and header[0].lower() in QIIME_IDS[1:])
        self.categorical = tuple(own for own, kind in zip(header, types, strict=False) if kind.lower() == "categorical")
        if not self.is_qiime and _are_units(below):
            options.notes.append(
                f"Skipped the row of units under the header of {name}: {listing(filter(None, below[0]))}."
            )
            start += 1
        self.header, self.rows = header, itertools.chain(head[start + 1 :], numbered)

    def _regular(self, number: int, row: list[str]) -> list[str]:
        """At the header's width; or nothing, if it is empty, a comment or a directive."""
        width, first = len(self.header), row[0] if row else ""
        is_remark = self.is_qiime or first.lower().startswith("#q2:") or (first[1:2] == " " and _extent(row) == 1)
        if not any(row) or (first.startswith("#") and is_remark):
            return []
        if _extent(row) > width or (self.delimiter and not self.is_qiime and len(row) < _extent(self.header)):
            raise InputError(
                f"Row {number} of {self.name} has {len(row)} cells, but the header has {width}. Correct or remove "
                f"the row, which starts {first[:40]!r}; a cell that contains the delimiter needs quotes."
            )
        return (row + [""] * width)[:width]

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        width, total = len(self.header), 0
        while True:
            numbers, cells = list[int](), list[str]()
            for number, row in self.rows:
                is_odd = len(row) != width or row[0].lstrip(SPACES)[:1] in "#"
                if not is_odd or (row := self._regular(number, trimmed(row))):
                    numbers.append(number)
                    cells += row
                    if len(cells) >= PIECE:
                        break
            if not numbers:
                break
            check_cells(self.name, total := total + len(cells))
            yield np.array(numbers), np.array(cells, object).reshape(-1, width)
        if not total:
            raise InputError(f"{self.name} has no rows of data below a header.")

    def sheet(self, cells: pd.DataFrame, options: Options) -> Sheet:
        return replace(named(cells, self.header, self.name, options, self.delimiter), categorical=self.categorical)


def as_texts(cells: np.ndarray) -> np.ndarray:
    """Trimmed. Equal cells share one string."""
    codes, texts = pd.factorize(cells.ravel())
    return np.array(trimmed(texts), object)[codes].reshape(cells.shape)


def assemble(rows: Iterable[list[str]], name: str, options: Options) -> Sheet:
    numbers, pieces = zip(*(body := Body(rows, name, options)), strict=True)
    return body.sheet(pd.DataFrame(as_texts(np.concatenate(pieces)), np.concatenate(numbers), dtype=object), options)


def named(cells: pd.DataFrame, header: list[str], name: str, options: Options, delimiter: str) -> Sheet:
    keep = [n for n, title in enumerate(header) if title or (cells.iloc[:, n] != "").any()]
    names = [header[n] or (f"column {n + 1}" if n != keep[0] else "") for n in keep]
    if names[0] in ("Unnamed: 0", "...1"):
        names[0] = ""
    if repeated := [title for title, count in Counter(names).items() if count > 1]:
        raise InputError(f"{name} has several columns named {listing(repeated)}. Rename or remove the extra ones.")
    return Sheet(name, cells.iloc[:, keep].set_axis(names, axis=1), options, delimiter)


def cell_text(value: Any) -> str:
    if value is None or value is pd.NaT or value is pd.NA or value != value:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value).strip(SPACES)
