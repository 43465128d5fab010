"""The saved posterior. docs/files.md describes it."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import torch

from ..data.covariates import Coding
from ..data.entries import Entries
from ..data.grouping import Grouping
from ..data.modes import Modes
from ..data.observations import Observations, pack_labels, unpack_labels
from ..data.scaling import TimeScale
from ..migrations.files import draws_by_entry
from ..models.fit import Fit
from ..models.hierarchical.fit import HierarchicalFit
from ..models.hierarchical.free import FREE_LAWS
from ..models.hierarchical.terms import ADDED_TERMS
from ..models.published.fit import PublishedFit
from ..numerics.devices import resolve_device
from ..numerics.splines import SplineBasis
from ..observation.layer import Observation
from ..rules import Decision
from ..settings import Priors, PublishedPriors
from . import soundness
from .archive import PathLike, group, write_archive
from .diagnostics import Diagnostics
from .model import Model
from .output import Output
from .view import View

# Saved name: field.
MODEL = {"method": "method", "seed": "seed", "warmup": "warmup", "backend": "backend"}
MODEL |= {"fixed": "fixed", "is_fitted": "is_fitted"}
MODEL_LISTS = {"doubts": "doubts", "roles": "roles", "stream": "stream"}
TIME_SCALE = {"first": "first", "last": "last", "period": "period", "zone": "zone"}
DATA = {name: name for name in ("value", "subject", "time", "column", "grid", "flag", "limit", "until", "offsets")}
ENTRIES = {"visit": "visit", "feature": "feature"}
SPARSE = ("data", "indices", "indptr", "shape")
BASIS = {"knots": "knots", "rotation": "rotation", "frequency": "frequency", "waves": "waves"}


def _take(record: Any, names: dict[str, str], prefix: str = "") -> dict[str, Any]:
    return {prefix + saved: getattr(record, field) for saved, field in names.items()}


def _fields(saved: dict[str, Any], names: dict[str, str]) -> dict[str, Any]:
    return {field: saved[name] for name, field in names.items() if name in saved}


def _tuples(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(own) if isinstance(own, list) else own for name, own in settings.items()}


def _pack_data(data: Observations, prefix: str) -> dict[str, Any]:
    return _take(data, DATA, prefix) | _take(data.entries, ENTRIES, prefix)


def _data_fields(saved: dict[str, Any], features: int) -> dict[str, Any]:
    return _fields(saved, DATA) | {"entries": Entries(**_fields(saved, ENTRIES), shape=(len(saved["time"]), features))}


def parts(view: View) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    model, data = view.model, view.data
    observation, tables = model.observation.pack()
    header = {
        **_take(model, MODEL | MODEL_LISTS),
        "cross_validation": model.cross_validation,
        "decisions": model.decisions,
        "priors": asdict(model.priors),
        "observation": observation,
        "time": _take(model.time_scale, TIME_SCALE),
        "cycles": model.time_scale.cycles,
        "terms": {term.name: asdict(term) for term in list[Any](model.terms)},
        "covariates": list(model.coding.levels.items()),
        "random": model.coding.random,
        "by": model.by and [model.by.name, model.by.levels, model.by.columns.tolist(), model.by.sizes],
        "changing": model.changing_coding and list(model.changing_coding.levels.items()),
        "diagnostics": model.diagnostics and asdict(model.diagnostics),
        "subjects": pack_labels(data.subjects),
        "features": pack_labels(data.features),
        "modes": data.modes and [[own.name, pack_labels(own)] for own in data.modes.levels],
        "closed": data.modes and data.modes.closed,
        "clock": data.clock,
        "stamps": None if data.stamps is None else str(data.stamps.dtype),
        "reordered": data.reordered,
        "categories": data.categories,
        "output": view.output.describe(),
    }
    arrays = {
        **_pack_data(data, "data."),
        **_take(model.basis, BASIS, "basis."),
        **{f"observation.{name}": array for name, array in tables.items()},
        **(_pack_data(data.changing, "changing.") if data.changing else {}),
        "stamps": None if data.stamps is None else data.stamps.to_numpy(data.stamps.dtype.base),
        "covariates.changing": model.changing_scaling,
        "hazard": model.hazard,
        **({} if data.rare is None else {f"rare.{name}": np.asarray(getattr(data.rare, name)) for name in SPARSE}),
        "shares": view.fit.design.groups.shares if model.by and len(data.subjects) else None,
        "covariates.values": view.covariates,
        "covariates.centre": model.covariate_centre,
        "covariates.scale": model.covariate_scale,
        **{name: tensor.cpu().numpy() for name, tensor in view.fit.pack().items()},
    }
    return header, {name: array for name, array in arrays.items() if array is not None}


def save(path: PathLike, view: View) -> None:
    write_archive(path, "posterior", *parts(view))


def restore(header: dict[str, Any], arrays: dict[str, np.ndarray], device: str | torch.device) -> View:
    # A model without its subjects may serve data of any size.
    values = arrays["data.value"].size or np.inf
    return assemble(header, arrays, resolve_device(device, values))


def _model_and_data(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> tuple[Model, Observations]:
    labels = {name: unpack_labels(header[name]) for name in ("subjects", "features")}
    hierarchical, features = (
        header["method"] == "hierarchical",
        1 if labels["features"] is None else len(labels["features"]),
    )
    priors = _tuples(header["priors"])
    kinds = {kind.name: kind for kind in list[Any]([*ADDED_TERMS, *FREE_LAWS])}
    model = Model(
        **_fields(header, MODEL),
        **{field: tuple(items) for field, items in _fields(header, MODEL_LISTS).items()},  # type: ignore[arg-type]
        priors=Priors(**priors) if hierarchical else PublishedPriors(**priors),
        observation=Observation.unpack(header["observation"], group(arrays, "observation."), features),
        time_scale=TimeScale(
            **_fields(header["time"], TIME_SCALE),
            cycles=tuple(header["cycles"]),
        ),
        terms=tuple(kinds[name](**_tuples(settings)) for name, settings in header["terms"].items()),
        hazard=arrays.get("hazard"),
        basis=SplineBasis(**_fields(group(arrays, "basis."), BASIS), periodic=header["time"]["period"] is not None),
        coding=Coding(dict(header["covariates"]), tuple(header["random"])),
        changing_coding=header["changing"] and Coding(dict(header["changing"])),
        changing_scaling=arrays.get("covariates.changing"),
        covariate_centre=arrays["covariates.centre"],
        covariate_scale=arrays["covariates.scale"],
        diagnostics=header["diagnostics"] and Diagnostics(**header["diagnostics"]),
        cross_validation=tuple(map(tuple, header["cross_validation"])),
        decisions=tuple(Decision(*own) for own in header["decisions"]),
        by=Grouping(by[0], tuple(by[1]), np.array(by[2], bool), tuple(by[3])) if (by := header["by"]) else None,
    )
    data = Observations(
        **_data_fields(group(arrays, "data."), features),
        **labels,
        clock=header["clock"],
        reordered=header["reordered"],
        categories=_tuples(header.get("categories", {})),
    )
    if modes := header.get("modes"):
        levels = tuple(unpack_labels(own).rename(name) for name, own in modes)
        data = replace(data, modes=Modes(levels, header["closed"]))
    if kind_of_stamps := header["stamps"]:
        stamps, zone = pd.Index(arrays["stamps"]), getattr(pd.api.types.pandas_dtype(kind_of_stamps), "tz", None)
        data = replace(data, stamps=stamps.tz_localize("UTC").tz_convert(zone) if zone else stamps)
    if rare := group(arrays, "rare."):
        *contents, shape = (rare[name] for name in SPARSE)
        data = replace(data, rare=scipy.sparse.csr_array(tuple(contents), tuple(shape)))
    if saved := group(arrays, "changing."):
        changing = _data_fields(saved, len(model.changing_coding.names) if model.changing_coding else 0)
        data = replace(data, changing=Observations(**changing, subjects=data.subjects, features=None))
    soundness.check(model, data, arrays["covariates.values"])
    return model, data


def assemble(header: dict[str, Any], arrays: dict[str, np.ndarray], device: str | torch.device) -> View:
    (model, data), device = _model_and_data(header, arrays), torch.device(device)
    soundness.check_draws(arrays, ("draws.", "fit."))
    wide = any(own.dtype == np.float64 for own in group(arrays, "draws.").values())
    design = model.design(data, arrays["covariates.values"], device, torch.float64 if wide else torch.float32)
    if "shares" in arrays:
        design = replace(design, by=design.groups._replace(shares=arrays["shares"]))
    soundness.check_design(design)
    arrays = draws_by_entry(arrays, design)
    names = [name for name in arrays if name.startswith(("draws.", "fit."))]
    tensors = {name: torch.from_numpy(np.array(arrays[name], order="C")).to(design.dtype) for name in names}
    kind: type[Fit] = HierarchicalFit if model.method == "hierarchical" else PublishedFit
    fit = kind.unpack(design, tensors, model.method)
    fit = replace(fit, chains=model.diagnostics.chains) if model.diagnostics else fit
    return View(model, data, arrays["covariates.values"], fit, Output.restore(header["output"], device))
