"""Feature tables (BIOM, QIIME 2 archives, text) and their join with a sample sheet."""

import io
import itertools
import json
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing, require
from . import cells
from . import roles as guessing
from .formats import load_sheet
from .layouts import expand, stack_visits
from .roles import Roles
from .rows import unwanted_rows, wanted_rows
from .sheets import ALIASES, QIIME_IDS, Options, Sheet, plain
from .sources import check_cells, open_zip, option
from .totals import parts_only
from .typed import from_frame

HDF5 = b"\x89HDF"


class FeatureTable(NamedTuple):
    values: np.ndarray  # (sample, feature)
    samples: list[str]
    features: list[str]
    about: pd.DataFrame | None = None  # the samples' own metadata, in a BIOM table
    lineages: dict[str, str] | None = None  # and its features'


def biom_content(content: bytes, name: str) -> bytes | None:
    """The BIOM table that this file is, or that it holds as a QIIME 2 archive."""
    if content.startswith(HDF5) or (
        content[:100].lstrip(b"\xef\xbb\xbf \r\n\t").startswith(b"{") and b'"matrix_type"' in content
    ):
        return content
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = open_zip(content, name)
    if found := [own for own in archive.namelist() if re.fullmatch(r"[^/]+/data/[^/]+\.biom", own)]:
        return archive.read(found[0])
    if any(re.fullmatch(r"[^/]+/metadata\.yaml", own) for own in archive.namelist()):
        raise InputError(f"{name} is a QIIME 2 archive with no feature table. Give one of the type FeatureTable.")
    return None


def from_biom(content: bytes, name: str) -> FeatureTable:
    biom = require("biom", "biom")
    if content.startswith(HDF5):
        with require("h5py", "biom").File(io.BytesIO(content), "r") as file:
            check_cells(name, max(int(np.prod(file.attrs["shape"], dtype=float)), file["observation/matrix/data"].size))
            table = biom.Table.from_hdf5(file)
    else:
        document = json.loads(content)
        for axis in ("rows", "columns"):  # R writes a list with names as an object
            document[axis] = list(document[axis].values()) if isinstance(document[axis], dict) else document[axis]
        check_cells(name, len(document["rows"]) * len(document["columns"]))
        table = biom.Table.from_json(document)
    samples, features = ([str(own) for own in table.ids(axis)] for axis in ("sample", "observation"))
    about = table.metadata() and pd.DataFrame(list(map(dict, table.metadata())), pd.Index(samples, name="sample"))
    given = [
        (own or {}).get("taxonomy") or (own or {}).get("Taxon") for own in table.metadata(axis="observation") or ()
    ]
    lineages = {
        key: own if isinstance(own, str) else ";".join(own) for key, own in zip(features, given, strict=False) if own
    }
    return FeatureTable(table.matrix_data.T.toarray(), samples, features, about, lineages)


def _loose(text: str) -> str:
    """An id as it survives R (X1, dots for dashes) and spreadsheets (1.0, lost zeros)."""
    text = re.sub(r"^X(?=\d)", "", text).replace("-", ".")
    return re.sub(r"^0*(\d+?)(\.0+)?$", r"\1", text)


