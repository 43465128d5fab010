"""What every public call does first: it sets the user's global torch settings aside, and restores them afterwards."""

import functools
import inspect
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar, cast

import threadpoolctl
import torch

from ..errors import InputError
from .machine import cpu_quota

Target = TypeVar("Target", bound=Callable[..., Any])
_local = threading.local()
_quota = functools.cache(cpu_quota)


def thread_count() -> int:
    """The threads that the work may use: torch's setting before the call began, within the CPU quota."""
    return int(min(getattr(_local, "threads", None) or torch.get_num_threads(), _quota()))


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Threads are spent on blocks and within kernels instead.

    torch's own spin while they wait, which on a busy machine slows small operations many times over. And once they
    have run, they hang any forked child that calls on them.
    """
    if getattr(_local, "threads", None) or (threads := torch.get_num_threads()) == 1:
        yield
        return
    _local.threads = threads
    try:
        torch.set_num_threads(1)
        yield
    finally:
        _local.threads = None
        torch.set_num_threads(threads)


@functools.cache
def _libraries() -> Any:
    return threadpoolctl.ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """After even a tiny product, NumPy's threads spin for a tenth of a second on the cores that the kernels need.

    An OpenMP build of OpenBLAS shares its setting with torch, so torch's is noted first, and is set again last.
    """
    with one_torch_thread():
        try:
            with _libraries().limit(limits=1, user_api="blas"):
                yield
        finally:
            torch.set_num_threads(1)


@contextmanager
def _plain_torch() -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(one_torch_thread())
        if torch.get_default_device().type != "cpu":
            stack.enter_context(torch.device("cpu"))
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        try:
            yield
        except torch.OutOfMemoryError as error:
            raise InputError(
                f"The GPU ran out of memory ({str(error).split('. ')[0][:80]}). Free some of it, give fewer subjects "
                'at a time, or use device="cpu".'
            ) from None


def public(target: Target) -> Target:
    """Marks a public function, or a class's public methods: no default device, autocast or torch threads reach it."""
    if not isinstance(target, type):
        return cast(Target, _plain_torch()(target))
    for name, member in list(vars(target).items()):
        is_public = name in ("__init__", "__getitem__", "__getitems__") or not name.startswith("_")
        if inspect.isfunction(member) and is_public:
            setattr(target, name, public(member))
    return target
