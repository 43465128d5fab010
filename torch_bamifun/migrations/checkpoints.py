"""Where the chains stood in a checkpoint of any format."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..errors import Damaged
from ..models.base import Start


class End(NamedTuple):
    start: Start
    shape: tuple[int, int]  # its subjects and its latent features


def group_files(path: Path, groups: int) -> list[Path]:
    """In format 3 each group of `by` had a file of its own, which was written once the group before had finished."""
    return [Path(f"{path}.by{n}") for n in range(groups)] if groups > 1 else []


def _end(state: dict[str, np.ndarray]) -> End:
    is_published = "completed" in state
    prefix = "factors." if is_published else "shared."
    shared = {name.removeprefix(prefix): own for name, own in state.items() if name.startswith(prefix)}
    shared = {"changing" if name == "further.0" else name: own for name, own in shared.items()}  # format 2's name
    if not all(own.dtype.kind == "f" and len(own) and np.isfinite(own).all() for own in shared.values()):
        raise Damaged("its state does not hold finite numbers")
    scores = [own for name, own in state.items() if name.endswith(".scores")]
    start = Start({name: torch.from_numpy(own.copy()) for name, own in shared.items()}, scores[0].shape[2])
    return End(start, (sum(own.shape[1] for own in scores), shared["loadings"].shape[1]))


def ends(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[End | None]:
    """One for each group in the file. From format 4, a hierarchical model's names have the group's number."""
    states: dict[str, dict[str, np.ndarray]] = {}
    for name, array in arrays.items():
        if found := re.fullmatch(r"state\.(\d+\.)?(.+)", name):
            states.setdefault(found[1], {})[found[2]] = array
    return [_end(state) for state in states.values()] if header else [None]
