"""The errors and warnings that users can catch or filter."""

import contextlib
import importlib
import inspect
import os
import warnings
from collections.abc import Iterator
from types import ModuleType


class InputError(ValueError):
    """Input that was refused. The message names the cause and what to do."""


class Damaged(ValueError):
    """Parts of a saved file disagree. Whoever opened the file turns this into an `InputError` that names it."""


class NumericalError(RuntimeError):
    """A chain failed or diverged, so no result is returned."""


class ConvergenceWarning(UserWarning):
    """The chains have not converged."""


class DataWarning(UserWarning):
    """Something about the data changes what the result means."""


def warn(message: str, category: type[Warning]) -> None:
    """A warning that points at the user's own line, however deep it arose."""
    frame, level = inspect.currentframe(), 1
    ours = os.path.dirname(__file__) + os.sep, contextlib.__file__  # which wraps our functions
    while frame and frame.f_back and frame.f_code.co_filename.startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def naming(place: str) -> Iterator[None]:
    """Errors and warnings within this start by saying where they arose."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            yield
        except InputError as error:
            raise InputError(f"{place}: {error}") from None
    for own in said:
        warn(f"{place}: {own.message}", own.category)


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f'This needs {module}. In the torch_bamifun folder, run: pip install ".[{extra}]"') from error


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listing(items: object, most: int = 8) -> str:
    """The first few items, quoted, for a message."""
    texts = [str(item) for item in items]  # type: ignore[attr-defined]
    texts = [repr(text if len(text) <= 80 else f"{text[:24]}...{text[-24:]}") for text in texts]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
