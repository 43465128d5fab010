"""A sweep as a CUDA graph. Without a GPU, only that it could be one."""

from functools import partial

import numpy as np
import pytest
import torch
from optree import tree_map

from torch_bamifun.models.hierarchical.plan import Plan, Turn
from torch_bamifun.models.hierarchical.sweep import sweep
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.numerics import graphs, replay
from torch_bamifun.numerics.random import Random
from torch_bamifun.numerics.team import Team

from support import reference
from support.helpers import gappy, quick

META = torch.device("meta")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.mark.parametrize("pattern", ["matrix", "packed"])
def test_a_hamiltonian_sweep_leaves_the_host_alone(pattern):
    sampler = reference.small_sampler(pattern, 2, latent=True, dtype=torch.float32)
    plan = Plan(reference.sizes_for(pattern), slopes=True, hamiltonian=1, by_curve=pattern != "matrix")
    state, context = states.start(sampler.context, plan.sizes, 2), sampler.context

    def moved(leaf):
        return (
            Random([0], META, sampler.dtype)
            if isinstance(leaf, Random)
            else leaf.to(META)
            if torch.is_tensor(leaf)
            else leaf
        )

    move = partial(tree_map, moved)
    vars(context).update({name: move(value) for name, value in vars(context).items()})
    state = move(state)
    with torch.inference_mode(), graphs.HostWatch() as watch:
        sweep(context, plan, state, Turn(tunes=True))
    assert watch.found is None


@pytest.mark.parametrize("fault", [lambda x: torch.eye(3).to(x), lambda x: x[torch.tensor([0, 1])]])
def test_a_tensor_from_the_host_is_found(fault):
    values = torch.empty(3, device=META)
    with torch.inference_mode(), graphs.HostWatch() as watch:
        fault(values)
    assert watch.found


@needs_gpu
@pytest.mark.parametrize("shape", [(30, 8), (30, 6, 8)])
def test_cuda_graphs_give_the_plain_fit(shape, monkeypatch):
    made, real = [], graphs.Graph.repeat
    monkeypatch.setattr(graphs.Graph, "repeat", lambda *given: made.append(1) or real(*given))
    replayed = quick(gappy(*shape), warmup=25, device="cuda").imputations(3)
    monkeypatch.setattr(Team, "replaying", lambda *_: torch.no_grad())
    plain = quick(gappy(*shape), warmup=25, device="cuda").imputations(3)
    np.testing.assert_allclose(replayed, plain, atol=1e-3)  # they round differently; other draws would differ by one
    assert len(made) > 5


@needs_gpu
@pytest.mark.parametrize("fault", ["a wait", "an unseen wait", "another stream"])
def test_what_cannot_be_a_cuda_graph_runs_as_it_is(fault):
    random, other = (Random([n], torch.device("cuda"), torch.float32) for n in range(2))
    change = {
        "a wait": lambda x: x.sum().item(),
        "an unseen wait": lambda x: torch.cuda.current_stream().synchronize() or 0,
        "another stream": lambda x: other.normal(3),
    }[fault]

    def run(x):
        return replays.run("stage", 0, lambda x: x + random.normal(3) + change(x), x, [random.generator])

    replays, values = replay.Replays(), torch.zeros(3, device="cuda")
    with pytest.warns(RuntimeWarning, match="CUDA graph"):
        first = run(values)
    assert (run(values) != first).all() and torch.randn(3, device="cuda").isfinite().all()
