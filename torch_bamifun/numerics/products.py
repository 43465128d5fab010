"""Large matrix products on a CPU.

torch sends float32 products to MKL, which leaves the wide vector units of AMD processors idle. It also ships oneDNN,
which uses them and measured two to three times as fast, but offers that only as an internal operator. So the operator
is tried once, and plain matmul serves wherever it is absent or disagrees.
"""

import functools

import torch
from torch import Tensor

LARGE = 2_000_000  # multiplications in one product, from which the dearer call pays
NARROW = 24


def _onednn(left: Tensor, right: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(left.contiguous(), right.T, None, "none", [], "")


@functools.cache
def has_onednn() -> bool:
    if not (torch.backends.mkl.is_available() and torch.backends.cpu.get_cpu_capability() == "AVX512"):
        return False
    square = torch.arange(9, dtype=torch.float32, device="cpu").view(3, 3)
    try:
        return all(torch.equal(_onednn(square, right), square @ right) for right in (square, square.T))
    except (AttributeError, RuntimeError, TypeError):
        return False


def product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right, for (batch, row, inner) and ([batch,] inner, column)."""
    if right.ndim == 2:
        return product(left.reshape(1, -1, left.shape[-1]), right[None]).view(*left.shape[:-1], -1)
    sizes = (left.shape[1], *right.shape[1:])
    large = min(sizes) >= NARROW and sizes[0] * sizes[1] * sizes[2] >= LARGE
    plain = left.is_cpu and left.dtype == torch.float32 and not (left.requires_grad or right.requires_grad)
    if not (large and plain and torch.backends.mkldnn.enabled and has_onednn()):
        return left @ right
    parts = [_onednn(*pair) for pair in zip(left, right.expand(len(left), -1, -1), strict=True)]
    return parts[0][None] if len(parts) == 1 else torch.stack(parts)
