"""`bamifun inspect`. It needs no torch, so that it answers at once."""

import warnings
from argparse import Namespace

import pandas as pd

from ..errors import listing
from .files import covariates_of, read_tables

FEW_CODES = 8


def _coding(column: pd.Series) -> str:
    gaps = f"; {column.isna().sum():,} missing" if column.hasnans else ""
    if column.dtype.kind in "iuf":
        hint = "; if these are categories, spell them as text" if 2 < column.nunique() <= FEW_CODES else ""
        return f"a number from {column.min():g} to {column.max():g}{gaps}{hint}"
    return f"{column.nunique():,} categories: {listing(column.dropna().unique(), 6)}{gaps}"


def run(arguments: Namespace) -> None:
    _, table, options = read_tables(arguments)[0]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        covariates = covariates_of(arguments, subjects := pd.Index(table["subject"].unique()))
    options.notes += [str(own.message) for own in said]
    values, times = table["value"].dropna(), table["time"]
    numbers = pd.to_numeric(values, errors="coerce")
    kinds = [f"from {numbers.min():g} to {numbers.max():g}"] if numbers.notna().any() else []
    kinds += [f"in words, {listing(values[numbers.isna()].unique(), 4)}"] if numbers.hasnans else []
    found = {
        role: f"{table[role].nunique():,}: {listing(table[role].unique(), 4)}"
        for role in table
        if role.startswith(("subject", "feature"))
    }
    found["time"] = f"{times.nunique():,} from {times.min()} to {times.max()}"
    found["value"] = f"{len(values):,} {', and '.join(kinds)}; {len(table) - len(values):,} missing"
    for role, text in found.items():
        flag = "features" if role in ("feature", "value") and "features" in options.roles else role.partition("_")[0]
        source = role.partition("_")[2] or options.roles.get(flag, "the cells")
        print(f"{role:8} {text}\n{'':8} from {source}; to change it, --{flag}")
    if covariates is not None:
        for name, column in covariates.items():
            print(f"covariate {name}: {_coding(column)}")
        if len(absent := subjects[~subjects.isin(covariates.index)]):
            options.notes.append(f"{arguments.covariates.name} has no row for the subjects {listing(absent)}.")
    print(*(f"note: {note}" for note in dict.fromkeys(options.notes)), "", sep="\n")
    print(table.head(6).to_string(index=False, max_colwidth=40))
