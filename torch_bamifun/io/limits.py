"""Detection limits that a column of their own marks: signs such as <, or flags such as BLQ and CENS."""

import re

import numpy as np
import pandas as pd

from ..errors import InputError
from . import cells
from .rows import FEW_KINDS
from .sheets import Sheet, plain
from .sources import option

_SIGNS = {"<": -1, "<=": -1, "\u2264": -1, ">": 1, ">=": 1, "\u2265": 1, "=": 0, "==": 0, "~": 0}
_FLAG = re.compile(r"(is)?(cens(ored|oring)?|b(lq|ql|loq|lod|dl)|(below|above)l?lo[dq]|aloq)(fl|flag)?")
_NO = ("0", "n", "no", "false", "f")
_LOWER_LIMITS = ("lloq", "loq", "llod", "lod")
END = 0.05  # the share of the exact values that may lie beyond a limit, as they do where assays differ


def _texts(sheet: Sheet, name: str) -> tuple[list[str], np.ndarray]:
    """The different ones, which are empty where missing, and each row's."""
    labels = cells.labels(sheet, name, required=False)
    return ["" if cells.is_missing(sheet, own) else own.casefold() for own in labels.categories], labels.codes


def marks_limits(sheet: Sheet, name: str) -> bool:
    """By its name or its signs alone."""
    if sheet.cells[name].head(1000).nunique() > FEW_KINDS:
        return False
    found = set(_texts(sheet, name)[0]) - {""}
    return bool(_FLAG.fullmatch(plain(name))) or (found <= set(_SIGNS) and any(map(_SIGNS.get, found)))


def _side(marked: pd.Series, exact: pd.Series) -> int:
    """Programs differ in the signs of their flags, so the values decide: -1 below, 1 above, or zero if they cannot."""
    if marked.hasnans or marked.nunique() > FEW_KINDS or exact.isna().all():
        return 0
    if marked.median() <= exact.quantile(END):
        return -1 if marked.all() or exact.min() < 0 else 0  # a zero there stands for "not found", and is no limit
    return int(marked.median() >= exact.quantile(1 - END))


def _from_flags(sheet: Sheet, table: pd.DataFrame, name: str) -> tuple[pd.Series, np.ndarray] | None:
    texts, codes = _texts(sheet, name)
    marked, values = pd.Series([own not in ("", *_NO) for own in texts]).to_numpy()[codes], table["value"]
    if pd.Series(marked).groupby(table["subject"], observed=True).nunique().max() < 2:
        return None  # as the censoring of a survival time is
    for limit in [own for own in sheet.columns if plain(own) in _LOWER_LIMITS and cells.holds_numbers(sheet, own)][:1]:
        values = values.mask(marked & (values.fillna(0) == 0), cells.numbers(sheet, [limit])[:, 0])
    feature, sides = table.get("feature", pd.Series(0, table.index)), np.zeros(len(table), np.int8)
    for (own, _), rows in values[marked].groupby([feature[marked], codes[marked]], observed=True):
        sides[rows.index] = _side(rows, values[~marked & (feature == own)])
    if unknown := int(np.sum(marked & (sides == 0))):
        raise InputError(
            f"The column {name!r} of {sheet.name} seems to mark {unknown:,} values as beyond a detection limit, but "
            "their rows do not hold that limit. Give it as their value, or in a column LLOQ. If they are exact, give "
            f"{option('ignore', name)}."
        )
    return values.where(sides != 0, table["value"]), sides


def with_limits(sheet: Sheet, table: pd.DataFrame, unused: list[str]) -> tuple[pd.DataFrame, list[str]]:
    """The table, which has the sheet's rows, with its column `censored`; and the columns that were taken for that."""
    taken = []
    for name in [own for own in unused if marks_limits(sheet, own)]:
        texts, codes = _texts(sheet, name)
        if set(texts) <= {"", *_SIGNS}:
            found = table["value"], np.array([_SIGNS.get(own, 0) for own in texts], np.int8)[codes]
        elif (found := _from_flags(sheet, table, name)) is None:  # type: ignore[assignment]
            continue
        taken.append(name)
        if (sides := found[1] * found[0].notna().to_numpy()).any():
            table = table.assign(value=found[0], censored=np.where(sides, sides, table.get("censored", np.int8(0))))
            sheet.options.notes.append(
                f"Took {np.count_nonzero(sides):,} values that {name!r} marks as detection limits: "
                f"{np.sum(sides < 0):,} lower and {np.sum(sides > 0):,} upper. To take them as exact, give "
                f"{option('ignore', name)}."
            )
    return table, taken
