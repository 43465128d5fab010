"""Completed data sets as BIOM tables, with their sample sheet."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from .. import __version__
from ..data.times import sample_ids
from ..errors import require
from ..posterior.view import View
from .writing import time_texts, write_csv


def biom_names(count: int) -> list[str]:
    return [f"completed-{number + 1:0{max(2, len(str(count)))}}.biom" for number in range(count)]


def write_biom(view: View, paths: list[Path], sheet: Path, taxa: Mapping[str, tuple[str, str]]) -> None:
    """A table for each imputation, with the features under their ids in the input, so that a tree still matches."""
    biom, h5py, data = require("biom", "biom"), require("h5py", "biom"), view.data
    subject, column = np.nonzero(~data.ended(view.rows))
    labels = ["value"] if data.features is None else list(map(str, data.features))
    ids, lineages = zip(*(taxa.get(label, (label, "Unassigned")) for label in labels), strict=True)
    about: Any = [{"taxonomy": [part.strip() for part in own.split(";")]} for own in lineages] if taxa else None
    samples, parts = sample_ids(data.subjects[subject], data.time_labels()[column]), []
    for block in view.blocks():
        drawn = block.imputations(len(paths)).swapaxes(2, 3)[:, ~data.ended(block.rows)]
        parts.append([scipy.sparse.csr_matrix(own) for own in drawn])
    for path, own in zip(paths, zip(*parts, strict=True), strict=True):
        with h5py.File(path, "w") as file:
            table = biom.Table(scipy.sparse.vstack(own).T, list(ids), samples, about, type="OTU table")
            table.to_hdf5(file, f"torch_bamifun {__version__}")
    columns = {"subject": data.subjects[subject], "time": np.array(time_texts(data.time_labels()))[column]}
    columns["observed"] = ~np.isnan(view.observed()).all(1)[subject, column]
    covariates = {name: view.covariate(name).to_numpy()[subject] for name in view.model.coding.levels}
    rows = pd.DataFrame(covariates | columns, pd.Index(samples, name="sample-id"))
    write_csv(rows[list(dict.fromkeys([*columns, *covariates]))].reset_index(), sheet, sep="\t", gap="")
