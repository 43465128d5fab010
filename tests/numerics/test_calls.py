"""The user's global settings, threads and processes."""

import math
import subprocess
import sys
import threading
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch

import torch_bamifun as bf
from torch_bamifun.numerics import calls, machine

from support.helpers import gappy, quick


def test_torch_s_default_device_changes_nothing():
    data = gappy(8, 2, 10).round()

    def results():
        posterior = quick(data, device="cpu", rank=1)
        item = bf.nn.ImputationDataset(posterior)[0][0].numpy()
        return (
            posterior.mean(),
            posterior.components().functions,
            item,
            bf.sofr(posterior, np.arange(8.0), feature=0).estimate,
        )

    with warnings.catch_warnings(action="ignore"):
        wanted = results()
        with torch.device("meta"):
            np.testing.assert_equal(results(), wanted)


def test_autocast_changes_nothing():
    data = gappy(20, 3, 10)
    wanted = quick(data, rank=2)
    with torch.autocast("cpu"):
        found = quick(data, rank=2)
        assert np.array_equal(found.mean(), wanted.mean()) and torch.is_autocast_enabled("cpu")
        item = bf.nn.ImputationDataset(found)[0][0]
    assert torch.equal(item, bf.nn.ImputationDataset(wanted)[0][0])


FORKED = """
import multiprocessing, torch, torch_bamifun as bf
torch.set_num_threads(2)
torch.ones(10**6).exp()  # the user's own work starts torch's threads, which a child does not have
def fit(_):
    return bf.impute(bf.simulate_curves(500, seed=0).data, seed=0, warmup=4, draws=4).mean().sum()
first = fit(0)
with multiprocessing.get_context("fork").Pool(1) as pool:
    assert pool.map_async(fit, [0]).get(100) == [first] and torch.get_num_threads() == 2
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_pool_can_fit_after_its_parent():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORKED], check=True, timeout=250)


FORKED_AT_ONCE = """
import os, signal, torch
from torch_bamifun.numerics.workers import thread_pool
torch.set_num_threads(1)
square = torch.randn(300, 300)
for _ in range(60):
    with thread_pool(2) as pool:
        list(pool.map(lambda _: square @ square, range(4)))
    if not (child := os.fork()):
        signal.alarm(20)
        torch.randn(900, 200) @ torch.randn(200, 900)
        os._exit(0)
    assert not os.waitpid(child, 0)[1]
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_fork_just_after_the_threads_end_inherits_no_lock():
    subprocess.run([sys.executable, "-W", "ignore", "-c", FORKED_AT_ONCE], check=True, timeout=250)


@pytest.fixture
def many_threads():
    torch.set_num_threads(64)
    yield
    torch.set_num_threads(1)


def test_a_small_fit_starts_few_helpers(many_threads, monkeypatch):
    started, real = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda own: started.append(own) or real(own))
    monkeypatch.setattr(calls, "_quota", lambda: math.inf)
    quick(gappy(50, 10), warmup=19)
    assert 0 < len(started) <= 6


def test_a_blas_that_shares_torch_s_setting_takes_no_threads_away(many_threads, monkeypatch):
    class OpenMP:
        @contextmanager
        def limit(self, limits, user_api):
            torch.set_num_threads(limits)
            yield
            torch.set_num_threads(7)

    monkeypatch.setattr(calls, "_libraries", OpenMP)
    monkeypatch.setattr(calls, "_quota", lambda: 48)
    for _ in range(2):
        with calls.one_blas_thread():
            assert calls.thread_count() == 48
        assert torch.get_num_threads() == 64


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/job/step", {"job/cpu.max": "400000 100000", "job/step/cpu.max": "max 100000"}, 4),
        ("3:cpu,cpuacct:/id", {"cpu,cpuacct/cpu.cfs_quota_us": "20000", "cpu,cpuacct/cpu.cfs_period_us": "100000"}, 1),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, math.inf),
    ],
)
def test_a_container_s_quota_is_found(membership, files, cores, tmp_path, monkeypatch):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "GROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    assert machine.cpu_quota() == cores
