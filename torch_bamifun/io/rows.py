"""Which rows of a sheet are observations."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, counted, listing
from . import cells
from .sheets import TYPED, Sheet, plain
from .sources import option

_DOSES = ("amt", "dose", "doseamt", "doseamount", "dosemg", "amountdosed")
_DERIVED = r"[lwb]ocf|imputed|derived|interpolated|extrapolated|carriedforward|estimated|predicted|simulated"
_YES = ("1", "y", "yes", "true", "t", "x")
FEW_KINDS = 12  # the different values of a column that can say what a row is


def _same(text: str, wanted: str) -> bool:
    if text.casefold() == wanted.casefold():
        return True
    try:
        return "." in text + wanted and float(text) == float(wanted)
    except ValueError:
        return False


def having(sheet: Sheet, name: str, values: Sequence[str], required: bool = True) -> np.ndarray:
    """The rows with one of these values, or with its label."""
    labels = cells.labels(sheet, column := sheet.column(name), required=False)
    meanings = sheet.value_labels.get(column, {})
    matches = np.array(
        [[_same(text, own) or _same(meanings.get(text, text), own) for text in labels.categories] for own in values]
    )
    if required and (absent := [wanted for wanted, own in zip(values, matches, strict=True) if not own.any()]):
        raise InputError(
            f"No row of {sheet.name} has {listing(absent)} in {column!r}. Its values are {listing(labels.categories)}."
        )
    return np.asarray(matches.any(0))[labels.codes]


def without_repeated_headers(sheet: Sheet) -> Sheet:
    """Files that were joined end to end keep their headers."""
    names, repeats = [name for name in sheet.columns if name], sheet.cells.index
    if not (worded := dict.fromkeys(name for name in names if not cells.is_number(name))) or len(names) < 2:
        return sheet
    for name in dict.fromkeys([*worded, *names]):
        if name in worded and sheet.cells[name].dtype.kind == "f":
            return sheet
        own = sheet.as_text(name) if sheet.as_text and sheet.cells[name].dtype.kind == "f" else sheet.cells[name]
        if not len(repeats := repeats[own.loc[repeats].isin([name, name + TYPED])]):
            return sheet
    if len(repeats) == len(sheet.cells):
        raise InputError(f"{sheet.name} has no rows of data below a header.")
    sheet.options.notes.append(f"Skipped {counted(len(repeats), 'row')} of {sheet.name} with its header again.")
    return sheet.with_cells(sheet.cells.drop(repeats))


def wanted_rows(sheet: Sheet) -> np.ndarray:
    """Those with the values that the user chose."""
    kept = np.ones(len(sheet.cells), bool)
    for name, values in sheet.options.keep.items():
        kept &= having(sheet, name, values)
    if not kept.any():
        raise InputError(f"No row of {sheet.name} has all the values that are to be kept. Ask for fewer.")
    if not kept.all():
        sheet.options.notes.append(
            f"Kept {kept.sum():,} of {len(kept):,} rows of {sheet.name}, by their {listing(sheet.options.keep)}."
        )
    return kept


def unwanted_rows(sheet: Sheet, ignore: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Those that the user named as COLUMN=VALUE, and the rest of what is to be ignored."""
    pairs = {own: own.split("=", 1) for own in ignore if "=" in own and own.strip() not in sheet.columns}
    pairs = {own: pair for own, pair in pairs.items() if plain(pair[0]) in map(plain, sheet.columns)}
    left = np.zeros(len(sheet.cells), bool)
    for name, value in pairs.values():
        left |= having(sheet, name, [value], required=not sheet.options.is_one_of_several)
    if left.all():
        raise InputError(f"Every row of {sheet.name} is left out by {listing(pairs)}. Leave out fewer.")
    if left.any():
        sheet.options.notes.append(f"Left out {left.sum():,} of {len(left):,} rows of {sheet.name}, as asked.")
    return left, [own for own in ignore if own not in pairs]


def _spelled(sheet: Sheet, column: str, pattern: str) -> np.ndarray:
    labels = cells.labels(sheet, column, required=False)
    return np.array([bool(re.fullmatch(pattern, plain(text))) for text in labels.categories], bool)[labels.codes]


def _marks(sheet: Sheet, columns: Collection[str], value: str | None) -> Iterator[tuple[str, np.ndarray, str]]:
    """Each column that marks rows as no observations, those rows, and what they are."""
    named, yes = {plain(name): name for name in columns}, "|".join(_YES)
    for key, name in named.items():
        if key in ("mdv", "evid"):  # NONMEM
            yield name, np.nan_to_num(cells.numbers(sheet, [name])[:, 0]) != 0, "no observations"
        elif (
            key == "dtype" and (blank := cells.blanks(sheet, name, or_missing=True)).any()
        ):  # CDISC's ADaM, as is the next
            yield name, ~blank, "derived"
        elif key == "anl01fl" and (chosen := _spelled(sheet, name, yes)).any():
            baseline = _spelled(sheet, named["ablfl"], yes) if "ablfl" in named else False
            yield name, ~(chosen | baseline), "outside the analysis"
        elif key in _DOSES and value and not {"mdv", "evid"} & set(named) and cells.holds_numbers(sheet, name):
            dosed, seen = (np.nan_to_num(own) != 0 for own in cells.numbers(sheet, [name, value]).T)
            if not (dosed & seen).any() and seen.any():
                yield name, dosed, "doses"
        elif (
            re.fullmatch(f"(is|was)?({_DERIVED})(fl|flag)?", key)
            and _spelled(sheet, name, yes + "|0|no?|f(alse)?|").all()
        ):
            yield name, _spelled(sheet, name, yes), "derived"
        elif key == "paramtyp":
            continue  # ADaM's mark of a whole measure, such as BMI, that is computed from observed ones
        elif not cells.holds_numbers(sheet, name) and sheet.cells[name].nunique() <= FEW_KINDS:
            derived = _spelled(sheet, name, _DERIVED)
            if derived.any() and not derived.all():
                yield name, derived, "derived"


def observations(sheet: Sheet, unnamed: Collection[str], value: str | None) -> Sheet:
    """Without the rows that one of the `unnamed` columns marks as something else, and without those columns."""
    marked, marks = np.zeros(len(sheet.cells), bool), list[str]()
    for name, own, what in _marks(sheet, unnamed, value):
        marked, marks = marked | own, [*marks, name]
        if own.any():
            sheet.options.notes.append(
                f"Left out {counted(own.sum(), 'row')} that {name!r} marks as {what}. To use such "
                f"rows, give {option('ignore', name)}."
            )
    if marked.all():
        raise InputError(f"{listing(marks)} mark every row of {sheet.name} as no observation. Give {option('ignore')}.")
    return sheet.with_cells(sheet.cells[~marked].drop(columns=marks)) if marks else sheet


def located(sheet: Sheet, subject: str | None, time: str | None) -> Sheet:
    """Without the rows that have no id or no time, unless they look as if they continued the row above."""
    for role, name in (("id", subject), ("time", time)):
        if name is None or not (blank := cells.blanks(sheet, name, or_missing=role == "time")).any() or blank.all():
            continue
        given: pd.Series = sheet.cells[name][~blank]
        if not blank[0] and (blank.mean() >= 0.5 or (role == "id" and given.is_unique)):
            continue  # as merged cells are saved; reading the column then names the first such row
        sheet.options.notes.append(
            f"Left out {blank.sum():,} of {len(blank):,} rows of {sheet.name}, which have no {role} in {name!r}. "
            f"The first is row {sheet.cells.index[blank.argmax()]}."
        )
        sheet = sheet.with_cells(sheet.cells[~blank])
    return sheet
