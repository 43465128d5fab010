"""Long, wide and a-row-a-visit sheets, each turned into the long table that `impute` takes."""

import itertools
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from . import cells, checks, limits, roles, rows, time_cells
from .keys import MOSTLY, counts_rows
from .roles import Roles
from .sheets import ALIASES, Sheet, plain, visit_key
from .sources import option
from .totals import TOTALS, parts_only

UNITS = (
    "",
    "x",
    "d",
    "day",
    "w",
    "wk",
    "week",
    "m",
    "mo",
    "month",
    "y",
    "yr",
    "year",
    "h",
    "hr",
    "hour",
    "min",
    "minute",
)

_WELL = re.compile(r"[A-P]\d\d?")
_WHO = re.compile(r"|[sp]|id|subj(ect)?|patient|person|participant|mouse|rat|animal|well|sample|rep(licate)?|child")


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


def without_rows(sheet: Sheet, ignore: Sequence[str]) -> tuple[Sheet, list[str]]:
    """Without the rows that are named as COLUMN=VALUE; and the columns that the others name."""
    left, others = rows.unwanted_rows(sheet, ignore)
    return sheet.with_cells(sheet.cells[~left]) if left.any() else sheet, expand(sheet, others)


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


def _note_unused(sheet: Sheet, used: Sequence[str | None], ignored: Sequence[str]) -> list[str]:
    """Returns those that the user did not leave out."""
    taken = {"", *used}
    unused, elsewhere = [name for name in sheet.columns if name not in taken], set(map(plain, sheet.options.elsewhere))
    if idle := [name for name in unused if plain(name) not in elsewhere]:
        sheet.options.notes.append(f"Columns of {sheet.name} that were not used: {listing(idle, 12)}.")
    return [name for name in unused if name not in ignored]


def _visits(
    sheet: Sheet, subject: str | None, time: str, ignored: list[str], feature: str | None = None
) -> tuple[pd.DataFrame, list[str | None]]:
    """Each row's subject and time, and the columns that gave them. A device's file is one subject's."""
    times, used = roles.visit_times(sheet, time, ignored)
    if subject is not None:
        return pd.DataFrame({"subject": cells.labels(sheet, subject), "time": times}), [subject, *used]
    if not (sheet.options.is_one_of_several or sheet.options.columns or _is_one_subject(sheet, times, used, feature)):
        raise sheet.absent("subject")
    name = sheet.name.removesuffix(".gz")
    sheet.options.notes.append(
        f"Took each file as one subject, named after it. Otherwise give {option('subject', 'COLUMN')}."
    )
    sheet.options.roles["subject"] = "the file's name"
    return pd.DataFrame(
        {"subject": pd.Categorical.from_codes(np.zeros(len(times), int), [Path(name).stem]), "time": times}
    ), [*used]


def _is_one_subject(sheet: Sheet, times: pd.Index, used: list[str], feature: str | None) -> bool:
    if feature is not None:
        each = sheet.cells.groupby(feature, observed=True).indices.values()
        own, rest = max(each, key=len), sheet.cells.drop(columns=feature)
        return _is_one_subject(sheet.with_cells(rest.iloc[own]), times[own], used, None)
    others = [name for name in sheet.columns if name not in used]
    if times.dtype.kind not in "mM":
        has_ids = any(not cells.holds_numbers(sheet, name) or plain(name).endswith("id") for name in others)
        return len(times) > 3 and times.is_unique and times.is_monotonic_increasing and not has_ids
    if (repeats := times.duplicated().mean()) > 0.2:  # unless another column tells them apart, they are repeats
        few = [name for name in others if sheet.cells[name].nunique() <= len(times) / 2]
        if any(sheet.cells.duplicated([*used, name]).mean() < repeats / 4 for name in few):
            return False
    return not _restarts(times)


def _restarts(times: pd.Index) -> bool:
    """Whether the times go back and forth, as they do where subjects follow each other."""
    steps = np.diff(times.to_numpy("int64") if times.dtype.kind == "m" else times.astype("int64"))
    return min(np.sum(steps > 0), np.sum(steps < 0)) > len(times) / 200


