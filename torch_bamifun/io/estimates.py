"""A table of estimates from several imputations, as R's broom or a spreadsheet gives it."""

from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats

from ..errors import InputError, listing
from ..inference.pooling import pool
from . import cells
from .reading import cell_options, read_sheet, warn_of
from .sheets import Sheet, plain

_COLUMNS = {
    "term": ("term", "parameter", "name"),
    "imputation": ("imp", "imputation"),
    "estimate": ("estimate", "coef", "coefficient"),
    "variance": ("variance", "var"),
    "error": ("stderror", "standarderror", "stderr", "se"),
    "df": ("df", "dfresidual", "dfresid", "dferror", "dfcom", "dof"),
    "statistic": ("statistic", "t", "z", "tvalue", "zvalue", "tratio", "zratio"),
    "p": ("pvalue", "p", "pval", "prt", "prz"),
    "lower": ("conflow", "lower", "lowercl", "cilower", "lcl", "25", "asymplcl"),
    "upper": ("confhigh", "upper", "uppercl", "ciupper", "ucl", "975", "asympucl"),
}
MISFIT, ROUNDING = 0.25, 0.003  # relative; profile limits and rounded figures stay under the first


def _terms(sheet: Sheet, found: dict[str, str]) -> pd.Series:
    """A further column whose values each come again within a term, such as an outcome or a level, joins its name."""
    terms = pd.Series(
        np.asarray(cells.labels(sheet, found["term"])) if "term" in found else "", range(len(sheet.cells))
    )
    unused = []
    for name in (own for own in sheet.columns if own and own not in found.values()):
        own = pd.Series(np.asarray(cells.labels(sheet, name, required=False)))
        sizes = own.groupby([terms, own]).size()
        is_label = sizes.min() > 1 and (sizes.nunique() == 1 or not cells.holds_numbers(sheet, name))
        if is_label and own.groupby(terms).nunique().max() > 1:
            terms = (terms + f", {name} " + own).str.removeprefix(", ")
        else:
            unused.append(name)
    if unused:
        sheet.options.notes.append(
            f"Columns of {sheet.name} that tell no estimates apart were not used: {listing(unused)}."
        )
    return terms.replace("", "estimate")


def _misfit(table: pd.DataFrame) -> float:
    """How far the statistics, p-values and limits are from what the estimates and their errors give."""
    z, misfits = table["estimate"] / table["error"], [pd.Series([0.0])]
    if "statistic" in table:
        misfits.append(np.fmin(*((table["statistic"].abs() - own).abs() / (0.3 + own) for own in (z.abs(), z**2))))
    elif "p" in table:  # on a t distribution's scale, if it is known; a p-value under 0.001 is often rounded
        implied = scipy.stats.t.isf(
            table["p"].clip(1e-3) / 2, table.get("df", pd.Series(np.inf, z.index)).fillna(np.inf)
        )
        misfits.append((implied - z.abs()).abs().where((table["p"] > 1e-3) | (z.abs() < implied), 0) / (1 + z.abs()))
    if {"lower", "upper"} <= set(table):
        half = (table["upper"] - table["lower"]) / 2
        misfits += [
            (table["lower"] + half - table["estimate"]).abs() / half,
            1.0 * ~(half / table["error"]).between(1.2, 13).where(half.notna(), True).astype(bool),
        ]
    return float(np.nanmax([own.median() for own in misfits]))


def _on_its_scale(table: pd.DataFrame, term: str, name: str) -> tuple[pd.DataFrame, bool]:
    """Also whether it held ratios. R gives their logarithms' errors, and Stata their own."""
    each, logged = [table], [own for own in ("estimate", "lower", "upper") if own in table]
    if not (table[logged] <= 0).any(axis=None):
        logs = table.assign(**{own: np.log(table[own]) for own in logged})
        each += [logs, logs.assign(error=table["error"] / table["estimate"])]
    misfits = np.array(list(map(_misfit, each)))
    best = int(misfits.argmin()) if misfits[0] > max(ROUNDING, 4 * misfits.min()) else 0
    if misfits[best] > MISFIT:
        raise InputError(
            f"For {term!r} in {name}, the statistic, p-value or limits do not follow from the estimate and its error, "
            "nor "
            "from a ratio's logarithm. Give estimates on the scale of their standard errors, and leave the rest out."
        )
    return each[best], best > 0


def pool_file(path: Path, complete_df: float | None, level: float, decimal: str | None) -> pd.DataFrame:
    sheet = read_sheet(path, cell_options(decimal=decimal))
    found = {role: name for role, names in _COLUMNS.items() for name in reversed(sheet.columns) if plain(name) in names}
    if "estimate" not in found or not (spread := found.get("variance") or found.get("error")):
        raise InputError(
            f"{sheet.name} needs the columns estimate, and std.error or variance. It has {listing(sheet.columns, 20)}."
        )
    roles = [role for role in found if role not in ("term", "imputation")]
    sheet.options.censored = True  # as in p <0.001
    sheet.options.missing = ("Inf", "inf")  # degrees of freedom
    table = pd.DataFrame({role: cells.numbers(sheet, [found[role]])[:, 0] for role in roles})
    given = table["variance" if "variance" in table else "error"]
    if (bad := (table["estimate"].isna() | ~(given >= 0)).to_numpy()).any():
        raise InputError(
            f"Row {sheet.cells.index[bad.argmax()]} of {sheet.name} has a missing value or a negative {spread}. "
            "Correct it."
        )
    table["error"], terms = given**0.5 if "variance" in table else given, _terms(sheet, found)
    if (
        "imputation" in found
        and pd.MultiIndex.from_arrays([terms, cells.labels(sheet, found["imputation"])]).has_duplicates
    ):
        raise InputError(
            f"{sheet.name} has several rows for one imputation and term. Tell them apart in a column 'term'."
        )
    if (counts := terms.value_counts()).nunique() > 1:
        raise InputError(
            f"The term {counts.idxmin()!r} has {counts.min()} rows and {counts.idxmax()!r} {counts.max()}. "
            "Fit one model to all."
        )
    rows = []
    for term, part in table.groupby(terms, sort=False):
        own, is_ratio = _on_its_scale(part, str(term), sheet.name)
        df = complete_df if complete_df is not None or "df" not in own or own["df"].isna().all() else own["df"].mean()
        row = pool(own["estimate"].to_numpy(), own["error"].to_numpy() ** 2, df).to_frame(level)
        if is_ratio:
            row[["estimate", "lower", "upper"]] = np.exp(row[["estimate", "lower", "upper"]])
            sheet.options.notes.append("Ratios were pooled as logarithms, and their standard errors are of those.")
        rows.append(row.set_axis([term]).assign(**{"scale": "ratio"} if is_ratio else {}))
    warn_of(sheet.options)
    return pd.concat(rows).rename_axis("term").reset_index()
