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
    """Finds an operation that involves the host. Capturing it would fail, or fix its value for good."""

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


def _capture(call: Callable[[], Record], generators: Sequence[torch.Generator], pool: Any = None) -> tuple[Any, Record]:
    graph, device = torch.cuda.CUDAGraph(), generators[0].device
    for generator in generators:
        graph.register_generator_state(generator)
    with torch.cuda.device(device), torch.cuda.stream(_side_stream(device)):
        torch.cuda.synchronize()
        torch.cuda.empty_cache()  # a capture cannot take back what plain calls have cached
        graph.capture_begin(pool, capture_error_mode="thread_local")
        try:
            return graph, call()
        finally:
            graph.capture_end()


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
            if not (fault := watch.found and f"{watch.found} waits for the host"):
                break
        if not fault:
            given, after = tree_map(Tensor.clone, record), [own.get_state() for own in generators]
            _set_states(generators, before)
            try:
                self.graph, self.found = _capture(lambda: function(given), generators, beside and beside.graph.pool())
                self.places = tree_leaves(given)
                self.graph.replay()
                fault = None if _agree(self.first, self.found) else "its result differs from a plain sweep's"
            except RuntimeError as error:
                fault = str(error).splitlines()[0][:200]
                _capture(lambda: tree_map(Tensor.clone, given), generators)  # only a whole capture frees the generators
            _set_states(generators, after)
        self.can_repeat = not fault
        if fault:
            warn(f"A sweep cannot be a CUDA graph ({fault}), so it runs more slowly.", RuntimeWarning)

    def repeat(self, tensors: list[Tensor]) -> None:
        torch._foreach_copy_(self.places, tensors)
        self.graph.replay()
