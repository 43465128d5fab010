"""What the text in a cell means: a label, a number, a date or a clock time. Ambiguity is an error."""

import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from .sheets import Sheet, cell_text
from .sources import option

_MISSING_WORDS = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "\\n")
_MISSING_SIGNS = ("", ".", "?", "-", "--", "\u2013", "\u2014")
MISSING = frozenset((*_MISSING_WORDS, *_MISSING_SIGNS, "not applicable", "not collected", "not provided"))
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_SPACES = " '\u2019\xa0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_CLOCK = re.compile(r"(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?", re.IGNORECASE)
_SHORT_DATE = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d{2})(?:[ T,]+(.*))?")
_FULL_DATE = re.compile(r"\d{4}[/.-]\d\d?([/.-]\d.*)?|.*[^\W\d]{3}.*\d{4}.*|\d\d?[ -][^\W\d]{3}[ -]\d\d|(19|20)\d{6}")
_LIMIT = re.compile(r"^(?:[<>]=?|[\u2264\u2265])\s*(?=[-+.,\d])")
Where = Callable[[str], str]  # from a cell's text to its place, for a message


def _distinct(sheet: Sheet, columns: Sequence[str]) -> tuple[np.ndarray, list[str], Where]:
    """Each different text is parsed once: codes (row, column) into the texts."""
    cells = sheet.cells[list(columns)].to_numpy(object)
    codes, found = pd.factorize(cells.ravel(), use_na_sentinel=False)
    texts = [cell_text(value) for value in found]

    def where(text: str) -> str:
        row, column = divmod(int(np.argmax(codes == texts.index(text))), len(columns))
        return f"Row {sheet.cells.index[row]} of {sheet.name} has {text[:60]!r} in column {columns[column]!r}"

    return codes.reshape(cells.shape), texts, where


def is_missing(sheet: Sheet, text: str) -> bool:
    return text.casefold() in MISSING or text in sheet.options.missing


def _marks(text: str) -> set[str]:
    """The decimal marks with which this text is a number."""
    return {mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text.replace("\u2212", "-"))}


def is_number(text: str) -> bool:
    return bool(_marks(text))


def _evidence(texts: Iterable[str]) -> dict[str, str]:
    """For each decimal mark, a text that is a number with that mark only."""
    return {marks.pop(): text for text in texts if len(marks := _marks(text)) == 1}


def _decimal_mark(sheet: Sheet, texts: list[str], where: Where) -> str:
    if sheet.options.decimal:
        return sheet.options.decimal
    marked = [text for text in texts if "," in text or "." in text]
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


def parse_numbers(sheet: Sheet, texts: list[str], where: Where, is_value: bool = False) -> np.ndarray:
    texts = [_LIMIT.sub("", text) for text in texts] if sheet.options.censored and is_value else texts
    mark = _decimal_mark(sheet, texts, where)
    cleaning = str.maketrans({**dict.fromkeys(_SPACES + ".,"), mark: ".", "\u2212": "-"})
    result = np.full(len(texts), np.nan)
    for n, text in enumerate(texts):
        if is_missing(sheet, text):
            continue
        if not _NUMBER[mark].fullmatch(text.replace("\u2212", "-")) or np.isinf(
            value := float(text.translate(cleaning))
        ):
            raise InputError(
                f"{where(text)}, which is not a finite number. If it is a detection limit, write it as <0.5 or >400 "
                f"and give {option('censored')}. If it means not measured, list it with {option('missing')}."
            )
        result[n] = value
    return result


def numbers(sheet: Sheet, columns: Sequence[str]) -> np.ndarray:
    """(row, column), NaN where missing."""
    part = sheet.cells[list(columns)]
    if all(dtype.kind in "iuf" for dtype in part.dtypes) and not sheet.options.missing:
        return part.to_numpy(float, na_value=np.nan)
    codes, texts, where = _distinct(sheet, columns)
    return parse_numbers(sheet, texts, where, True)[codes]


def censoring(sheet: Sheet, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """If limits are read, the long table's column of flags for these cells, row by row."""
    if not sheet.options.censored:
        return {}
    codes, texts, _ = _distinct(sheet, columns)
    flags = [(-1 if text[0] in "<\u2264" else 1) if _LIMIT.match(text) else 0 for text in texts]
    return {"censored": np.array(flags, np.int8)[codes].ravel()}


def holds_numbers(sheet: Sheet, column: str) -> bool:
    """Whether the column is meant to be numeric, even if some of its cells are not."""
    texts = [text for text in map(cell_text, sheet.cells[column].head(500)) if not is_missing(sheet, text)]
    numeric = [is_number(text) or text.startswith(("<", ">")) for text in texts]
    return sum(numeric) >= len(texts) / 2


def label(text: str) -> str:
    """Undo the two ways of keeping text as text in a spreadsheet."""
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


def _dates(sheet: Sheet, texts: list[str], where: Where) -> pd.DatetimeIndex:
    short = {text: match for text in texts if (match := _SHORT_DATE.fullmatch(text))}
    day_first, stamps = _day_first(sheet, list(short.values()), where), []
    for text in texts:
        standard = text
        if match := short.get(text):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            year = int(match[3]) + (0 if len(match[3]) == 4 else 2000 if int(match[3]) < 69 else 1900)
            standard = f"{year}-{month:0>2}-{day:0>2} {match[4] or ''}".strip()
        try:
            if not (match or _FULL_DATE.fullmatch(text)) or (match and int(month) > 12):
                raise ValueError(text)
            with warnings.catch_warnings():
                warnings.simplefilter("error")  # such as a time zone that would be dropped
                stamps.append(pd.Timestamp(standard))
        except (ValueError, OverflowError, Warning):
            raise InputError(
                f"{where(text)}, which is not a time. Use numbers, dates as 2020-04-03, or 14:30."
            ) from None
        if (stamps[-1].tz is None) != (stamps[0].tz is None):
            raise InputError(f"{where(text)}, and only some of the times have a zone. Give it to all or to none.")
    return pd.DatetimeIndex([stamp.tz_convert(None) if stamp.tz else stamp for stamp in stamps])


def looks_like_time(text: str) -> bool:
    return is_number(text) or any(pattern.fullmatch(text) for pattern in (_CLOCK, _SHORT_DATE, _FULL_DATE))


def parse_times(sheet: Sheet, texts: list[str], where: Where) -> pd.Index:
    """Numbers, dates or durations, whichever most of the texts are."""
    present = [text for text in texts if not is_missing(sheet, text)]
    compact = all(re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])", text) for text in present)
    found: Any
    if not present or (not compact and 2 * sum(map(is_number, present)) >= len(present)):
        found = parse_numbers(sheet, present, where)
    elif all(map(_CLOCK.fullmatch, present)):
        found = pd.to_timedelta([round(_hours(text) * 3_600_000) for text in present], unit="ms")
    else:
        found = _dates(sheet, present, where)
    by_text = pd.Series(found, present)
    return pd.Index(by_text[~by_text.index.duplicated()].reindex(texts))


def times(sheet: Sheet, column: str, required: bool = True) -> pd.Index:
    codes, texts, where = _distinct(sheet, [column])
    found = parse_times(sheet, texts, where)
    if required and found.hasnans:
        raise InputError(
            f"{where(texts[int(found.isna().argmax())])}, where a time is needed. Fill it in, or remove the row."
        )
    return found.take(codes[:, 0])
