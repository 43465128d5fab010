"""The header and the arrays of an earlier format, rewritten in place as today's."""

from collections.abc import MutableMapping
from typing import Any

import numpy as np

from ..errors import Damaged

Header = dict[str, Any]
Arrays = MutableMapping[str, Any]
EVERY_FACTOR = 10**6  # the sampler lowers it to what one joint draw can hold


def _name_changing_effects(arrays: Arrays) -> None:
    """Format 2 numbered the added terms, of which there was one."""
    for name in [name for name in arrays if name.endswith("shared.further.0")]:
        arrays[name.replace("further.0", "changing")] = arrays.pop(name)


def _add_spreads(arrays: Arrays) -> None:
    """Before format 3 no scale depended on the covariates."""
    for name in [name for name in arrays if name.endswith("shared.cells.variance")]:
        arrays[name.replace("cells.variance", "spreads")] = arrays[name][:, :0]


def _add_latent(arrays: Arrays) -> None:
    """Format 1 had no latent values."""
    for name in [name for name in arrays if name.endswith(".factor_scale")]:
        prefix = name.removesuffix("factor_scale")
        arrays[f"{prefix}latent"] = arrays[f"{prefix}weights"][:, :0]


def _first_posterior(header: Header, arrays: Arrays) -> None:
    """It held the transform with the scaling, and the log-ratios' settings apart."""
    scaling, settings = header["scaling"], {"notes": header["notes"]}
    if header["clr"]:
        settings |= {"settings": header["clr"], "given": header["clr_inputs"], "depth": None}
    observation = {"values": scaling["transform"] or "identity", "noise": header["noise"], "settings": settings}
    header |= {"observation": observation, "time": scaling, "format_fitted": 1, "backend": "torch"}
    header |= {"terms": [], "doubts": [], "random": [], "changing": None}
    for name in [name for name in arrays if name.startswith("scaling.")]:
        arrays[name.replace("scaling.", "observation.")] = arrays.pop(name)
    _add_latent(arrays)


def posterior(header: Header, arrays: Arrays) -> None:
    if header["version"] == 1:
        _first_posterior(header, arrays)
    if header["version"] <= 2:
        _name_changing_effects(arrays)
        _add_spreads(arrays)
        header["decisions"] = []


def _first_plan(plan: Header, arrays: Arrays) -> Header:
    """It held neither the sizes nor the number of joint factors. A core that it left idle is now always drawn."""
    basis, (core, deviation) = (
        arrays["state.shared.mean.coefficients"].shape[-1],
        (arrays[f"state.locals.0.{name}"].shape[-1] for name in ("scores", "deviations")),
    )
    sizes = [basis, core, deviation, arrays["state.locals.0.factors"].shape[1]]
    flags = {name: bool(plan.get(name)) for name in ("bare", "strong", "full", "tried", "slopes")}
    return {"sizes": sizes, "joint": EVERY_FACTOR if plan["joint"] else 0, **flags}


def checkpoint(header: Header, arrays: Arrays, has_weights: bool) -> None:
    header.setdefault("format_begun", header["version"])
    if header["version"] == 1 and "state.shared.loadings" in arrays:
        _add_latent(arrays)
        header["options"] = _first_plan(header["options"], arrays)
        if not has_weights:  # it held ones
            for name in [name for name in arrays if name.startswith("state.locals.") and name.endswith(".weights")]:
                arrays[name] = arrays[name][:, :0]
    if header["version"] <= 2:
        _name_changing_effects(arrays)
        _add_spreads(arrays)
        header["decisions"] = []


def state_dict(old: Arrays, grid: np.ndarray, header: Header, arrays: Arrays) -> None:
    """Before format 3 a module's state was only some tensors. They are laid over the module that loads them.

    `grid` holds that module's times, from zero to one, as the state does.
    """
    if "limits" in old and not np.allclose(old["centre"], arrays["observation.centre"], rtol=1e-5):
        raise Damaged("it lacks the functions of its features, so only a module of its own model can load it")
    if not np.allclose(time := old.pop("time"), grid, atol=1e-6):
        scale = header["time"]
        arrays["data.grid"] = scale["first"] + (scale["period"] or scale["last"] - scale["first"]) * time.astype(float)
    arrays["draws.shared.spreads"] = np.zeros((len(old["shared__loadings"]), 0), arrays["draws.shared.spreads"].dtype)
    for name, array in old.items():
        if name.startswith("shared__"):
            target = "draws." + name.replace("__", ".")
        elif name in ("covariate_precision", "scales"):
            target = f"fit.{name}"
        else:
            target = f"basis.{name}" if name in ("knots", "rotation", "frequency") else f"observation.{name}"
        arrays[target] = array.astype(arrays[target].dtype)
