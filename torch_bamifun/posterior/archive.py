"""A zip of one JSON header and NumPy arrays, with no pickle, written whole or not at all."""

import glob
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..errors import Damaged, InputError

VERSION = 4
PathLike = str | os.PathLike[str]


def group(arrays: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A temporary name beside `path`, which replaces it only if the block succeeds."""
    target = Path(path)
    if not target.parent.is_dir() or target.is_dir():
        raise InputError(f"Cannot write {target}: give a file name in a folder that exists.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def remove_parts(path: Path) -> None:
    """That `atomic` left when it was killed. Only a file's one writer may call this."""
    for own in path.parent.glob(f".{glob.escape(path.name)}.*.part"):
        own.unlink(missing_ok=True)


@contextmanager
def naming_damage(path: PathLike) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file's parts is that file's fault."""
    try:
        yield
    except InputError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        cause = error if isinstance(error, Damaged) else f"a part is missing or malformed ({error})"
        raise InputError(f"{path} is damaged: {cause}. Copy or save it again.") from None


def dump(file: IO[bytes], kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    own = {"format": f"torch_bamifun {kind}", "version": VERSION, **header}
    contiguous: dict[str, Any] = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    np.savez(file, **contiguous)
    with zipfile.ZipFile(file, "a") as archive:
        archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(own, indent=1, default=lambda x: x.item()))


def write_archive(path: PathLike, kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    with atomic(path) as temporary, temporary.open("w+b") as file:
        dump(file, kind, header, arrays)


def parse(file: IO[bytes], size: int, name: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    foreign = InputError(f"{name} is not a torch_bamifun {kind}. Give a file that torch_bamifun saved as one.")
    if file.read(2) != b"PK":
        raise foreign
    file.seek(0)
    try:
        with np.load(file) as archive:
            if "header.json" not in archive:
                raise foreign
            if sum(member.file_size for member in archive.zip.infolist()) > 50 * size + 10**7:
                raise foreign  # ours are stored uncompressed
            header = json.loads(archive["header.json"])
            if not isinstance(header, dict) or header.get("format") != f"torch_bamifun {kind}":
                raise foreign
            if header["version"] > VERSION:
                raise InputError(
                    f"{name} has format version {header['version']}, and this torch_bamifun reads up to {VERSION}. "
                    "Upgrade torch_bamifun."
                )
            return header, {own: array for own, array in archive.items() if isinstance(array, np.ndarray)}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError, KeyError, TypeError, MemoryError) as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy or save it again.") from None


def read_archive(path: PathLike, kind: str) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not Path(path).is_file():
        raise InputError(f"There is no file {path}.")
    with open(path, "rb") as file:
        return parse(file, Path(path).stat().st_size, path, kind)