def _long(
    sheet: Sheet, subject: str | None, feature: str | None, time: str, value: str, ignored: list[str]
) -> pd.DataFrame:
    table, used = _visits(sheet, subject, time, ignored, feature)
    sample = sheet.find("sample", None) if feature is not None else None
    if feature is not None:
        table.insert(1, "feature", cells.labels(sheet, feature))
    text = cells.categories(sheet, value, table.get("feature"))
    if text.any():
        sheet = sheet.with_cells(sheet.cells.assign(**{value: sheet.cells[value].mask(text != "", "")}))
        table["text"] = text
    table = table.assign(value=cells.numbers(sheet, [value])[:, 0], **cells.censoring(sheet, [value]))
    table = table if sample in (None, subject) else table.assign(sample=cells.labels(sheet, str(sample)))
    used += [feature, value, sample]
    table, marks = limits.with_limits(sheet, table, [name for name in sheet.columns if name not in {*used, *ignored}])
    checks.check_unused(sheet, table, _note_unused(sheet, [*used, *marks], ignored), subject, time)
    sheet.options.roles["value"] = value
    return table


def _composition(values: np.ndarray) -> int:
    """Where a final run of columns starts that sums to 1 or to 100 in every row; 0 if there is none."""
    complete = np.nan_to_num(values[~np.isnan(values[:, -1])])
    totals = np.cumsum(complete[:, ::-1], 1)[:, ::-1]
    whole = (np.abs(totals - 1) < 0.02).all(0) | (np.abs(totals - 100) < 2).all(0)
    if not len(starts := np.flatnonzero(whole[:-2])) or len(complete) < 2:
        return 0
    # A small column before the run, such as a 0/1 code, stays within the tolerance but spoils the sums.
    misfit = np.mean((totals / np.where(totals > 10, 100, 1) - 1) ** 2, 0)[starts]
    return int(starts[np.argmax(misfit <= 2 * misfit.min() + 1e-18)])


def _lineages(columns: list[str]) -> np.ndarray:
    return np.array([bool(re.search(r"^[dk]__|[;|] ?[a-z]?__|^Unassigned\b", name)) for name in columns], bool)


def _features(sheet: Sheet, values: np.ndarray, columns: list[str], subjects: pd.Categorical) -> np.ndarray:
    """Which of the numeric columns they are."""
    keep = parts_only(values, columns, sheet.options, False)
    if (taxa := keep & _lineages(columns)).sum() > max(1, keep.sum() / 2):
        sheet.options.notes.append(f"The features are the {taxa.sum()} columns that are named as lineages.")
        return taxa
    if start := _composition(values[:, keep]):
        keep[np.flatnonzero(keep)[:start]] = False
        note = f"The columns from {columns[keep.argmax()]!r} on sum to a whole in every row, so they are the features."
    else:
        names = list(itertools.compress(columns, keep))
        note = f"The features are the numeric columns: {listing(names, 12)}."
        checks.doubtful_features(sheet, values[:, keep], names, subjects)
    sheet.options.notes.append(note)
    return keep


def _are_subjects(sheet: Sheet, columns: list[str]) -> bool:
    """Of a table with no column of ids. Headers such as A1, B2 or mouse_3 are ids."""
    if sheet.options.columns or sheet.options.is_one_of_several:
        return sheet.options.columns == "subjects"
    wells = all(map(_WELL.fullmatch, columns))
    stems = {"".join(time_cells.split_label(name)[0]) if re.search(r"\d$", name) else "-" for name in columns}
    return wells or (len(stems) == 1 and bool(_WHO.fullmatch(stems.pop())))


def _by_column(sheet: Sheet, time: str, columns: list[str], ignored: list[str]) -> pd.DataFrame:
    (times, used), values = roles.visit_times(sheet, time, ignored), cells.numbers(sheet, columns)
    if not sheet.options.columns:
        sheet.options.notes.append(f"Took each column as a subject. Otherwise give {option('columns', 'features')}.")
    _note_unused(sheet, [*used, *columns], ignored)
    sheet.options.roles["subject"] = f"the headers {columns[0]!r} to {columns[-1]!r}"
    row, column = np.indices(values.shape, dtype=np.int32).reshape(2, -1)
    subjects = pd.Categorical.from_codes(column, pd.Index(map(cells.label, columns)))
    table = {"subject": subjects, "time": times.take(row), "value": values.ravel()}
    return pd.DataFrame(table | cells.censoring(sheet, columns))


