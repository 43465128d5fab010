"""A pool of threads after which the process can fork."""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import torch

MOST_WAIT = 2.0  # seconds
_ending: deque[int] = deque(maxlen=1024)  # the system's ids of threads that Python has joined


@contextmanager
def thread_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    ids: list[int] = []

    def start() -> None:
        ids.append(threading.get_native_id())
        torch.set_num_threads(1)

    try:
        with ThreadPoolExecutor(threads, initializer=start) as pool:
            yield pool
    finally:
        _ending.extend(ids)


def _wait_for_ending() -> None:
    """A joined thread still has its BLAS buffers to free. A fork meanwhile can leave the child a lock that is held."""
    deadline = time.monotonic() + MOST_WAIT
    for own in list(_ending):
        while os.path.exists(f"/proc/self/task/{own}") and time.monotonic() < deadline:
            time.sleep(0.001)
    _ending.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_wait_for_ending)
