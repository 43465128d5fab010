"""In torch, a regression holds all of its whitened columns at once. On a GPU it takes as many subjects as fit."""

import functools
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ..operands import Covariance, Series

Function = TypeVar("Function", bound=Callable[..., Any])
COPIES = 6  # of its columns that a pass holds at once
_room: ContextVar[float] = ContextVar("room", default=2e9)


@contextmanager
def room(size: float) -> Iterator[None]:
    """The bytes that one piece may take."""
    token = _room.set(size)
    try:
        yield
    finally:
        _room.reset(token)


def numbers(covariance: Covariance, columns: int, by_curve: bool = False) -> float:
    """For one subject. `by_curve` says whether each curve's products are formed."""
    chains, features, slots, _ = covariance.pull.shape
    return chains * features * (COPIES * columns * (slots + 1) + (2 * columns**2 if by_curve else 0))


def _cut(value: Any, subjects: slice) -> Any:
    if isinstance(value, Covariance):
        return Covariance(*(part[..., subjects] for part in value[:-1]), value.level_variance)  # type: ignore[call-arg]
    if isinstance(value, tuple):
        return type(value)(*(_cut(part, subjects) for part in value))
    return value if value is None else value[..., subjects]


def _add(first: Any, second: Any) -> Any:
    return first + second if isinstance(first, Tensor) else tuple(map(torch.add, first, second))


def in_pieces(size: Callable[..., float], whole: tuple[int, ...], axis: int | None) -> Callable[[Function], Function]:
    """`size` gives a subject's numbers from the arguments, whose last axis is the subject unless `whole` lists them.

    The results are joined along `axis`, or with None are summed.
    """

    def mark(kernel: Function) -> Function:
        @functools.wraps(kernel)
        def run(*arguments: Any) -> Any:
            like = next(own for own in arguments if isinstance(own, Covariance | Series))[0]
            count = like.shape[-1]
            pieces = 1 if like.is_cpu else math.ceil(count * size(*arguments) * like.element_size() / _room.get())
            if pieces <= 1:
                return kernel(*arguments)
            step = math.ceil(count / pieces)
            results = (
                kernel(
                    *(own if n in whole else _cut(own, slice(start, start + step)) for n, own in enumerate(arguments))
                )
                for start in range(0, count, step)
            )
            return functools.reduce(_add, results) if axis is None else torch.cat(list(results), axis)

        return cast(Function, run)

    return mark
