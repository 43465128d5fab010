"""A second reading of a table in which no usual name gives the subject or the time. Its rows must bear a guess out."""

import re
import shlex
from dataclasses import replace

import pandas as pd

from ..errors import InputError, listing
from . import checks, roles
from .keys import tell_apart, time_choices
from .layouts import expand, to_long, without_rows
from .roles import Roles
from .sheets import NoRole, Sheet, plain
from .sources import option

_WHO = re.compile(
    r"(subj(ect)?|pat(ient)?|pt|person|participant|user|respondent|individual|child|infant|animal|mouse)"
    r"(id|no|nr|num|number|code|key)?"
)


def _is_within(sheet: Sheet, inner: str, outer: str) -> bool:
    return len(sheet.cells.drop_duplicates([inner, outer])) == sheet.cells[inner].nunique(dropna=False)


def _says_what(name: str) -> bool:
    return checks.names_measure(name) or checks.says_kind(name)


def _times(sheet: Sheet, free: list[str], keys: list[str]) -> tuple[str | None, list[str]]:
    """The one column of dates, or else of a time's name, that can be the time; and all that can, as flags take them."""
    found = time_choices(sheet, free, keys)
    best = [names for rank, names in found if rank == found[0][0] and rank in ((0, 1, 3) if keys else (0, 3))]
    best = best if keys else [names for rank, names in found if rank in (0, 3)]  # other columns need a subject
    return best[0][0] if len(best) == 1 else None, [shlex.join(names) for _, names in found]


def _subjects(sheet: Sheet, free: list[str], keys: list[str]) -> tuple[str | None, list[str]]:
    """The column that is named as an id and acts as one, if no other could be meant; and all that act as one."""
    repeated = [name for name in free[:100] if 1 < sheet.cells[name].nunique() <= len(sheet.cells) / 2]
    if len(people := [name for name in repeated if _WHO.fullmatch(plain(name))]) == 1:
        return people[0], people
    acting = [name for name in repeated if keys and tell_apart(sheet, [name, *keys])]
    ids = [name for name in acting if plain(name).endswith("id") and not _says_what(name)]
    rivals = [name for name in acting if name in ids or (ids and _is_within(sheet, name, ids[0]))]
    is_clear = ids and all(_is_within(sheet, ids[0], name) for name in rivals)
    return ids[0] if is_clear else None, ids + [name for name in acting if name not in ids]


def _guess(sheet: Sheet, given: Roles, role: str) -> tuple[str | None, list[str]]:
    sheet, ignored = without_rows(sheet, given.ignore)
    sheet = sheet.with_cells(sheet.cells.drop(columns=ignored))
    subject = list(map(sheet.column, given.subject)) or list(filter(None, [sheet.find("subject", None)]))
    feature, value = sheet.find("feature", given.feature), sheet.find("value", given.value)
    named = {
        "",
        *subject,
        *map(sheet.column, given.modes),
        feature,
        value,
        *map(sheet.column, given.time),
        *expand(sheet, given.features),
    }
    free, features = [name for name in sheet.columns if name not in named], list(filter(None, [feature]))
    features += map(sheet.column, given.modes)
    if role == "time":
        ids = [
            name
            for name in free
            if plain(name).endswith("id") and 1 < sheet.cells[name].nunique() <= len(sheet.cells) / 2
        ]
        subject = subject or _subjects(sheet, free, [])[1] or [name for name in ids if not _says_what(name)][:1]
        return _times(sheet, [name for name in free if name not in subject], subject + features)
    time = list(map(sheet.column, given.time)) or list(filter(None, [roles.find_time(sheet, None, None)]))
    return _subjects(sheet, [name for name in free if name not in time], time and time + features)


def _advice(role: str, likely: list[str]) -> str:
    if measures := [name for name in likely if role == "subject" and _says_what(name)]:
        if len(measures) == len(likely):
            return f" If {measures[0]!r} names what was measured, give {option('feature', shlex.quote(measures[0]))}."
        likely = [name for name in likely if name not in measures]
    if likely:
        first = likely[0] if role == "time" else shlex.quote(likely[0])
        return f" The {role} may be {listing(likely, 3)}: {option(role, first)}."
    return f" If the file is one subject's, give {option('columns', 'features')}." if role == "subject" else ""


def read_table(sheet: Sheet, given: Roles) -> pd.DataFrame:
    options, notes = sheet.options, list(sheet.options.notes)
    try:
        table = to_long(sheet, given)
    except NoRole as absent:
        role, message, has_advice = absent.role, str(absent), absent.has_advice
    else:
        if options.guessed and "features" in options.roles and not (given.features or options.columns):
            # One guess does not build on another: such files are full of numeric ids and codes.
            guessed = " and ".join(f"{name!r} seems to be the {own}" for own, name in options.guessed.items())
            raise InputError(
                f"In {sheet.name}, {guessed}, but {options.roles['features']} could each hold values. Name them with "
                f"{option('value', 'COLUMN')} or {option('features', 'A B')}."
            )
        return table
    taken, likely = _guess(sheet, given, role) if role in ("subject", "time") else (None, [])
    if taken is None or getattr(given, role):
        raise InputError(message if has_advice else message + _advice(role, likely))
    options.notes[:] = [*notes, f"Took {taken!r} as the {role}. Otherwise give {option(role, 'COLUMN')}."]
    options.guessed[role] = taken
    return read_table(sheet, replace(given, subject=(taken,)) if role == "subject" else replace(given, time=(taken,)))
