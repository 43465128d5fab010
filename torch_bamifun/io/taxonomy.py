"""Lineages from a QIIME 2 taxonomy, a table of them, or a BIOM table's own."""

import re
from pathlib import Path

import pandas as pd

from ..data.taxonomy import RANKS, feature_names
from ..errors import InputError, listing
from . import cells
from .formats import load_sheet
from .microbiome import biom_content, from_biom
from .sheets import Options, Sheet, plain
from .sources import open_zip, read_bytes

LINEAGE_COLUMNS = ("taxon", "taxonomy", "lineage", "consensuslineage", "classification")


def _from_sheet(sheet: Sheet) -> dict[str, str]:
    def texts(name: str) -> list[str]:
        return ["" if cells.is_missing(sheet, own) else own for own in cells.labels(sheet, name, required=False)]

    ids, letters = list(cells.labels(sheet, sheet.columns[0])), {rank: letter for letter, rank in RANKS.items()}
    if whole := [name for name in sheet.columns[1:] if plain(name) in LINEAGE_COLUMNS]:
        lineages = texts(whole[0])
    elif ranks := [name for name in sheet.columns[1:] if plain(name) in letters]:  # as DADA2 and phyloseq write it
        parts = [[f"{letters[plain(name)]}__{own.rpartition('__')[2]}" for own in texts(name)] for name in ranks]
        lineages = list(map(";".join, zip(*parts, strict=True)))
    else:
        raise InputError(
            f"{sheet.name} has the columns {listing(sheet.columns)}. A taxonomy has the "
            "features' ids first, and then a "
            "column Taxon, or one for each rank such as Family and Genus."
        )
    pairs = pd.Series(lineages, ids).groupby(level=0, sort=False)
    if len(twice := pairs.nunique().loc[lambda own: own > 1]):
        raise InputError(f"{sheet.name} gives several lineages for {listing(twice.index, 3)}. Keep one for each.")
    return dict(pairs.first())


def read_lineages(path: Path) -> dict[str, str]:
    content, name = read_bytes(path), path.name
    if content.startswith(b"PK\x03\x04"):
        archive = open_zip(content, name)
        if found := [own for own in archive.namelist() if re.fullmatch(r"[^/]+/data/taxonomy\.tsv", own)]:
            content = archive.read(found[0])
        elif name.endswith(".qza") and not any(own.endswith(".biom") for own in archive.namelist()):
            raise InputError(f"{name} holds no taxonomy. Give an archive of the type FeatureData[Taxonomy].")
    if (packed := biom_content(content, name)) is None:
        return _from_sheet(load_sheet(content, name, Options()))
    if not (lineages := from_biom(packed, name).lineages):
        raise InputError(f"{name} is a feature table with no taxonomy of its own. Give the taxonomy's file.")
    return lineages


def with_names(table: pd.DataFrame, path: Path, options: Options) -> pd.DataFrame:
    """The features get names that keep a tag of their ids. `options.taxa` then maps each to its id and lineage."""
    if "feature" not in table:
        raise InputError("A taxonomy names features, but the data have only one. Leave it out.")
    lineages, ids = read_lineages(path), table["feature"].cat.categories
    if not (known := ids.isin(list(lineages))).any():
        raise InputError(
            f"No feature ({listing(ids, 2)}) is in {path.name} ({listing(lineages, 2)}). Check "
            "that they belong together."
        )
    if not known.all():
        options.notes.append(
            f"{sum(~known)} features are not in {path.name}, and keep their ids: {listing(ids[~known], 3)}."
        )
    names = feature_names(ids[known], lineages)
    options.taxa = {name: (own, lineages[own]) for own, name in names.items()}
    return table.assign(feature=table["feature"].cat.rename_categories(names))
