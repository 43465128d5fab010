"""Tables as text, and the folder of results, which is filled whole or not at all."""

import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import filelock
import numpy as np
import pandas as pd

from ..data.labels import safe_text
from ..errors import InputError, listing
from .sheets import cell_text

UNFINISHED, SETTLED_SECONDS = ".unfinished-", 5  # by then a live run has locked its folder
TURN_SECONDS = 30
Names = Callable[[], Sequence[str]]  # of the files that count as results


def file_prefix(table: str) -> str:
    """For the files of one of several tables, on any file system."""
    return re.sub(r"[^\w-]+", "_", table).casefold()[:60] + "."


def write_link(path: Path, original: Path) -> None:
    """A second name for a file beside it; a copy where links are not allowed."""
    try:
        path.symlink_to(original.name)
    except OSError:
        shutil.copyfile(original, path)


def time_texts(times: pd.Index) -> list[str]:
    """In forms that `read` and spreadsheets take."""
    if times.dtype.kind == "m":
        return [cell_text(span).removesuffix(".000000") for span in times]
    return list(times.astype(str)) if times.dtype.kind == "M" else list(map(cell_text, times))


def as_texts(table: pd.DataFrame) -> pd.DataFrame:
    """Its times and labels as they are written."""
    table = table.copy(deep=False)
    for name in [name for name, kind in table.dtypes.items() if name == "time" or kind.kind == "O"]:
        codes, labels = pd.factorize(table[name])
        texts = time_texts(labels) if name == "time" and labels.dtype.kind != "O" else list(map(safe_text, labels))
        table[name] = np.array([*texts, None], object)[codes]
    return table


def write_csv(table: pd.DataFrame, file: IO[str] | Path, header: bool = True, sep: str = ",", gap: str = "NA") -> None:
    names = [safe_text(name) for name in table.columns]
    as_texts(table).to_csv(file, sep=sep, header=header and names, index=False, na_rep=gap, lineterminator="\n")


def _kept(staging: Path) -> Path:
    return staging.replace(staging.with_name(staging.name.replace(".unfinished", "new-results")))


def _swap(staging: Path, folder: Path, old: Sequence[Path]) -> None:
    """All old results go before any new one comes, so that a file which a program holds open cannot mix the two."""
    new, moved = list(staging.iterdir()), []
    (aside := staging / "old").mkdir()
    try:
        for source, target in [*((path, aside) for path in old), *((path, folder) for path in new)]:
            moved.append((source.replace(target / source.name), source))
    except OSError as error:
        for path, source in reversed(moved):
            path.replace(source)
        aside.rmdir()
        raise InputError(
            f"Could not replace the results in {folder} ({error}); is one open in another program? They are unchanged, "
            f"and the new ones are in {_kept(staging)}."
        ) from None


def _lock_of(staging: Path) -> filelock.BaseFileLock:
    return filelock.FileLock(staging.with_name(f"{staging.name}.lock"))


@contextmanager
def _turn(folder: Path) -> Iterator[None]:
    """Runs that end together replace the results one after the other."""
    lock = filelock.SoftFileLock(folder / f"{UNFINISHED}turn")
    with suppress(filelock.Timeout):  # then its holder was killed
        lock.acquire(timeout=TURN_SECONDS)
    try:
        yield
    finally:
        lock.release()
        Path(lock.lock_file).unlink(missing_ok=True)


def _remove(staging: Path, lock: filelock.BaseFileLock) -> None:
    shutil.rmtree(staging, ignore_errors=True)
    lock.release()
    Path(lock.lock_file).unlink(missing_ok=True)


def _remove_abandoned(folder: Path) -> None:
    """Of killed runs. A live one holds its folder's lock, and one that was replacing results may hold old ones."""
    for staging in folder.glob(f"{UNFINISHED}*"):
        with suppress(OSError, NotImplementedError):
            lock = _lock_of(staging)
            has_begun = Path(lock.lock_file).exists() or time.time() - staging.stat().st_mtime > SETTLED_SECONDS
            if staging.is_dir() and has_begun and not (staging / "old").exists():
                lock.acquire(timeout=0)
                _remove(staging, lock)


def check_folder(folder: Path, names: Names, overwrite: bool, inputs: Sequence[Path | None]) -> list[Path]:
    """Returns the results that would be replaced."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder to --out.")
    existing = [folder / name for name in names() if (folder / name).exists()]
    if clash := [
        path for path in existing if path.is_dir() or any(own and own.exists() and path.samefile(own) for own in inputs)
    ]:
        raise InputError(f"A result would replace {clash[0]}, which is an input or a folder. Choose another --out.")
    if existing and not overwrite:
        raise InputError(
            f"{folder} already has {listing(path.name for path in existing)}. Choose another --out, or add --overwrite."
        )
    return existing


@contextmanager
def result_folder(folder: Path, names: Names, overwrite: bool, inputs: Sequence[Path | None]) -> Iterator[Path]:
    """A place to write. Only if the block succeeds do its files replace the results that are in the folder by then."""
    check_folder(folder, names, overwrite, inputs)
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(folder)
        staging = Path(tempfile.mkdtemp(prefix=UNFINISHED, dir=folder))
        lock = _lock_of(staging)
    except OSError as error:
        raise InputError(f"Cannot write to {folder} ({error.strerror}). Choose another --out.") from None
    try:
        with suppress(OSError, NotImplementedError):  # without locks, nobody can take the folder for abandoned
            lock.acquire(timeout=1)
        try:
            yield staging
        except OSError as error:
            if not any(staging.glob("*.bamifun")):
                raise
            raise InputError(
                f"Could not write the results ({error}). The fitted model is in {_kept(staging)}."
            ) from None
        with _turn(folder):
            try:
                existing = check_folder(folder, names, overwrite, inputs)
                if late := [
                    own.name
                    for own in staging.iterdir()
                    if (folder / own.name).exists() and folder / own.name not in existing
                ]:
                    raise InputError(f"{folder} has {listing(late)}, which another program wrote.")
            except InputError as error:
                raise InputError(f"{error} This run's results are in {_kept(staging)}.") from None
            _swap(staging, folder, existing)
    finally:
        _remove(staging, lock)
        for path in created:
            if not any(path.iterdir()):
                path.rmdir()
