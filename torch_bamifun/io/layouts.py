"""Long, wide and a-row-a-visit sheets, each turned into the long table that `impute` takes."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from . import cells
from .sheets import Sheet, plain
from .sources import option

TOTALS = ("total", "totals", "grandtotal", "sum")
_NUMBERED = re.compile(r"(\D*?)(\d+(?:[.,]\d+)?)(\D*)")  # day_3, X12, 6 months


@dataclass(frozen=True)
class Roles:
    """The columns that the user named."""

    subject: str | None = None
    time: str | None = None
    value: str | None = None
    feature: str | None = None
    features: Sequence[str] = ()
    ignore: Sequence[str] = ()


def expand(sheet: Sheet, names: Sequence[str]) -> list[str]:
    """Columns by name, or as ranges FIRST:LAST with either end open."""
    chosen = []
    for name in names:
        if ":" not in name or name in sheet.columns:
            chosen.append(sheet.column(name))
            continue
        first, last = (sheet.columns.index(sheet.column(end)) if end else None for end in name.split(":", 1))
        chosen += sheet.columns[first : None if last is None else last + 1]
    return list(dict.fromkeys(chosen))


def stack_visits(
    values: np.ndarray, subjects: Any, times: pd.Index, features: Sequence[str], samples: Any = None
) -> pd.DataFrame:
    """From (visit, feature). Where a subject has two visits at one time, a column `sample` keeps them apart."""
    row, column = np.indices(values.shape, dtype=np.int32).reshape(2, -1)
    table = {"subject": pd.Categorical(subjects).take(row), "feature": pd.Categorical.from_codes(column, features)}
    table |= {"time": times.take(row), "value": values.ravel()}
    if pd.MultiIndex.from_arrays([subjects, times]).has_duplicates:
        ranks = np.argsort(np.lexsort(values.T[:64]))  # by value, so that the order of the rows does not matter
        table["sample"] = pd.Categorical(ranks if samples is None else samples).take(row)
    return pd.DataFrame(table)


def _note_unused(sheet: Sheet, used: Sequence[str | None]) -> list[str]:
    taken = {"", *used}
    if unused := [name for name in sheet.columns if name not in taken]:
        sheet.options.notes.append(f"Columns of {sheet.name} that were not used: {listing(unused, 12)}.")
    return unused


def _long(sheet: Sheet, subject: str, feature: str | None, time: str, value: str, ignored: list[str]) -> pd.DataFrame:
    table = pd.DataFrame({"subject": cells.labels(sheet, subject)})
    if feature is not None:
        table["feature"] = cells.labels(sheet, feature)
    table["time"] = cells.times(sheet, time)
    sample = sheet.find("sample", None) if feature is not None else None
    unused = _note_unused(sheet, [subject, feature, time, value, sample])
    if feature is None and (repeats := table.duplicated()).mean() > 0.3:
        for name in (name for name in unused if name not in ignored):
            other = sheet.cells[name].to_numpy()
            if len(set(other)) < len(other) / 2 and table.assign(other=other).duplicated().sum() < repeats.sum() / 4:
                raise InputError(
                    f"Many rows of {sheet.name} share a subject and a time, and differ in {name!r}. If it names what "
                    f"was measured, give {option('feature', repr(name))}; if they are repeats, "
                    f"{option('ignore', repr(name))}."
                )
    table = table.assign(value=cells.numbers(sheet, [value])[:, 0], **cells.censoring(sheet, [value]))
    return table if sample in (None, subject) else table.assign(sample=cells.labels(sheet, str(sample)))


def _composition(values: np.ndarray) -> int:
    """Where a final run of columns starts that sums to 1 or to 100 in every row; 0 if there is none."""
    complete = np.nan_to_num(values[~np.isnan(values[:, -1])])
    totals = np.cumsum(complete[:, ::-1], 1)[:, ::-1]
    whole = (np.abs(totals - 1) < 0.02).all(0) | (np.abs(totals - 100) < 2).all(0)
    starts = np.flatnonzero(whole[:-2])
    return int(starts[0]) if len(starts) and len(complete) > 1 else 0


def _by_visit(sheet: Sheet, subject: str, time: str, columns: list[str], named: bool) -> pd.DataFrame:
    values = cells.numbers(sheet, columns)
    if not named and (start := _composition(values)):
        sheet.options.notes.append(
            f"The columns from {columns[start]!r} on sum to a whole in every row, so they are the features."
        )
        columns, values = columns[start:], values[:, start:]
    elif not named:
        sheet.options.notes.append(f"The features are the numeric columns: {listing(columns, 12)}.")
    _note_unused(sheet, [subject, time, *columns])
    table = stack_visits(
        values, cells.labels(sheet, subject), cells.times(sheet, time), list(map(cells.label, columns))
    )
    return table.assign(**cells.censoring(sheet, columns))


def _header_times(sheet: Sheet, candidates: list[str]) -> dict[str, str]:
    """The columns that stand for times, and the text of each one's time."""
    direct = {name: name for name in candidates if cells.looks_like_time(name)}
    numbered = {name: match for name in candidates if name not in direct and (match := _NUMBERED.fullmatch(name))}
    if len(direct) < 2 and len(numbered) < len(candidates) / 4:
        return {}  # a few names that happen to hold a digit
    forms = Counter((match[1].casefold(), match[3].casefold()) for match in numbered.values())
    if len(forms) + bool(direct) > 1:
        one_of_each = {(match[1].casefold(), match[3].casefold()): name for name, match in numbered.items()}
        raise InputError(
            f"The headers of {sheet.name} give times in different forms, such as "
            f"{listing([*list(direct)[:1], *one_of_each.values()], 4)}. Make each a plain number or date, leave some "
            f"out with {option('ignore')}, or, if a column holds the times, give {option('time', 'COLUMN')}."
        )
    return direct or {name: match[2] for name, match in numbered.items()}


