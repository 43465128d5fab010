"""Which rows of a sheet are observations."""

import re
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from . import cells
from .sheets import Sheet, plain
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


def wanted_rows(sheet: Sheet) -> np.ndarray:
    """Those with the values that the user chose."""
    kept = np.ones(len(sheet.cells), bool)
    for name, values in sheet.options.keep.items():
        labels = cells.labels(sheet, column := sheet.column(name), required=False)
        meanings = sheet.value_labels.get(column, {})
        matches = np.array(
            [[_same(text, own) or _same(meanings.get(text, text), own) for text in labels.categories] for own in values]
        )
        if absent := [wanted for wanted, own in zip(values, matches, strict=True) if not own.any()]:
            raise InputError(
                f"No row of {sheet.name} has {listing(absent)} in {column!r}. Its values are "
                f"{listing(labels.categories)}."
            )
        kept &= matches[:, labels.codes].any(0)
    if not kept.any():
        raise InputError(f"No row of {sheet.name} has all the values that are to be kept. Ask for fewer.")
    if not kept.all():
        sheet.options.notes.append(
            f"Kept {kept.sum():,} of {len(kept):,} rows of {sheet.name}, by their {listing(sheet.options.keep)}."
        )
    return kept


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
                f"Left out {own.sum():,} rows that {name!r} marks as {what}. To use them, give "
                f"{option('ignore', name)}."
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
