"""Which reader a file's content calls for."""

from ..errors import InputError, listing
from . import packages, typed
from .delimited import from_text
from .rows import without_repeated_headers
from .sheets import Options, Sheet
from .sources import open_zip


def _text(content: bytes, name: str, options: Options) -> Sheet:
    if content[:200].lstrip(b"\xef\xbb\xbf \r\n\t").startswith((b"[{", b"[\n", b"[\r", b"[ ", b"[[", b"{")):
        raise InputError(f"{name} is JSON, which is not read. Convert it to CSV, for example with pandas.read_json.")
    return without_repeated_headers(from_text(content, name, options))


def load_sheet(content: bytes, name: str, options: Options) -> Sheet:
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain .xlsx or as CSV.")
    if content.startswith(b"PAR1"):
        return typed.from_parquet(content, name, options)
    if not content.startswith(b"PK\x03\x04"):
        return packages.from_package(content, name, options) or _text(content, name, options)
    archive = open_zip(content, name)
    if "xl/workbook.xml" in archive.namelist():
        return without_repeated_headers(typed.from_excel(content, name, options))
    members = [own for own in archive.namelist() if not own.endswith("/") and not own.startswith("__MACOSX")]
    if len(members) != 1:
        raise InputError(
            f"{name} is a zip of {listing(members, 4)}. Unpack it and name one table, or save it as .xlsx."
        )
    return _text(archive.read(members[0]), name, options)
