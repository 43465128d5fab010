"""Triton launches on the current CUDA device, and NCCL gathers objects through it, whatever a tensor's own is."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def made_current(device: torch.device) -> AbstractContextManager[Any]:
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()
