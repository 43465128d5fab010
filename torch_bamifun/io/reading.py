"""`read`: from the files that people have to the long table that `impute` takes."""

import os
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import pandas as pd

from ..data.modes import PREFIX
from ..errors import DataWarning, InputError, listing, warn
from ..settings import check_choice
from . import cells, codes, doubts, microbiome, time_cells
from .arrays import arrays_to_long, load_arrays
from .formats import load_sheet
from .guesses import read_table
from .layouts import expand
from .roles import Roles, find_time, visit_times, with_subject, with_time, without_modes
from .rows import located
from .sheets import QIIME_IDS, TYPED, Options, Sheet, cell_text, visit_key
from .sources import read_bytes
from .taxonomy import with_names

PathLike = str | os.PathLike[str]
_DECIMALS = {None: None, "point": ".", "comma": ","}


@contextmanager
def _opening(path: PathLike) -> Iterator[None]:
    """The libraries that open binary formats each fail in their own way."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"{path} needs more memory than there is. Filter or split it.") from None
    except (ValueError, KeyError, OSError, EOFError, zipfile.BadZipFile, zlib.error, ParseError) as error:
        raise InputError(f"{path} is damaged, or is not a table ({error!s:.200}). Copy or save it again.") from error


def _names(given: str | Sequence[str]) -> tuple[str, ...]:
    return (str(given),) if isinstance(given, str | int | float) else tuple(map(str, given))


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
    path: PathLike | Sequence[PathLike],
    *,
    metadata: PathLike | None = None,
    subject: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    value: str | None = None,
    feature: str | Sequence[str] | None = None,
    features: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    since_first: bool = False,
    missing: str | Sequence[str] = (),
    dates: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    censored: bool = False,
    blank_zero: bool = False,
    taxon_level: str | int | None = None,
    taxonomy: PathLike | None = None,
    keep: Mapping[str, Any] | None = None,
    visits: Mapping[str, float] | None = None,
    above: Mapping[str, float] | None = None,
    below: Mapping[str, float] | None = None,
    columns: str | None = None,
) -> pd.DataFrame:
    """Read a table or an array as subject, [feature,] time, value. What is left out is told in a DataWarning.

    Args:
        path: delimited text, Excel, Parquet, .npy, .npz, or a file of Stata, SAS, SPSS or R; or, with metadata, a
            feature table, BIOM or .qza. Several files, such as one for each person, are read together.
        metadata: a sample sheet, with sample ids in its first column.
        subject, time, value, feature: the columns with these roles, where their names do not say so. Several
            columns can make up the subject, or the time: a year, a month and so on; or a date or a day's number,
            and a clock time or an hour and a minute. Several columns of features are modes, such as a site and a
            taxon; beside `features` or `metadata`, one is enough.
        features, ignore: the columns to use and to leave out; "first:last" is a range. In `ignore`,
            "column=value" leaves out the rows with that value.
        since_first: count time from each subject's first visit.
        missing: further spellings of a missing value. "glucose=99" is a code of that feature or column alone.
        dates: "dmy" or "mdy", for dates such as 03/04/2020.
        decimal: "point" or "comma", for numbers such as 1,234.
        encoding, sheet: of a text file, and of a workbook.
        censored: read <0.5 and >400 as detection limits. The table then has a column censored, which `impute` uses.
        blank_zero: read empty cells as zeros.
        taxon_level: of a table with totals at several levels: a rank such as "genus", or a number.
        taxonomy: a QIIME 2 archive or a table of lineages, or a BIOM table that has its own. Features are then named
            after their taxa, with a tag of their ids, as in "Bacteroides uniformis [3f2a9c]".
        keep: only the rows with these values, as in {"position": "supine"} or {"item": [501, 502]}. With metadata, the
            samples with them.
        visits: the time of each named visit, as in {"screening": -7, "baseline": 0}.
        above, below: words that stand for a value beyond a limit, as in above={"High": 400}. They imply `censored`.
        columns: what the columns of values are, where that is unclear: "subjects", "features" or "times".

    Returns:
        A long DataFrame, which `impute` takes.

    Example:
        >>> pd.DataFrame({"id": ["a", "b"], "week_0": [70, 82], "week_4": [69, None]}).to_csv("kg.csv", index=False)
        >>> bf.read("kg.csv").dropna()["value"].tolist()
        [70.0, 69.0, 82.0]
    """
    roles, options = configure(locals())
    table = read_files(
        [path] if isinstance(path, str | os.PathLike) else list(path), metadata, roles, options, since_first
    )
    warn_of(options)
    return table


def _numbers_by_word(given: Mapping[str, Any], name: str) -> dict[str, str]:
    try:
        found = {str(word).strip(): float(number) for word, number in dict(given[name] or {}).items()}
    except (TypeError, ValueError):
        found = {"": np.nan}
    if not np.isfinite(list(found.values())).all():
        raise InputError(f"{name} must give a number for each word, not {given[name]!r}.")
    return {word: repr(number) for word, number in found.items()}


def configure(given: Mapping[str, Any]) -> tuple[Roles, Options]:
    """From the keywords of `read`."""
    options = cell_options(*(given[name] for name in ("missing", "dates", "decimal", "encoding", "sheet")))
    level, taxonomy = given["taxon_level"], given["taxonomy"]
    options.censored, options.blank_zero = given["censored"], given["blank_zero"]
    options.taxon_level, options.taxonomy = None if level is None else str(level).lower(), taxonomy and Path(taxonomy)
    options.keep = {str(name): _names(values) for name, values in (given["keep"] or {}).items()}
    options.visits = {visit_key(name): time for name, time in _numbers_by_word(given, "visits").items()}
    for side, sign in (("above", ">"), ("below", "<")):
        options.limits |= {
            word.casefold(): sign + limit + TYPED for word, limit in _numbers_by_word(given, side).items()
        }
    check_choice("columns", given["columns"], (None, "subjects", "features", "times"))
    options.censored, options.columns = options.censored or bool(options.limits), given["columns"]
    modes = list(_names(given["feature"] or ()))
    columns = (
        _names(given["time"] or ()),
        given["value"],
        modes.pop() if modes and not (len(_names(given["features"])) > 1 or ":" in str(given["features"])) else None,
        _names(given["features"]),
        _names(given["ignore"]),
    )
    return Roles(_names(given["subject"] or ()), *columns, tuple(modes)), options


def warn_of(options: Options) -> None:
    for note in dict.fromkeys(options.notes):
        warn(note, DataWarning)


def _read_one(path: PathLike, metadata: PathLike | None, roles: Roles, options: Options) -> pd.DataFrame:
    options.guessed.clear()
    options.parts.clear()
    name, named = Path(path).name, [*roles.subject, *roles.time, *filter(None, (roles.value, roles.feature))]
    with _opening(path):
        content = read_bytes(Path(path))
        if metadata is not None or microbiome.biom_content(content, name):
            sheet = None if metadata is None else read_sheet(metadata, replace(options, named=named, blank_zero=False))
            return microbiome.join(content, name, sheet, roles, options)
        if (arrays := load_arrays(content, name)) is not None:
            if roles != Roles():
                raise InputError(f"{name} holds arrays, which have no columns to name. Leave those options out.")
            return arrays_to_long(arrays, name, options.notes)
        return read_table(load_sheet(content, name, replace(options, named=named)), roles)


def _together(tables: list[pd.DataFrame], paths: Sequence[PathLike]) -> pd.DataFrame:
    forms = [
        ("feature" in table, table["time"].dtype.kind, getattr(table["time"].dtype, "tz", None) is None)
        for table in tables
    ]
    if odd := [Path(path).name for path, form in zip(paths, forms, strict=True) if form != forms[0]]:
        raise InputError(f"{listing(odd)} and {Path(paths[0]).name} differ in their columns or their kind of times.")
    if len({Path(path).name for path in paths}) < len(paths):
        raise InputError("Two of the files have one name, which would make them one subject. Rename one.")
    if len({table["time"].dtype for table in tables}) > 1 and not forms[0][2]:
        tables = [table.assign(time=table["time"].dt.tz_convert("UTC")) for table in tables]
    table = pd.concat(tables, ignore_index=True)
    if "censored" in table:  # which only some of the files may mark
        table["censored"] = table["censored"].fillna(0).astype(np.int8)
    return table.astype({name: "category" for name in table if name.startswith(("subject", "feature", "sample"))})


def read_files(
    paths: Sequence[PathLike], metadata: PathLike | None, roles: Roles, options: Options, since_first: bool
) -> pd.DataFrame:
    """What was done is left in `options`."""
    if not paths:
        raise InputError("There is no file to read.")
    options.is_one_of_several = len(paths) > 1
    tables = [without_modes(_read_one(path, metadata, roles, options), options) for path in paths]
    table = _together(tables, paths) if len(tables) > 1 else tables[0]
    if options.taxonomy is not None:
        with _opening(options.taxonomy):
            table = with_names(table, options.taxonomy, options)
    table = codes.from_features(table, options)
    codes.note_codes(table, options.notes)
    if "text" in table:
        text = table.pop("text").fillna("")
        table["value"] = table["value"].astype(object).mask(text != "", text)
    if since_first:
        table["time"] = _from_first_visit(table)
        table = table[table["time"] >= 0].reset_index(drop=True)  # only empty cells precede a first visit
    else:
        doubts.note_calendar(table, options.notes)
    if options.parts and metadata is None and "feature" in options.roles:
        table = table.rename(columns={"feature": PREFIX + options.roles["feature"]})
    return table


def _with_columns(table: pd.DataFrame, sheet: Sheet, names: Sequence[str], kind: str) -> pd.DataFrame:
    for name in names:
        if kind == "times":
            table[name] = time_cells.times(sheet, name, required=False)
        elif kind != "codes" and (meanings := sheet.value_labels.get(name)):
            coded = pd.Series(np.asarray(cells.labels(sheet, name, False)))
            named = codes.from_labelled(sheet, coded, name).map(meanings)
            table[name] = pd.Categorical(named, list(dict.fromkeys(meanings.values()))).remove_unused_categories()
        elif cells.holds_numbers(sheet, name, or_limits=False):
            table[name] = cells.numbers(sheet, [name])[:, 0]
            if kind == "groups":
                table[name] = pd.Categorical(table[name]).rename_categories(cell_text)
        else:
            table[name] = [None if cells.is_missing(sheet, own) else own for own in cells.labels(sheet, name, False)]
    warn_of(sheet.options)
    return table


def _by_subject(sheet: Sheet, subject: Sequence[str]) -> tuple[Sheet, str]:
    """The parts of a joined id stay as columns."""
    has_all = {name.casefold() for name in subject} <= {name.casefold() for name in sheet.columns}
    joined, key = with_subject(sheet, subject if has_all else ())
    if key is None:
        raise sheet.absent("subject")
    return located(joined.with_cells(sheet.cells.assign(**{key: joined.cells[key]})), key, None), key


def read_covariates(
    path: PathLike, subject: Sequence[str], columns: Sequence[str], options: Options, kind: str = ""
) -> pd.DataFrame:
    """A row for each subject, indexed by id. A sample sheet will do, if the columns are constant within subjects.

    `kind` is "times", "groups" if numbers too are categories, or "codes" to pass over value labels;
    otherwise each column is taken as it looks.
    """
    sheet, key = _by_subject(read_sheet(path, options), subject)
    ids = ("", key, *key.split("/"), *(name for name in sheet.columns[:1] if name.lower() in QIIME_IDS[1:]))
    names = (
        [name for name in expand(sheet, columns) if name not in ids[:2]]
        if columns
        else sheet.cells.columns.difference(ids, sort=False)
    )
    table = pd.DataFrame({"subject": np.asarray(cells.labels(sheet, key))})
    groups = _with_columns(table, sheet, list(names), kind).groupby("subject")
    if varying := [name for name, count in groups.nunique().max().items() if count > 1]:
        raise InputError(
            f"In {sheet.name}, {listing(varying)} differ within a subject, but a covariate has one value for each. "
            "Choose others with --covariate-columns."
        )
    return groups.first()


def read_variables(path: PathLike, roles: Roles, wanted: Collection[str], options: Options) -> pd.DataFrame:
    """Those of the wanted columns that the file has, with each row's subject; and its time, if any of them changes."""
    sheet, key = _by_subject(read_sheet(path, options), roles.subject)
    names = [name for name in sheet.columns if name in wanted and name not in (key, "subject", "time")]
    table = _with_columns(pd.DataFrame({"subject": np.asarray(cells.labels(sheet, key))}), sheet, names, "")
    if not (table.groupby("subject").nunique() > 1).any(axis=None):
        return table
    sheet, time = with_time(sheet, roles.time, ())
    if (time := time or find_time(sheet, None, key)) is None:
        raise sheet.absent("time")
    return table.assign(time=visit_times(sheet, time, (), False)[0]).dropna(subset="time")