def _wide(sheet: Sheet, subject: str | None, feature: str | None, candidates: list[str]) -> pd.DataFrame:
    if subject is None and not cells.looks_like_time(sheet.columns[0]) and not _NUMBERED.fullmatch(sheet.columns[0]):
        subject = sheet.columns[0]
    if plain(subject or "") in ("sample", "sampleid", "otuid", "featureid"):
        raise InputError(
            f"{sheet.name} looks like a feature table. Give its sample sheet with {option('metadata', 'FILE')}."
        )
    headers = _header_times(sheet, [name for name in candidates if name != subject])
    if len(headers) < 2:
        raise sheet.absent("time")
    if subject is None:
        raise sheet.absent("subject")
    times = cells.parse_times(sheet, list(headers.values()), lambda text: f"The header of {sheet.name} has {text!r}")
    subjects = cells.labels(sheet, subject)
    if plain(subjects[-1]) in (*TOTALS, "mean", "average"):
        raise InputError(
            f"Row {sheet.cells.index[-1]} of {sheet.name} is a summary ({subjects[-1]!r}), not a subject. Remove it."
        )
    _note_unused(sheet, [subject, feature, *headers])
    values = cells.numbers(sheet, list(headers))
    row, column = np.indices(values.shape, dtype=np.int32).reshape(2, -1)
    middle = {} if feature is None else {"feature": cells.labels(sheet, feature).take(row)}
    table = pd.DataFrame({"subject": subjects.take(row), **middle, "time": times.take(column), "value": values.ravel()})
    return table.assign(**cells.censoring(sheet, list(headers)))


def to_long(sheet: Sheet, roles: Roles) -> pd.DataFrame:
    found = {role: sheet.find(role, getattr(roles, role)) for role in ("subject", "feature", "time", "value")}
    ignored = expand(sheet, roles.ignore)
    subject, feature, time, value = (None if name in ignored else name for name in found.values())
    used = [name for name in (subject, feature, time, value) if name is not None]
    if len(set(used)) < len(used):
        raise InputError(
            f"One column of {sheet.name} has two roles among {listing(used)}. Name a different one for each."
        )
    if guessed := [
        f"{name!r} as the {role}"
        for role, name in found.items()
        if name in used and plain(name) != role and not getattr(roles, role)
    ]:
        sheet.options.notes.append(f"Took {', '.join(guessed)}.")
    taken = {"", *used, *ignored}
    rest = [name for name in expand(sheet, roles.features) or sheet.columns if name not in taken]
    if time is None:
        if value is not None:
            raise sheet.absent("time")
        return _wide(sheet, subject, feature, rest)
    if subject is None:
        raise sheet.absent("subject")
    if value is None or roles.features:
        rest = (
            rest
            if roles.features
            else [name for name in rest if name != sheet.find("sample", None) and cells.holds_numbers(sheet, name)]
        )
        if not rest or (feature is not None and len(rest) > 1):
            raise sheet.absent("value")
        if len(rest) > 1:
            if not (roles.time or roles.features) and plain(time) != "time" and all(map(cells.is_number, rest)):
                raise InputError(
                    f"{sheet.name} has both a column {time!r} and headers that could be times. "
                    f"If {time!r} is the time, "
                    f"give {option('time', repr(time))}; if the headers are, {option('ignore', repr(time))}."
                )
            return _by_visit(sheet, subject, time, rest, bool(roles.features))
        value = rest[0]
    return _long(sheet, subject, feature, time, value, ignored)
