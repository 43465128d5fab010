"""Which back end runs a call: the compiled one on a CPU, and the reference elsewhere and for gradients."""

import functools
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..errors import warn
from . import interrupts
from .gpu import checked
from .reference import loops
from .switch import is_torch_only

Function = TypeVar("Function", bound=Callable[..., Any])
_loaded: dict[torch.dtype, dict[str, Any]] = {}  # an empty entry means torch
_loading = threading.Lock()
loops.REPLACERS.append(checked.replacement)


def compiled(dtype: torch.dtype) -> dict[str, Any]:
    """The compiled kernels by name, or none."""
    if dtype not in _loaded:
        with _loading:
            if dtype not in _loaded:
                _loaded[dtype] = _load(dtype)
    return _loaded[dtype]


def _load(dtype: torch.dtype) -> dict[str, Any]:
    if is_torch_only() or not all(_loaded.values()):
        return {}
    try:
        with interrupts.deferred():
            from .compiled import build

        return build.load(dtype)
    except Exception as error:  # a compiler can fail in many ways, and torch gives the same results
        reason = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        is_absent = isinstance(error, ModuleNotFoundError) and error.name and "." not in error.name
        mend = getattr(error, "name", "") if is_absent else "--upgrade --force-reinstall numba"
        warn(
            f"The compiled kernels could not be loaded ({reason}), so this runs on torch alone, several times more "
            f"slowly. Try: pip install {mend}",
            RuntimeWarning,
        )
        return {}


def backend(device: torch.device, dtype: torch.dtype) -> str:
    return "numba" if device.type == "cpu" and compiled(dtype) else checked.backend(device, dtype)


def why_torch(device: torch.device) -> str:
    if is_torch_only():
        return "it was asked for"
    return (
        "the compiled kernels could not be loaded" if device.type == "cpu" else "Triton is absent, or failed its check"
    )


def threads(count: int) -> AbstractContextManager[None]:
    """Within this, the compiled kernels that this thread calls run on that many threads. They must be loaded."""
    from .compiled.launch import helpers

    return helpers(count)


def _tracked(value: object) -> bool:
    return any(map(_tracked, value)) if isinstance(value, tuple) else isinstance(value, Tensor) and value.requires_grad


def dispatched(reference: Function) -> Function:
    """The kernel that `reference` defines. Its first argument is a tensor of floats, or a tuple that ends in one."""
    name = reference.__name__

    @functools.wraps(reference)
    def run(*arguments: Any) -> Any:
        like = arguments[0][-1] if isinstance(arguments[0], tuple) else arguments[0]
        if not like.is_cpu or (torch.is_grad_enabled() and _tracked(arguments)):
            return reference(*arguments)
        return compiled(like.dtype).get(name, reference)(*arguments)

    return cast(Function, run)
