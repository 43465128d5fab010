"""What the text in a cell means: a label, a number, a date or a clock time. Ambiguity is an error."""

import itertools
import re
import shlex
import unicodedata
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .codes import from_columns
from .sheets import TYPED, Sheet, cell_text, visit_key
from .sources import option

_MISSING_WORDS = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "\\n")
_MISSING_SIGNS = ("", ".", "?", "-", "--", "\u2013", "\u2014")
MISSING = frozenset(
    (*_MISSING_WORDS, *_MISSING_SIGNS, "not applicable", "not collected", "not provided", "restricted access")
)
STARTS = ("baseline", "base", "bl", "enrolment", "enrollment")  # time zero
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SPACES = " '\u2019\xa0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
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
NUMBERS = re.compile(r"((?:(?<![^\W_])-)?\d+(?:[.,]\d+)?)")  # within a label; a dash that joins words is no sign
MOST_NAMED = 6  # visits in one piece of advice
MANY = 2000  # texts, from which they are parsed together
_LIMIT = re.compile(r"^(?:[<>]=?|[\u2264\u2265])\s*(?=[-+.,\d])")
_MEASURED = re.compile(r"[-+\u2212\d.,]*\d\s?((?:[%\u00b0]|/?[^\W\d_](?!\d\d))\S*)")  # a number and its unit
_ANSWERS = dict.fromkeys(("true", "yes", "y"), "1") | dict.fromkeys(("false", "no", "n"), "0")
_SPANS = ("minute", "hour", "day", "week", "month", "year")
Where = Callable[[str], str]  # from a cell's text to its place, for a message


def _distinct(sheet: Sheet, columns: Sequence[str]) -> tuple[np.ndarray, list[str], Where]:
    """Each different text is parsed once: codes (row, column) into the texts."""
    cells = sheet.cells[list(columns)]
    if sheet.as_text and (parsed := [name for name in columns if cells[name].dtype.kind == "f"]):
        cells = cells.assign(**{name: sheet.as_text(name).loc[cells.index] for name in parsed})
    flat = cells.iloc[:, 0] if len(columns) == 1 else cells.to_numpy(object).ravel()
    codes, found = pd.factorize(flat, use_na_sentinel=False)
    texts = [cell_text(value) for value in found]

    def where(text: str) -> str:
        row, column = divmod(int(np.argmax(codes == texts.index(text))), len(columns))
        return f"Row {sheet.cells.index[row]} of {sheet.name} has {text[:60]!r} in column {columns[column]!r}"

    return codes.reshape(cells.shape), texts, where


def is_missing(sheet: Sheet, text: str) -> bool:
    return text.casefold() in MISSING or text in sheet.options.missing or text.casefold().startswith("missing: ")


def _marks(text: str) -> set[str]:
    """The decimal marks with which this text is a number."""
    text = "0" if text.endswith(TYPED) else text
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text.replace("\u2212", "-"))}


def is_number(text: str) -> bool:
    return bool(_marks(text))


