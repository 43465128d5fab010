"""The saved file: a zip of one JSON header and NumPy arrays, with no pickle. docs/files.md describes it."""

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from ..data.covariates import Coding
from ..data.observations import Observations
from ..data.scaling import Scaling
from ..data.transforms import CLR
from ..errors import InputError
from ..models.hierarchical.draws import Draw
from ..models.published.sampler import Factors
from ..numerics import records
from ..numerics.splines import SplineBasis
from ..settings import Priors, PublishedPriors
from .diagnostics import Diagnostics
from .fit import Fit, HierarchicalFit, PublishedFit
from .model import Model

VERSION = 1
PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`, which replaces it only if the block succeeds."""
    target = Path(path)
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"Cannot write {target}: give a file name in a folder that exists.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_archive(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    text = json.dumps(
        {"format": f"torch_bamifun {kind}", "version": VERSION, **header}, indent=1, default=lambda x: x.item()
    )
    with atomic(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr("header.json", text)
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"), allow_pickle=False)


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    foreign = InputError(f"{path} is not a torch_bamifun {kind}. Give a file that torch_bamifun saved as one.")
    try:
        with zipfile.ZipFile(path) as archive:
            if "header.json" not in archive.namelist():
                raise foreign
            if sum(member.file_size for member in archive.infolist()) > 50 * Path(path).stat().st_size + 10**7:
                raise foreign  # ours are stored uncompressed
            header = json.loads(archive.read("header.json"))
            if not isinstance(header, dict) or header.get("format") != f"torch_bamifun {kind}":
                raise foreign
            if header["version"] > VERSION:
                raise InputError(
                    f"{path} has format version {header['version']}, and this torch_bamifun reads up to {VERSION}. "
                    "Upgrade torch_bamifun."
                )
            names = [name for name in archive.namelist() if name.endswith(".npy")]
            return header, {n[:-4]: np.lib.format.read_array(archive.open(n), allow_pickle=False) for n in names}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, TypeError, MemoryError) as error:
        with open(path, "rb") as file:
            if file.read(2) != b"PK":
                raise foreign from None
        raise InputError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from None


def _pack_labels(labels: pd.Index | None) -> dict[str, Any] | None:
    if labels is None:
        return None
    if isinstance(labels, pd.DatetimeIndex):
        return {"type": str(labels.dtype), "values": [label.isoformat() for label in labels]}
    values = [label.item() if isinstance(label, np.generic) else label for label in labels]
    if odd := [label for label in values if not isinstance(label, str | int | float)]:
        raise InputError(f"The label {odd[0]!r} cannot be saved. Use text, numbers or timestamps as ids.")
    return {"type": str(labels.dtype), "values": values}


def _unpack_labels(packed: dict[str, Any] | None) -> Any:
    return None if packed is None else pd.Index(packed["values"], dtype=packed["type"])


def without_subjects(data: Observations, covariates: np.ndarray, fit: Fit) -> tuple[Observations, np.ndarray, Fit]:
    if not isinstance(fit, HierarchicalFit):
        raise InputError('Only method="hierarchical" can predict, so only it can be saved without its subjects.')
    draws = fit.draws
    bare = Draw(draws.shared, draws.scores[:, :0], *(part[..., :0] for part in draws[2:]))
    empty = {name: getattr(data, name)[:0] for name in ("values", "subject", "time", "column", "subjects")}
    return replace(data, **empty), covariates[:0], fit.with_draws(bare)


def save(
    path: PathLike, model: Model, data: Observations, covariates: np.ndarray, fit: Fit, output: dict[str, Any]
) -> None:
    scaling, basis = model.scaling, model.basis
    header = {
        **{name: getattr(model, name) for name in ("method", "noise", "seed", "warmup", "notes", "cross_validation")},
        "priors": asdict(model.priors),
        "scaling": {name: getattr(scaling, name) for name in ("transform", "first", "last", "period")},
        "covariates": list(model.coding.levels.items()),
        "clr": model.clr and asdict(model.clr),
        "clr_inputs": _pack_labels(model.clr_inputs),
        "diagnostics": model.diagnostics and asdict(model.diagnostics),
        "subjects": _pack_labels(data.subjects),
        "features": _pack_labels(data.features),
        "clock": data.clock,
        "output": output,
    }
    arrays = {
        **{f"data.{name}": getattr(data, name) for name in ("values", "subject", "time", "column", "grid")},
        **{f"basis.{name}": getattr(basis, name) for name in ("knots", "rotation", "frequency")},
        "scaling.centre": scaling.centre,
        "scaling.scale": scaling.scale,
        "covariates.values": covariates,
        "covariates.centre": model.covariate_centre,
        "covariates.scale": model.covariate_scale,
        **{f"fit.{name}": value.cpu().numpy() for name, value in vars(fit).items() if isinstance(value, torch.Tensor)},
        **{name: tensor.cpu().numpy() for name, tensor in records.named_tensors(fit.draws, "draws.")},
    }
    write_archive(path, "posterior", header, arrays)


def load(path: PathLike, device: torch.device) -> tuple[Model, Observations, np.ndarray, Fit, dict[str, Any]]:
    header, arrays = read_archive(path, "posterior")
    try:
        return _assemble(header, arrays, device)
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(f"{path} is damaged: a part is missing or malformed ({error}). Save it again.") from None


def _assemble(
    header: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device
) -> tuple[Model, Observations, np.ndarray, Fit, dict[str, Any]]:
    def group(prefix: str) -> dict[str, Any]:
        return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}

    hierarchical = header["method"] == "hierarchical"
    priors: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in header["priors"].items()}
    model = Model(
        **{name: header[name] for name in ("method", "noise", "seed", "warmup")},
        priors=Priors(**priors) if hierarchical else PublishedPriors(**priors),
        scaling=Scaling(**header["scaling"], **group("scaling.")),
        basis=SplineBasis(**group("basis."), periodic=header["scaling"]["period"] is not None),
        coding=Coding(dict(header["covariates"])),
        covariate_centre=arrays["covariates.centre"],
        covariate_scale=arrays["covariates.scale"],
        clr=header["clr"] and CLR(**header["clr"]),
        clr_inputs=_unpack_labels(header["clr_inputs"]),
        notes=tuple(header["notes"]),
        diagnostics=header["diagnostics"] and Diagnostics(**header["diagnostics"]),
        cross_validation=tuple(map(tuple, header["cross_validation"])),
    )
    labels = {name: _unpack_labels(header[name]) for name in ("subjects", "features")}
    data = Observations(**group("data."), **labels, clock=header["clock"])
    wide = arrays["draws.scores"].dtype == np.float64 and device.type != "mps"
    design = model.design(data, arrays["covariates.values"], device, torch.float64 if wide else torch.float32)
    draws, extras = ({name: design.tensor(array) for name, array in group(p).items()} for p in ("draws.", "fit."))
    fit: Fit
    if hierarchical:
        fit = HierarchicalFit(design, records.rebuild(Draw, draws), student=model.noise == "student", **extras)
    else:
        fit = PublishedFit(design, records.rebuild(Factors, draws), smooth=model.method == "published", **extras)
    return model, data, arrays["covariates.values"], fit, header["output"]
