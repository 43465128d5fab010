"""The time that a cell gives: a number, a date, a clock time or the name of a visit. Ambiguity is an error."""

import re
import shlex
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import NUMBERS, Where, distinct_texts, holds_numbers, is_missing, is_number, parse_numbers, sample
from .sheets import Sheet, visit_key
from .sources import option

STARTS = ("baseline", "base", "bl", "enrolment", "enrollment")  # time zero
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"([01]?\d|2[0-4])\.([0-5]\d)\.([0-5]\d)")
_SHORT_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?:[ T,]+(.*))?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?(?![a-z])"
_FULL_DATE = re.compile(
    rf"\d{{4}}[/.-]\d\d?([/.-]\d.*)?|(.*[\W\d])?{_MONTH}.*\d{{4}}.*|\d\d?[ -]?{_MONTH}[ -]?\d\d|(19|20)\d{{6}}",
    re.IGNORECASE,
)
_PERIOD = re.compile(r"(0?[1-9]|1[0-2])/\d{4}|\d{4}-?Q[1-4]")  # a month or a quarter, which counts as its first day
_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d.*)?")
_ZONED = re.compile(r"(.*\d:\d\d.*?) ?\[?((?<=[ \[])(?:[A-Z][a-z]+(?:/[\w+-]+)+|(?!UTC$|GMT$)[A-Z]{3,5}))\]?")
MOST_NAMED = 6  # visits in one piece of advice
MANY = 2000  # texts, from which they are parsed together
_SPANS = ("minute", "hour", "day", "week", "month", "year")


def _not_a_time(place: str, text: str, *others: str) -> InputError:
    named = option("visits", " ".join(shlex.quote(f"{own[:40]}=TIME") for own in (text, *others)))
    return InputError(
        f"{place}, which is not a time: a number, a date as 2020-04-03, or 14:30. If it names a visit, give each "
        f"name its time with {named}. If it means unknown, list it with {option('missing')}."
    )


def holds_times(sheet: Sheet, column: str) -> bool:
    texts = sample(sheet, column)
    return bool(texts) and (all(map(looks_like_time, texts)) or numbered(texts) is not None)


def is_clock(sheet: Sheet, column: str) -> bool:
    texts = sample(sheet, column)
    return all(map(_CLOCK.fullmatch, texts)) or _are_dotted_clocks(texts)


def _hours(text: str) -> float:
    match = _CLOCK.fullmatch(text)
    assert match is not None
    hour = int(match[1]) % 12 + 12 * (match[4].lower() == "p") if match[4] else int(match[1])
    return hour + int(match[2]) / 60 + float((match[3] or "0").replace(",", ".")) / 3600


def _undotted(text: str) -> str:
    return text.replace(".", ":") if _DOTTED_CLOCK.fullmatch(text) else text


def _are_dotted_clocks(texts: list[str]) -> bool:
    """10.05.21 could be a date, so one of them must be none: 10.00.00."""
    parts = [sorted((int(match[1]), int(match[2]))) for text in texts if (match := _DOTTED_CLOCK.fullmatch(text))]
    return len(parts) == len(texts) and any(not 1 <= low <= 12 or high > 31 for low, high in parts)


def _day_first(sheet: Sheet, matches: list[re.Match[str]], where: Where) -> bool:
    if sheet.options.dates:
        return sheet.options.dates == "dmy"
    first, second = (any(int(match[group]) > 12 for match in matches) for group in (1, 2))
    doubtful = [match[0] for match in matches if int(match[1]) != int(match[2])]
    if first == second and doubtful:
        problem = (
            "and the column mixes day-first and month-first dates" if first else "which could be day or month first"
        )
        raise InputError(
            f"{where(doubtful[0])}, {problem}. Write dates as 2020-04-03, or give {option('dates', 'dmy or mdy')}."
        )
    return first


def _odd_labels(texts: list[str]) -> list[str]:
    """The names of visits, but for those such as "Week 4" whose commonest form gives their times."""
    forms = {text: split_label(text)[0] for text in texts if not (looks_like_time(text) or is_start(text))}
    usual = Counter(own for own in forms.values() if len(own) > 1).most_common(1)
    if len({own[0] for own in forms.values() if len(own) > 1 and own[0] in _SPANS}) > 1:
        return list(forms)  # the 4 of Week 4 and the 6 of Month 6 are on different scales
    alike = [text for text, own in forms.items() if usual and own == usual[0][0]]
    return [text for text in forms if text not in alike] if len(alike) > 1 and numbered(alike) else list(forms)


