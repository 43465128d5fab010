"""To `torch.compile`, the evaluation of an Imputer is one operator, since its sampler runs in kernels of its own."""

import weakref
from typing import Any

import torch
from torch import Tensor

MODULES: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


@torch.library.custom_op("torch_bamifun::evaluate", mutates_args=())
def evaluate(batch: Tensor, lengths: Tensor | None, covariates: Tensor | None, module: int, shape: list[int]) -> Tensor:
    """`module` is its key in `MODULES`."""
    return MODULES[module].fill(batch, lengths, covariates).clone(memory_format=torch.contiguous_format)


@evaluate.register_fake
def _(batch: Tensor, lengths: Tensor | None, covariates: Tensor | None, module: int, shape: list[int]) -> Tensor:
    return batch.new_empty(shape)
