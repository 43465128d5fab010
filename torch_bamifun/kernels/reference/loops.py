"""The reference's loops over slots and over Metropolis steps, which a device's back end may replace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from torch import Tensor

Loop = Callable[..., Tensor]
Function = TypeVar("Function", bound=Loop)
REFERENCES: dict[str, Loop] = {}
REPLACERS: list[Callable[[str, Tensor], Loop | None]] = []  # each is given a loop's name and its first argument


def slot_loop(reference: Function) -> Function:
    """Marks such a loop. It may overwrite its first argument."""
    REFERENCES[name := reference.__name__] = reference

    @functools.wraps(reference)
    def run(first: Tensor, *others: Any, **keywords: Any) -> Tensor:
        if not any(getattr(own, "requires_grad", False) for own in (first, *others)):
            for replacer in REPLACERS:
                if loop := replacer(name, first):
                    return loop(first, *others, **keywords)
        return reference(first, *others, **keywords)

    return cast(Function, run)
