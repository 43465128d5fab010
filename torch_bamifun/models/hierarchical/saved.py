"""The names under which files and state dicts hold the model's tensors. They are fixed; the fields may be renamed."""

from collections.abc import Mapping

from torch import Tensor

from ...numerics import records
from .draws import Draw
from .state import Local, Shared, State


def _within(saved: str, field: str, names: Mapping[str, str]) -> dict[str, str]:
    return {f"{saved}.{key}": f"{field}.{value}" for key, value in names.items()}


# Saved name: path of fields.
POPULATION = {"centre": "centre", "variance": "variance"}
SPLINES = {"coefficients": "coefficients", "spectrum": "spectrum", **_within("population", "population", POPULATION)}
PROCESS = {
    "variance": "variance",
    "kernel": "kernel",
    "least_share": "least_share",
    **_within("population", "population", POPULATION),
    "profile": "profile",
    "profile_bound": "profile_bound",
    **_within("profile_population", "profile_population", POPULATION),
    "level_variance": "level_variance",
    "scale_weights": "scale_weights",
}
SHARED = {
    **_within("mean", "mean", SPLINES),
    **_within("components", "components", SPLINES),
    "loadings": "loadings",
    **_within("loading_population", "loading_population", POPULATION),
    **_within("cells", "cells", PROCESS),
    **_within("factors", "factors", PROCESS),
    "noise_df": "noise",
}
SUBJECTS = {"scores": "scores", "scale": "scale", "factor_scale": "factor_scale", "factors": "factors"}
SUBJECTS |= {"weights": "weights", "latent": "latent"}
LOCAL = SUBJECTS | {"deviations": "deviations", "covariates": "covariates"}


def pack_shared(shared: Shared, prefix: str) -> dict[str, Tensor]:
    further = {f"{prefix}further.{number}": tensor for number, tensor in enumerate(shared.further)}
    return records.pack(shared, SHARED, prefix) | further


def unpack_shared(tensors: Mapping[str, Tensor], prefix: str) -> Shared:
    count = sum(name.startswith(f"{prefix}further.") for name in tensors)
    further = tuple(tensors[f"{prefix}further.{number}"] for number in range(count))
    return records.unpack(Shared, tensors, SHARED, prefix, further=further)


def _with_latent(tensors: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The first format had no latent values."""
    return {f"{prefix}latent": tensors[f"{prefix}factors"][:, :0], **tensors}


def pack_draw(draw: Draw, prefix: str) -> dict[str, Tensor]:
    return pack_shared(draw.shared, f"{prefix}shared.") | records.pack(draw, SUBJECTS, prefix)


def unpack_draw(tensors: Mapping[str, Tensor], prefix: str) -> Draw:
    shared = unpack_shared(tensors, f"{prefix}shared.")
    return records.unpack(Draw, _with_latent(tensors, prefix), SUBJECTS, prefix, shared=shared)


def pack_state(state: State, prefix: str) -> dict[str, Tensor]:
    tensors = pack_shared(state.shared, f"{prefix}shared.")
    for number, local in enumerate(state.locals):
        tensors |= records.pack(local, LOCAL, f"{prefix}locals.{number}.")
    return tensors


def unpack_state(tensors: Mapping[str, Tensor], prefix: str, blocks: int, has_weights: bool) -> State:
    prefixes = [f"{prefix}locals.{number}." for number in range(blocks)]
    locals_ = [records.unpack(Local, _with_latent(tensors, own), LOCAL, own) for own in prefixes]
    if not has_weights:  # the first format held ones
        locals_ = [local._replace(weights=local.weights[:, :0]) for local in locals_]
    return State(unpack_shared(tensors, f"{prefix}shared."), tuple(locals_))
