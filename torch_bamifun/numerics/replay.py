"""Record a function's torch calls and kernels once, and repeat them without the Python between them.

This does for a CPU what a CUDA graph does for a GPU. The recording's tensors keep their places in memory, so views,
allocations and the kernels' descriptions of their arguments are made only once. The results are the same to the bit.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Generic, TypeVar

import torch
from optree import tree_leaves, tree_map
from torch import Tensor
from torch.overrides import TorchFunctionMode, handle_torch_function, has_torch_function

from .graphs import Graph

Record = TypeVar("Record")
Call = Callable[[], Any]
MOST_BYTES = 64e6  # held by one recording; with more, the arithmetic dwarfs the Python anyway
LAYOUT = frozenset(["__get__", "__len__", "dim", "numel", "size", "stride"])  # these read no values
ALLOCATIONS = frozenset(["empty", "empty_like", "new_empty"])
SHAPED_BY_VALUES = frozenset(["__getitem__", "bincount", "masked_select", "nonzero", "repeat_interleave", "unique"])
# The common functions that take `out=`, which saves an allocation and a copy.
WRITERS = frozenset(["add", "cat", "div", "exp", "index_select", "log", "mul", "rand", "randn", "stack", "sub", "sum"])


def _constant(function: Call) -> Any:
    return function()


def constant(function: Callable[..., Record], *arguments: Any, **keywords: Any) -> Record:
    """A call that replays leave out. Its result must be the same in all of them, and nothing may write to it."""
    call = partial(function, *arguments, **keywords)
    return handle_torch_function(_constant, (), call) if has_torch_function((None,)) else call()


def _memory(values: Sequence[Any]) -> set[int]:
    return {own.untyped_storage().data_ptr() for own in values if isinstance(own, Tensor)}


def _refill(places: Sequence[Tensor], call: Call) -> None:
    found = call()
    for place, values in zip(places, (found,) if isinstance(found, Tensor) else found, strict=True):
        place.copy_(values)


class _Recorder(TorchFunctionMode):
    """`calls` becomes None if they take too much memory, or if a tensor's values reach Python or decide a shape."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[Call] | None = []
        self.bytes = 0

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        result = function(*args, **kwargs)
        if name in LAYOUT or function is _constant or self.calls is None:
            return result
        results = result if isinstance(result, tuple | list) else (result,)
        if callable(result):  # a kernel gives the call that repeats it
            self.calls.append(result)
        elif result is None or "out" in kwargs or (name.endswith("_") and result is args[0]):  # in place
            self.calls.append(partial(function, *args, **kwargs))
        elif not all(isinstance(own, Tensor) for own in results):
            self.calls = None
        elif not _memory(results) <= _memory(args):  # or else they are views, which follow their bases
            if name in WRITERS and result.ndim:  # a sum of everything takes no `out`
                self.calls.append(partial(getattr(torch, name), *args, **kwargs, out=result))
            elif name not in ALLOCATIONS:
                self.calls.append(partial(_refill, results, partial(function, *args, **kwargs)))
            self.bytes += sum(own.nbytes for own in results)
            if name in SHAPED_BY_VALUES or self.bytes > MOST_BYTES:
                self.calls = None
        return result


class Recording(Generic[Record]):
    """One call of `function`, which leaves its argument alone."""

    def __init__(self, function: Callable[[Record], Record], record: Record) -> None:
        given = tree_map(Tensor.clone, record)
        with _Recorder() as recorder:
            self.found = function(given)
        self.calls, self.places, self.can_repeat = recorder.calls or [], tree_leaves(given), recorder.calls is not None
        self.first = _result(self, tree_leaves(record))

    def repeat(self, tensors: list[Tensor]) -> None:
        torch._foreach_copy_(self.places, tensors)
        for call in self.calls:
            call()


def _result(made: Recording[Record] | Graph[Record], tensors: list[Tensor]) -> Record:
    """Copies of what the next repetition will overwrite. What the function passed on is the caller's own."""
    passed = dict(zip(map(id, made.places), tensors, strict=True))
    return tree_map(lambda own: passed[id(own)] if id(own) in passed else own.clone(), made.found)


class Replays:
    """The recordings of one stage of a run, or on a GPU its graphs. Those of the stage before are dropped."""

    def __init__(self) -> None:
        self.stage: object = None
        self.recordings: dict[Hashable, Recording[Any] | Graph[Any] | None] = {}

    def run(
        self,
        stage: object,
        variant: Hashable,
        function: Callable[[Record], Record],
        record: Record,
        generators: Sequence[torch.Generator] = (),
    ) -> Record:
        """function(record). The stage, the variant and the record's shapes must decide which calls it makes."""
        tensors = tree_leaves(record)
        if (stage := (stage, [own.shape for own in tensors])) != self.stage:
            self.stage, self.recordings = stage, {}
        if variant not in self.recordings:
            beside = next(filter(None, self.recordings.values()), None)
            made = Recording(function, record) if tensors[0].is_cpu else Graph(function, record, generators, beside)
            self.recordings[variant] = made if made.can_repeat else None
            return vars(made).pop("first")
        if (recording := self.recordings[variant]) is None:
            return function(record)
        recording.repeat(tensors)
        return _result(recording, tensors)
