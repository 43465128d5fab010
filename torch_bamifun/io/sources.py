"""A file's bytes and text: size limits, compression and encodings."""

import io
import zipfile
from pathlib import Path

import charset_normalizer
from xopen import xopen

from ..errors import InputError

MAX_BYTES = 2_000_000_000  # after decompression
MAX_CELLS = 200_000_000
FREE_BYTES, MAX_RATIO = 100_000_000, 700  # past the first, no real table expands by the second
ENCODINGS = ["utf_8", "utf_16", "cp1252"]  # among all others, a short table would often be misread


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
        with xopen(io.BytesIO(path.read_bytes()), "rb", threads=0) as stream:
            pieces: list[bytes] = []
            while piece := stream.read(2**22):
                pieces.append(piece)
                check_bytes(path.name, sum(map(len, pieces)), packed)
    except PermissionError:
        raise InputError(f"{path} may not be read. Change its permissions, or close the program that has it.") from None
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise InputError(f"{path} is truncated or damaged ({error}). Copy or save it again.") from None
    content = b"".join(pieces)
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
    mend = f"Save it as CSV in UTF-8, as .xlsx or as Parquet; or give {option('encoding')}."
    if encoding is None:
        # A table is no prose, so none is too odd; and what is valid UTF-8 is never anything else.
        found = charset_normalizer.from_bytes(content, cp_isolation=ENCODINGS, threshold=100)
        encoding = min((own.encoding for own in found), key=ENCODINGS.index, default="utf_8")
        if encoding == "cp1252":
            notes.append(
                f"{name} is not UTF-8, so it was read as Windows-1252. If labels look wrong, give {option('encoding')}."
            )
    try:
        text = content.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{name} cannot be read as text ({error}). {mend}") from None
    if "\0" in text:
        raise InputError(f"{name} is not text, or is UTF-16 with no byte-order mark. {mend}")
    return text
