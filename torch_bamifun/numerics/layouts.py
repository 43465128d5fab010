"""A layout is a tree like a state, with a `Saved` in place of each tensor. It packs, unpacks and checks that state.

Kernels trust the shapes that they are given, so whatever comes from a file is checked first.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from optree import tree_leaves, tree_map
from torch import Tensor

from ..errors import Damaged


@dataclass(frozen=True)
class Saved:
    name: str  # in files, for good
    axes: str  # those after the chain, by name or length
    is_prior: bool = False  # whether the prior sets it, so that a chain never takes it over from another
    is_mean: bool = False  # whether it is part of the mean given the covariates, and not of the covariance
    fresh: float = 1.0  # multiplies the copy from which a new component, deviation or factor starts in warm-up

    def axis(self, name: str) -> int | None:
        """Its position in the tensor, if it has that axis."""
        return 1 + names.index(name) if name in (names := self.axes.split()) else None


def check_axes(name: str, array: np.ndarray | Tensor, axes: str, sizes: dict[str, int]) -> None:
    """An axis whose length is not yet in `sizes` takes it from this array."""
    names = axes.split()
    if len(names) != array.ndim:
        raise Damaged(f"{name} has {array.ndim} axes, not {len(names)}")
    for axis, length in zip(names, array.shape, strict=True):
        if length != (wanted := int(axis) if axis.isdigit() else sizes.setdefault(axis, length)):
            raise Damaged(f"{name} has {length} entries along its axis {axis}, not {wanted}")


def check_indices(name: str, array: np.ndarray, start: int, stop: int) -> None:
    if array.dtype.kind != "i" or ((array < start) | (array >= stop)).any():
        raise Damaged(f"{name} does not hold whole numbers from {start} to {stop - 1}")


def check_finite(name: str, array: np.ndarray) -> None:
    if array.dtype.kind != "f" or not np.isfinite(array).all():
        raise Damaged(f"{name} does not hold finite numbers")


def pack(layout: Any, state: Any, prefix: str = "") -> dict[str, Tensor]:
    return {prefix + saved.name: tensor for saved, tensor in zip(tree_leaves(layout), tree_leaves(state), strict=True)}


def unpack(layout: Any, tensors: Mapping[str, Tensor], prefix: str, sizes: dict[str, int]) -> Any:
    """The inverse of `pack`. `sizes` holds the lengths of the axes that are known, and gains the others."""

    def find(saved: Saved) -> Tensor:
        if (name := prefix + saved.name) not in tensors:
            raise Damaged(f"{name} is missing")
        check_axes(name, tensors[name], f"chain {saved.axes}", sizes)
        return tensors[name]

    return tree_map(find, layout)
