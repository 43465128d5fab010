"""What this process may use of the machine. A container or a batch system can allow less than the hardware has."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import torch

from ..errors import InputError

GROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
WORKING_SHARE = 0.25  # of a GPU's memory: for a block's arrays, and again for a piece of a regression
KEPT_SHARE = 0.1  # and for kept draws, which otherwise stay in main memory
SMALL_CARD = 8e9  # bytes, assumed of a device that does not say what it has


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _folders(controller: str) -> Iterator[Path]:
    """Of this process's control groups and of all above them, in either version. Each can set a limit."""
    for line in _read(MEMBERSHIP).splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(group.lstrip("/"))
            yield from (GROUPS / controllers / folder for folder in (own, *own.parents))


def cpu_quota() -> float:
    """In whole cores; infinite if there is none."""
    found = [math.inf]
    for folder in _folders("cpu"):
        words = " ".join(_read(folder / name) for name in ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
        numbers = [int(word) for word in words.split() if word.isdigit()]
        if len(numbers) == 2:
            found.append(max(1, round(numbers[0] / numbers[1])))
    return min(found)


def memory_limit() -> float:
    """Bytes of main memory."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = 64e9
    limits = [_read(folder / name) for folder in _folders("memory") for name in ("memory.max", "memory.limit_in_bytes")]
    return min([total, *(float(limit) for limit in limits if limit.strip().isdigit())])


def device_memory(device: torch.device) -> float:
    """All of its bytes. Blocks follow from this, and not from what is free, so that a seed gives one result."""
    if device.type != "cuda" or not torch.cuda.is_available():
        return SMALL_CARD
    return float(torch.cuda.mem_get_info(device)[1])


def check_memory(what: str, cells: float, bytes_a_cell: float, mend: str) -> None:
    needed = cells * bytes_a_cell
    if needed > 1e8 and needed > 0.8 * memory_limit():  # small results are not worth a look at the limits
        raise InputError(
            f"{what} has {cells:.3g} cells and needs about {needed / 1e9:,.0f} GB, but this machine has "
            f"{memory_limit() / 1e9:,.0f} GB. {mend}"
        )
