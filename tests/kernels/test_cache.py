"""Whatever has happened to the cache, or during a compilation, the kernels load."""

import json
import os
import signal
import sys

import numba
import pytest
import torch
from numba import types
from numba.core import caching

from torch_bamifun.kernels import dispatch, interrupts
from torch_bamifun.kernels.compiled import build, cache, launch


def double(x):
    return 2 * x


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.CACHE_VARIABLE, str(tmp_path))

    def run():
        with cache.using("float32"):
            found = build._Compiler()(double, types.int64(types.int64))
        assert found.ctypes(21) == 42
        return found

    return run


@pytest.mark.parametrize("has_checksums", [True, False])
@pytest.mark.parametrize("suffix", ["nbc", "nbi"])
def test_an_empty_file_is_rebuilt(compiled, tmp_path, suffix, has_checksums):
    compiled()
    next(tmp_path.rglob(f"*.{suffix}")).write_bytes(b"")
    if not has_checksums:
        next(tmp_path.rglob(cache.CHECKSUMS)).write_bytes(b"")
    assert [compiled().cache_hits for _ in range(2)] == [0, 1]


def test_spoiled_machine_code_is_never_run(compiled, tmp_path):
    compiled()
    content = bytearray((path := next(tmp_path.rglob("*.nbc"))).read_bytes())
    start = content.index(b"ELF") + 64
    content[start : start + 32] = bytes(32)
    path.write_bytes(content)
    assert compiled().cache_hits == 0
    assert len(json.loads(next(tmp_path.rglob(cache.CHECKSUMS)).read_text())) == 2


def test_a_full_disk_only_means_that_nothing_is_kept(compiled, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "save", full)
    assert [compiled().cache_hits for _ in range(2)] == [0, 0]


def test_ctrl_c_waits_for_the_end_of_a_step(request):
    done, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with pytest.raises(KeyboardInterrupt), interrupts.deferred():
        os.kill(os.getpid(), signal.SIGINT)
        done.append(sum(range(10_000)))
    assert done and signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_loading_goes_on_after_an_interruption(monkeypatch):
    dispatch.compiled(torch.float32)
    real, calls = numba.cfunc, []

    def interrupted(*arguments, **keywords):
        calls.append(1)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return real(*arguments, **keywords)

    monkeypatch.setattr(numba, "cfunc", interrupted)
    monkeypatch.setattr(launch, "ENTRIES", {})
    monkeypatch.setattr(dispatch, "_loaded", {})
    with pytest.raises(KeyboardInterrupt):
        dispatch.compiled(torch.float32)
    assert dispatch.compiled(torch.float32) and set(launch.ENTRIES) == {"lead", "serve"}


def test_installations_and_pythons_keep_their_own_kernels(monkeypatch):
    folders = {cache._version()}
    monkeypatch.setattr(cache, "__file__", cache.__file__.replace("compiled", "compiled/../compiled"))
    folders.add(cache._version())
    monkeypatch.setattr(sys, "version", "3.99")
    assert len(folders | {cache._version()}) == 3


def test_an_absent_package_is_named(monkeypatch):
    def load(dtype):
        raise ModuleNotFoundError("No module named 'platformdirs'", name="platformdirs")

    monkeypatch.setattr(build, "load", load)
    monkeypatch.setattr(dispatch, "_loaded", {})
    with pytest.warns(RuntimeWarning, match="pip install platformdirs$"):
        assert not dispatch.compiled(torch.float32)
