"""NumPy's .npy and .npz files."""

import io
import math
from typing import IO

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from .sheets import cell_text
from .sources import check_cells, open_zip

NPY = b"\x93NUMPY"


def _read(file: IO[bytes], name: str) -> np.ndarray:
    formats = np.lib.format
    header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = header(file)
    check_cells(name, math.prod(shape) * max(1, dtype.itemsize // 8))
    if dtype.hasobject:
        raise InputError(f"{name} holds pickled objects, which are unsafe to load. Save numbers, and text as str.")
    file.seek(0)
    return formats.read_array(file, allow_pickle=False)


def load_arrays(content: bytes, name: str) -> dict[str, np.ndarray] | None:
    """None if the file is of another kind."""
    if content.startswith(NPY):
        return {"data": _read(io.BytesIO(content), name)}
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = open_zip(content, name)
    if not all(member.endswith(".npy") for member in archive.namelist()):
        return None
    return {member[:-4]: _read(archive.open(member), name) for member in archive.namelist()}


def arrays_to_long(arrays: dict[str, np.ndarray], name: str, notes: list[str]) -> pd.DataFrame:
    """One array, and optionally the vectors subject, feature (or feature_1, feature_2, ...) and time."""
    from ..data.inputs import to_grid, to_numpy  # it loads torch, for which `bamifun inspect` should not wait

    keys = [key for key in arrays if key in ("data", "values")] or [key for key in arrays if arrays[key].ndim > 1]
    if len(keys) != 1 or arrays[keys[0]].ndim < 2:
        shapes = listing(f"{key} {array.shape}" for key, array in arrays.items())
        raise InputError(f"{name} holds {shapes}. It needs one array named data, of (subject, [features,] time).")
    if "mask" in arrays:
        raise InputError(
            f"{name} has a mask, which could mark the seen or the missing. Remove it, and write NaN where missing."
        )
    values, used = to_numpy(arrays[keys[0]], name), set(keys)
    axes: dict[str, object] = {}
    roles = (
        "subject",
        *(["feature"] if values.ndim == 3 else (f"feature_{n}" for n in range(1, values.ndim - 1))),
        "time",
    )
    for role, size, place in zip(roles, values.shape, np.indices(values.shape, np.int32), strict=True):
        key = role if role in arrays else f"{role}s"
        given = arrays.get(key, np.arange(size))
        used.add(key)
        if role == "time":
            to_grid(given, size)
            axes[role] = given[place.ravel()]
            continue
        names = pd.Index([cell_text(own) for own in given.ravel().tolist()])
        if given.shape != (size,) or names.has_duplicates:
            raise InputError(f"{key} in {name} must be {size} different labels, one for each {role}.")
        axes[role] = pd.Categorical.from_codes(place.ravel(), names)
    if unused := [key for key in arrays if key not in used]:
        notes.append(f"Arrays of {name} that were not used: {listing(unused)}.")
    return pd.DataFrame({**axes, "value": values.ravel()})
