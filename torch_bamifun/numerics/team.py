"""Who does the work: threads over blocks of subjects, and processes under torch.distributed."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

import torch
import torch.distributed as dist
from optree import tree_leaves, tree_map
from torch import Tensor

from .. import kernels
from ..errors import InputError
from ..kernels.gpu.current import made_current
from ..kernels.reference import pieces
from .calls import one_torch_thread, thread_count
from .devices import HOST
from .machine import KEPT_SHARE, WORKING_SHARE, device_memory
from .replay import Replays
from .workers import thread_pool

Result = TypeVar("Result")
BLOCKS_A_THREAD = 2  # with fewer, the blocks go in turn and the threads share each kernel


class _Failure(NamedTuple):
    """What a process that cannot go on sends in place of its value."""

    rank: int
    is_input: bool
    message: str


class Team:
    """Maps a function over blocks, and sums what it returns over the blocks of every process."""

    def __init__(self, distributed: bool = False, device: torch.device = HOST, memory: float | None = None) -> None:
        """`memory` is the bytes of a GPU's to plan for; by default all."""
        self.distributed, self.device, self.memory = distributed, device, memory
        self.rank = dist.get_rank() if distributed else 0
        self.size = dist.get_world_size() if distributed else 1
        self.bytes_reduced = 0
        self.replays: dict[object, Replays] | None = None  # see `replaying`
        self._fewest = 2  # blocks that are shared among the threads
        self._pool: ThreadPoolExecutor | None = None
        self._has_stopped = False

    def home(self, device: torch.device, size: float) -> torch.device:
        """Where draws of that many bytes are kept."""
        return device if size <= KEPT_SHARE * (self.memory or device_memory(device)) else HOST

    @contextmanager
    def working(self, device: torch.device, dtype: torch.dtype | None = None) -> Iterator[None]:
        """Spend the user's threads on whole blocks, or within kernels. `dtype` is the kernels', if any are called."""
        threads = thread_count()
        # glibc hands large buffers back to the system, and then faults them in again, until it has seen one as large.
        torch.empty(30_000_000, dtype=torch.uint8, device="cpu")
        with one_torch_thread():
            if device.type != "cpu":
                with pieces.room(WORKING_SHARE * (self.memory or device_memory(device))):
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
        """Within this, one process on compiled kernels or a GPU has `replays` by model, which are freed afterwards."""
        has_graphs = device.type == "cuda" and torch.backends.cuda.is_built() and torch.cuda.is_available()
        if (has_graphs or (device.type == "cpu" and kernels.dispatch.compiled(dtype))) and not self.distributed:
            self.replays = defaultdict(Replays)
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
        total = functools.reduce(functools.partial(tree_map, torch.add), results)
        return self._reduce(total) if self.distributed else total

    def _reduce(self, record: Result) -> Result:
        tensors = tree_leaves(record)
        flat = torch.cat([tensor.reshape(-1) for tensor in tensors])
        dist.all_reduce(flat)
        self.bytes_reduced += flat.numel() * flat.element_size()
        parts = iter(flat.split([tensor.numel() for tensor in tensors]))

        def restore(tensor: Tensor) -> Tensor:
            return next(parts).view(tensor.shape)

        return tree_map(restore, record)

    def _exchange(self, value: Any) -> list[Any]:
        values = [value] * self.size
        # Some versions of torch write to the gathered tensors in place.
        with torch.inference_mode(False), made_current(self.device):
            dist.all_gather_object(values, value)
        return values

    def gather(self, value: Result) -> list[Result]:
        """Every process's value, for set-up and for decisions that all must share."""
        if not self.distributed:
            return [value]
        values = self._exchange(value)
        if failure := next((own for own in values if isinstance(own, _Failure)), None):
            self._has_stopped = True
            raise (InputError if failure.is_input else RuntimeError)(f"In process {failure.rank}: {failure.message}")
        return values

    @contextmanager
    def together(self) -> Iterator[None]:
        """An error in one process is raised in all, at their next `gather`. So no `total` may be taken within this."""
        try:
            yield
        except Exception as error:
            if self.distributed and not self._has_stopped:
                self._has_stopped = True
                self._exchange(_Failure(self.rank, isinstance(error, InputError), str(error) or repr(error)))
            raise
        self.gather(None)

    def use(self, device: torch.device) -> None:
        """All processes take their device, if the backend can sum there."""
        if self.distributed:
            try:
                dist.all_reduce(torch.zeros(1, device=device))
            except RuntimeError as error:
                raise InputError(
                    f"The backend of torch.distributed cannot serve {device} ({str(error).splitlines()[0][:120]}). "
                    'Use "gloo" for CPUs and "nccl" for GPUs.'
                ) from None
        self.device = device
