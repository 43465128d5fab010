"""The one place that calls TensorLy. Its backend is global state, so each call sets and restores this thread's."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor


def _call(function: Callable[[Any], Any], backend: str = "pytorch") -> Any:
    import tensorly  # slow to import, and curves do not need it

    manager = tensorly.backend.BackendManager
    local = manager._THREAD_LOCAL_DATA
    before = local.__dict__.get("backend")
    manager.set_backend(backend, local_threadsafe=True)
    try:
        return function(tensorly)
    finally:
        # `backend_context` would leave this thread pinned to a backend, and would overwrite the other threads'.
        if before is None:
            del local.backend
        else:
            local.backend = before


def unfold(tensors: Tensor, mode: int) -> Tensor:
    """Each chain's matricization, row-major: (chain, size of the mode, the rest)."""
    return _call(lambda tl: tl.base.partial_unfold(tensors, mode, skip_begin=1))


def khatri_rao(first: Tensor, second: Tensor) -> Tensor:
    """Each chain's column-wise Kronecker product, in the order that matches `unfold`. One call takes all columns."""
    columns = [own.transpose(0, 1).flatten(1) for own in (first, second)]
    return _call(lambda tl: tl.tenalg.khatri_rao(columns)).unflatten(1, (len(first), -1)).transpose(0, 1)


def cp_tensor(weights: np.ndarray, factors: list[np.ndarray]) -> Any:
    """A CPTensor on the user's backend."""
    import tensorly

    return tensorly.cp_tensor.CPTensor((tensorly.tensor(weights), [tensorly.tensor(factor) for factor in factors]))
