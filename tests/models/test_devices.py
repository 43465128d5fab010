"""GPU-readiness without a GPU: fake tensors raise on a read of a value, and on a stray tensor on the CPU."""

from functools import partial

import numpy as np
import pytest
import torch
from optree import tree_map
from torch._subclasses.fake_tensor import DataDependentOutputException, FakeTensorMode

import torch_bamifun as bf
from torch_bamifun.models.hierarchical.conditionals import shifts
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.models.published import sampler as published
from torch_bamifun.numerics import splines, trees
from torch_bamifun.numerics.random import Random

from support import reference

META = torch.device("meta")


def fake_sweep(sampler, state, plan):
    with FakeTensorMode() as mode:

        def fake(leaf):
            if isinstance(leaf, Random):
                return Random([0], META, sampler.dtype)
            return torch.empty(leaf.shape, dtype=leaf.dtype, device=META) if torch.is_tensor(leaf) else leaf

        move = partial(tree_map, fake)

        for owner in (sampler, *(getattr(sampler, name) for name in ("packer", "context") if hasattr(sampler, name))):
            vars(owner).update({name: move(value) for name, value in vars(owner).items()})
        drawn = sampler.keep(sampler.sweep(move(state), plan))
        assert all(mode.is_our_fake(tensor) and tensor.device == META for _, tensor in trees.named_tensors(drawn))


def hierarchical(pattern):
    sampler = reference.small_sampler(pattern, 2, student=True, latent=True, further=True, dtype=torch.float32)
    plan = Plan(reference.sizes_for(pattern), joint_factors=2 * (pattern not in ("packed", "thin")))
    return sampler, states.start(sampler.context, plan.sizes, 2), plan


@pytest.mark.parametrize("pattern", reference.PATTERNS)
def test_a_hierarchical_sweep_stays_on_the_device(pattern):
    fake_sweep(*hierarchical(pattern))


@pytest.mark.parametrize("features", [1, 3])
@pytest.mark.parametrize("smooth", [True, False])
def test_an_augmented_sweep_stays_on_the_device(features, smooth):
    own = {"times": np.linspace(0, 1, 6), "basis": splines.plain_basis(5), "smoothing": None} if smooth else {}
    kind = published.PublishedSampler if smooth else published.BamitaSampler
    sampler = kind(torch.ones(4, features, 6), 2, bf.PublishedPriors(), chains=2, key=(0,), **own)
    fake_sweep(sampler, *sampler.start(lambda: None))


@pytest.mark.parametrize("fault", [lambda scores: scores * scores.sum().item(), lambda scores: scores + torch.ones(2)])
def test_a_planted_wait_or_stray_tensor_is_found(fault, monkeypatch):
    monkeypatch.setattr(shifts, "shift_scores", lambda local, *_: local._replace(scores=fault(local.scores)))
    with pytest.raises((DataDependentOutputException, RuntimeError), match=r"local_scalar|[dD]evice"):
        fake_sweep(*hierarchical("matrix"))
