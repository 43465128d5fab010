"""Choosing a device."""

import os

import torch

from ..errors import InputError
from ..rules import record

GPU_VALUES = 100_000  # an H200 was faster than two cores from 40,000 on, but its kernels must first be compiled
HOST = torch.device("cpu")


def own_gpu() -> torch.device:
    """torchrun numbers a machine's processes in LOCAL_RANK. A scheduler may also show each only its own card."""
    number = os.environ.get("LOCAL_RANK", "")
    return torch.device("cuda", int(number) % torch.cuda.device_count()) if number.isdigit() else torch.device("cuda")


def resolve_device(device: str | torch.device, values: float = float("inf")) -> torch.device:
    """`values` is the number of observed values."""
    if device == "auto":
        if values < float("inf") and torch.cuda.is_available():
            where = "the GPU" if values >= GPU_VALUES else "the CPU"
            record("device", where, f"{values:,} values, against a threshold of {GPU_VALUES:,}", "device=")
        return own_gpu() if values >= GPU_VALUES and torch.cuda.is_available() else HOST
    if str(device).startswith("mps"):
        raise InputError('Apple\'s "mps" lacks the float64 and the special functions that results need. Use "cpu".')
    try:
        chosen = torch.device(device)
        torch.ones(1, device=chosen).cpu()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(f'The device {str(device)!r} is not available ({reason}). Use "cpu" or "auto".') from None
    return chosen
