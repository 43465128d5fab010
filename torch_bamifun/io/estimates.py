"""A table of estimates from several imputations, as R's broom or a spreadsheet gives it."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..inference.pooling import pool
from . import cells
from .reading import cell_options, read_sheet
from .sheets import plain

_COLUMNS = {
    "term": ("term", "parameter", "name"),
    "imputation": ("imp", "imputation"),
    "estimate": ("estimate", "coef", "coefficient"),
    "variance": ("variance", "var"),
    "error": ("stderror", "standarderror", "stderr", "se"),
}


def pool_file(path: Path, complete_df: float | None, level: float, decimal: str | None) -> pd.DataFrame:
    sheet = read_sheet(path, cell_options(decimal=decimal))
    found = {
        role: next((name for name in sheet.columns if plain(name) in names), None) for role, names in _COLUMNS.items()
    }
    spread = found["variance"] or found["error"]
    if found["estimate"] is None or spread is None:
        raise InputError(
            f"{sheet.name} needs the columns estimate, and std.error or variance. It has {listing(sheet.columns, 20)}."
        )
    values = cells.numbers(sheet, [found["estimate"], spread])
    if (bad := np.isnan(values).any(1) | (values[:, 1] < 0)).any():
        raise InputError(
            f"Row {sheet.cells.index[bad.argmax()]} of {sheet.name} has a missing value or a negative "
            f"{spread}. Correct it."
        )
    terms = np.asarray(cells.labels(sheet, found["term"])) if found["term"] else np.full(len(values), "estimate")
    if (
        found["imputation"]
        and pd.MultiIndex.from_arrays([terms, cells.labels(sheet, found["imputation"])]).has_duplicates
    ):
        raise InputError(
            f"{sheet.name} has several rows for one imputation and term. Tell them apart in a column 'term'."
        )
    counts = pd.Series(terms).value_counts()
    if counts.nunique() > 1:
        raise InputError(
            f"The term {counts.idxmin()!r} has {counts.min()} rows and {counts.idxmax()!r} {counts.max()}. "
            "Fit one model to all."
        )
    names = pd.unique(terms)
    stacked = np.stack([values[terms == name] for name in names], 1)
    pooled = pool(
        pd.DataFrame(stacked[..., 0], columns=names), stacked[..., 1] ** (1 if found["variance"] else 2), complete_df
    )
    return pooled.to_frame(level).rename_axis("term").reset_index()
