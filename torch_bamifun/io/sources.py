"""A file's bytes and text: size limits, compression and encodings."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

from ..errors import InputError

MAX_BYTES = 2_000_000_000  # after decompression
MAX_CELLS = 200_000_000
FREE_BYTES, MAX_RATIO = 100_000_000, 700  # past the first, no real table expands by the second
_STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91": bz2.open, b"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def option(name: str, value: str = "") -> str:
    """An option as a message names it, for both kinds of user."""
    return f"--{name} {value}".strip() + f" ({name.replace('-', '_')}= in Python)"


def check_bytes(name: str, size: int, packed: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} holds more than the limit of {MAX_BYTES / 1e9:g} GB. Split it, or save it as Parquet."
        )
    if size > max(FREE_BYTES, MAX_RATIO * packed):
        raise InputError(
            f"{name} expands past the limit of {MAX_RATIO} times its size. If it is real, unpack it first."
        )


def check_cells(name: str, cells: int) -> None:
    if cells > MAX_CELLS:
        raise InputError(f"{name} has over {MAX_CELLS:,} cells, which is the limit for one file. Filter or split it.")


def read_bytes(path: Path) -> bytes:
    """The content, decompressed. The kind of a file is told from its content, not from its name."""
    if not path.is_file():
        raise InputError(f"{path} is a folder. Name a file." if path.is_dir() else f"There is no file {path}.")
    packed = path.stat().st_size
    check_bytes(path.name, packed, packed)
    try:
        content = path.read_bytes()
        opener = next((own for mark, own in _STREAMS.items() if content.startswith(mark)), None)
        if opener:
            with opener(io.BytesIO(content)) as stream:
                pieces: list[bytes] = []
                while piece := stream.read(2**22):
                    pieces.append(piece)
                    check_bytes(path.name, len(pieces) * 2**22, packed)
            content = b"".join(pieces)
    except PermissionError:
        raise InputError(f"{path} may not be read. Change its permissions, or close the program that has it.") from None
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from None
    if not content or content.isspace():
        raise InputError(f"{path} is empty.")
    return content


def open_zip(content: bytes, name: str) -> zipfile.ZipFile:
    """zipfile reads no more of a member than its stated size, so the stated sizes are a true bound."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
    except zipfile.BadZipFile as error:
        raise InputError(f"{name} is truncated or damaged ({error}). Copy or save it again.") from None
    check_bytes(name, sum(member.file_size for member in archive.infolist()), len(content))
    return archive


def decode(content: bytes, name: str, encoding: str | None, notes: list[str]) -> str:
    chosen = encoding or next((own for mark, own in _MARKS.items() if content.startswith(mark)), None)
    head = content[:2000]
    if chosen is None and head.count(0) > len(head) / 4:
        chosen = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        try:
            text = content.decode(chosen or "utf-8")
        except UnicodeDecodeError:
            if chosen:
                raise
            text = content.decode("cp1252")
            # Western text has few accents in a row. More means another code page, or UTF-8 with a stray byte.
            if odd := re.search("[^\0-\x7f]{3}|[\xc2\xc3][^\0-\x7f]", text):
                line = text.count("\n", 0, odd.start()) + 1
                raise UnicodeError(f"it is not UTF-8, and row {line} does not look like Windows-1252") from None
            notes.append(
                f"{name} is not UTF-8, so it was read as Windows-1252. If labels look wrong, give {option('encoding')}."
            )
    except (UnicodeError, LookupError) as error:
        raise InputError(
            f"{name} cannot be read as text ({error}). Save it as UTF-8, or give {option('encoding')}."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{name} is not a kind of table that can be read. Save it as CSV, .xlsx or Parquet.")
    return text
