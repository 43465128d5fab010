"""A saved model of any format, as today's. Each function is pure, and takes one format to the next."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.survival import hazard_table
from ..errors import Damaged
from ..models.blocks import Design

Header = dict[str, Any]
Arrays = dict[str, Any]


def _beside(arrays: Arrays, ending: str, name: str, like: str | None = None) -> Arrays:
    """Beside each array with that ending, one of that name, like it or its sibling `like` but with no entries."""
    prefixes = [own.removesuffix(ending) for own in arrays if own.endswith(ending)]
    return arrays | {prefix + name: arrays[prefix + (like or ending)][:, :0] for prefix in prefixes}


def _from_first(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """It held the transform with the scaling, and the log-ratios' settings apart. It had no latent values."""
    scaling, settings = header["scaling"], {"notes": header["notes"]}
    if header["clr"]:
        settings |= {"settings": header["clr"], "given": header["clr_inputs"], "depth": None}
    observation = {"values": scaling["transform"] or "identity", "noise": header["noise"], "settings": settings}
    header = header | {"observation": observation, "time": scaling, "backend": "torch"}
    arrays = {re.sub(r"^scaling\.", "observation.", name): own for name, own in arrays.items()}
    lacking: Header = {"terms": [], "doubts": [], "random": [], "changing": None}
    return header | lacking, _beside(arrays, ".factor_scale", ".latent", ".weights")


def _from_second(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """It numbered the added terms, of which there was one, and no scale depended on the covariates."""
    arrays = {name.replace("shared.further.0", "shared.changing"): own for name, own in arrays.items()}
    lacking: Header = {"decisions": [], "cycles": [], "by": None, "reordered": False, "stamps": None}
    return lacking | header, _beside(arrays, "shared.cells.variance", "shared.spreads")


def _column(header: Header, arrays: Arrays, name: str) -> np.ndarray:
    """The coded columns of one covariate, which is no random effect."""
    widths = [len(levels) - (own not in header["random"]) if levels else 1 for own, levels in header["covariates"]]
    return arrays["covariates.values"][:, np.repeat([own == name for own, _ in header["covariates"]], widths)]


def _data_by_entry(arrays: Arrays) -> Arrays:
    """From tables with a place for every feature at each visit. Those of the draws are left to `draws_by_entry`."""
    kept = re.compile(r"^(?:draws|fit)\.\d+\.(?:paired\.)?(?:latent|weights)$")
    found = {kept.sub(r"\g<0>.table", name): own for name, own in arrays.items()}
    for prefix in (own for own in ("data.", "changing.") if own + "values" in arrays):
        seen = ~np.isnan(table := found.pop(prefix + "values"))
        found[prefix + "visit"], found[prefix + "feature"], found[prefix + "value"] = *np.nonzero(seen), table[seen]
        if prefix + "flags" in found:
            found[prefix + "flag"] = found.pop(prefix + "flags")[seen]
    return found


def draws_by_entry(arrays: Arrays, design: Design) -> Arrays:
    """The last step of a migration, since only the model knows which latent features each visit has."""
    found = {name: own for name, own in arrays.items() if not name.endswith(".table")}
    for name, table in arrays.items():
        if match := re.fullmatch(r"(\w+\.(\d+)\..*)\.table", name):
            entries = design.of_group(int(match[2])).data.entries
            shape = len(table), min(1, table.shape[1]), len(entries)
            found[match[1]] = (
                table[:, None, entries.feature, entries.visit] if table.size else np.zeros(shape, table.dtype)
            )
    return found


def _from_third(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    """Its terms had no settings of their own, a fit without `by` had no group, and it kept no hazard."""
    header, arrays = (
        dict(header),
        {name: own for name, own in arrays.items() if not re.match(r"(borrowed|link\.\d+)\.centre", name)},
    )
    if header["method"] == "hierarchical":
        group = re.compile(r"^(draws|fit)\.(?:by(\d+)\.)?")
        arrays = {group.sub(lambda found: f"{found[1]}.{found[2] or 0}.", name): own for name, own in arrays.items()}
    for name in [name for name in arrays if re.fullmatch(r"fit\.\d+\.scales", name)]:
        arrays[name.replace("scales", "usual_scale")] = np.ones(1, arrays[name].dtype)
    terms: dict[str, Any] = {name: {} for name in header["terms"]}
    if "routines" in terms:
        terms["routines"] = dict(zip(("per_cycle", "cycles"), header["routine"], strict=True))
    for name in [name for name in arrays if name.endswith("shared.patterns.values")]:
        values, terms["patterns"] = arrays[name], {"nodes": arrays[name].shape[-1]}
        arrays[name.replace("values", "effects")] = np.zeros((*values.shape[:2], 1), values.dtype)
    for name in [name for name in arrays if name.endswith(".pattern_scores")]:
        arrays[name.replace("scores", "precision")] = np.ones_like(arrays[name][..., :1])
    if by := header["by"]:
        counts = np.unique(_column(header, arrays, by[0])[:, ::-1], axis=0, return_counts=True)[1]
        header["by"] = [*by, counts.tolist() if len(counts) == len(by[1]) else [1] * len(by[1])]
    if "cumulative hazard" in dict(header["covariates"]) and len(arrays.get("data.until", ())):
        events = _column(header, arrays, "event").prod(1)  # with no such column, all had it
        if np.isfinite(events).all() and events.any():
            arrays["hazard"] = hazard_table(arrays["data.until"], events, arrays["data.grid"])
    stream = header.get("stream", ())  # two numbers name new subjects, unless the first says that it is a table's
    header |= {"terms": terms, "is_fitted": len(stream) != 2 or stream[0] == 29}
    return header, _data_by_entry(arrays)


def posterior(header: Header, arrays: Arrays) -> tuple[Header, Arrays]:
    for migrate in (_from_first, _from_second, _from_third)[max(0, header["version"] - 1) :]:
        header, arrays = migrate(header, arrays)
    return header, arrays


def state_dict(old: Mapping[str, np.ndarray], grid: np.ndarray, header: Header, arrays: Arrays) -> Arrays:
    """Before format 3 a module's state was only some tensors. They are laid over the module that loads them.

    `grid` holds that module's times, from zero to one, as the state does.
    """
    if "limits" in old and not np.allclose(old["centre"], arrays["observation.centre"], rtol=1e-5):
        raise Damaged("it lacks the functions of its features, so only a module of its own model can load it")
    found, scale = dict(arrays), header["time"]
    if not np.allclose(time := old["time"], grid, atol=1e-6):
        found["data.grid"] = scale["first"] + (scale["period"] or scale["last"] - scale["first"]) * time.astype(float)
    spreads = "draws.0.shared.spreads"
    found[spreads] = np.zeros((len(old["shared__loadings"]), 0), arrays[spreads].dtype)
    for name in old.keys() - {"time"}:
        if name.startswith("shared__"):
            target = "draws.0." + name.replace("__", ".")
        elif name in ("covariate_precision", "scales"):
            target = f"fit.0.{name}"
        else:
            target = f"basis.{name}" if name in ("knots", "rotation", "frequency") else f"observation.{name}"
        found[target] = old[name].astype(arrays[target].dtype)
    return found
