"""The launches and the bytes of a GPU's sweep over 1,000 x 35 x 48 sparse cells, counted without a GPU.

Each operation counts the tensors that it reads and writes, once. A Triton kernel's scratch memory is left out.
"""

from collections import Counter
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from optree import tree_leaves, tree_map
from torch.utils._python_dispatch import TorchDispatchMode

from torch_bamifun.fitting.request import Request
from torch_bamifun.fitting.setup import set_up
from torch_bamifun.kernels.gpu import checked
from torch_bamifun.models import blocks
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.state import Sizes
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.numerics.random import Random
from torch_bamifun.numerics.team import Team
from torch_bamifun.posterior.output import Output

META, SIZES = torch.device("meta"), Sizes(basis=16, core=6, deviation=4, factor=3)  # as for the intensive-care records
PLANS = {
    "plain sweeps": Plan(SIZES, joint_factors=4),
    "with a Hamiltonian step in one of three": Plan(SIZES, joint_factors=4, hamiltonian=3, by_curve=True),
}


class Traffic(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.found, self.is_inside = Counter[str](), False

    def count(self, *moved: Any) -> None:
        tensors = [own for own in tree_leaves(moved) if isinstance(own, torch.Tensor)]
        self.found.update(launches=1, bytes=sum(min(own.nbytes, own.untyped_storage().nbytes()) for own in tensors))

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **(kwargs or {}))
        if not (
            self.is_inside or operation.is_view or operation.__name__.startswith(("_unsafe_view", "empty", "new_empty"))
        ):
            self.count(args, result)
        return result

    def as_one(self, name: str, *given: Any, **keywords: Any) -> Any:
        was_inside, self.is_inside = self.is_inside, True
        result, self.is_inside = checked.REFERENCES[name](*given, **keywords), was_inside
        if not was_inside:
            self.count(given, result)
        return result


def main() -> None:
    rng = np.random.default_rng(0)
    values = rng.normal(size=(1000, 35, 48)).clip(-2)
    values[rng.random(values.shape) > np.geomspace(0.9, 0.01, 35)[:, None]] = np.nan
    setting = set_up(Request(values, seed=0, device="cpu").checked(), Team(), Output())
    with mock.patch.object(blocks.Design, "partition", lambda *_: [np.arange(len(values))]):
        (sampler,) = setting.chains(setting.problem, torch.float32, Team()).groups

    def moved(leaf: Any) -> Any:
        if isinstance(leaf, Random):
            return Random([0], META, torch.float32)
        return leaf.to(META) if isinstance(leaf, torch.Tensor) else leaf

    state = tree_map(moved, states.start(sampler.context, SIZES, 2))
    vars(sampler.context).update({name: tree_map(moved, own) for name, own in vars(sampler.context).items()})
    for name, plan in PLANS.items():
        traffic = Traffic()
        with mock.patch.multiple(checked, DEVICES={"meta"}, loop_for=lambda n, *_, own=traffic: partial(own.as_one, n)):
            state = sampler.sweep(state, plan)
            traffic.found.clear()
            with traffic:
                for step in range(6):
                    sampler.sweep(state, plan, step)
        print(
            f"{name}: {traffic.found['launches'] / 6:,.0f} launches and {traffic.found['bytes'] / 6e9:.1f} GB a sweep"
        )


if __name__ == "__main__":
    main()
