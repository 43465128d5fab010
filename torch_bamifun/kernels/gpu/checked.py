"""A Triton loop is used on a device only after it has agreed with the reference there."""

import functools
import importlib
import importlib.util
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ...errors import warn
from ..operands import Rotations
from ..switch import is_torch_only

Function = TypeVar("Function", bound=Callable[..., Tensor])
DEVICES = {"cuda"}
REFERENCES: dict[str, Callable[..., Tensor]] = {}


def made_current(device: torch.device) -> AbstractContextManager[Any]:
    """Triton launches on the current CUDA device, and NCCL gathers objects through it, whatever a tensor's own is."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def _examples(name: str, device: torch.device, dtype: torch.dtype) -> list[tuple[Any, ...]]:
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
        loop = getattr(importlib.import_module(".loops", __package__), name)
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
def loop_for(name: str, device: torch.device, dtype: torch.dtype) -> Callable[..., Tensor]:
    if not is_wanted():
        return REFERENCES[name]
    if reason := fault(name, device, dtype):
        warn(
            f"The Triton kernel {name} failed its check on {device} ({reason}), so torch does its work.", RuntimeWarning
        )
        return REFERENCES[name]
    return getattr(importlib.import_module(".loops", __package__), name)


def backend(device: torch.device, dtype: torch.dtype) -> str:
    used = device.type in DEVICES and any(loop_for(name, device, dtype) is not own for name, own in REFERENCES.items())
    return "triton" if used else "torch"


def slot_loop(reference: Function) -> Function:
    """Marks a loop that `loops` has too. It may overwrite its first argument."""
    REFERENCES[name := reference.__name__] = reference

    @functools.wraps(reference)
    def run(first: Tensor, *others: Any, **keywords: Any) -> Tensor:
        is_plain = first.device.type not in DEVICES or any(getattr(own, "requires_grad", 0) for own in (first, *others))
        return (reference if is_plain else loop_for(name, first.device, first.dtype))(first, *others, **keywords)

    return cast(Function, run)
