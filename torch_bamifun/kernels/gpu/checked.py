"""A Triton loop is used on a device only after it has agreed with the reference there."""

import functools
import importlib.util

import torch
from optree import tree_leaves
from torch import Tensor

from ...errors import warn
from ..reference.loops import REFERENCES, Loop
from ..switch import is_torch_only
from .examples import examples

DEVICES = {"cuda"}


def triton_loop(name: str) -> Loop:
    from . import curves, gaussian, kalman, lone_curves, loops, products  # these need Triton

    return next(
        vars(own)[name] for own in (curves, gaussian, kalman, lone_curves, loops, products) if name in vars(own)
    )


def fault(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why this loop cannot be used, if it cannot."""
    try:
        loop = triton_loop(name)
        pairs = zip(examples(name, device, dtype), examples(name, torch.device("cpu"), dtype), strict=True)
        for own, same in pairs:
            found = zip(tree_leaves(loop(*own)), tree_leaves(REFERENCES[name](*same)), strict=True)
            if not all(torch.allclose(first.cpu(), second, rtol=1e-3, atol=1e-4) for first, second in found):
                return "its result differs from torch's"
    except Exception as error:  # a compiler or a driver can fail in many ways
        return f"{type(error).__name__}: {error}".splitlines()[0][:200]
    return None


@functools.cache
def is_wanted() -> bool:
    if is_torch_only():
        return False
    if not (found := importlib.util.find_spec("triton") is not None):
        warn(
            'Without Triton a GPU is slower on long series. In the torch_bamifun folder, run: pip install ".[gpu]"',
            RuntimeWarning,
        )
    return found


@functools.cache
def loop_for(name: str, device: torch.device, dtype: torch.dtype) -> Loop:
    if not is_wanted():
        return REFERENCES[name]
    if reason := fault(name, device, dtype):
        warn(
            f"The Triton kernel {name} failed its check on {device} ({reason}), so torch does its work.", RuntimeWarning
        )
        return REFERENCES[name]
    return triton_loop(name)


def backend(device: torch.device, dtype: torch.dtype) -> str:
    used = device.type in DEVICES and any(loop_for(name, device, dtype) is not own for name, own in REFERENCES.items())
    return "triton" if used else "torch"


def replacement(name: str, like: Tensor) -> Loop | None:
    return loop_for(name, like.device, like.dtype) if like.device.type in DEVICES else None