def _by_visit(
    sheet: Sheet, subject: str | None, time: str, columns: list[str], given: Roles, ignored: list[str]
) -> pd.DataFrame:
    texts = {}
    if given.features and not all(cells.holds_numbers(sheet, name) for name in columns):
        texts = {name: own for name in columns if (own := cells.categories(sheet, name)).any()}
        sheet = sheet.with_cells(sheet.cells.assign(**dict.fromkeys(texts, "")))
        values = np.hstack([cells.numbers(sheet, [name]) for name in columns])  # each has its own unit, or words
    else:
        values = cells.numbers(sheet, columns)
    visits, used = _visits(sheet, subject, time, ignored)
    subjects = pd.Categorical(visits["subject"])
    if not given.features:
        keep = _features(sheet, values, columns, subjects)
        columns, values = list(itertools.compress(columns, keep)), values[:, keep]
    unused = _note_unused(sheet, [*used, *columns], ignored)
    # A numeric code of the test, or a part of the time, would otherwise pass for a feature.
    codes = [name for name in columns if checks.names_measure(name) or plain(name) in ALIASES["time"]]
    checks.check_unused(sheet, visits, [] if given.features else unused + codes, subject, time)
    sheet.options.roles["features"] = listing(columns)
    table = stack_visits(values, subjects, pd.Index(visits["time"].array), list(map(cells.label, columns)))
    if texts:
        table["text"] = np.stack([texts.get(name, np.full(len(values), "", object)) for name in columns], 1).ravel()
    return table.assign(**cells.censoring(sheet, columns))


def _measures(forms: dict[tuple[str, ...], list[str]]) -> dict[str, list[str]] | None:
    """Headers such as bp_v1, weight_v1, bp_v2, weight_v2, by what they measure."""
    if any(len(names) < 2 or len(words) != 2 or "".join(words) in UNITS for words, names in forms.items()):
        return None
    stems = ["".join(cells.NUMBERS.split(names[0])[::2]) for names in forms.values()]
    ending, opening = os.path.commonprefix([stem[::-1] for stem in stems])[::-1], os.path.commonprefix(stems)  # noqa: RUF071
    ending = ending[min((ending.find(mark) for mark in "_ .-" if mark in ending), default=len(ending)) :]
    opening = opening[: max(opening.rfind(mark) for mark in "_ .-") + 1]
    names = [stem.removeprefix(opening).removesuffix(ending).strip("_ .-") for stem in stems]
    return dict(zip(names, forms.values(), strict=True)) if all(names) and len(set(names)) == len(names) else None


def _header_times(sheet: Sheet, candidates: list[str], strict: bool = True) -> dict[str, list[str]]:
    """The columns that stand for times, by the feature that they hold. With one, its name is empty."""
    direct = [
        name for name in candidates if time_cells.looks_like_time(name) or visit_key(name) in sheet.options.visits
    ]
    forms: dict[tuple[str, ...], list[str]] = defaultdict(list)
    for name in candidates:
        if name not in direct and not time_cells.is_start(name) and len(words := time_cells.split_label(name)[0]) > 1:
            forms[words].append(name)
    if len(direct) < 2 and sum(map(len, forms.values())) < len(candidates) / 4:
        return {}  # a few names that happen to hold a digit
    if len(forms) + bool(direct) <= 1:
        names = direct or next(iter(forms.values()), [])
        return {"": [name for name in candidates if name in names or time_cells.is_start(name)]}
    if not direct and (measures := _measures(forms)):
        return measures
    if not strict:
        return {}
    raise InputError(
        f"The headers of {sheet.name} give times in different forms, such as "
        f"{listing([*direct[:1], *(names[0] for names in forms.values())], 4)}. Make each a plain number or date, "
        f"leave some out with {option('ignore')}, or, if a column holds the times, give {option('time', 'COLUMN')}."
    )


