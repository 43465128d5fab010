"""A Triton loop is used on a device only after it has agreed with the reference there."""

import functools
import importlib.util

import torch
from torch import Tensor

from ...errors import warn
from ..operands import Rotations
from ..reference.loops import REFERENCES, Loop
from ..switch import is_torch_only

DEVICES = {"cuda"}


def _triton_loop(name: str) -> Loop:
    from . import loops  # this needs Triton

    return getattr(loops, name)


def _examples(name: str, device: torch.device, dtype: torch.dtype) -> list[tuple[object, ...]]:
    """Of odd sizes, and with more curves than one program takes."""
    parts = torch.rand(10, 2, 3, 5, 29, generator=torch.Generator().manual_seed(0), dtype=dtype, device="cpu")
    parts = (0.05 + 0.9 * parts).to(device)
    if name == "scan":
        return [(parts[:2].clone(), parts[2], reverse) for reverse in (False, True)]
    if name == "rotate":
        roots, order = (
            parts[:2, :, 0, :, :25].unflatten(-1, (5, 5)) - 0.5,
            torch.arange(8, device=device).view(2, 4) % 5,
        )
        turns = parts[2:5, :, :2, :2, 0]
        proposals = Rotations(order[:, :2], order[:, 2:], turns[0] - 0.5, turns[1] - 0.5, turns[2].log() / 4)
        return [(*roots @ roots.mT, parts[5, :, 0, :, :5], parts[6, :, 0, :, 0], proposals)]
    if name == "accept_in_turn":
        return [(parts[0, ..., 0].repeat(1, 50, 1) - 0.2, parts[1, ..., :5].repeat(1, 50, 1, 1) - 0.3)]
    return [tuple(parts[:3] if name == "predict_variances" else (*parts[:7], 9 * parts[7] - 6, 9 * parts[8], parts[9]))]


def fault(name: str, device: torch.device, dtype: torch.dtype) -> str | None:
    """Why this loop cannot be used, if it cannot."""
    try:
        loop = _triton_loop(name)
        pairs = zip(_examples(name, device, dtype), _examples(name, torch.device("cpu"), dtype), strict=True)
        for own, same in pairs:
            if not torch.allclose(loop(*own).cpu(), REFERENCES[name](*same), rtol=1e-3, atol=1e-4):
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
    return _triton_loop(name)


def backend(device: torch.device, dtype: torch.dtype) -> str:
    used = device.type in DEVICES and any(loop_for(name, device, dtype) is not own for name, own in REFERENCES.items())
    return "triton" if used else "torch"


def replacement(name: str, like: Tensor) -> Loop | None:
    return loop_for(name, like.device, like.dtype) if like.device.type in DEVICES else None
