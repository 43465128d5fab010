"""Nested named tuples of tensors, such as a sampler's state."""

import collections
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor

Nested = TypeVar("Nested")


class Record(tuple[Any, ...]):
    """A named tuple whose fields are known only when it is made, by `record`."""

    __slots__ = ()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(record, **self._asdict()), ()

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...
        def _replace(self, **parts: Any) -> Self: ...


@functools.cache
def _record_type(names: tuple[str, ...]) -> type[Record]:
    return type("Record", (collections.namedtuple("Fields", names), Record), {"__slots__": ()})


def record(**parts: Any) -> Record:
    return tuple.__new__(_record_type(tuple(parts)), parts.values())


def apply(function: Callable[..., Any], nested: Nested, *others: Nested, leaf: type = Tensor) -> Nested:
    """The same structure, with `function` applied to corresponding leaves."""
    if not isinstance(nested, tuple):
        return function(nested, *others) if isinstance(nested, leaf) else nested
    if others:
        parts = [apply(function, *group, leaf=leaf) for group in zip(nested, *others, strict=True)]
    else:  # the usual case, in which most parts are leaves
        parts = [function(part) if type(part) is leaf else apply(function, part, leaf=leaf) for part in nested]
    return tuple.__new__(type(nested), parts)


def tensors(nested: Any) -> list[Tensor]:
    found: list[Any] = []
    apply(found.append, nested)
    return found


def concatenate(several: Sequence[Nested]) -> Nested:
    """Join along the leading axis."""
    return apply(lambda *tensors: torch.cat(tensors), *several)


def named_tensors(nested: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Every tensor with its dotted name."""
    if isinstance(nested, Tensor):
        yield prefix.rstrip("."), nested
    elif isinstance(nested, tuple):
        for name, part in zip(getattr(nested, "_fields", range(len(nested))), nested, strict=True):
            yield from named_tensors(part, f"{prefix}{name}.")