def _wide(
    sheet: Sheet, subject: str | None, feature: str | None, candidates: list[str], ignored: list[str]
) -> pd.DataFrame:
    first = sheet.columns[0]
    if subject is None and not (
        time_cells.looks_like_time(first) or time_cells.is_start(first) or time_cells.split_label(first)[1]
    ):
        subject = first
        if first:
            sheet.options.notes.append(f"Took {first!r} as the subject.")
    if plain(subject or "") in ("sample", "sampleid", "otuid", "featureid", "cladename", "label"):
        raise InputError(
            f"{sheet.name} looks like a feature table. Give its sample sheet with {option('metadata', 'FILE')}."
        )
    if subject is not None and sheet.options.columns != "times":
        stems = {"".join(own[0]) for own in map(time_cells.split_label, candidates) if own[1]}
        are_timed = any(own in UNITS or roles.TIME_WORD.search(own) for own in stems)
        visible = sheet.with_cells(sheet.cells.drop(columns=ignored, errors="ignore"))
        checks.check_has_no_times(visible, [subject, *filter(None, [feature])], are_timed)
    measures = _header_times(sheet, [name for name in candidates if name != subject])
    headers = [name for names in measures.values() for name in names]
    if len(headers) < 2 or (feature is not None and len(measures) > 1):
        raise sheet.absent("time")
    if subject is None:
        raise sheet.absent("subject")
    times = []
    for names in measures.values():
        has_words = any(not (time_cells.looks_like_time(name) or time_cells.is_start(name)) for name in names)
        texts = [
            name if has_words or not time_cells.is_start(name) or visit_key(name) in sheet.options.visits else "0"
            for name in names
        ]
        times.append(time_cells.parse_times(sheet, texts, lambda text: f"The header of {sheet.name} has {text!r}"))
        checks.check_header_times(sheet, names, times[-1], UNITS)
    if starts := [
        name for name in headers if time_cells.is_start(name) and visit_key(name) not in sheet.options.visits
    ]:
        sheet.options.notes.append(
            f"Took {listing(starts)} as time 0. If it is not a value, give {option('ignore', starts[0])}."
        )
    keys = pd.DataFrame(
        {"subject": cells.labels(sheet, subject)}
        | ({} if feature is None else {"feature": cells.labels(sheet, feature)})
    )
    if plain(last := keys["subject"].iloc[-1]) in (*TOTALS, "mean", "average"):
        raise InputError(
            f"Row {sheet.cells.index[-1]} of {sheet.name} is a summary ({last!r}), not a subject. Remove it."
        )
    checks.check_unused(sheet, keys, _note_unused(sheet, [subject, feature, *headers], ignored), subject)
    if (repeats := keys.duplicated()).any():
        sheet.options.notes.append(
            f"These subjects have several rows, which count as repeats: {listing(keys['subject'][repeats].unique())}."
        )
    sheet.options.roles |= {"subject": subject, "time": f"the headers {headers[0]!r} to {headers[-1]!r}"}
    values = cells.numbers(sheet, headers)
    row, column = np.indices(values.shape, dtype=np.int32).reshape(2, -1)
    table = keys.take(row).reset_index(drop=True)
    if len(measures) > 1:
        sheet.options.notes.append(f"The headers name the features {listing(measures)}.")
        codes = np.repeat(range(len(measures)), list(map(len, times)))
        table["feature"] = pd.Categorical.from_codes(codes[column], pd.Index(measures))
    return table.assign(
        time=times[0].append(times[1:]).take(column), value=values.ravel(), **cells.censoring(sheet, headers)
    )


def _is_bookkeeping(sheet: Sheet, name: str) -> bool:
    """A numeric column whose name and values both say that it is no measurement."""
    if name in map(sheet.column, sheet.options.keep):
        return True
    if checks.says_kind(name):
        return sheet.cells[name].nunique() == 1
    is_counter = re.fullmatch(
        r"index|idx|no|nr|num|n|obs|(row|record|line)(no|number|id|names?)?|x|\w*seq", plain(name)
    )
    return bool(is_counter) and bool(counts_rows(cells.numbers(sheet, [name]))[0])


