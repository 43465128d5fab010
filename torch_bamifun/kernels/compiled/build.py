"""Compile every kernel of one precision at once, and keep the result in the user's cache."""

import importlib
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

import numba
import torch
from numba import types
from numba.core import config, event

from .. import interrupts
from . import cache, crew, launch
from .simd import OPTIONS

_NAMES = """components curves factors gaussian interpolation latent mixture moves regressions residuals routines
shifts streams tables trades variances"""
MODULES = [importlib.import_module(f".{name}", __package__) for name in _NAMES.split()]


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
        if (os.cpu_count() or 1) > 1 and Path(sys.executable or "").name.lower().startswith("python"):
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


class _Compiler:
    def __init__(self) -> None:
        self.keeps = True

    def __call__(self, function: Callable[..., None], signature: Any) -> Any:
        def attempt() -> Any:
            with interrupts.deferred():
                return numba.cfunc(signature, cache=self.keeps, **OPTIONS)(function)

        for _ in range(2):
            try:
                return attempt()
            except OSError:  # the disk is full
                break
            except Exception:  # a damaged file can fail in many ways; a fault in the kernel will show again
                with suppress(OSError):
                    cache.forget(function)
        self.keeps = False
        return attempt()


def load(dtype: torch.dtype) -> dict[str, Any]:
    """The launching functions, by name, ready for this precision. After an interruption it can be called again."""
    if config.DISABLE_JIT:
        raise RuntimeError("NUMBA_DISABLE_JIT is set")
    precision, compile_ = {torch.float32: "float32", torch.float64: "float64"}[dtype], _Compiler()
    with (
        cache.using(precision),
        closing(_FirstCompilation(precision)) as listener,
        event.install_listener("numba:compile", listener),
    ):
        for function in (crew.lead, crew.serve):
            if function.__name__ not in launch.ENTRIES:
                launch.ENTRIES[function.__name__] = compile_(function, types.void(types.int64, types.int64))
        for kernel in launch.KERNELS:
            if dtype not in kernel.compiled:
                kernel.compiled[dtype] = compile_(kernel.body, kernel.signature(getattr(types, precision)))
    return {name: getattr(module, name) for module in MODULES for name in module.__all__}


if __name__ == "__main__":  # the second process, given the precision and the cache's folder
    config.CACHE_DIR = sys.argv[2]
    for each in reversed(launch.KERNELS):
        numba.cfunc(each.signature(getattr(types, sys.argv[1])), cache=True, **OPTIONS)(each.body)
