"""Walk nested named tuples of tensors, such as a sampler's state."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, get_type_hints

import torch
from torch import Tensor

Record = TypeVar("Record")


def apply(function: Callable[..., Tensor], record: Record, *others: Record) -> Record:
    """The same structure, with `function` applied to corresponding tensors."""
    if not isinstance(record, tuple):
        return function(record, *others) if isinstance(record, Tensor) else record  # type: ignore[return-value]
    if others:
        parts = [apply(function, *group) for group in zip(record, *others, strict=True)]
    else:  # the usual case, in which most parts are tensors
        parts = [function(part) if type(part) is Tensor else apply(function, part) for part in record]
    return tuple.__new__(type(record), parts)


def tensors(record: Any) -> list[Tensor]:
    found: list[Any] = []
    apply(found.append, record)  # type: ignore[arg-type]
    return found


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


def pack(record: Any, names: Mapping[str, str], prefix: str = "") -> dict[str, Tensor]:
    """Tensors under their saved names. `names` leads from each of those to a dotted path of fields."""
    return {prefix + saved: operator.attrgetter(path)(record) for saved, path in names.items()}


def unpack(
    kind: type[Record], tensors: Mapping[str, Tensor], names: Mapping[str, str], prefix: str = "", **given: Any
) -> Record:
    """The inverse of `pack`. The `given` fields are not looked up."""
    found = {path: tensors[prefix + saved] for saved, path in names.items()} | given

    def build(kind: Any, path: str) -> Any:
        if path in found:
            return found[path]
        return kind(*(build(own, f"{path}.{name}".lstrip(".")) for name, own in get_type_hints(kind).items()))

    return build(kind, "")
