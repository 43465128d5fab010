"""The folder in which compiled kernels are kept. Whatever has happened to it, it costs at most a compilation."""

import hashlib
import json
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock
import numba
import platformdirs
from numba.core import config
from numba.core.registry import cpu_target

from .memory import IS_CHECKED
from .simd import LANES

CACHE_VARIABLE = "TORCH_BAMIFUN_CACHE"
CHECKSUMS = "checksums.json"
LOCK_SECONDS = 180


def _version() -> str:
    """Numba notices a change in a kernel's own file only, and not in the helpers that it takes in.

    It also keeps the kernels of each installation, Python and processor apart, so each needs a marker of its own.
    """
    sources = [Path(__file__).parent.parent / "operands.py", *sorted(Path(__file__).parent.glob("*.py"))]
    processor = cpu_target.target_context.codegen().magic_tuple()
    settings = repr((numba.__version__, LANES, IS_CHECKED, __file__, sys.version, processor)).encode()
    return hashlib.sha256(b"".join([settings, *(path.read_bytes() for path in sources)])).hexdigest()[:16]


def _checksums(folder: Path) -> dict[str, str]:
    paths = sorted(folder.glob("*/*.nb[ci]"))
    return {path.relative_to(folder).as_posix(): hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def marker() -> None:
    """Its place in the cache says that all the kernels are there."""


def _files(folder: Path, function: Callable[..., None]) -> list[Path]:
    return list(folder.glob(f"*/{function.__module__.rpartition('.')[2]}.{function.__name__}-*"))


def _remove_damaged(folder: Path) -> dict[str, str]:
    """Numba does not wait for the disk, so a power cut can spoil a file, and it would run spoiled machine code."""
    try:
        wanted = dict(json.loads((folder / CHECKSUMS).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
    found = _checksums(folder)
    if lost := [name for name in wanted if found.get(name) != wanted[name]]:
        for path in {*(folder / name for name in lost if name in found), *_files(folder, marker)}:
            path.unlink()
    return wanted


def forget(function: Callable[..., None]) -> None:
    """Remove a function's files from the folder in use."""
    for path in _files(Path(config.CACHE_DIR), function):
        path.unlink(missing_ok=True)


@contextmanager
def using(precision: str) -> Iterator[None]:
    """Point Numba at our folder, which no other process is filling. Without a writable one, nothing is kept."""
    home = os.environ.get(CACHE_VARIABLE) or platformdirs.user_cache_dir("torch_bamifun")
    folder, before, recorded = Path(home, _version(), precision), config.CACHE_DIR, dict[str, str]()
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            stack.enter_context(filelock.FileLock(folder / "lock", timeout=LOCK_SECONDS))
            recorded = _remove_damaged(folder)
        except (OSError, NotImplementedError):
            with suppress(OSError):
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        config.CACHE_DIR = str(folder)
        try:
            yield
        finally:
            config.CACHE_DIR = before
        with suppress(OSError):
            if (found := _checksums(folder)) != recorded:
                (folder / CHECKSUMS).write_text(json.dumps(found))
