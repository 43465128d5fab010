"""Who does the work: threads over blocks of subjects, and processes under torch.distributed."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from . import records

Result = TypeVar("Result")


class Team:
    """Maps a function over blocks, and sums what it returns over the blocks of every process."""

    def __init__(self, distributed: bool = False) -> None:
        self.distributed = distributed
        self.rank = dist.get_rank() if distributed else 0
        self.bytes_reduced = 0
        self._pool: ThreadPoolExecutor | None = None

    @contextmanager
    def working(self, device: torch.device) -> Iterator[None]:
        """Spend the user's threads on whole blocks, and restore torch's setting afterwards.

        torch's own threads spin while they wait, which on a busy machine slows small operations many times over.
        """
        threads = torch.get_num_threads()
        # glibc hands large buffers back to the system, and then faults them in again, until it has seen one as large.
        torch.empty(30_000_000, dtype=torch.uint8, device="cpu")
        if device.type != "cpu" or threads == 1:
            yield
            return
        torch.set_num_threads(1)
        try:
            with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as self._pool:
                yield
        finally:
            self._pool = None
            torch.set_num_threads(threads)

    def _each(self, function: Callable[..., Result], *items: Sequence[Any]) -> Iterator[Result]:
        if not self._pool or len(items[0]) == 1:
            return map(function, *items)
        inference = torch.is_inference_mode_enabled()  # each thread has its own
        return self._pool.map(torch.inference_mode()(function) if inference else function, *items)

    def map(self, function: Callable[..., Result], *items: Sequence[Any]) -> list[Result]:
        return list(self._each(function, *items))

    def total(self, function: Callable[..., Result], *items: Sequence[Any]) -> Result:
        return self.sum(self._each(function, *items))

    def sum(self, results: Iterable[Result]) -> Result:
        """The sum of a tensor, or of a tuple of tensors, over all blocks everywhere, with one all-reduce."""
        total = functools.reduce(lambda first, second: records.apply(torch.add, first, second), results)
        return self._reduce(total) if self.distributed else total

    def _reduce(self, record: Result) -> Result:
        tensors = [tensor for _, tensor in records.named_tensors(record)]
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
        dist.all_gather_object(values, value)
        return values
