"""Which column has which role."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data.modes import PREFIX
from ..errors import InputError, listing
from . import cells, time_cells
from .sheets import ALIASES, Options, Sheet, plain, words
from .sources import option

TIME_WORD = re.compile(r"time|date|day|week|month|year|hour|minute|visit|\bage")
SERIALS = 15_000, 70_000  # a spreadsheet's dates from 1941 to 2091
EPOCHS = np.array([6e8, 4e9])  # seconds since 1970, from 1989 to 2096
HOURS = 24, 1, 1 / 60, 1 / 3600  # of a day, and of its parts
_CLOCKS = ("time", "clock", "clocktime", "timeofday", "zeit", "uhrzeit")
_STUDY_DAYS = ("day", "studyday", "dayno", "daynumber")
_PARTS = {
    "year": ("year", "yr", "yyyy"),
    "month": ("month", "mon", "mo"),
    "day": ("day", "dy", "dd", "dayofmonth"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min"),
    "second": ("second", "sec"),
}


@dataclass(frozen=True)
class Roles:
    """The columns that the user named."""

    subject: tuple[str, ...] = ()
    time: tuple[str, ...] = ()
    value: str | None = None
    feature: str | None = None
    features: Sequence[str] = ()
    ignore: Sequence[str] = ()
    modes: tuple[str, ...] = ()  # feature modes besides the last


def with_subject(sheet: Sheet, names: Sequence[str], besides: str | None = None) -> tuple[Sheet, str | None]:
    """The subject's column. Several that were named are joined into one."""
    if len(names) < 2:
        return sheet, sheet.find("subject", names[0] if names else None, besides)
    columns = [sheet.column(name) for name in names]
    # A part that is empty from the first row on, such as a province, does not continue the row above.
    needed = [not cells.blanks(sheet, column, or_missing=False)[0] for column in columns]
    each = (cells.labels(sheet, column, own or not any(needed)) for column, own in zip(columns, needed, strict=True))
    first, *others = (pd.Series(own, sheet.cells.index).astype(str) for own in each)
    joined = sheet.cells.drop(columns=columns).assign(**{"/".join(columns): first.str.cat(others, "/").astype(object)})
    return sheet.with_cells(joined), "/".join(columns)


def with_modes(sheet: Sheet, subject: str | None, names: Sequence[str]) -> tuple[Sheet, str | None]:
    """Each site of a subject is read as a subject. `without_modes` takes them apart again."""
    if not names:
        return sheet, subject
    if subject is None:
        raise sheet.absent("subject")
    columns = {"subject": subject} | {PREFIX + sheet.column(name): sheet.column(name) for name in names}
    parts = pd.DataFrame({name: cells.labels(sheet, column) for name, column in columns.items()})
    sheet, joined = with_subject(sheet, list(columns.values()))
    sheet.options.parts.append(parts.set_axis(np.asarray(cells.labels(sheet, str(joined)))).drop_duplicates())
    return sheet, joined


