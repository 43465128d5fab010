"""Compile every kernel of one precision at once, and keep the result in the user's cache."""

import hashlib
import importlib
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import filelock
import numba
import platformdirs
import torch
from numba import types
from numba.core import config, event

from . import crew, launch
from .simd import OPTIONS

_NAMES = """components curves factors gaussian interpolation latent mixture moves regressions shifts streams tables
variances"""
MODULES = [importlib.import_module(f".{name}", __package__) for name in _NAMES.split()]
CACHE_VARIABLE = "TORCH_BAMIFUN_CACHE"


class _Announcer(event.Listener):
    """Says one line, if anything has to be compiled."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.line = f"Compiling the CPU kernels for {str(dtype).removeprefix('torch.')}; this is done once."

    def on_start(self, _: Any) -> None:
        if self.line:
            print(self.line, file=sys.stderr, flush=True)
        self.line = ""

    def on_end(self, _: Any) -> None:
        pass


def _version() -> str:
    """Numba notices a change in a kernel's own file only, and not in the helpers that it takes in."""
    sources = [Path(__file__).parent.parent / "operands.py", *sorted(Path(__file__).parent.glob("*.py"))]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]


@contextmanager
def _cache() -> Iterator[None]:
    """Point Numba at our folder, which no other process is filling. Without a writable one, nothing is kept."""
    home = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("torch_bamifun")
    folder, before = Path(home, _version()), config.CACHE_DIR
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


def load(dtype: torch.dtype) -> dict[str, Any]:
    """The launching functions, by name, ready for this precision."""
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    element = {torch.float32: types.float32, torch.float64: types.float64}[dtype]
    with _cache(), event.install_listener("numba:compile", _Announcer(dtype)):
        for function in () if launch.ENTRIES else (crew.lead, crew.serve):
            compiler = numba.cfunc(types.void(types.int64, types.int64), cache=True, **OPTIONS)
            launch.ENTRIES[function.__name__] = compiler(function)
        for kernel in launch.KERNELS:
            kernel.compiled[dtype] = numba.cfunc(kernel.signature(element), cache=True, **OPTIONS)(kernel.body)
    return {name: getattr(module, name) for module in MODULES for name in module.__all__}
