"""Which column has which role, and whether a column without one would change what the rows mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from . import cells
from .sheets import ALIASES, Sheet, plain
from .sources import option

_TIME_WORD = re.compile(r"time|date|day|week|month|year|hour|minute|visit|\bage")
_MEASURE = re.compile(
    r"(lb|vs)?(test|measure|measurement|param|parameter|assay|marker|biomarker|item|unit)s?(name|cd|code|id)?"
)


@dataclass(frozen=True)
class Roles:
    """The columns that the user named."""

    subject: tuple[str, ...] = ()
    time: str | None = None
    value: str | None = None
    feature: str | None = None
    features: Sequence[str] = ()
    ignore: Sequence[str] = ()


def with_subject(sheet: Sheet, names: Sequence[str], besides: str | None = None) -> tuple[Sheet, str | None]:
    """The subject's column. Several that were named are joined into one."""
    if len(names) < 2:
        return sheet, sheet.find("subject", names[0] if names else None, besides)
    columns = [sheet.column(name) for name in names]
    first, *others = (pd.Series(cells.labels(sheet, column), sheet.cells.index).astype(str) for column in columns)
    joined = sheet.cells.drop(columns=columns).assign(**{"/".join(columns): first.str.cat(others, "/").astype(object)})
    return sheet.with_cells(joined), "/".join(columns)


def find_time(sheet: Sheet, given: str | None, subject: str | None, feature: str | None = None) -> str | None:
    """Where a guess by name does not tell a subject's visits apart, a column that does is taken instead."""
    if given is not None or subject is None or any(plain(name) == "time" for name in sheet.columns):
        return sheet.find("time", given)
    keys = [name for name in (subject, feature) if name]
    named = [name for name in sheet.columns if plain(name) in ALIASES["time"]]
    if len(named) == 1 and len(sheet.cells.drop_duplicates([*keys, *named])) > 0.8 * len(sheet.cells):
        return named[0]
    options = [name for name in sheet.columns if name not in keys and _TIME_WORD.search(name.casefold())]
    distinct = {
        name: len(sheet.cells.drop_duplicates([*keys, name])) for name in options if cells.holds_times(sheet, name)
    }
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
    guesses = {role: name for role, name in found.items() if name is not None and plain(name) != role}
    if guessed := [f"{name!r} as the {role}" for role, name in guesses.items() if not getattr(roles, role, None)]:
        sheet.options.notes.append(f"Took {', '.join(guessed)}.")


def visit_times(sheet: Sheet, time: str, ignored: Sequence[str], required: bool = True) -> tuple[pd.Index, list[str]]:
    """The times, and the columns that they come from: a date and a clock time are taken together."""
    found = cells.times(sheet, time, required)
    is_clock = found.dtype.kind == "m"
    if not (is_clock or (isinstance(found, pd.DatetimeIndex) and (found == found.normalize()).all())):
        return found, [time]
    pattern = re.compile(r"date|day|datum" if is_clock else r"time|clock|zeit")
    names = [name for name in sheet.columns if name not in (time, *ignored) and pattern.search(name.casefold())]
    names = [name for name in names if "birth" not in name.casefold() and cells.holds_times(sheet, name)]
    others = {name: own for name in names if (own := cells.times(sheet, name, False)).dtype.kind == "mM"[is_clock]}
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
    return found + (cells.times(sheet, name) if required else other), [time, name]


def _separates(values: pd.Series, groups: pd.Series) -> bool:
    """Whether the groups' values are so far apart that they cannot be one quantity."""
    ends = values.groupby(groups, observed=True).quantile([0.05, 0.95]).unstack().dropna().sort_values(0.05).to_numpy()
    return bool(len(ends) > 1 and (ends[1:, 0] - ends[:-1, 1]).max() > 3 * np.diff(ends).max() > 0)


def check_unused(sheet: Sheet, table: pd.DataFrame, unused: Sequence[str], subject: str | None) -> None:
    """Refuse a table in which such a column says what was measured, or who. `table` has the sheet's rows."""
    keys = table.drop(columns=["value", "censored"], errors="ignore")
    repeats = keys.duplicated() if unused else np.zeros(1)
    for name in unused:
        other = pd.Series(pd.factorize(sheet.cells[name], use_na_sentinel=False)[0])
        if not 1 < other.max() + 1 <= max(2, len(other) / 2):
            continue
        as_feature, leave = f"give {option('feature', repr(name))}", option("ignore", repr(name))
        is_wide = "time" not in table
        if repeats.mean() > (0 if is_wide else 0.3) and keys.assign(other=other).duplicated().sum() < repeats.sum() / 4:
            raise InputError(
                f"Many rows of {sheet.name} share a subject{'' if is_wide else ' and a time'}, and differ in {name!r}. "
                f"If it names what was measured, {as_feature}; if ids start again in each, "
                f"{option('subject', f'{name} {subject}')}; if they are repeats, {leave}."
            )
        if "feature" in table or "value" not in table or cells.holds_numbers(sheet, name):
            continue
        varies = other.groupby(table["subject"], observed=True).nunique().max() > 1
        if varies and (_MEASURE.fullmatch(plain(name)) or _separates(table["value"], other)):
            raise InputError(
                f"The column {name!r} of {sheet.name} seems to say what was measured, so the values would not form one "
                f"curve. If so, {as_feature}; if not, {leave}."
            )


def doubtful_features(sheet: Sheet, values: np.ndarray, names: list[str], subjects: pd.Categorical) -> None:
    """Note the columns that count rows, or that describe subjects and not visits."""
    table = pd.DataFrame(values[:100_000], columns=names)
    steps, groups = table.diff().iloc[1:], table.groupby(subjects[:100_000], observed=True)
    counters = (steps == 1).all() | (groups.cumcount().to_numpy()[:, None] + 1 == table).all()
    steady = (groups.nunique().max() <= 1) & (groups.count().max() > 1) & (table.nunique() > 1)
    for which, kind in ((counters, "count the rows"), (steady, "are constant within each subject, like covariates")):
        if len(table) > 2 and len(found := table.columns[which]):
            sheet.options.notes.append(
                f"The features {listing(found)} {kind}. To drop them, give {option('ignore', ' '.join(found[:8]))}."
            )


def without_doses(sheet: Sheet) -> Sheet:
    """NONMEM marks the rows that are no observations."""
    if not (marks := [name for name in sheet.columns if name.upper() in ("MDV", "EVID")]):
        return sheet
    marked = np.nan_to_num(cells.numbers(sheet, marks)).any(1)
    if marked.any():
        sheet.options.notes.append(f"Left out {marked.sum()} rows that {listing(marks)} mark as no observations.")
    return sheet.with_cells(sheet.cells[~marked].drop(columns=marks))
