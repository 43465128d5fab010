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
    parts, others = np.arange(data.feature_count)[None], pd.DataFrame(index=[0])
    labels = ["value"] if data.features is None else list(map(str, data.features))
    if modes := data.modes:
        parts, others, labels = modes.samples, modes.sample_labels, list(map(str, modes.levels[modes.closed]))
    ids, lineages = zip(*(taxa.get(label, (label, "Unassigned")) for label in labels), strict=True)
    about: Any = [{"taxonomy": [part.strip() for part in own.split(";")]} for own in lineages] if taxa else None
    observed = ~np.isnan(view.observed()[subject, :, column][:, parts]).all(2).ravel()
    others = others.iloc[np.tile(range(len(parts)), len(subject))]
    subject, column, pieces = subject.repeat(len(parts)), column.repeat(len(parts)), []
    names = pd.Series(data.subjects[subject].astype(str)).str.cat(others.astype(str).to_numpy(), ".") if modes else None
    samples = sample_ids(data.subjects[subject] if names is None else names, data.time_labels()[column])
    for block in view.blocks():
        drawn = block.imputations(len(paths)).swapaxes(2, 3)[:, ~data.ended(block.rows)]
        pieces.append([scipy.sparse.csr_matrix(own[:, parts].reshape(-1, len(ids))) for own in drawn])
    for path, own in zip(paths, zip(*pieces, strict=True), strict=True):
        with h5py.File(path, "w") as file:
            table = biom.Table(scipy.sparse.vstack(own).T, list(ids), samples, about, type="OTU table")
            table.to_hdf5(file, f"torch_bamifun {__version__}")
    columns = {"subject": data.subjects[subject], "time": np.array(time_texts(data.time_labels()))[column]}
    columns |= {name: own.to_numpy() for name, own in others.items()} | {"observed": observed}
    covariates = {name: view.covariate(name).to_numpy()[subject] for name in view.model.coding.levels}
    rows = pd.DataFrame(covariates | columns, pd.Index(samples, name="sample-id"))
    write_csv(rows[list(dict.fromkeys([*columns, *covariates]))].reset_index(), sheet, sep="\t", gap="")
