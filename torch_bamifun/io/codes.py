"""Numbers that stand for a missing value: leaving out those that the user named, and noting likely ones."""

import re
import shlex
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.codes import is_code
from ..errors import InputError, counted, listing
from .sheets import Options, Sheet, cell_text
from .sources import option

_NAMED = re.compile(r"(?:(.+)=)?([-+]?\d+(?:[.,]\d*)?(?:[eE][-+]?\d+)?)")


def _given(options: Options) -> dict[str, list[float]]:
    """The codes, by the casefolded NAME of NAME=CODE, or "" if they had none. They match by value, however spelled."""
    given: dict[str, list[float]] = {}
    for own in filter(None, map(_NAMED.fullmatch, options.missing)):
        given.setdefault((own[1] or "").casefold(), []).append(float(own[2].replace(",", ".")))
    return given


def _without(values: np.ndarray, codes: list[float], place: str, options: Options) -> np.ndarray:
    if not codes or not (coded := np.isin(values, codes)).any():
        return values
    found = listing([cell_text(own) for own in np.unique(values[coded]).tolist()])
    options.notes.append(f"Took {counted(coded.sum(), 'value')} of {place} as missing: {found}.")
    return np.where(coded, np.nan, values)


def from_columns(sheet: Sheet, values: np.ndarray, columns: Sequence[str]) -> np.ndarray:
    """(row, column), with NaN for the codes of the whole file and of each column."""
    given = _given(sheet.options)
    for n, name in enumerate(columns):
        named = [*given.get("", []), *given.get(name.casefold(), []), *given.get("value", [])]
        for code, text in sheet.odd_codes.get(name, {}).items():
            if float(code) not in named and (values[:, n] == float(code)).any():
                raise InputError(
                    f"In {name!r} of {sheet.name}, {code} has the label {text!r} and lies far from the values that "
                    "have "
                    f"none. If it stands for a missing value, give {option('missing', shlex.quote(f'{name}={code}'))}; "
                    "if it is a value, take its label off."
                )
        if name and (own := given.get(name.casefold())):
            values[:, n] = _without(values[:, n], own, repr(name), sheet.options)
    return _without(values, given.get("", []), sheet.name, sheet.options)


def from_labelled(sheet: Sheet, coded: pd.Series, column: str) -> pd.Series:
    """The codes of a column with value labels, as text, without those that mean missing."""
    numbers = pd.to_numeric(coded, errors="coerce")
    left = from_columns(sheet, numbers.to_numpy(float, copy=True)[:, None], [column])[:, 0]
    spelled = coded.isin(sheet.options.missing) | (f"{column}=" + coded).isin(sheet.options.missing)
    return coded.mask(spelled | (numbers.notna() & np.isnan(left)))


def from_features(table: pd.DataFrame, options: Options) -> pd.DataFrame:
    """The long table, with NaN for the codes of each feature, and for those of "value", which leave the times alone."""
    given = _given(options)
    for name in ["value", *(table["feature"].cat.categories if "feature" in table else ())]:
        if name != "" and (own := given.get(str(name).casefold())):
            rows = table.index if name == "value" else table["feature"] == name
            table.loc[rows, "value"] = _without(table.loc[rows, "value"].to_numpy(), own, repr(name), options)
    return table


def _advice(table: pd.DataFrame, code: float, suspects: list[str]) -> str:
    """A bare code is taken from every column, so it is advised only where nothing real would go with it."""
    holders = table["feature"][table["value"] == code].unique() if suspects else ()
    others = [str(name) for name in holders if str(name) not in suspects]
    is_a_time = "time" in table and table["time"].dtype.kind == "f" and (table["time"] == code).any()
    names = suspects if others else ["value"] if is_a_time else []
    given = " ".join(shlex.quote(f"{name}={cell_text(code)}") for name in names) or cell_text(code)
    real = f" It also occurs in {listing(others)}, where it may be real." if others else ""
    return f"A fit takes it as missing. To say so yourself, give {option('missing', given)}.{real}"


def note_codes(table: pd.DataFrame, notes: list[str]) -> None:
    """Judged among all values, and within each feature."""
    seen = table[table["value"].notna()]
    each: Any = seen.groupby("feature", observed=True)["value"] if "feature" in seen else [("", seen["value"])]
    # A feature that is one positive number throughout, such as an incubator's temperature, is no code.
    varies = (each.transform("min") < each.transform("max")) | (seen["value"] < 0) if "feature" in seen else slice(None)
    parts = [("", seen["value"][varies], False)]
    found: dict[float, dict[str, int]] = {}
    for feature, own, by_looks in [*parts, *((str(name), own, True) for name, own in each)]:
        values = own.to_numpy()
        for end in {values.min(), values.max()} if len(values) else ():
            if is_code(end, values, by_looks):
                found.setdefault(end, {})[feature] = int(np.sum(values == end))
    for code, counts in found.items():
        features = list(filter(None, counts))
        place = f" of {listing(features)}" if features else ""
        notes.append(
            f"The value {code:g} occurs {counted(counts.get('') or sum(counts.values()), 'time')}, far from all other "
            f"values{place}. {_advice(table, code, [] if '' in counts else features)}"
        )
