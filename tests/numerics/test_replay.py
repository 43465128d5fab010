"""A replayed sweep equals the plain one to the bit, and what cannot be replayed runs as it is."""

import gc
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from optree import tree_leaves, tree_map

from torch_bamifun import kernels
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.numerics import replay
from torch_bamifun.numerics.team import Team

from support import reference
from support.helpers import gappy, quick

OPERATIONS = [
    lambda x, y: x + y,
    lambda x, y: (1 - x).mT,
    lambda x, y: x.mT.contiguous().clamp_(-2, 2),
    lambda x, y: x.sum() * y.tanh(),
    lambda x, y: torch.cat([x[1:], y.sum(0, keepdim=True)]).sin(),
    lambda x, y: x.sort(1).values,
    lambda x, y: torch.where(x > y, x, y[:1]),
    lambda x, y: x.new_zeros(3, 3).add_(y),
    lambda x, y: torch.mul(x, 0.5, out=torch.empty_like(x)),
    lambda x, y: kernels.at_visits(x.mT, y[..., None])[..., 0].cos(),
    lambda x, y: x * replay.constant(torch.full, (3,), 0.5),
    lambda x, y: x,
]


@pytest.fixture
def repeats(monkeypatch):
    made, real = [], replay.Recording.repeat
    monkeypatch.setattr(replay.Recording, "repeat", lambda *given: made.append(1) or real(*given))
    return made


def same(first, second):
    return all(torch.equal(*pair) for pair in zip(tree_leaves(first), tree_leaves(second), strict=True))


@given(st.lists(st.tuples(st.sampled_from(OPERATIONS), st.integers(0, 99), st.integers(0, 99)), min_size=2, max_size=9))
def test_any_program_gives_what_it_would_without_replay(program):
    def function(pair):
        values = list(pair)
        for operation, first, second in program:
            values.append(operation(values[first % len(values)], values[second % len(values)]))
        return tuple(values[-2:])

    replays, inputs = replay.Replays(), torch.randn(4, 2, 3, 3, generator=torch.Generator().manual_seed(0))
    found = [replays.run("stage", 0, function, tuple(pair)) for pair in inputs]  # all first: none may be overwritten
    assert replays.recordings[0] is not None
    assert all(same(own, function(tuple(pair))) for own, pair in zip(found, inputs, strict=True))


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * float(x[0]),
        lambda x: x + 1 if x[0] > 0 else x - 1,
        lambda x: x[x > 0],
        lambda x: x.unique(),
        lambda x: torch.from_numpy(x.numpy() + 1),
        lambda x: x.expand(100, -1).exp(),
    ],
)
def test_a_function_that_reads_values_or_is_large_is_not_replayed(function, repeats, monkeypatch):
    monkeypatch.setattr(replay, "MOST_BYTES", 1000)
    replays = replay.Replays()
    for values in torch.tensor([[1.0, 2, 3], [-1, -1, 4], [2, 5, -1]]):
        assert same(replays.run("stage", 0, function, values), function(values))
    assert not repeats


def test_a_constant_is_made_once():
    replays, made = replay.Replays(), []

    def function(x):
        return x + replay.constant(lambda: made.append(1) or torch.arange(3))

    assert all(same(replays.run("stage", 0, function, x), x + torch.arange(3)) for x in torch.eye(3))
    assert len(made) == 1


def test_a_new_stage_or_shape_is_recorded_anew():
    replays = replay.Replays()
    for power, count in ((2, 4), (2, 4), (3, 4), (3, 1)):
        values = torch.arange(2.0, 2 + count)
        assert same(replays.run(power, 0, lambda x, power=power: x**power, values), values**power)


@pytest.mark.parametrize("pattern", reference.PATTERNS)
@pytest.mark.parametrize("settings", ["", "student latent further"])
def test_replayed_sweeps_are_the_plain_ones(pattern, settings, repeats):
    ends, plan = [], Plan(reference.sizes_for(pattern), 2 * (pattern not in ("packed", "thin")), slopes=True)
    for replayed in (False, True):
        sampler = reference.small_sampler(pattern, 2, **dict.fromkeys(settings.split(), True))
        state = reference.draw_prior(sampler, plan.sizes, reference.stream(1))
        with sampler.team.replaying(sampler.device, sampler.dtype) if replayed else nullcontext():
            for step in range(6):
                state = tree_map(torch.Tensor.contiguous, sampler.sweep(state, plan, step))
        ends.append(state)
    assert same(*ends) and len(repeats) >= 4


@pytest.mark.parametrize("shape", [(60, 12), (25, 8, 10)])
def test_a_whole_fit_is_the_same_and_keeps_no_recording(shape, repeats, monkeypatch):
    data = gappy(*shape).clip(0)
    settings = {"warmup": 30, "covariates": np.arange(len(data))[:, None] % 2}
    replayed = quick(data, **settings)
    assert len(repeats) >= 20
    gc.collect()
    assert replay.Recording not in map(type, gc.get_objects())
    monkeypatch.setattr(Team, "replaying", lambda *_: nullcontext())
    np.testing.assert_array_equal(replayed.imputations(3), quick(data, **settings).imputations(3))