def _evidence(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a text that is a number with that mark only."""
    return {marks.pop(): text for text in texts if len(marks := _marks(text)) == 1}


def _decimal_mark(sheet: Sheet, texts: list[str], where: Where) -> str:
    if sheet.options.decimal:
        return sheet.options.decimal
    marked = [text for text in texts if ("," in text or "." in text) and not text.endswith(TYPED)]
    commas = [text for text in marked if "," in text and is_number(text)]
    if not marked or (not commas and sheet.delimiter != ";"):
        return "."
    found = _evidence(marked)
    if len(found) == 2:
        raise InputError(
            f"{where(found[','])}, but {found['.']!r} has a decimal point. Use one decimal mark throughout."
        )
    found = found or _evidence(map(cell_text, pd.unique(sheet.cells.head(5000).to_numpy(object).ravel())))
    if len(found) != 1 and (doubtful := commas or [text for text in marked if is_number(text)]):
        raise InputError(
            f"{where(doubtful[0])}, whose mark could set off decimals or thousands. "
            f"Say which is the decimal mark with {option('decimal', 'comma or point')}."
        )
    return next(iter(found), ".")


def _as_limit(sheet: Sheet, text: str) -> str:
    return sheet.options.limits.get(text.casefold(), text)


def _not_a_time(place: str, text: str, *others: str) -> InputError:
    named = option("visits", " ".join(shlex.quote(f"{own[:40]}=TIME") for own in (text, *others)))
    return InputError(
        f"{place}, which is not a time: a number, a date as 2020-04-03, or 14:30. If it names a visit, give each "
        f"name its time with {named}. If it means unknown, list it with {option('missing')}."
    )


def _not_a_value(place: str, text: str) -> InputError:
    side = "below" if re.search("lo|<|under|b[ld]?q|nd|neg", text.casefold()) else "above"
    limit = option("censored") if _LIMIT.match(text) else option(side, shlex.quote(f"{text[:40]}=LIMIT"))
    first = f"If it is a detection limit, give {limit}."
    if len(NUMBERS.findall(text)) > 1 and not _LIMIT.match(text):
        first = "If it is several values, give each a column or a row of its own."
    if _MEASURED.fullmatch(text):
        first = f"A unit is passed over only if all values have the same one, so convert them to one. {first}"
    return InputError(
        f"{place}, which is not a finite number. {first} If it means not measured, list it with {option('missing')}. "
        f"If such rows are of another test, choose with {option('keep', 'COLUMN=VALUE')}."
    )


def _from_words(sheet: Sheet, written: list[str]) -> list[str]:
    """Where no value is a plain number: answers of yes or no as 1 or 0, or numbers without their common unit."""
    given = [own for own in written if not is_missing(sheet, own) and own.casefold() not in sheet.options.limits]
    if plain := {own: _ANSWERS[own.casefold()] for own in given if own.casefold() in _ANSWERS}:
        sheet.options.notes.append(f"Read yes or true in {sheet.name} as 1, and no or false as 0.")
    else:
        units = {own: match[1] for own in given if (match := _MEASURED.fullmatch(_LIMIT.sub("", own)))}
        if len(distinct := set(units.values())) != 1:
            return written
        sheet.options.notes.append(f"Read the values of {sheet.name} without their unit, {distinct.pop()!r}.")
        plain = {own: own.removesuffix(unit).rstrip() for own, unit in units.items()}
    return [plain.get(own, own) for own in written]


def _values(sheet: Sheet, written: list[str], where: Where, beside_numbers: bool) -> np.ndarray:
    texts = written
    if not (beside_numbers or any(is_number(own) for own in written if not is_missing(sheet, own))):
        texts = _from_words(sheet, written)
    if sheet.options.censored:
        texts = [_LIMIT.sub("", _as_limit(sheet, text)) for text in texts]
    return parse_numbers(sheet, texts, lambda text: where(written[texts.index(text)]), is_value=True)


def parse_numbers(sheet: Sheet, texts: list[str], where: Where, is_value: bool = False) -> np.ndarray:
    mark = _decimal_mark(sheet, texts, where)
    cleaning = str.maketrans({**dict.fromkeys(_SPACES + ".,"), mark: ".", "\u2212": "-"})
    result = np.full(len(texts), np.nan)
    for n, text in enumerate(texts):
        if is_missing(sheet, text):
            continue
        if text.endswith(TYPED):
            result[n] = float(text[:-1])
            continue
        if not _NUMBER[mark].fullmatch(text.replace("\u2212", "-")) or np.isinf(
            value := float(text.translate(cleaning))
        ):
            raise (_not_a_value if is_value else _not_a_time)(where(text), text)
        result[n] = value
    return result


def numbers(sheet: Sheet, columns: Sequence[str]) -> np.ndarray:
    """(row, column), NaN where missing."""
    values = np.empty((len(sheet.cells), len(columns)))
    is_typed = np.array([dtype.kind in "iuf" for dtype in sheet.cells[list(columns)].dtypes], bool)
    values[:, is_typed] = sheet.cells[list(itertools.compress(columns, is_typed))].to_numpy(float, na_value=np.nan)
    is_typed[is_typed] = ~np.isinf(values[:, is_typed]).any(0)  # the rules for text name that cell
    if not is_typed.all():
        words = [own for own in sheet.options.missing if not is_number(own)]
        codes, texts, where = _distinct(sheet, list(itertools.compress(columns, ~is_typed)))
        with_words = replace(sheet, options=replace(sheet.options, missing=words))
        found = _values(with_words, texts, where, beside_numbers=not np.isnan(values[:, is_typed]).all())
        found[np.array(texts, object) == ""] = 0 if sheet.options.blank_zero else np.nan
        values[:, ~is_typed] = found[codes]
    if sheet.options.blank_zero:
        values[:, is_typed] = np.nan_to_num(values[:, is_typed])
    return from_columns(sheet, values, columns)


def censoring(sheet: Sheet, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """If limits are read, the long table's column of flags for these cells, row by row."""
    if not sheet.options.censored:
        return {}
    codes, texts, _ = _distinct(sheet, columns)
    texts = [_as_limit(sheet, text) for text in texts]
    flags = [(-1 if text[0] in "<\u2264" else 1) if _LIMIT.match(text) else 0 for text in texts]
    return {"censored": np.array(flags, np.int8)[codes].ravel()}


def sample(sheet: Sheet, column: str) -> list[str]:
    own = sheet.cells[column]
    texts = (cell_text(cell) for cell in pd.unique(own.iloc[:: 1 + len(own) // 20_000])[:500])
    return [text for text in texts if not is_missing(sheet, text)]


def is_empty(sheet: Sheet, column: str) -> bool:
    return not sample(sheet, column) and all(
        is_missing(sheet, cell_text(own)) for own in pd.unique(sheet.cells[column])
    )


def holds_numbers(sheet: Sheet, column: str, or_limits: bool = True) -> bool:
    """Whether the column is meant to be numeric, even if some of its cells are not."""
    texts = [text for text in map(cell_text, sheet.cells[column].head(500)) if not is_missing(sheet, text)]
    texts = texts or sample(sheet, column)
    numeric = [is_number(text) or (or_limits and _as_limit(sheet, text).startswith(("<", ">"))) for text in texts]
    return sum(numeric) >= len(texts) / 2 and column not in sheet.categorical


def holds_times(sheet: Sheet, column: str) -> bool:
    texts = sample(sheet, column)
    return bool(texts) and (all(map(looks_like_time, texts)) or numbered(texts) is not None)


def is_clock(sheet: Sheet, column: str) -> bool:
    texts = sample(sheet, column)
    return all(map(_CLOCK.fullmatch, texts)) or _are_dotted_clocks(texts)


def label(text: str) -> str:
    """Undo the two ways of keeping text as text in a spreadsheet."""
    text = text.removesuffix(TYPED)
    if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS):
        return text[1:]
    return unicodedata.normalize("NFC", text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text)


def labels(sheet: Sheet, column: str, required: bool = True) -> pd.Categorical:
    """Ids stay text: 007, 7 and NA are three."""
    codes, texts, where = _distinct(sheet, [column])
    if required and "" in texts:
        raise InputError(f"{where('')}, where an id is needed. Fill it in on every row, or remove the row.")
    merged, names = pd.factorize(np.array([label(text) for text in texts], object))
    return pd.Categorical.from_codes(merged[codes[:, 0]], names)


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
    codes, texts, _ = _distinct(sheet, [column])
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
        found = parse_numbers(sheet, present, where)
    elif all(map(_CLOCK.fullmatch, present)) or _are_dotted_clocks(present):
        found = pd.to_timedelta([round(_hours(_undotted(text)) * 3_600_000_000) for text in present], unit="us")
    else:
        found = _dates(sheet, present, where)
    by_text = pd.Series(found, present)
    return pd.Index(by_text[~by_text.index.duplicated()].reindex(texts))


def _is_named(sheet: Sheet, column: str, code: str) -> bool:
    return visit_key(sheet.value_labels.get(column, {}).get(code, "")) in sheet.options.visits


def blanks(sheet: Sheet, column: str, or_missing: bool) -> np.ndarray:
    """Which rows are empty there, or also hold a spelling of a missing value."""
    if sheet.cells[column].dtype.kind in "iufmM" and sheet.cells[column].notna().all() and not sheet.options.missing:
        return np.zeros(len(sheet.cells), bool)
    codes, texts, _ = _distinct(sheet, [column])
    return np.array([is_missing(sheet, text) if or_missing else not text for text in texts], bool)[codes[:, 0]]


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
    codes, texts, where = _distinct(sheet, [column])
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
