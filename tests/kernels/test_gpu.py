"""The GPU path, as far as a CPU can test it. test_kernels.py runs the Triton loops against dense algebra."""

import os
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
import torch
from optree import tree_map
from scipy.special import erfcx
from torch.utils._python_dispatch import TorchDispatchMode

import torch_bamifun as bf
from torch_bamifun import kernels
from torch_bamifun.kernels.gpu import checked
from torch_bamifun.models.hierarchical.conditionals import smoothness
from torch_bamifun.models.hierarchical.plan import Plan
from torch_bamifun.models.hierarchical.warmup import states
from torch_bamifun.numerics import devices
from torch_bamifun.numerics.team import Team
from torch_bamifun.posterior import summaries
from torch_bamifun.posterior.posterior import view_of

from support import reference
from support.helpers import interpret_triton
from support.pretend import PretendCard

CPU, LOOP_FOR = torch.device("cpu"), checked.loop_for.__wrapped__
COMPILE = """
import itertools, torch, triton
from triton.backends.compiler import GPUTarget
from triton.runtime.jit import JITFunction, mangle_type
from torch_bamifun.kernels.gpu import checked

def compile_only(program, *arguments, grid, warmup, num_warps=4, **keywords):
    given = dict(zip(program.arg_names, arguments)) | keywords
    constants = {own.name: given[own.name] for own in program.params if own.is_constexpr}
    signature = {n: "constexpr" if n in constants else mangle_type(given[n]) for n in program.arg_names}
    source = triton.compiler.ASTSource(program, signature, constants)
    found = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": num_warps}).asm
    assert dtype == torch.float64 or ".f64" not in found["ptx"], f"{name} uses float64, which consumer cards do slowly"
    print(name, len(found["cubin"]))

JITFunction.run = compile_only
for name, (capability, dtype) in itertools.product(checked.REFERENCES, [(80, torch.float64), (90, torch.float32)]):
    checked.triton_loop(name)(*checked.examples(name, torch.device("cpu"), dtype)[-1])
"""


def test_triton_compiles_for_two_generations_of_gpu(tmp_path):
    pytest.importorskip("triton", reason='Triton is not installed: pip install ".[gpu]"')
    settings = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    found = subprocess.check_output([sys.executable, "-c", COMPILE], env=settings, text=True).split()
    assert Counter(found[::2]) == dict.fromkeys(checked.REFERENCES, 2) and min(map(int, found[1::2])) > 1000


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 3e-7), (torch.float64, 1e-13)])
def test_tritons_normal_tail_is_exact_to_rounding(dtype, tolerance, monkeypatch):
    interpret_triton(monkeypatch)
    from torch_bamifun.kernels.gpu import loops, programs

    x, pivot = np.r_[0, np.geomspace(1e-3, 1e3, 500)], programs.PIVOT.value
    ratio = np.polynomial.chebyshev.chebval((x - pivot) / (x + pivot), loops.mills_series(CPU, dtype).double().numpy())
    assert np.allclose(ratio / (x + pivot), erfcx(x / 2**0.5) * (np.pi / 2) ** 0.5, rtol=tolerance, atol=0)


@pytest.mark.parametrize("name", checked.REFERENCES)
def test_a_triton_loop_that_differs_or_fails_is_replaced_by_torch(name, monkeypatch):
    interpret_triton(monkeypatch)
    sound = checked.triton_loop(name)
    assert LOOP_FOR(name, CPU, torch.float32) is sound

    def biased(*given):
        return tree_map(lambda own: 1.01 * own, sound(*given))

    for planted, reason in ((biased, "differs"), (lambda *_: 1 / 0, "ZeroDivision")):
        monkeypatch.setattr(sys.modules[sound.__module__], name, planted)
        with pytest.warns(RuntimeWarning, match=reason):
            assert LOOP_FOR(name, CPU, torch.float32) is checked.REFERENCES[name]


