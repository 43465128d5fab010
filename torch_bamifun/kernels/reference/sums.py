"""Sums into places that repeat."""

import torch
from torch import Tensor


def sum_into(values: Tensor, places: Tensor, size: int, axis: int = -1) -> Tensor:
    """Along `axis`, entry k of `size` is the sum of the values whose place is k. `places` broadcasts to `values`."""
    shape = list(values.shape)
    shape[axis] = size
    if values.is_cpu:
        return values.new_zeros(shape).scatter_add_(axis, places.expand_as(values), values)
    # CUDA's scatter adds in whatever order its threads arrive, so a seed would not fix the result. This sorts first.
    index = list(
        torch.meshgrid(*(torch.arange(length, device=values.device) for length in values.shape), indexing="ij")
    )
    index[axis] = places.expand_as(values)
    return values.new_zeros(shape).index_put_(tuple(index), values, accumulate=True)