def _dates(sheet: Sheet, texts: list[str], where: Where) -> pd.DatetimeIndex:
    """A zone's name after a stamp adds nothing to an offset. Without one, all stamps must have the same."""
    matches = [_ZONED.fullmatch(text) for text in texts]
    if not any(matches):
        return _plain_dates(sheet, texts, where)
    bare, zones = (
        [own[1] if own else text for own, text in zip(matches, texts, strict=True)],
        {own and own[2] for own in matches},
    )
    found = _plain_dates(sheet, bare, lambda text: where(texts[bare.index(text)]))
    if found.tz is None and len(zones) > 1:
        raise InputError(
            f"{where(next(own[0] for own in matches if own))}, and other times name another zone or none. A zone's "
            "name does not fix an offset. Write the offsets, as in 2020-04-03 14:30+02:00."
        )
    if found.tz is None:
        sheet.options.notes.append(f"The times of {sheet.name} were read as on the clock of {zones.pop()}.")
    return found


def _plain_dates(sheet: Sheet, texts: list[str], where: Where) -> pd.DatetimeIndex:
    short = {text: match for text in texts if (match := _SHORT_DATE.fullmatch(text))}
    day_first, stamps = _day_first(sheet, list(short.values()), where), []
    for text in texts:
        standard = text
        if match := short.get(text):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            year = int(match[3]) + (0 if len(match[3]) == 4 else 2000 if int(match[3]) < 69 else 1900)
            standard = f"{year}-{month:0>2}-{day:0>2} {_undotted(match[4] or '')}".strip()
        try:
            if not (match or _FULL_DATE.fullmatch(text) or _PERIOD.fullmatch(text)) or (match and int(month) > 12):
                raise ValueError(text)
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # such as a time zone that would be dropped
                stamps.append(pd.Period(text).start_time if _PERIOD.fullmatch(text) else pd.Timestamp(standard))
        except (ValueError, OverflowError, Warning):
            odd = _odd_labels(texts) or [text]
            raise _not_a_time(where(odd[0]), *odd[:MOST_NAMED]) from None
        if (stamps[-1].tz is None) != (stamps[0].tz is None):
            raise InputError(f"{where(text)}, and only some of the times have a zone. Give it to all or to none.")
    if len({stamp.utcoffset() for stamp in stamps}) > 1:
        sheet.options.notes.append(f"The times of {sheet.name} have several offsets, so they were converted to UTC.")
        return pd.to_datetime(stamps, utc=True)
    return pd.DatetimeIndex(stamps)


def with_numbered_months(sheet: Sheet, column: str) -> Sheet:
    """If the column has names of months, in English."""
    if holds_numbers(sheet, column):
        return sheet
    codes, texts, _ = distinct_texts(sheet, [column])
    found = [re.fullmatch(rf"{_MONTH}\.?", text.casefold()) for text in texts]
    if not all(own or is_missing(sheet, text) for own, text in zip(found, texts, strict=True)):
        return sheet
    months = np.array([str(_MONTHS.index(own[1]) + 1) if own else "" for own in found], object)
    return sheet.with_cells(sheet.cells.assign(**{column: months[codes[:, 0]]}))


def looks_like_time(text: str) -> bool:
    return is_number(text) or any(pattern.fullmatch(text) for pattern in (_CLOCK, _SHORT_DATE, _FULL_DATE))


def split_label(text: str) -> tuple[tuple[str, ...], list[str]]:
    """The words of a label such as week_4, and the numbers between them."""
    parts = NUMBERS.split(text)
    return tuple(re.sub(r"[\W_]+", "", part.casefold()).removesuffix("s") for part in parts[::2]), parts[1::2]


def is_start(text: str) -> bool:
    return re.split(r"[\W_]+", text.casefold())[0] in STARTS


def numbered(texts: Sequence[str]) -> list[str] | None:
    """The one number in which labels such as "Week 0" and "Week 4" differ, if they are alike otherwise."""
    labels = [split_label(text) for text in texts if not is_start(text)]
    forms = {words for words, _ in labels}
    if len(forms) != 1 or len(words := forms.pop()) < 2 or not any(words):
        return None
    varying = [n for n, own in enumerate(zip(*(found for _, found in labels), strict=True)) if len(set(own)) > 1]
    varying = [n for n in varying if words[n] != "arm"] or varying  # REDCap's events end in the arm
    if len(varying) > 1:
        return None
    return ["0" if is_start(text) else split_label(text)[1][varying[0] if varying else 0] for text in texts]


