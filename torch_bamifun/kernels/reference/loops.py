"""The reference's loops, over slots, columns and Metropolis steps, which a device's back end may replace."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from optree import tree_leaves
from torch import Tensor

Loop = Callable[..., Any]
Function = TypeVar("Function", bound=Loop)
REFERENCES: dict[str, Loop] = {}
REPLACERS: list[Callable[[str, Tensor], Loop | None]] = []  # each is given a loop's name and its first tensor


def slot_loop(reference: Function) -> Function:
    """Marks such a loop. It may overwrite its first argument, if that is a tensor."""
    REFERENCES[name := reference.__name__] = reference

    @functools.wraps(reference)
    def run(*arguments: Any, **keywords: Any) -> Any:
        tensors: list[Any] = tree_leaves(arguments)
        if not any(getattr(own, "requires_grad", False) for own in tensors):
            for replacer in REPLACERS:
                if loop := replacer(name, tensors[0]):
                    return loop(*arguments, **keywords)
        return reference(*arguments, **keywords)

    return cast(Function, run)
