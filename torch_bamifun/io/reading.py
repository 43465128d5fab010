"""`read`: from the files that people have to the long table that `impute` takes."""

import os
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from ..errors import DataWarning, InputError, listing
from ..settings import check_choice
from . import cells, microbiome
from .arrays import arrays_to_long, load_arrays
from .layouts import Roles, expand, to_long
from .sheets import Options, Sheet, load_sheet
from .sources import option, read_bytes

PathLike = str | os.PathLike[str]
_DECIMALS = {None: None, "point": ".", "comma": ","}


@contextmanager
def _opening(path: PathLike) -> Iterator[None]:
    """The libraries that open binary formats each fail in their own way."""
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile, zlib.error, ParseError) as error:
        raise InputError(f"{path} is damaged, or is not a table ({error!s:.200}). Copy or save it again.") from error


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(map(str, given))


def cell_options(
    missing: str | Sequence[str] = (),
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Options:
    check_choice("dates", dates, (None, "dmy", "mdy"))
    check_choice("decimal", decimal, list(_DECIMALS))
    return Options(sheet, encoding, _DECIMALS[decimal], dates, _names(missing))


def read_sheet(path: PathLike, options: Options) -> Sheet:
    with _opening(path):
        return load_sheet(read_bytes(Path(path)), Path(path).name, options)


def _from_first_visit(table: pd.DataFrame) -> pd.Series:
    """Dates become days, and clock times hours. A subject with no value starts at its first row."""
    time, subject = table["time"], table["subject"]
    first = time.where(table["value"].notna()).groupby(subject, observed=True).transform("min")
    since = time - first.fillna(time.groupby(subject, observed=True).transform("min"))
    if since.dtype.kind == "m":
        return since / pd.Timedelta(1, "D" if time.dtype.kind == "M" else "h")
    return since.round(10 - int(np.log10(since.max() or 1)))  # 0.3 - 0.1 and 0.2 - 0 are one time


def read(
    path: PathLike,
    *,
    metadata: PathLike | None = None,
    subject: str | None = None,
    time: str | None = None,
    value: str | None = None,
    feature: str | None = None,
    features: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    since_first: bool = False,
    missing: str | Sequence[str] = (),
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    censored: bool = False,
) -> pd.DataFrame:
    """Read a table or an array as subject, [feature,] time, value. What is left out is told in a DataWarning.

    Args:
        path: delimited text, Excel, Parquet, .npy or .npz; or, with metadata, a feature table, BIOM or .qza.
        metadata: a sample sheet, with sample ids in its first column.
        subject, time, value, feature: the columns with these roles, where their names do not say so.
        features, ignore: the columns to use and to leave out; "first:last" is a range.
        since_first: count time from each subject's first visit.
        missing: further spellings of a missing value.
        dates: "dmy" or "mdy", for dates such as 03/04/2020.
        decimal: "point" or "comma", for numbers such as 1,234.
        encoding, sheet: of a text file, and of a workbook.
        censored: read <0.5 and >400 as detection limits. The table then has a column censored, which `impute` uses.
    """
    options = cell_options(missing, dates, decimal, encoding, sheet)
    options.censored = censored
    roles, name = Roles(subject, time, value, feature, _names(features), _names(ignore)), Path(path).name
    with _opening(path):
        content = read_bytes(Path(path))
        if metadata is not None:
            table = microbiome.join(content, name, read_sheet(metadata, options), roles, options)
        elif microbiome.biom_content(content, name):
            raise InputError(
                f"{name} looks like a BIOM table. Give its sample sheet with {option('metadata', 'FILE')}."
            )
        elif (arrays := load_arrays(content, name)) is not None:
            if roles != Roles():
                raise InputError(f"{name} holds arrays, which have no columns to name. Leave those options out.")
            table = arrays_to_long(arrays, name, options.notes)
        else:
            table = to_long(load_sheet(content, name, options), roles)
    for role in [role for role in ("subject", "feature") if role in table]:
        labels = table[role].cat.categories
        if len(alike := labels[labels.str.casefold().duplicated(keep=False)]):
            options.notes.append(f"These {role}s differ only in letter case, and were kept apart: {listing(alike)}.")
    if since_first:
        table["time"] = _from_first_visit(table)
        table = table[table["time"] >= 0].reset_index(drop=True)  # only empty cells precede a first visit
    for note in options.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return table


def read_covariates(
    path: PathLike, subject: str | None, columns: Sequence[str], options: Options, as_times: bool = False
) -> pd.DataFrame:
    """A row for each subject, indexed by id. A sample sheet will do, if the columns are constant within subjects."""
    sheet = read_sheet(path, options)
    named = subject if subject and subject.casefold() in map(str.casefold, sheet.columns) else None
    key = sheet.need("subject", named)
    table = pd.DataFrame({"subject": np.asarray(cells.labels(sheet, key))})
    for name in expand(sheet, columns) or sheet.columns:
        if name in ("", key):
            continue
        if as_times:
            table[name] = cells.times(sheet, name, required=False)
        elif cells.holds_numbers(sheet, name):
            table[name] = cells.numbers(sheet, [name])[:, 0]
        else:
            table[name] = [None if cells.is_missing(sheet, own) else own for own in cells.labels(sheet, name, False)]
    groups = table.groupby("subject")
    if varying := [name for name, count in groups.nunique().max().items() if count > 1]:
        raise InputError(
            f"In {sheet.name}, {listing(varying)} differ within a subject, but a covariate has one value for each. "
            "Choose others with --covariate-columns."
        )
    for note in options.notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    return groups.first()
