"""Symmetric matrices, packed into about half of their entries.

Entry (d, a) of the packed form is the matrix's (a, a + d), with the column wrapping round, for d up to half the size.
In that order all the products of a vector's elements are one multiplication by a strided view, with no gathering.
"""

import torch
from torch import Tensor


def _shifted(values: Tensor, dim: int) -> Tensor:
    size = values.shape[dim]
    return torch.cat([values, values.narrow(dim, 0, size // 2)], dim).unfold(dim, size, 1).movedim(-1, dim + 1)


def products(values: Tensor, dim: int) -> Tensor:
    """x x', packed along the axis of x."""
    shifted = _shifted(values, dim)
    return torch.mul(shifted, values.unsqueeze(dim), out=values.new_empty(shifted.shape)).flatten(dim, dim + 1)


def cross_products(first: Tensor, second: Tensor, dim: int) -> Tensor:
    """x y' + y x', packed along their axis."""
    shifted = _shifted(first, dim)
    result = torch.mul(shifted, second.unsqueeze(dim), out=first.new_empty(shifted.shape))
    return result.addcmul_(_shifted(second, dim), first.unsqueeze(dim)).flatten(dim, dim + 1)


def pack(matrices: Tensor) -> Tensor:
    """The last two axes, as one."""
    size = matrices.shape[-1]
    row = torch.arange(size, device=matrices.device)
    index = (row * size + (row + row[: size // 2 + 1, None]) % size).flatten()
    return matrices.reshape(-1, size * size).index_select(1, index).view(*matrices.shape[:-2], -1)


def unpack(packed: Tensor, size: int, dim: int) -> Tensor:
    """The packed axis, as two."""
    row = torch.arange(size, device=packed.device)[:, None]
    index = (row.T - row) % size * size + row
    return packed.index_select(dim, torch.minimum(index, index.T).flatten()).unflatten(dim, (size, size))