def to_long(sheet: Sheet, given: Roles) -> pd.DataFrame:
    sheet, ignored = without_rows(sheet, given.ignore)
    if sheet.options.keep:
        sheet = sheet.with_cells(sheet.cells[rows.wanted_rows(sheet)])
    named = [
        *given.subject,
        *given.modes,
        *given.time,
        *filter(None, (given.value, given.feature)),
        *sheet.options.keep,
    ]
    taken = {"", *map(sheet.column, named), *ignored, *expand(sheet, given.features)}
    usual = (name for name in sheet.columns if plain(name) in ("value", "dv") and name not in ignored)
    value = sheet.column(given.value) if given.value else next(usual, None)
    sheet = rows.observations(sheet, [name for name in sheet.columns if name not in taken], value)
    sheet, time = roles.with_time(sheet, given.time, ignored)
    sheet, subject = roles.with_subject(sheet, given.subject)
    sheet, subject = roles.with_modes(sheet, subject, given.modes)
    visible = sheet.with_cells(sheet.cells.drop(columns=ignored, errors="ignore"))
    subject = None if subject in ignored else subject
    feature, value = visible.find("feature", given.feature), visible.find("value", given.value)
    time = None if sheet.options.columns == "times" else time or roles.find_time(visible, None, subject, feature)
    used = [name for name in (subject, feature, time, value) if name is not None]
    if len(set(used)) < len(used):
        raise InputError(
            f"One column of {sheet.name} has two roles among {listing(used)}. Name a different one for each."
        )
    rest = [name for name in expand(sheet, given.features) or sheet.columns if name not in {"", *used, *ignored}]
    if time is not None and value is None and not (given.time or given.features):
        is_wide = sum(map(len, _header_times(sheet, rest, strict=False).values())) >= max(2, len(rest) / 2)
        if is_wide and subject is not None and not sheet.cells.duplicated([subject, *filter(None, [feature])]).any():
            time = None  # with a row for each subject, it is a date of enrolment or the like
    roles.report(sheet, given, {"subject": subject, "feature": feature, "time": time, "value": value})
    if sheet.options.columns == "subjects" and (subject or feature or value):
        raise InputError(
            f"{sheet.name} has a column {subject or feature or value!r}, so its columns are no subjects. Leave out one "
            "of the two."
        )
    if time is None:
        if value is not None:
            if subject is not None:
                checks.check_has_no_times(visible, [subject, *filter(None, [feature])])
            raise sheet.absent("time")
        return _wide(sheet, subject, feature, rest, ignored)
    sheet = rows.located(sheet, subject, time)
    if subject is not None:
        checks.check_subject(sheet, subject, [time, *filter(None, [feature])], rest, bool(given.subject))
    if value is None or given.features:
        if not given.features:
            sample = sheet.find("sample", None)
            rest = [name for name in rest if name != sample and cells.holds_numbers(sheet, name)]
            rest = [name for name in rest if not cells.is_empty(sheet, name)]
            rest = [name for name in rest if not _is_bookkeeping(sheet, name)] or rest
            if len(rest) == 2:
                rest = [name for name in rest if not limits.marks_limits(sheet, name)] or rest
            if subject is None and sheet.options.columns != "features" and not sheet.options.is_one_of_several:
                wells = list(filter(_WELL.fullmatch, rest))  # a plate reader writes its temperature beside them
                rest = wells if len(wells) >= MOSTLY * len(rest) else rest
        if not rest or (feature is not None and len(rest) > 1):
            raise sheet.absent("value")
        if subject is None and (len(rest) > 1 or sheet.options.columns) and _are_subjects(sheet, rest):
            return _by_column(sheet, time, rest, ignored)
        if len(rest) > 1:
            if not (given.time or given.features) and plain(time) != "time" and all(map(cells.is_number, rest)):
                raise InputError(
                    f"{sheet.name} has both a column {time!r} and headers that could be times. If {time!r} is the "
                    f"time, give {option('time', repr(time))}; if the headers are, {option('ignore', repr(time))}."
                )
            return _by_visit(sheet, subject, time, rest, given, ignored)
        value = rest[0]
    return _long(sheet, subject, feature, time, value, ignored)
