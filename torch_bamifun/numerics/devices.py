"""Choosing a device, and knowing how much memory there is."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import threadpoolctl
import torch

from ..errors import InputError

GPU_VALUES = 500_000  # with fewer, a sweep's launches would probably outlast its arithmetic; no GPU has confirmed it
Target = TypeVar("Target", bound=Callable[..., Any])


def on_host(target: Target) -> Target:
    """Keep torch's default device from a public function, or from a class's public methods."""
    if isinstance(target, type):
        for name, member in list(vars(target).items()):
            if inspect.isfunction(member) and (name in ("__init__", "__getitem__") or not name.startswith("_")):
                setattr(target, name, on_host(member))
        return target

    @functools.wraps(target)
    def run(*arguments: Any, **keywords: Any) -> Any:
        if torch.get_default_device().type == "cpu":
            return target(*arguments, **keywords)
        with torch.device("cpu"):
            return target(*arguments, **keywords)

    return cast(Target, run)


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


def one_blas_thread(target: Target) -> Target:
    """After even a tiny product, NumPy's threads spin for a tenth of a second on the cores that the kernels need."""

    @functools.wraps(target)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with _libraries().limit(limits=1, user_api="blas"):
            return target(*arguments, **keywords)

    return cast(Target, run)


def resolve_device(device: str | torch.device, values: float = float("inf")) -> torch.device:
    """`values` is the number of observed values."""
    if device == "auto":
        return torch.device("cuda" if values >= GPU_VALUES and torch.cuda.is_available() else "cpu")
    if str(device).startswith("mps"):
        raise InputError('Apple\'s "mps" lacks the float64 and the special functions that results need. Use "cpu".')
    try:
        chosen = torch.device(device)
        torch.ones(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f'The device {str(device)!r} is not available ({reason}). Use "cpu" or "auto".') from None
    return chosen


def memory_limit() -> float:
    """Bytes of main memory, or a container's smaller allowance."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = 64e9
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_memory(what: str, cells: float, bytes_a_cell: float, mend: str) -> None:
    if cells * bytes_a_cell > 0.8 * memory_limit():
        raise InputError(
            f"{what} has {cells:.3g} cells and needs about {cells * bytes_a_cell / 1e9:,.0f} GB, but this machine has "
            f"{memory_limit() / 1e9:,.0f} GB. {mend}"
        )
