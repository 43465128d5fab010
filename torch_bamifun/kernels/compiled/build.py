"""Compile every kernel of one precision at once, and keep the result in the user's cache."""

import hashlib
import importlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

import filelock
import numba
import platformdirs
import torch
from numba import types
from numba.core import config, event

from . import crew, launch
from .simd import OPTIONS

_NAMES = """components curves factors gaussian interpolation latent mixture moves regressions residuals shifts streams
tables variances"""
MODULES = [importlib.import_module(f".{name}", __package__) for name in _NAMES.split()]
CACHE_VARIABLE = "TORCH_BAMIFUN_CACHE"


class _FirstCompilation(event.Listener):
    """If anything has to be compiled, says one line and starts a second process on the other end of the list."""

    def __init__(self, precision: str) -> None:
        self.precision, self.has_begun = precision, False
        self.second: subprocess.Popen[bytes] | None = None

    def on_start(self, _: Any) -> None:
        if self.has_begun:
            return
        self.has_begun = True
        print(f"Compiling the CPU kernels for {self.precision}; this is done once.", file=sys.stderr, flush=True)
        # In an application that embeds Python, the executable is that application.
        if torch.get_num_threads() > 1 and Path(sys.executable or "").name.lower().startswith("python"):
            command = [sys.executable, "-P", "-m", __name__, self.precision, config.CACHE_DIR]
            environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            with suppress(OSError):  # this process compiles whatever it does not find in the cache
                self.second = subprocess.Popen(command, env=environment, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)

    def on_end(self, _: Any) -> None:
        pass

    def close(self) -> None:
        if self.second:
            self.second.kill()  # Numba renames each file into place, so none is left half written
            self.second.wait()


def _version() -> str:
    """Numba notices a change in a kernel's own file only, and not in the helpers that it takes in."""
    sources = [Path(__file__).parent.parent / "operands.py", *sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


@contextmanager
def _cache(precision: str) -> Iterator[None]:
    """Point Numba at our folder, which no other process is filling. Without a writable one, nothing is kept."""
    home = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("torch_bamifun")
    folder, before = Path(home, _version(), precision), config.CACHE_DIR
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            stack.enter_context(filelock.FileLock(folder / "lock", timeout=180))
        except (OSError, NotImplementedError):
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        config.CACHE_DIR = str(folder)
        try:
            yield
        finally:
            config.CACHE_DIR = before


def _compile(kernel: launch.kernel, precision: str) -> Any:
    return numba.cfunc(kernel.signature(getattr(types, precision)), cache=True, **OPTIONS)(kernel.body)


def load(dtype: torch.dtype) -> dict[str, Any]:
    """The launching functions, by name, ready for this precision."""
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    precision = {torch.float32: "float32", torch.float64: "float64"}[dtype]
    with (
        _cache(precision),
        closing(_FirstCompilation(precision)) as listener,
        event.install_listener("numba:compile", listener),
    ):
        for function in () if launch.ENTRIES else (crew.lead, crew.serve):
            compiler = numba.cfunc(types.void(types.int64, types.int64), cache=True, **OPTIONS)
            launch.ENTRIES[function.__name__] = compiler(function)
        for kernel in launch.KERNELS:
            kernel.compiled[dtype] = _compile(kernel, precision)
    return {name: getattr(module, name) for module in MODULES for name in module.__all__}


if __name__ == "__main__":  # the second process, given the precision and the cache's folder
    config.CACHE_DIR = sys.argv[2]
    for each in reversed(launch.KERNELS):
        _compile(each, sys.argv[1])