def _match(samples: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Each sample's position in `known`, or -1. Spelling is forgiven only where that leaves no doubt."""
    place = pd.Index(known).get_indexer(pd.Index(samples))
    ours, theirs = (pd.Series(list(map(_loose, ids))).drop_duplicates(keep=False) for ids in (samples, known))
    loose = ours.map(pd.Series(theirs.index, theirs.to_numpy())).reindex(range(len(samples))).fillna(-1)
    return np.where(place >= 0, place, loose.to_numpy(int))


def _samples_are_rows(sheet: Sheet, first: str, rows: list[str], header: list[str], known: list[str]) -> bool:
    in_rows, in_header = (int(np.sum(_match(ids, known) >= 0)) for ids in (rows, header))
    if not in_rows or not in_header:
        return bool(in_rows)
    for role in ("sample", "feature"):
        if plain(first) in (role, *ALIASES[role]):
            return role == "sample"
    raise InputError(
        f"Both the rows and the columns of {sheet.name} match sample ids. Head its first column 'sample' if the rows "
        "are samples, or 'feature' if they are features."
    )


def _from_sheet(sheet: Sheet, known: list[str], roles: Roles) -> FeatureTable:
    if list(map(plain, sheet.columns[:3])) == ["label", "group", "numotus"]:  # mothur's shared file
        if sheet.cells.iloc[:, 0].nunique() > 1:
            raise InputError(
                f"{sheet.name} holds tables for the labels {listing(sheet.cells.iloc[:, 0].unique())}. Keep one."
            )
        sheet = sheet.with_cells(
            sheet.cells.drop(columns=sheet.columns[:3:2]).rename(columns={sheet.columns[1]: "sample"})
        )
    first = sheet.columns[0]
    if first == "" and not cells.holds_numbers(sheet, sheet.columns[1]) and cells.holds_numbers(sheet, first):
        first = sheet.columns[1]  # after R's row numbers
    first = next((name for name in sheet.columns[:2] if plain(name) in ("sample", *ALIASES["sample"])), first)
    skipped = {"", first, *expand(sheet, roles.ignore)}
    header = [name for name in expand(sheet, roles.features) or sheet.columns if name not in skipped]
    text = [
        name
        for name in header
        if name not in known and (not cells.holds_numbers(sheet, name) or "taxid" in plain(name))
    ]
    if text:
        sheet.options.notes.append(f"Text columns of {sheet.name} that were not used: {listing(text)}.")
    header = [name for name in header if name not in text]
    rows, values, names = list(cells.labels(sheet, first)), cells.numbers(sheet, header), list(map(cells.label, header))
    if _samples_are_rows(sheet, first, rows, names, known):
        return FeatureTable(values, rows, names)
    return FeatureTable(values.T, names, rows)


def _check_unique(ids: Any, what: str, name: str) -> None:
    index = pd.Index(ids)
    if index.has_duplicates:
        raise InputError(
            f"{name} repeats the {what} {listing(index[index.duplicated()].unique())}. Give each its own id."
        )


def join(content: bytes, name: str, metadata: Sheet | None, roles: Roles, options: Options) -> pd.DataFrame:
    if roles.value:
        raise InputError("With metadata, the file is a table of samples and features: leave value out.")
    packed = biom_content(content, name)
    biom = from_biom(packed, name) if packed else None
    if metadata is None:
        if biom is None or biom.about is None:
            raise InputError(
                f"{name} looks like a BIOM table. Give its sample sheet with {option('metadata', 'FILE')}."
            )
        metadata = from_frame(biom.about, f"the sample metadata of {name}", options)
    first = metadata.columns[0]
    key = first if first.lower() in QIIME_IDS[1:] else metadata.find("sample", None) or first
    metadata, subject = guessing.with_subject(metadata, roles.subject, besides=key)
    if subject is None or key == subject:
        raise metadata.absent("subject")
    metadata, subject = guessing.with_modes(metadata, subject, [*roles.modes, *filter(None, [roles.feature])])
    assert subject is not None
    metadata, time = guessing.with_time(metadata, roles.time, ())
    if (time := time or guessing.find_time(metadata, None, subject)) is None:
        raise metadata.absent("time")
    guessing.report(metadata, roles, {"sample": key, "subject": subject, "time": time})
    known = list(cells.labels(metadata, key))
    _check_unique(known, "samples", metadata.name)
    unwanted, ignore = unwanted_rows(metadata, roles.ignore)
    roles = replace(roles, ignore=ignore)
    if packed and (roles.features or roles.ignore):
        raise InputError("features and ignore name columns, which a BIOM table does not have. Filter it beforehand.")
    table = biom or _from_sheet(load_sheet(content, name, options), known, roles)
    options.taxa = {key: (key, own) for key, own in (table.lineages or {}).items()}
    _check_unique(table.samples, "samples", name)
    _check_unique(table.features, "features", name)
    keep = parts_only(table.values, table.features, options, True)
    table = table._replace(values=table.values[:, keep], features=list(itertools.compress(table.features, keep)))
    is_blank = np.isnan(table.values)
    if (
        is_blank.any()
        and (is_blank | (table.values % 1 == 0) & (table.values > 0)).all()
        and "blank" not in options.missing
    ):
        raise InputError(
            f"{name} holds counts with blanks and no zeros. If a blank means zero, give {option('blank-zero')}; if it "
            f"means not measured, {option('missing', 'blank')}."
        )
    place, samples = _match(table.samples, known), np.array(table.samples, object)
    if (place < 0).all():
        raise InputError(
            f"No sample of {name} ({listing(samples, 3)}; or {listing(table.features, 3)}) is in column {key!r} of "
            f"{metadata.name} ({listing(known, 3)}). Check that the two files belong together."
        )
    unlisted, unused = samples[place < 0], np.delete(np.array(known, object), place[place >= 0])
    place = np.where((wanted_rows(metadata) & ~unwanted)[place], place, -1)
    rows = replace(metadata, cells=metadata.cells.iloc[place[place >= 0]])
    subjects, times = cells.labels(rows, subject, required=False), guessing.visit_times(rows, time, (), False)[0]
    # NA can be a subject's id, but the longer spellings cannot.
    usable = ~times.isna() & np.array([own == "NA" or not cells.is_missing(rows, own) for own in subjects])
    if not usable.any():
        raise InputError(f"No sample has both {subject!r} and {time!r} in {metadata.name}. Name other columns.")
    joined = samples[place >= 0]
    for ids, sentence in (
        (unlisted, f"Dropped {{}} samples of {name} that are not in {metadata.name}"),
        (unused, f"{{}} samples of {metadata.name} are not in {name}"),
        (joined[~usable], "Dropped {} samples with no subject or no time"),
        (
            joined[joined != np.array(known, object)[place[place >= 0]]],
            "Joined {} samples whose ids differ in spelling only",
        ),
    ):
        if len(ids):
            options.notes.append(f"{sentence.replace('{}', str(len(ids)), 1)}: {listing(ids, 5)}.")
    values = table.values[place >= 0][usable]
    return stack_visits(values, np.asarray(subjects)[usable], times[usable], table.features, joined[usable])
