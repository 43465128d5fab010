"""What the text in a cell means: a label, a number, a limit or nothing. Ambiguity is an error."""

import itertools
import re
import shlex
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..data.labels import FORMULA_STARTS, MOST_CATEGORIES
from ..errors import InputError, listing
from .codes import from_columns
from .sheets import TYPED, Sheet, cell_text
from .sources import option

_MISSING_WORDS = ("na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "missing", "\\n")
_MISSING_SIGNS = ("", ".", "?", "-", "--", "\u2013", "\u2014")
MISSING = frozenset(
    (*_MISSING_WORDS, *_MISSING_SIGNS, "not applicable", "not collected", "not provided", "restricted access")
)
_SPACES = " '\u2019\xa0\u202f\u2009"
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other}{_SPACES}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
NUMBERS = re.compile(r"((?:(?<![^\W_])-)?\d+(?:[.,]\d+)?)")  # within a label; a dash that joins words is no sign
_LIMIT = re.compile(r"^(?:[<>]=?|[\u2264\u2265])\s*(?=[-+.,\d])")
_MEASURED = re.compile(r"[-+\u2212\d.,]*\d\s?((?:[%\u00b0]|/?[^\W\d_](?!\d\d))\S*)")  # a number and its unit
_ANSWERS = dict.fromkeys(("true", "yes", "y"), "1") | dict.fromkeys(("false", "no", "n"), "0")
Where = Callable[[str], str]  # from a cell's text to its place, for a message


def distinct_texts(sheet: Sheet, columns: Sequence[str]) -> tuple[np.ndarray, list[str], Where]:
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
    return parse_numbers(sheet, texts, lambda text: where(written[texts.index(text)]), _not_a_value)


def parse_numbers(
    sheet: Sheet, texts: list[str], where: Where, refusal: Callable[[str, str], InputError]
) -> np.ndarray:
    """`refusal` makes the error for a text that is no number, from its place and the text."""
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
            raise refusal(where(text), text)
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
        codes, texts, where = distinct_texts(sheet, list(itertools.compress(columns, ~is_typed)))
        with_words = replace(sheet, options=replace(sheet.options, missing=words))
        found = _values(with_words, texts, where, beside_numbers=not np.isnan(values[:, is_typed]).all())
        found[np.array(texts, object) == ""] = 0 if sheet.options.blank_zero else np.nan
        values[:, ~is_typed] = found[codes]
    if sheet.options.blank_zero:
        values[:, is_typed] = np.nan_to_num(values[:, is_typed])
    return from_columns(sheet, values, columns)


def categories(sheet: Sheet, column: str, feature: pd.Series | None = None) -> np.ndarray:
    """Each row's label, where all of its feature's values are a few words; elsewhere empty."""
    if sheet.cells[column].dtype.kind != "O":
        return np.full(len(sheet.cells), "", object)
    codes, texts, _ = distinct_texts(sheet, [column])
    texts = ["" if is_missing(sheet, own) and own.casefold() != "none" else label(own) for own in texts]
    is_word = [own[:1].isalpha() and own.casefold() not in sheet.options.limits for own in texts]
    found, is_word = pd.Series(np.array(texts, object)[codes[:, 0]]), pd.Series(np.array(is_word)[codes[:, 0]])
    keys = np.zeros(len(found)) if feature is None else feature.to_numpy()
    counts = found[found != ""].groupby(keys[found != ""]).transform("nunique").reindex(found.index)
    are_words = (is_word | (found == "")).groupby(keys).transform("all") & counts.between(2, MOST_CATEGORIES)
    is_answer = len({_ANSWERS.get(own.casefold()) for own in texts} - {None}) > 1  # a third word may mean no answer
    if (found := found.where(are_words & (not is_answer), "")).any():
        sheet.options.notes.append(
            f"Read the words in {column!r} as categories: {listing(found[found != ''].unique())}."
        )
    return found.to_numpy(object)


def censoring(sheet: Sheet, columns: Sequence[str]) -> dict[str, np.ndarray]:
    """If limits are read, the long table's column of flags for these cells, row by row."""
    if not sheet.options.censored:
        return {}
    codes, texts, _ = distinct_texts(sheet, columns)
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


def label(text: str) -> str:
    """Undo the two ways of keeping text as text in a spreadsheet."""
    text = text.removesuffix(TYPED)
    if text.startswith("'") and text.lstrip("'").startswith(FORMULA_STARTS):
        return text[1:]
    return unicodedata.normalize("NFC", text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text)


def labels(sheet: Sheet, column: str, required: bool = True) -> pd.Categorical:
    """Ids stay text: 007, 7 and NA are three."""
    codes, texts, where = distinct_texts(sheet, [column])
    if required and "" in texts:
        raise InputError(f"{where('')}, where an id is needed. Fill it in on every row, or remove the row.")
    merged, names = pd.factorize(np.array([label(text) for text in texts], object))
    return pd.Categorical.from_codes(merged[codes[:, 0]], names)


def blanks(sheet: Sheet, column: str, or_missing: bool) -> np.ndarray:
    """Which rows are empty there, or also hold a spelling of a missing value."""
    if sheet.cells[column].dtype.kind in "iufmM" and sheet.cells[column].notna().all() and not sheet.options.missing:
        return np.zeros(len(sheet.cells), bool)
    codes, texts, _ = distinct_texts(sheet, [column])
    return np.array([is_missing(sheet, text) if or_missing else not text for text in texts], bool)[codes[:, 0]]
