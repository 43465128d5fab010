"""Who does the work: threads over blocks of subjects, and processes under torch.distributed."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .. import kernels
from ..kernels.gpu.current import made_current
from ..kernels.reference import pieces
from . import records
from .calls import one_torch_thread, thread_count
from .machine import WORKING_SHARE, free_device_memory
from .replay import Replays
from .workers import thread_pool

Result = TypeVar("Result")
HOST = torch.device("cpu")
BLOCKS_A_THREAD = 2  # with fewer, the blocks go in turn and the threads share each kernel


class Team:
    """Maps a function over blocks, and sums what it returns over the blocks of every process."""

    def __init__(self, distributed: bool = False, device: torch.device = HOST) -> None:
        self.distributed, self.device = distributed, device
        self.rank = dist.get_rank() if distributed else 0
        self.ranks = range(dist.get_world_size() if distributed else 1)
        self.bytes_reduced = 0
        self.memory: float | None = None  # bytes of a GPU's to plan for; by default those that are free
        self.replays: Replays | None = None  # see `replaying`
        self._fewest = 2  # blocks that are shared among the threads
        self._pool: ThreadPoolExecutor | None = None

    @contextmanager
    def working(self, device: torch.device, dtype: torch.dtype | None = None) -> Iterator[None]:
        """Spend the user's threads on whole blocks, or within kernels. `dtype` is the kernels', if any are called."""
        threads = thread_count()
        # glibc hands large buffers back to the system, and then faults them in again, until it has seen one as large.
        torch.empty(30_000_000, dtype=torch.uint8, device="cpu")
        with one_torch_thread():
            if device.type != "cpu":
                with pieces.room(WORKING_SHARE * (self.memory or free_device_memory(device))):
                    yield
                return
            if threads == 1:
                yield
                return
            compiled = dtype is not None and kernels.dispatch.backend(device, dtype) != "torch"
            self._fewest = BLOCKS_A_THREAD * threads if compiled else 2
            try:
                with (
                    thread_pool(threads) as self._pool,
                    kernels.dispatch.threads(threads) if compiled else nullcontext(),
                ):
                    yield
            finally:
                self._pool = None

    @contextmanager
    def replaying(self, device: torch.device, dtype: torch.dtype) -> Iterator[None]:
        """Within this, one process on compiled CPU kernels has `replays`. Their memory is freed afterwards."""
        if device.type == "cpu" and not self.distributed and kernels.dispatch.compiled(dtype):
            self.replays = Replays()
        try:
            yield
        finally:
            self.replays = None

    def _each(self, function: Callable[..., Result], *items: Sequence[Any]) -> Iterator[Result]:
        if not self._pool or len(items[0]) < self._fewest:
            return map(function, *items)
        mode = torch.inference_mode if torch.is_inference_mode_enabled() else torch.no_grad  # each thread has its own
        return self._pool.map(mode()(function), *items)

    def map(self, function: Callable[..., Result], *items: Sequence[Any]) -> list[Result]:
        return list(self._each(function, *items))

    def total(self, function: Callable[..., Result], *items: Sequence[Any]) -> Result:
        return self.sum(self._each(function, *items))

    def sum(self, results: Iterable[Result]) -> Result:
        """The sum of a tensor, or of a tuple of tensors, over all blocks everywhere, with one all-reduce."""
        total = functools.reduce(functools.partial(records.apply, torch.add), results)
        return self._reduce(total) if self.distributed else total

    def _reduce(self, record: Result) -> Result:
        tensors = records.tensors(record)
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        dist.all_reduce(flat)
        self.bytes_reduced += flat.numel() * flat.element_size()
        parts = iter(flat.split([tensor.numel() for tensor in tensors]))

        def restore(tensor: Tensor) -> Tensor:
            return next(parts).view(tensor.shape)

        return records.apply(restore, record)

    def gather(self, value: Result) -> list[Result]:
        """Every process's value, for set-up and for decisions that all must share."""
        if not self.distributed:
            return [value]
        values = [value] * dist.get_world_size()
        # Some versions of torch write to the gathered tensors in place.
        with torch.inference_mode(False), made_current(self.device):
            dist.all_gather_object(values, value)
        return values