def without_modes(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    if not options.parts:
        return table
    parts = options.parts[-1].loc[table["subject"]].set_axis(table.index)
    return pd.concat(
        [parts.apply(lambda own: own.cat.remove_unused_categories()), table.drop(columns="subject")], axis=1
    )


def time_candidates(sheet: Sheet) -> list[str]:
    return [name for name in sheet.columns if TIME_WORD.search(name.casefold()) and time_cells.holds_times(sheet, name)]


def are_stamps(sheet: Sheet, column: str) -> bool:
    return all(map(time_cells.looks_like_time, cells.sample(sheet, column)))


def find_time(sheet: Sheet, given: str | None, subject: str | None, feature: str | None = None) -> str | None:
    """Where a guess by name does not tell a subject's visits apart, a column that does is taken instead."""
    if given is not None or any(plain(name) == "time" for name in sheet.columns):
        return sheet.find("time", given)
    if subject is None:  # a device's file
        dated = [name for name in time_candidates(sheet) if not cells.holds_numbers(sheet, name)]
        dated = [name for name in dated if sheet.cells[name].nunique() > len(sheet.cells) / 2]
        return sheet.find("time", None) or (dated[0] if len(dated) == 1 and are_stamps(sheet, dated[0]) else None)
    keys = [name for name in (subject, feature) if name]
    named = [name for name in sheet.columns if plain(name) in ALIASES["time"]]
    if len(named) == 1 and len(sheet.cells.drop_duplicates([*keys, *named])) > 0.8 * len(sheet.cells):
        return named[0]
    options = [name for name in time_candidates(sheet) if name not in keys]
    distinct = {name: len(sheet.cells.drop_duplicates([*keys, name])) for name in options}
    rest = [name for name in distinct if distinct[name] > max(1.2 * distinct.get(own, 0) for own in named or [""])]
    if named and rest:
        if len(best := [name for name in rest if distinct[name] > 0.9 * max(distinct.values())]) > 1:
            raise InputError(
                f"In {sheet.name}, {listing(best)} could each be the time. Give {option('time', 'COLUMN')}."
            )
        return best[0]
    return sheet.find("time", None)


def report(sheet: Sheet, roles: Roles, found: dict[str, str | None]) -> None:
    sheet.options.roles |= {role: name for role, name in found.items() if name is not None}
    guesses = {role: name for role, name in found.items() if name and plain(name) != role and "/" not in name}
    if guessed := [f"{name!r} as the {role}" for role, name in guesses.items() if not getattr(roles, role, None)]:
        sheet.options.notes.append(f"Took {', '.join(guessed)}.")


def visit_times(sheet: Sheet, time: str, ignored: Sequence[str], required: bool = True) -> tuple[pd.Index, list[str]]:
    """The times, and the columns that they come from: a date and a clock time are taken together."""
    found = time_cells.times(sheet, time, required)
    is_clock = found.dtype.kind == "m"
    if found.dtype.kind == "f" and "date" in words(time) and SERIALS[0] < found.min() <= found.max() < SERIALS[1]:
        first = pd.Timestamp("1899-12-30") + pd.Timedelta(days=found.min())
        sheet.options.notes.append(
            f"The numbers in {time!r} look like a spreadsheet's serial dates, of which {found.min():g} is "
            f"{first:%Y-%m-%d}. "
            f"They count as days. To count from each subject's first visit, give {option('since-first')}."
        )
    if found.dtype.kind == "f" and words(time) & {"timestamp", "epoch", "unix"}:
        for unit, word, start in (("s", "seconds", EPOCHS), ("ms", "milliseconds", 1000 * EPOCHS)):
            if start[0] < found.min() <= found.max() < start[1]:
                sheet.options.notes.append(
                    f"The numbers in {time!r} look like {word} since 1970, of which the first is "
                    f"{pd.Timestamp(found.min(), unit=unit):%Y-%m-%d %H:%M} UTC. They stay in {word}."
                )
    if not (is_clock or (isinstance(found, pd.DatetimeIndex) and (found == found.normalize()).all())):
        return found, [time]
    pattern = re.compile(r"date|day|datum" if is_clock else r"time|clock|zeit")
    names = [name for name in sheet.columns if name not in (time, *ignored) and pattern.search(name.casefold())]
    names = [name for name in names if "birth" not in name.casefold() and time_cells.holds_times(sheet, name)]
    others = {name: own for name in names if (own := time_cells.times(sheet, name, False)).dtype.kind == "mM"[is_clock]}
    if (
        not is_clock and np.mean(found[1:] == found[:-1]) < 0.1
    ):  # the dates suffice, so it may be a time that was measured
        others = {name: own for name, own in others.items() if plain(name) in _CLOCKS}
    if not others:
        return found, [time]
    if len(others) > 1:
        raise InputError(
            f"In {sheet.name}, {listing(others)} could each go with {time!r}. Leave some out with {option('ignore')}."
        )
    ((name, other),) = others.items()
    sheet.options.notes.append(
        f"Took {name!r} and {time!r} together as the time. Leave one out with {option('ignore')}."
    )
    return found + (time_cells.times(sheet, name) if required else other), [time, name]


def _parts(sheet: Sheet, names: Sequence[str]) -> pd.Series | None:
    """The dates that these columns spell from the year downwards, if they do."""
    sheet = time_cells.with_numbered_months(sheet, names[1])
    if not all(cells.holds_numbers(sheet, name, or_limits=False) for name in names):
        return None
    parts = pd.DataFrame(cells.numbers(sheet, names), sheet.cells.index, list(_PARTS)[: len(names)])
    known = parts.dropna()
    if known.empty or not known["year"].between(1700, 2250).all() or (known[["year", "month"]] % 1).any(axis=None):
        return None
    dates = pd.to_datetime(known.assign(day=known.get("day", 1)), errors="coerce")
    return None if dates.hasnans else dates.reindex(parts.index)


def date_parts(columns: Sequence[str]) -> list[str]:
    """The columns that are named as a year, a month, and so on down."""
    found = [[name for name in columns if plain(name) in own] for own in _PARTS.values()]
    return [own[0] for own in itertools.takewhile(lambda own: len(own) == 1, found)]


def _day_and_clock(sheet: Sheet, visible: Sequence[str], clocks: list[str]) -> list[str]:
    """A day's number and a clock time that starts again on each day. An hour that runs on needs no day."""
    days, hours = ([name for name in visible if plain(name) in own] for own in (_STUDY_DAYS, _PARTS["hour"]))
    if len(days) != 1 or len(clocks) != 1 or hours or not cells.holds_numbers(sheet, days[0]):
        return []
    if any(
        are_stamps(sheet, name) and not cells.holds_numbers(sheet, name) for name in visible if "date" in words(name)
    ):
        return []
    is_within_day = time_cells.times(sheet, clocks[0], False).max() < pd.Timedelta(days=1)
    return days + clocks if is_within_day and sheet.cells[days[0]].nunique() > 1 else []


def _from_day(sheet: Sheet, columns: list[str]) -> pd.Index | None:
    """A date or a day's number, and then a clock time, or an hour and so on down."""
    parts = sorted(
        (time_cells.times(sheet, name, False) for name in columns), key=lambda own: "Mfm".index(own.dtype.kind)
    )
    if not re.fullmatch("[Mf](m|f{1,3})", "".join(own.dtype.kind for own in parts)):
        return None
    if any(
        ((own < 0) | (own > most)).any()
        for own, most in zip(parts[1:], (24, 60, 60), strict=False)
        if own.dtype.kind == "f"
    ):
        return None
    if parts[0].dtype.kind == "f" and not any("day" in name.casefold() for name in columns):
        return None
    spans = [
        pd.to_timedelta(own * hours, unit="h").round("us") if own.dtype.kind == "f" else own
        for own, hours in zip(parts, HOURS, strict=False)
    ]
    return sum(spans[1:], spans[0])


def with_time(sheet: Sheet, names: Sequence[str], ignored: Sequence[str]) -> tuple[Sheet, str | None]:
    """The time's column, if it was named or is spelled in parts. Several are joined into one."""
    if len(names) == 1:
        return sheet, sheet.column(names[0])
    visible = [name for name in sheet.columns if name not in ignored]
    columns = [sheet.column(name) for name in names] or date_parts(visible)
    whole = [name for name in visible if plain(name) in ("time", "date", "datetime", "timestamp")]
    clocks = [name for name in whole if time_cells.holds_times(sheet, name) and time_cells.is_clock(sheet, name)]
    if numbered_days := [] if names or len(columns) > 1 else _day_and_clock(sheet, visible, clocks):
        columns = numbered_days
    if len(columns) < 2 or (not names and whole != clocks):
        return sheet, None
    columns = date_parts(columns) if len(date_parts(columns)) == len(columns) else columns
    joined: Any = _parts(sheet, columns) if len(columns) <= len(_PARTS) else None
    if joined is None and not (names or numbered_days):
        return sheet, None
    if joined is None and (joined := _from_day(sheet, columns)) is None:
        raise InputError(
            f"The columns {listing(columns)} of {sheet.name} make no time. Name a year, a month and so on down; "
            "or a date or a day, and then a clock time or an hour and a minute."
        )
    title = "/".join(columns)
    if not names:
        sheet.options.notes.append(f"Took {listing(columns)} together as the time. Otherwise give {option('time')}.")
    return sheet.with_cells(sheet.cells.drop(columns=columns).assign(**{title: joined})), title
