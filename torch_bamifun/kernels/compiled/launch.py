"""From a call in Python to a kernel's tasks."""

import functools
import math
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, get_type_hints

import torch
from numba import types
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from .crew import ARGUMENTS, FIELD, NUMBER, SCRATCH, TENSOR, Crew
from .memory import IS_CHECKED, STRAYS, GroupType, OperandType, Real, Scratch
from .simd import LANES

Strided = Annotated[Tensor, "strided"]  # the lanes are not its last axis, so it is taken as it lies in memory
TASKS = 32  # enough to share among threads. It is fixed, so that no sum depends on how many there are.
SHARED_WORK, FURTHER_WORK = (
    30_000,
    300_000,
)  # multiplications that repay a second thread, and each further one
KERNELS: list["kernel"] = []
ENTRIES: dict[str, Any] = {}  # the crew's compiled functions
_local = threading.local()


class Grid(NamedTuple):
    """Tasks for outer x middle x parts of range(count). A body starts with (outer, middle, part, first, last)."""

    outer: int
    middle: int
    length: int
    step: int
    work: float

    @property
    def parts(self) -> int:
        return -(-self.length // self.step)

    @property
    def workers(self) -> int:
        if self.work < SHARED_WORK:
            return 1
        return min(2 + int(self.work // FURTHER_WORK), self.outer * self.middle * self.parts)


@functools.lru_cache(4096)
def grid(outer: int, middle: int, length: int, work: float, least: int = LANES, unit: int = LANES) -> Grid:
    """Parts are multiples of `unit` and at least `least` long. `work` is for one element of the range."""
    step = max(least, -(-length * outer * middle // TASKS))
    parts = max(1, -(-length // (-(-step // unit) * unit)))
    return Grid(outer, middle, length, max(1, -(-length // (parts * unit))) * unit, outer * middle * length * work)


def summed(parts: Tensor) -> Tensor:
    """The sum of the parts' results, along the first axis."""
    return parts[0] if len(parts) == 1 else parts.sum(0)


@contextmanager
def helpers(threads: int) -> Iterator[None]:
    """Within this, the kernels that this thread launches run on that many."""
    before, _local.crew = getattr(_local, "crew", None), Crew(ENTRIES, threads)
    try:
        yield
    finally:
        _local.crew.close()
        _local.crew = before


@functools.lru_cache(4096)
def _scratch(shape: tuple[int, ...]) -> tuple[tuple[int, ...], int]:
    """Its description, and the numbers that it takes."""
    row = (shape[-1] | 1) * LANES  # an odd length keeps rows out of each other's places in the cache
    return (len(shape), *shape, *(row, LANES)[-len(shape) :]), math.prod(shape[:-1]) * row


@dataclass(slots=True)
class Job:
    """A launch, which can be repeated on whatever its tensors hold by then."""

    name: str
    words: bytes
    scratch_bytes: int
    workers: int
    copies: list[tuple[Tensor, Tensor]]  # arguments whose lanes are not adjacent, and what the kernel reads instead
    arguments: tuple[Any, ...]  # the words know them by address only, so this keeps them alive

    def __call__(self) -> None:
        for given, copy in self.copies:
            copy.copy_(given)
        if getattr(_local, "crew", None) is None:
            _local.crew = Crew(ENTRIES, 1)
        _local.crew.run(self.words, self.scratch_bytes, self.workers)
        if IS_CHECKED:
            self._check_bounds()

    def _check_bounds(self) -> None:
        if STRAYS[0]:
            STRAYS[0] = 0
            raise IndexError(f"The kernel {self.name} reached outside a tensor.")


class kernel:
    """Marks a task's body. Its annotations give its signature: int, Real, Tensor, Strided, Scratch or a group."""

    def __init__(self, body: Callable[..., None]) -> None:
        self.body, self.compiled = body, dict[torch.dtype, Any]()
        self.kinds = list(get_type_hints(body, include_extras=True).values())[5:-1]
        assert len(self.kinds) <= ARGUMENTS
        KERNELS.append(self)

    def signature(self, dtype: types.Type) -> Any:
        def numba_type(kind: Any) -> types.Type:
            if kind is int or kind is Real:
                return types.int64
            fields = getattr(kind, "_fields", None)
            return GroupType(dtype, fields) if fields else OperandType(dtype, kind is Scratch)

        return types.void(*[types.int64] * 5, *map(numba_type, self.kinds))

    def __call__(self, dtype: torch.dtype, tasks: Grid, *arguments: Any) -> None:
        if has_torch_function((None,)):  # to a mode, such as the one that records a sweep, a kernel is one function
            handle_torch_function(self._launch, (), dtype, tasks, arguments)
        else:
            self._launch(dtype, tasks, arguments)

    def _launch(self, dtype: torch.dtype, tasks: Grid, arguments: tuple[Any, ...]) -> Job:
        words, copies, scratch = [self.compiled[dtype].address, *tasks[:4], 0], [], 0
        for kind, argument in zip(self.kinds, arguments, strict=True):
            if kind is Tensor or kind is Strided:
                entry, argument = TENSOR, (argument,)
            elif kind is Scratch:
                description, size = _scratch(argument.shape)
                words += SCRATCH, scratch
                words += description
                scratch += size * dtype.itemsize
                continue
            elif kind is int or kind is Real:
                words += NUMBER, argument if kind is int else struct.unpack("q", struct.pack("d", argument))[0]
                continue
            else:
                entry = TENSOR
            for tensor in argument:
                if tensor is None:
                    words += entry, 0, 0
                else:
                    strides = tensor.stride()
                    if strides[-1] != 1 and kind is not Strided and not tensor.is_contiguous():
                        copies.append((tensor, tensor := tensor.new_empty(tensor.shape)))
                        strides = tensor.stride()
                    if tensor.dtype is not dtype and tensor.dtype is not torch.long:
                        raise TypeError(f"{self.body.__name__} in {dtype} was given a tensor of {tensor.dtype}.")
                    words += entry, tensor.data_ptr(), len(strides)
                    words += tensor.shape
                    words += strides
                entry = FIELD
        words[5] = len(words)
        packed = struct.pack(f"{len(words)}q", *words)
        job = Job(self.body.__name__, packed, scratch, tasks.workers, copies, arguments)
        job()
        return job