def _many_stamps(sheet: Sheet, texts: pd.Index, where: Where) -> pd.Index | None:
    """Timestamps in one regular form. None leaves them to be read, and any fault named, one at a time."""
    try:
        if _ISO.fullmatch(texts[0]):
            found = pd.to_datetime(texts, format="ISO8601")
            return None if found.hasnans or texts.str.len().min() < 10 else found
        if (match := _SHORT_DATE.fullmatch(texts[0])) and _CLOCK.fullmatch(match[4] or ""):
            halves = (pd.factorize(texts.str.replace(own, "", regex=True)) for own in (" .*", r"^\S* +"))
            day, clock = (parse_times(sheet, list(distinct), where).take(codes) for codes, distinct in halves)
            return day + clock if (day.dtype.kind, clock.dtype.kind) == ("M", "m") else None
    except ValueError:
        pass
    return None


def parse_times(sheet: Sheet, texts: list[str], where: Where) -> pd.Index:
    """Numbers, dates or durations, whichever most of the texts are."""
    named = {text: sheet.options.visits[key] for text in texts if (key := visit_key(text)) in sheet.options.visits}
    if named:
        plain = replace(sheet, options=replace(sheet.options, visits={}))
        rest = parse_times(plain, [text for text in texts if text not in named], where)
        if rest.dtype.kind != "f":
            raise InputError(f"{where(next(iter(named)))}, among times that are no numbers. Use one kind of time.")
        others = iter(rest)
        return pd.Index([float(named[text]) if text in named else next(others) for text in texts])
    present = [text for text in texts if not is_missing(sheet, text)]
    compact = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", text) for text in present)
    found: Any
    if not all(map(looks_like_time, present)) and (inner := numbered(list(dict.fromkeys(present)))):
        by_label = dict(zip(dict.fromkeys(present), inner, strict=True))
        shown = ", ".join(f"{label!r} as {number}" for label, number in list(by_label.items())[:3])
        sheet.options.notes.append(f"Took the numbers in labels as times: {shown}.")
        found = np.array([float(by_label[text].replace(",", ".")) for text in present])
    elif not present or (not compact and 2 * sum(map(is_number, present)) >= len(present)):
        found = parse_numbers(sheet, present, where, _not_a_time)
    elif all(map(_CLOCK.fullmatch, present)) or _are_dotted_clocks(present):
        found = pd.to_timedelta([round(_hours(_undotted(text)) * 3_600_000_000) for text in present], unit="us")
    else:
        found = _dates(sheet, present, where)
    by_text = pd.Series(found, present)
    return pd.Index(by_text[~by_text.index.duplicated()].reindex(texts))


def _is_named(sheet: Sheet, column: str, code: str) -> bool:
    return visit_key(sheet.value_labels.get(column, {}).get(code, "")) in sheet.options.visits


def times(sheet: Sheet, column: str, required: bool = True) -> pd.Index:
    own = sheet.cells[column]
    is_compact = own.dtype.kind in "iuf" and 19_000_101 <= own.min() <= own.max() < 21_000_000  # such as 20210301
    is_plain = not (is_compact or sheet.options.missing or sheet.options.visits)
    if own.dtype.kind in "iufmM" and own.notna().all() and is_plain:
        return pd.Index(own.array) if own.dtype.kind in "mM" else pd.Index(own.to_numpy(float))
    if len(own) > MANY and own.dtype.kind == "O" and not sheet.options.missing:
        place, distinct = pd.factorize(own)
        if (stamps := _many_stamps(sheet, pd.Index(np.asarray(distinct), dtype=str), lambda text: text)) is not None:
            return stamps.take(place)
    codes, texts, where = distinct_texts(sheet, [column])
    if sheet.options.visits:
        texts = [
            sheet.value_labels.get(column, {}).get(text, text) if _is_named(sheet, column, text) else text
            for text in texts
        ]
    found = parse_times(sheet, texts, where)
    if required and found.hasnans:
        raise InputError(
            f"{where(texts[int(found.isna().argmax())])}, where a time is needed. Fill it in, or remove the row."
        )
    return found.take(codes[:, 0])
