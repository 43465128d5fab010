"""Walk nested named tuples of tensors, such as a sampler's state."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_type_hints

import torch
from torch import Tensor

Record = TypeVar("Record")


def apply(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """The same structure, with `function` applied to corresponding tensors."""
    if isinstance(record, Tensor):
        return function(record, *others)  # type: ignore[return-value]
    if isinstance(record, tuple):
        parts = [apply(function, *group) for group in zip(record, *others, strict=True)]
        return type(record)(*parts) if hasattr(record, "_fields") else tuple(parts)  # type: ignore[return-value]
    return record


def concatenate(records: Sequence[Record]) -> Record:
    """Join along the leading axis."""
    return apply(lambda *tensors: torch.cat(tensors), *records)


def named_tensors(record: Any, prefix: str = "") -> Iterator[tuple[str, Tensor]]:
    """Every tensor with its dotted name."""
    if isinstance(record, Tensor):
        yield prefix.rstrip("."), record
    elif isinstance(record, tuple):
        for name, part in zip(getattr(record, "_fields", range(len(record))), record, strict=True):
            yield from named_tensors(part, f"{prefix}{name}.")


def rebuild(kind: type[Record], tensors: Mapping[str, Tensor], prefix: str = "") -> Record:
    """The inverse of `named_tensors`, for a named tuple whose fields are tensors or such tuples."""
    fields = get_type_hints(kind).items()
    return kind(*(tensors[prefix + n] if t is Tensor else rebuild(t, tensors, f"{prefix}{n}.") for n, t in fields))
