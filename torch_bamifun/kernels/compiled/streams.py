"""Random numbers in bulk. torch's generator makes them one at a time, on one thread."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from torch import Tensor

from ..operands import KEY_PARITY, ROTATIONS, UNIFORM_BITS
from .launch import grid, kernel
from .memory import integers
from .simd import INT32, LANES, VectorType, broadcast, constant, interpolant, intrinsic, log, sqrt

__all__ = ["fill_random"]
_cosine = interpolant(lambda turns: np.cos(2 * np.pi * turns), 0.0, 1.0, (14, 22))
_sine = interpolant(lambda turns: np.sin(2 * np.pi * turns), 0.0, 1.0, (13, 21))


@intrinsic
def _uniforms(typing: Any, like: Any, first_key: Any, second_key: Any, counter: Any) -> Any:
    """Two vectors, for the counters from this one on."""
    kind = VectorType(like.dtype)

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        one, other, start = (broadcast(builder, builder.trunc(value, INT32)) for value in values[1:])
        keys = one, other, builder.xor(builder.xor(one, other), constant(INT32, KEY_PARITY))
        first, second = builder.add(builder.add(start, constant(INT32, range(LANES))), one), other
        for turn in range(1, 6):
            for places in ROTATIONS[1 - turn % 2]:
                first, high = builder.add(first, second), builder.lshr(second, constant(INT32, 32 - places))
                second = builder.xor(builder.or_(builder.shl(second, constant(INT32, places)), high), first)
            first = builder.add(first, keys[turn % 3])
            second = builder.add(second, builder.add(keys[(turn + 1) % 3], constant(INT32, turn)))
        floats, found = context.get_value_type(kind), []
        for word in (first, second):
            whole = builder.sitofp(builder.lshr(word, constant(INT32, 32 - UNIFORM_BITS)), floats)
            middle = builder.fadd(whole, constant(floats.element, 0.5))
            found.append(builder.fmul(middle, constant(floats.element, 2.0**-UNIFORM_BITS)))
        return context.make_tuple(builder, signature.return_type, found)

    return types.UniTuple(kind, 2)(like, types.int64, types.int64, types.int64), lower


@kernel
def _fill(_: int, __: int, ___: int, first: int, last: int, out: Tensor, key: Tensor, normal: int) -> None:
    for start in range(first, last, LANES):
        one, other = _uniforms(out, integers(key)[0], integers(key)[1], start)
        if normal:
            radius = sqrt(-2.0 * log(one))
            one, other = radius * _cosine(other), radius * _sine(other)
        out[0, start:last], out[1, start:last] = one, other


def fill_random(out: Tensor, key: Tensor, normal: bool) -> Tensor:
    _fill(out.dtype, grid(1, 1, out.shape[1], 2), out, key, normal)
    return out
