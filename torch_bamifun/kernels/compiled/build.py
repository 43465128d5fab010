"""Compile every kernel of one precision at once, and keep the result in the user's cache."""

import importlib
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from subprocess import DEVNULL
from typing import Any

import numba
import torch
from numba import types
from numba.core import config

from .. import interrupts
from . import cache, crew, launch
from .simd import OPTIONS

_NAMES = """beliefs components curves factors gaussian interpolation latent mixture moves panels regressions residuals
routines shifts streams subjects tables trades variances"""
MODULES = [importlib.import_module(f".{name}", __package__) for name in _NAMES.split()]
CREW = types.void(types.int64, types.int64)  # the signature of its functions


def _wanted(precision: str) -> list[tuple[Callable[..., None], Any, dict[Any, Any], Any]]:
    """Each function to compile, with its signature, and the table and key under which it is then found."""
    real, dtype = getattr(types, precision), getattr(torch, precision)
    return [
        *((own, CREW, launch.ENTRIES, own.__name__) for own in (crew.lead, crew.serve)),
        *((own.body, own.signature(real), own.compiled, dtype) for own in launch.KERNELS),
    ]


def _fill_cache(precision: str) -> None:
    """In other processes, one from each end of the list.

    Kernels that were just compiled can round differently from the same ones loaded from the cache. If this process
    compiled them, a seed would give one result in the first run, and another ever after.
    """
    print(f"Compiling the CPU kernels for {precision}; this is done once.", file=sys.stderr, flush=True)
    if not Path(sys.executable or "").name.lower().startswith("python"):  # an application that embeds Python
        return
    environment, started = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}, []
    try:
        with suppress(OSError):  # this process compiles whatever it does not find in the cache
            for step in ("1", "-1")[: os.cpu_count() or 1]:
                command = [sys.executable, "-P", "-m", __name__, precision, config.CACHE_DIR, step]
                started.append(
                    subprocess.Popen(command, env=environment, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL)
                )
            started[0].wait()
    finally:
        for process in started:
            process.kill()  # Numba renames each file into place, so none is left half written
            process.wait()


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
    with cache.using(precision):
        if is_new := not compile_(cache.marker, types.void()).cache_hits:
            with suppress(OSError):
                cache.forget(cache.marker)
            _fill_cache(precision)
        for function, signature, table, key in _wanted(precision):
            if key not in table:
                table[key] = compile_(function, signature)
        if is_new:
            compile_(cache.marker, types.void())
    return {name: getattr(module, name) for module in MODULES for name in module.__all__}


if __name__ == "__main__":  # for `_fill_cache`, given the precision, the cache's folder and a direction
    config.CACHE_DIR = sys.argv[2]
    for body, kinds, *_ in _wanted(sys.argv[1])[:: int(sys.argv[3])]:
        numba.cfunc(kinds, cache=True, **OPTIONS)(body)
