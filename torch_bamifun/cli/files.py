"""From arguments to the tables that were read. It needs no torch, so that `inspect` answers at once."""

import re
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, listing
from ..io import cells, time_cells
from ..io.reading import configure, read_covariates, read_files, read_sheet, read_variables
from ..io.roles import with_subject
from ..io.sheets import Options, plain

# These describe the first table, and not one that --table adds.
FIRST_ONLY: dict[str, Any] = {"value": None, "feature": None, "features": (), "ignore": ()}
FIRST_ONLY |= {"taxonomy": None, "taxon_level": None, "sheet": None, "columns": None}
MOST_TABLES = 12


class Table(NamedTuple):
    name: str
    rows: pd.DataFrame
    options: Options  # with the account of how it was read


def pairs(flag: str, texts: Iterable[str], example: str) -> list[tuple[str, str]]:
    if odd := [text for text in texts if "=" not in text]:
        raise InputError(f"{flag} takes pairs such as {example}, not {odd[0]!r}.")
    return [(name, value) for name, _, value in (text.partition("=") for text in texts)]


def _given(arguments: Namespace) -> dict[str, Any]:
    """As `read` takes them."""
    keep: dict[str, list[str]] = {}
    for column, value in pairs("--keep", arguments.keep, "POSITION=SUPINE"):
        keep.setdefault(column, []).append(value)
    examples = {"visits": "baseline=0", "above": "High=400", "below": "Low=40"}
    by_word = {flag: dict(pairs(f"--{flag}", vars(arguments)[flag], own)) for flag, own in examples.items()}
    return vars(arguments) | by_word | {"keep": keep}


def _side_options(arguments: Namespace, path: Path) -> Options:
    """Another table's cells mean what the data's do. Which sheet and which values are wanted is the data's own."""
    own = {"sheet": arguments.sheet if path in arguments.file else None, "censored": False, "blank_zero": False}
    return configure(_given(arguments) | own | {"above": {}, "below": {}})[1]


def formula_words(arguments: Namespace) -> set[str]:
    """Whatever in the formula can be a column's name."""
    return {"".join(own) for own in re.findall(r"`([^`]+)`|([^\W\d][\w.]*)", vars(arguments).get("formula") or "")}


def _read(arguments: Namespace, name: str, **changes: Any) -> Table:
    given = _given(arguments)
    given |= changes | {"keep": given["keep"] | changes.get("keep", {})}
    roles, options = configure(given)
    if not arguments.covariates:
        options.elsewhere = [given[flag] for flag in ("compare", "by", "clusters", "until", "event") if given.get(flag)]
        options.elsewhere += formula_words(arguments)
    return Table(name, read_files(given["file"], given["metadata"], roles, options, arguments.since_first), options)


def _stem(path: Path) -> str:
    return path.name.partition(".")[0]


def _further(arguments: Namespace, text: str) -> Table:
    """It is a feature table of the sample sheet, or has subjects and times of its own."""
    name, _, file = ("", "", text) if Path(text).exists() or "=" not in text else text.partition("=")
    changes, name = FIRST_ONLY | {"file": [Path(file)]}, name or _stem(Path(file))
    try:
        return _read(arguments, name, **changes)
    except InputError as refusal:
        try:
            return _read(arguments, name, **changes, metadata=None)
        except InputError:
            raise refusal from None


def read_tables(arguments: Namespace) -> list[Table]:
    further, column = vars(arguments).get("table") or (), vars(arguments).get("tables_by")
    if (further or column) and arguments.since_first:
        raise InputError("--since-first would give each table its own start. Give a column with the time since entry.")
    if column:
        sheet = read_sheet(path := arguments.metadata or arguments.file[0], _side_options(arguments, path))
        labels = cells.labels(sheet, sheet.column(column), required=False).categories
        if not 1 < len(names := [own for own in labels if not cells.is_missing(sheet, own)]) <= MOST_TABLES:
            raise InputError(f"--tables-by needs 2 to {MOST_TABLES} values, but {column!r} has {listing(names)}.")
        tables = [_read(arguments, name, keep={column: [name]}) for name in names]
    else:
        tables = [_read(arguments, _stem(arguments.file[0]))]
    tables += [_further(arguments, text) for text in further]
    if guessed := tables[0].options.guessed.get("subject"):
        arguments.subject = [guessed]  # for the covariates
    return tables


def subject_columns(arguments: Namespace, names: list[str], subjects: pd.Index, kind: str = "") -> pd.DataFrame:
    """From the covariates' file, or else the sample sheet, or else the data's own file."""
    path = arguments.covariates or arguments.metadata or arguments.file[0]
    table = read_covariates(path, arguments.subject or (), names, _side_options(arguments, path), kind)
    return table if arguments.covariates else table.loc[table.index.isin(subjects)]


def covariates_of(arguments: Namespace, subjects: pd.Index) -> pd.DataFrame | None:
    """With the groups that are compared, whose column's own name then replaces the user's spelling."""
    if arguments.covariates is None and arguments.covariate_columns:
        raise InputError("--covariate-columns needs --covariates FILE, which can be the sample sheet.")
    table = None if arguments.covariates is None else subject_columns(arguments, arguments.covariate_columns, subjects)
    for flag in ("clusters", "by", "compare"):
        if name := vars(arguments).get(flag):
            groups = subject_columns(arguments, [name], subjects, "groups")
            setattr(arguments, flag, groups.columns[0])
            table = groups if table is None else groups.join(table.drop(columns=groups.columns, errors="ignore"))
    return table


def variables_of(arguments: Namespace, known: Iterable[Any]) -> pd.DataFrame:
    """The formula's columns, but for the `known` ones, as `read_variables` gives them."""
    path, wanted = arguments.metadata or arguments.file[0], formula_words(arguments) - {"value", *map(str, known)}
    if not wanted - {"time", "C", "I"}:
        return pd.DataFrame({"subject": []})
    return read_variables(path, configure(_given(arguments))[0], wanted, _side_options(arguments, path))


def read_events(arguments: Namespace) -> pd.DataFrame:
    """As `assuming` takes them."""
    sheet, names = read_sheet(arguments.events, _side_options(arguments, arguments.events)), arguments.subject or ()
    sheet, subject = with_subject(sheet, names if set(map(plain, names)) <= set(map(plain, sheet.columns)) else ())
    if subject is None:
        raise InputError(f"{sheet.name} needs the columns subject and time, but has {listing(sheet.columns)}.")
    time = sheet.need("time", next((own for own in arguments.time or () if own in sheet.columns), None))
    table = pd.DataFrame({"subject": list(cells.labels(sheet, subject)), "time": time_cells.times(sheet, time)})
    for column in [name for name in sheet.columns if name not in ("", subject, time)]:
        texts = [None if cells.is_missing(sheet, own) else own for own in cells.labels(sheet, column, required=False)]
        table[plain(column)] = cells.numbers(sheet, [column])[:, 0] if plain(column) == "delta" else texts
    return table
