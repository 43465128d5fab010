"""Trees of tensors, such as a sampler's state. optree walks them."""

from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from optree import tree_flatten_with_accessor, tree_leaves, tree_map
from torch import Tensor

Tree = TypeVar("Tree")


def concatenate(several: Sequence[Tree]) -> Tree:
    """Join along the leading axis."""
    return tree_map(lambda *tensors: torch.cat(tensors), *several)


def take(tree: Tree, index: Any) -> Tree:
    """These entries of the leading axis: a slice, or an array of positions."""
    if isinstance(index, slice):
        return tree_map(lambda tensor: tensor[index], tree)
    positions = torch.as_tensor(index, device=tree_leaves(tree)[0].device)
    return tree_map(lambda tensor: tensor.index_select(0, positions), tree)


def moved(tree: Tree, *place: Any) -> Tree:
    """To a device, a dtype or both."""
    return tree_map(lambda tensor: tensor.to(*place), tree)


def count(tree: Any) -> int:
    """The length of the leading axis."""
    return len(tree_leaves(tree)[0])


def size(tree: Any) -> int:
    """In bytes."""
    return sum(tensor.nbytes for tensor in tree_leaves(tree))


def named_tensors(tree: Any) -> list[tuple[str, Tensor]]:
    """Every tensor with its dotted name."""
    paths, tensors, _ = tree_flatten_with_accessor(tree)
    names = (".".join(str(getattr(step, "field", step.entry)) for step in path) for path in paths)
    return list(zip(names, tensors, strict=True))
