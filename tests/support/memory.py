"""The bytes that a GPU would hold during a sweep. Meta tensors have sizes and no values, so a CPU can count them."""

import weakref

import numpy as np
import pandas as pd
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_bamifun.data.observations import Observations
from torch_bamifun.kernels.reference import pieces
from torch_bamifun.models.blocks import Design
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.sampler import sampler_for
from torch_bamifun.models.hierarchical.warmup import sizing, states
from torch_bamifun.numerics import machine, splines
from torch_bamifun.numerics.team import Team


class LiveBytes(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.sizes, self.peak = {}, 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for storage in (own.untyped_storage() for own in tree_leaves(result) if isinstance(own, torch.Tensor)):
            if storage._cdata not in self.sizes:
                self.sizes[storage._cdata] = storage.nbytes()
                weakref.finalize(storage, self.sizes.pop, storage._cdata)
        self.peak = max(self.peak, sum(self.sizes.values()))
        return result


def sweep_memory(subjects, features, visits, card, sizes=None):
    """The peak in bytes and the number of blocks, for two chains on 500 times. The sizes default to the largest."""
    rows, grid = np.arange(subjects * visits), np.linspace(0, 1, 500)
    column = np.sort(np.random.default_rng(0).integers(500, size=(subjects, visits))).ravel()
    labels = pd.RangeIndex(subjects), pd.RangeIndex(features)
    data = Observations.of_table(np.zeros((len(rows), features)), rows // visits, grid[column], column, grid, *labels)
    given = data, np.ones((subjects, 1)), splines.smooth_basis(grid, 64), torch.device("meta"), torch.float32
    design, kind = Design(*given, memory=card), sampler_for(Design(*given))
    with torch.no_grad(), LiveBytes() as live:
        sampler = kind(design, design.tensor(np.eye(1)), np.zeros(features), chains=2, key=(0,), team=Team())
        context, sizes = sampler.context, sizes or kind.largest._replace(basis=64)
        with pieces.room(machine.WORKING_SHARE * design.memory):
            sampler.sweep(states.start(context, sizes, 2), Plan(sizes, min(2, sizing.joint_factors(context))))
    return live.peak, len(sampler.partition)