class Operations(TorchDispatchMode):
    """What a GPU would launch: torch's operations other than views, and one for each of Triton's loops."""

    def __init__(self, monkeypatch):
        super().__init__()
        self.counts, self.in_kernels, self.depth, self.in_loop = Counter(), 0, 0, False
        monkeypatch.setattr(kernels.dispatch, "compiled", lambda dtype: {})
        monkeypatch.setattr(checked, "DEVICES", {"cpu"})
        monkeypatch.setattr(checked, "loop_for", lambda name, *_: self.as_one(checked.REFERENCES[name]))
        monkeypatch.setattr(smoothness, "MOST_ROUNDS", 1)  # as off the CPU
        for name, kernel in list(vars(kernels).items()):
            if hasattr(kernel, "__wrapped__"):
                monkeypatch.setattr(kernels, name, self.as_kernel(kernel))

    def as_one(self, loop):
        def run(*arguments, **keywords):
            self.in_loop, self.in_kernels = True, self.in_kernels + 1
            found, self.in_loop = loop(*arguments, **keywords), False
            return found

        return run

    def as_kernel(self, kernel):
        def run(*arguments):
            self.depth += 1
            found = kernel(*arguments)
            self.depth -= 1
            return found

        return run

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not (self.in_loop or operation.is_view or "_unsafe_view" in str(operation)):
            self.counts[str(operation)] += 1
            self.in_kernels += self.depth > 0
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("pattern", reference.PATTERNS)
def test_a_sweep_makes_few_launches(pattern, monkeypatch):
    sampler = reference.small_sampler(pattern, 2, latent=True, dtype=torch.float32)
    plan = Plan(reference.sizes_for(pattern), joint_factors=2 * (pattern not in ("packed", "thin")), slopes=True)
    state = sampler.sweep(states.start(sampler.context, plan.sizes, 2), plan)
    with Operations(monkeypatch) as made:
        sampler.sweep(state, plan)
    assert made.counts.total() <= {"matrix": 1000, "modes": 2500}.get(pattern, 2200)
    assert 50 < made.counts.total() - made.in_kernels <= {"matrix": 700, "modes": 1800}.get(pattern, 1500)


class UnorderedSums(TorchDispatchMode):
    """The operations whose rounding on CUDA depends on which thread comes first."""

    def __init__(self):
        super().__init__()
        self.found = set()

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__.rstrip("_")
        repeats = name == "index_add" and len(args[2].unique()) < len(args[2])
        if repeats or (name in ("scatter_add", "scatter_reduce", "put") and args[0].is_floating_point()):
            self.found.add(name)
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize("terms", [{"patterns": True}, {"routine": (3, 3)}, {"further": True, "latent": True}], ids=str)
def test_a_sweep_adds_in_a_fixed_order(terms, monkeypatch):
    with PretendCard(monkeypatch), UnorderedSums() as sums:
        sampler = reference.small_sampler("some cells", 2, **terms, device=torch.device("cuda"))
        plan = Plan(reference.sizes_for("some cells"), joint_factors=2)
        state = states.start(sampler.context, plan.sizes, 2)
        for step in range(4):
            state = sampler.sweep(state, plan, step)
        assert not sums.found
        torch.zeros(1).scatter_add(0, torch.zeros(2, dtype=torch.long), torch.ones(2))
        assert sums.found


def test_an_interval_seldom_waits_for_the_device(fitted, monkeypatch):
    copies, to_host = [], torch.Tensor.cpu
    monkeypatch.setattr(torch.Tensor, "cpu", lambda own: copies.append(own.shape) or to_host(own))
    monkeypatch.setattr(summaries, "_room", lambda fit: summaries.GPU_ROOM)
    view = replace(view_of(fitted))  # without the blocks that it chose for the CPU
    with Operations(monkeypatch) as made:
        view.interval(0.95)
    reads = len(copies) + sum(made.counts[f"aten.{name}.default"] for name in ("nonzero", "_local_scalar_dense"))
    assert 0 < reads <= 6


def test_small_problems_stay_on_the_cpu_and_mps_is_refused_at_once(monkeypatch, curves):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    assert devices.resolve_device("auto", devices.GPU_VALUES).type == "cuda"
    assert bf.impute(curves.data, curves.time, warmup=2, draws=4).mean().shape == curves.data.shape
    with pytest.raises(bf.InputError, match="float64"):
        bf.impute(curves.data, device="mps")


def test_a_process_gathers_through_its_own_gpu(monkeypatch):
    current, seen = [], []

    @contextmanager
    def made_current(device):
        current.append(device)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", made_current)
    for name, stand_in in {"get_rank": lambda: 1, "get_world_size": lambda: 2}.items():
        monkeypatch.setattr(torch.distributed, name, stand_in)
    monkeypatch.setattr(torch.distributed, "all_gather_object", lambda *_: seen.extend(current))
    Team(True, torch.device("cuda:1")).gather(0)
    assert seen == [torch.device("cuda:1")]
