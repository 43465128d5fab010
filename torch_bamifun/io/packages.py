"""The files of Stata, SAS, SPSS and R, with their value labels and their declared missing values."""

import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, listing, require
from .sheets import Options, Sheet, cell_text
from .sources import option
from .typed import choose, from_frame

_PACKAGES = {  # how a file starts, and pyreadstat's reader
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_DURATION = re.compile(r"[DM]?TIME(?!AMPM)|HHMM|MMSS|HOUR")
_R_MARKS = b"X\n\0\0\0", b"RDX2\n", b"RDX3\n"
_NO_ANSWER = re.compile(
    r"missing\b.*|refus\w+|declined|do(n.?t| not) know|dk|unknown|n/?a|no (answer|response|data)|skipped|"
    r"not (applicable|asked|answered|ascertained|assessed|available|collected|done|known|measured|recorded|stated)"
)
Labels = dict[str, Mapping[Any, str]]  # by column, each code's meaning


def _with_labels(table: pd.DataFrame, labels: Labels, name: str, options: Options) -> Sheet:
    """A code that is labelled as no answer is missing. A column whose every value has a label is categorical."""
    whole, doubtful = {}, {}
    for column, meanings in labels.items():
        codes = [code for code, text in meanings.items() if _NO_ANSWER.fullmatch(text.strip(" .").casefold())]
        if (coded := table[column].isin(codes)).any():
            found = listing(f"{cell_text(code)} ({meanings[code]})" for code in table[column][coded].unique())
            options.notes.append(f"Took {coded.sum():,} values of {column!r} as missing, by their labels: {found}.")
            table[column] = table[column].mask(coded)
        values = table[column].dropna()
        if values.isin(list(meanings)).all():
            whole[column] = {cell_text(code): text for code, text in meanings.items()}
        elif values.dtype.kind in "iuf" and len(plain := np.unique(values[~values.isin(list(meanings))])):
            # The ends of a scale have labels too, but they lie next to its other values.
            reach = 2 * np.diff(plain).max(initial=1)
            apart = [code for code in meanings if (values == code).any() and np.abs(plain - code).min() > reach]
            doubtful[column] = {cell_text(code): meanings[code] for code in apart}
    if whole:
        options.notes.append(
            f"In {name}, {listing(whole)} have value labels. As values or times their codes are read, and as "
            "covariates their labels."
        )
    return replace(from_frame(table, name, options), value_labels=whole, odd_codes=doubtful)


def _r_classes(rdata: Any) -> dict[str, Any]:
    """Those that change what the stored numbers mean. A frame has its columns' labels in its `attrs`."""
    labelled: dict[int, Any] = {}

    def numbers(values: Any) -> np.ndarray:
        return np.ma.filled(np.ma.asarray(values, float), np.nan)

    def dates(values: Any, _: Any) -> Any:
        return pd.to_datetime(numbers(values), unit="D")

    def stamps(values: Any, attributes: Any) -> Any:
        zone = np.ravel(attributes.get("tzone", ""))[0] or "UTC"
        return pd.to_datetime(numbers(values), unit="s", utc=True).tz_convert(str(zone))

    def clock(values: Any, _: Any) -> Any:
        return pd.to_timedelta(numbers(values), unit="s")

    def long_integers(values: Any, _: Any) -> Any:
        bits = np.ascontiguousarray(np.ma.getdata(values), float).view(np.int64)
        return pd.arrays.IntegerArray(bits, bits == np.iinfo(np.int64).min)

    def haven(values: Any, attributes: Any) -> Any:
        if np.asarray(values).dtype.kind not in "iuf":
            return values
        values, (low, high) = numbers(values), attributes.get("na_range", (np.inf, np.inf))
        values = np.where(
            np.isin(values, attributes.get("na_values", ())) | ((low <= values) & (values <= high)), np.nan, values
        )
        if hasattr(codes := attributes.get("labels"), "dims"):
            labelled[id(values)] = (
                values,
                dict(zip(codes.to_numpy(), map(str, codes[codes.dims[0]].to_numpy()), strict=True)),
            )
        return values

    def frame(columns: Any, attributes: Any) -> pd.DataFrame:
        table = rdata.conversion.DEFAULT_CLASS_MAP["data.frame"](columns, attributes)
        table.attrs["labels"] = {str(key): labelled[id(own)][1] for key, own in columns.items() if id(own) in labelled}
        return table

    own: dict[str, Any] = {"Date": dates, "POSIXct": stamps, "hms": clock, "ITime": clock, "integer64": long_integers}
    own |= {"haven_labelled": haven, "haven_labelled_spss": haven, "data.frame": frame}
    return {**rdata.conversion.DEFAULT_CLASS_MAP, **own}


def _r_objects(rdata: Any, content: bytes, name: str) -> Iterator[tuple[str, Any]]:
    """One at a time, since a workspace also holds functions and fitted models, which cannot all be converted."""
    parsed, kinds = rdata.parser.parse_data(content), rdata.parser.RObjectType
    found, link = {}, parsed.object
    while content.startswith(b"RDX") and link.info.type == kinds.LIST:
        tag = link.tag.referenced_object or link.tag
        found[tag.value.value.decode(errors="replace")], link = link.value
    for title, own in (found or {name: link}).items():
        try:
            yield title, rdata.conversion.convert(replace(parsed, object=own), _r_classes(rdata))
        except (AssertionError, NotImplementedError, AttributeError, TypeError, ValueError):
            yield title, None


def _from_r(content: bytes, name: str, options: Options) -> Sheet:
    with warnings.catch_warnings(action="ignore"):  # about classes such as a tibble's, which change no value
        objects = dict(_r_objects(require("rdata", "stats"), content, name))
    tables = {title: own for title, own in objects.items() if isinstance(own, pd.DataFrame)}
    nested = {
        f"{'' if title == name else title + '$'}{key}": inner
        for title, own in objects.items()
        if isinstance(own, dict | list)
        for key, inner in (own.items() if isinstance(own, dict) else enumerate(own, 1))
        if isinstance(inner, pd.DataFrame)
    }
    if not tables and not nested:
        raise InputError(
            f"{name} holds no data frame that can be read, only {listing(objects)}. Save one with saveRDS."
        )
    if name in tables:
        table = tables[name]
    elif options.sheet in nested:
        table = nested[options.sheet]
    elif not tables and (len(nested) > 1 or options.sheet):
        raise InputError(
            f"{name} holds a list, with the data frames {listing(nested)}. Choose with {option('sheet', 'NAME')}."
        )
    else:
        table = (tables or nested)[choose(list(tables or nested), name, options, "data frames")]
    labels = table.attrs.pop("labels", {})
    table = table if pd.api.types.is_numeric_dtype(table.index) else table.reset_index(names="")
    return _with_labels(table, labels, name, options)


def from_package(content: bytes, name: str, options: Options) -> Sheet | None:
    """If the file is a statistics package's own."""
    if content.startswith(_R_MARKS):
        return _from_r(content, name, options)
    is_old_stata = 102 <= content[0] <= 115 and content[1:3] in (b"\1\1", b"\2\1")
    kind = "dta" if is_old_stata else next((own for mark, own in _PACKAGES.items() if content.startswith(mark)), None)
    if kind is None:
        return None
    library = require("pyreadstat", "stats")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(content)
        load = getattr(library, f"read_{kind}")
        try:
            try:
                table, about = load(str(path), encoding=(encoding := options.encoding))
            except UnicodeDecodeError:
                table, about = load(str(path), encoding=(encoding := "WINDOWS-1252"))
                options.notes.append(
                    f"{name} is not UTF-8, so it was read as Windows-1252. If labels look wrong, give "
                    f"{option('encoding')}."
                )
            # The library gives these as times of day, without their whole days.
            if spans := [key for key, own in about.original_variable_types.items() if _DURATION.match(own or "")]:
                seconds = load(str(path), encoding=encoding, usecols=spans, disable_datetime_conversion=True)[0]
                table[spans] = seconds[spans].apply(pd.to_timedelta, unit="s")
        except (library.ReadstatError, library.PyreadstatError) as error:
            raise ValueError(error) from error
    return _with_labels(table, about.variable_value_labels, name, options)
