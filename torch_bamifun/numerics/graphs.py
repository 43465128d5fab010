"""A function as a CUDA graph, which launches all of its kernels at once. It is used only if it repeats a plain call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import torch
from optree import tree_leaves, tree_map
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from ..errors import warn

Record = TypeVar("Record")
WAITS = frozenset([torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape])


class HostWatch(TorchDispatchMode):
    """Finds an operation that involves the host. Capturing one would fail, and spoil torch's own generator."""

    found: str | None = None

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        if name == "index":  # only a mask makes its shape depend on values
            waits = any(own is not None and (own.is_cpu or own.dtype == torch.bool) for own in args[1])
        elif name in ("to", "_to_copy", "copy_"):
            waits = len({own.is_cpu for own in (*args, result) if isinstance(own, Tensor)}) > 1
        else:
            waits = (name in ("lift_fresh", "item") or not WAITS.isdisjoint(operation.tags)) and not args[0].is_cpu
        self.found = self.found or (name if waits else None)
        return result


@functools.cache
def _side_stream(device: torch.device) -> Any:
    return torch.cuda.Stream(device)


def _set_states(generators: Sequence[torch.Generator], states: Sequence[Tensor]) -> None:
    for generator, state in zip(generators, states, strict=True):
        generator.set_state(state)


def _agree(first: Any, second: Any) -> bool:
    pairs = zip(tree_leaves(first), tree_leaves(second), strict=True)
    return bool(torch.stack([a.isclose(b, 1e-3, 1e-4, equal_nan=True).all() for a, b in pairs]).all())


class Graph(Generic[Record]):
    """One call of `function`, which leaves its argument alone and draws from these generators only.

    A replay draws the numbers that a plain call would. Graphs that never run at once share the memory of `beside`.
    """

    def __init__(
        self, function: Callable[[Record], Record], record: Record, generators: Sequence[torch.Generator], beside: Any
    ) -> None:
        before = [own.get_state() for own in generators]
        for _ in range(2):  # a kernel's first use involves the host, in its check
            _set_states(generators, before)
            with HostWatch() as watch:
                self.first = function(record)
            if not watch.found:
                break
        self.can_repeat = not watch.found
        if self.can_repeat:
            given, self.graph = tree_map(Tensor.clone, record), torch.cuda.CUDAGraph()
            self.places, after = tree_leaves(given), [own.get_state() for own in generators]
            _set_states(generators, before)
            for generator in generators:
                self.graph.register_generator_state(generator)
            self.found = self._capture(function, given, beside and beside.graph.pool())
            self.graph.replay()
            self.can_repeat = _agree(self.first, self.found)
            _set_states(generators, after)
        if not self.can_repeat:
            cause = f"{watch.found} waits for the host" if watch.found else "its result differs from a plain sweep's"
            warn(f"A sweep cannot be a CUDA graph ({cause}), so it runs more slowly.", RuntimeWarning)

    def _capture(self, function: Callable[[Record], Record], given: Record, pool: Any) -> Record:
        device = self.places[0].device
        with torch.cuda.device(device), torch.cuda.stream(_side_stream(device)):
            torch.cuda.synchronize()
            torch.cuda.empty_cache()  # a capture cannot take back what plain calls have cached
            self.graph.capture_begin(pool, capture_error_mode="thread_local")
            try:
                return function(given)
            finally:
                self.graph.capture_end()

    def repeat(self, tensors: list[Tensor]) -> None:
        torch._foreach_copy_(self.places, tensors)
        self.graph.replay()
