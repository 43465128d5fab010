"""Loading the compiled back end, doing without it, and sharing it among threads."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from torch_bamifun.kernels import dispatch
from torch_bamifun.kernels.compiled import build, cache

from support.helpers import gappy, quick

FIT = """import numpy, torch, torch_bamifun as bf
torch.set_num_threads(2)
print(bf.impute(numpy.eye(4), seed=0, warmup=1, draws=4, transform=None).interval(of="curve")[1].sum())"""


def test_without_it_a_fit_runs_on_torch_with_one_warning(monkeypatch):
    data, settings = gappy(8, 3, 10), {"rank": 2, "warmup": 1, "draws": 4, "dtype": torch.float64}
    compiled = quick(data, **settings)
    monkeypatch.setattr(dispatch, "_loaded", {})
    monkeypatch.setattr(build, "load", lambda dtype: 1 / 0)
    with pytest.warns(RuntimeWarning, match="runs on torch") as caught:
        plain, _ = quick(data, **settings), quick(data, rank=2)
    assert sum(own.category is RuntimeWarning for own in caught) == 1
    assert (plain._view.model.backend, compiled._view.model.backend) == ("torch", "numba")
    assert_allclose(plain.imputations(2), compiled.imputations(2), atol=1e-5)


@pytest.mark.parametrize("shape", [(200, 30), (40, 12, 10)])
def test_threads_that_share_a_kernel_do_not_change_the_result(shape):
    data, results = gappy(*shape).round(), []
    try:
        for threads in (1, 2, 5):
            torch.set_num_threads(threads)
            results.append(quick(data, rank=2).interval())
    finally:
        torch.set_num_threads(1)
    assert_array_equal(results[1:], [results[0]] * 2)


@pytest.mark.long
def test_two_processes_compile_once_and_say_so(tmp_path):
    dispatch.compiled(torch.float32)
    with cache.using("float32"):  # a copy that has lost a few kernels is much quicker to fill than an empty folder
        full, lacking = Path(build.config.CACHE_DIR), shutil.ignore_patterns("tables.*")
        shutil.copytree(full, tmp_path / full.relative_to(full.parents[1]), ignore=lacking)
    environment = os.environ | {cache.CACHE_VARIABLE: str(tmp_path), "NUMBA_DEBUG_CACHE": "1"}
    with ThreadPoolExecutor(2) as pool:
        run = partial(subprocess.run, env=environment, capture_output=True, text=True, timeout=280)
        both = list(pool.map(run, [[sys.executable, "-c", FIT]] * 2))
    assert [own.returncode for own in both] == [0, 0], [own.stderr for own in both]
    assert sorted(own.stderr.count("Compiling the CPU kernels") for own in both) == [0, 1]
    assert len({own.stdout.splitlines()[-1] for own in both}) == 1
    # Both ran kernels from the cache alone, since those fresh from the compiler can round differently.
    assert all("data loaded" in own.stdout for own in both)
    saved = [line for own in both for line in own.stdout.splitlines() if "data saved" in line]
    assert saved and all("marker" in line for line in saved)


def test_a_cache_that_cannot_be_written_is_passed_over(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path / "file"))
    with cache.using("float32"):
        assert os.access(build.config.CACHE_DIR, os.W_OK) and str(tmp_path) not in build.config.CACHE_DIR


def test_help_loads_nothing_heavy():
    code = "import sys, torch_bamifun.cli.main as m; m.build_parser(); assert not {'torch', 'numba'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
