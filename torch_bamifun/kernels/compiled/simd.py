"""A vector of floats as a Numba type, so that a kernel treats several curves at once and reads as if it had one.

The loops of a Kalman filter are short and touch many arrays, which defeats a compiler's own vectoriser.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils, codegen, config
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
HAS_MASKS = "+avx512f" in FEATURES
LANES = 16 if HAS_MASKS else 8
INT32, INT64 = ir.IntType(32), ir.IntType(64)
FUSED = ("contract",)  # the only liberty taken, so that NaN and infinity still reach the health checks
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False}

Vector = Any  # in annotations

intrinsic: Any = extending.intrinsic  # its first parameter, the typing context, is not the caller's
helper: Any = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
routine: Any = njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)


class VectorType(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


MASK = VectorType(types.boolean)


def constant(element: ir.Type, value: float | Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(element, LANES), list(value) if isinstance(value, Sequence) else [value] * LANES)


def broadcast(builder: ir.IRBuilder, value: ir.Value) -> ir.Value:
    blank = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    return builder.shuffle_vector(builder.insert_element(blank, value, INT32(0)), blank, constant(INT32, 0))


def suffix(kind: ir.VectorType) -> str:
    return f"v{LANES}{kind.element.intrinsic_name}"


def call(builder: ir.IRBuilder, name: str, result: ir.Type, *values: ir.Value, **flags: Any) -> ir.Value:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values, **flags)


@lower_cast(types.Number, VectorType)
def _from_number(context: Any, builder: ir.IRBuilder, source: types.Type, target: VectorType, value: Any) -> Any:
    return broadcast(builder, context.cast(builder, value, source, target.dtype))


def _binary(operation: Callable[..., Any], build: Callable[..., ir.Value], result: types.Type | None = None) -> None:
    """Define an operator on two vectors, or on a vector and a number."""

    @type_callable(operation)
    def infer(context: Any) -> Any:
        def typer(left: types.Type, right: types.Type) -> types.Type | None:
            vectors = [kind for kind in (left, right) if isinstance(kind, VectorType)]
            return (result or vectors[0]) if vectors else None

        return typer

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        kind = next(kind for kind in signature.args if isinstance(kind, VectorType))
        return build(builder, *(context.cast(builder, *pair, kind) for pair in zip(values, signature.args)))  # noqa: B905

    for kinds in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(operation, *kinds)(lower)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operation in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _binary(_operation, lambda builder, a, b, method=_method: getattr(builder, method)(a, b, flags=FUSED))
for _name, _sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _binary(getattr(operator, _name), lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), MASK)
_binary(operator.and_, lambda builder, a, b: builder.and_(a, b))
_binary(operator.or_, lambda builder, a, b: builder.or_(a, b))


def _function(build: Callable[..., ir.Value], result: Callable[[VectorType], types.Type] = lambda kind: kind) -> Any:
    """A function of one vector, from the code that builds it."""

    def define(typing: Any, value: Any) -> Any:
        if isinstance(value, VectorType):
            return result(value)(value), lambda context, builder, signature, values: build(builder, *values)
        return None

    return intrinsic(define)


def _limited(sign: str) -> Any:
    """A bound on one side, through which NaN passes."""

    def define(typing: Any, value: Any, limit: Any) -> Any:
        def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
            bound = context.cast(builder, values[1], limit, value)
            return builder.select(builder.fcmp_ordered(sign, values[0], bound), bound, values[0])

        return value(value, limit), lower

    return intrinsic(define)


def polynomial(builder: ir.IRBuilder, x: ir.Value, coefficients: Sequence[float]) -> ir.Value:
    """The constant comes first."""
    result = constant(x.type.element, float(coefficients[-1]))
    for coefficient in coefficients[-2::-1]:
        product = builder.fmul(result, x, flags=FUSED)
        result = builder.fadd(product, constant(x.type.element, float(coefficient)), flags=FUSED)
    return result


def interpolant(function: Callable[[np.ndarray], np.ndarray], low: float, high: float, degrees: tuple[int, int]) -> Any:
    """A function of a vector between two limits, as its Chebyshev interpolant of these degrees in each precision."""

    def build(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
        series = np.polynomial.Chebyshev.interpolate(function, degrees[_is_double(x)], (low, high))
        centred = polynomial(builder, x, series.mapparms())
        return polynomial(builder, centred, np.polynomial.chebyshev.cheb2poly(series.coef).tolist())

    return _function(build)


def _is_double(x: ir.Value) -> bool:
    return isinstance(x.type.element, ir.DoubleType)


def _bits(x: ir.Value) -> tuple[ir.IntType, int, int]:
    """The integer of a float's width, the length of its fraction and the bias of its exponent."""
    return (INT64, 52, 1023) if _is_double(x) else (INT32, 23, 127)


def _exp2(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """For x within the range of exponents."""
    integer, fraction, bias = _bits(x)
    magic = constant(x.type.element, 1.5 * 2.0**fraction + bias)  # adding it leaves the rounded exponent in low bits
    shifted = builder.fadd(x, magic)
    rest = builder.fsub(x, builder.fsub(shifted, magic))
    power = builder.shl(builder.bitcast(shifted, ir.VectorType(integer, LANES)), constant(integer, fraction))
    series = [math.log(2) ** n / math.factorial(n) for n in range(14 if _is_double(x) else 7)]
    return builder.fmul(polynomial(builder, rest, series), builder.bitcast(power, x.type))


def _log(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    """For x above zero. Infinity and NaN give NaN."""
    (integer, fraction, bias), element = _bits(x), x.type.element
    whole = builder.bitcast(x, ir.VectorType(integer, LANES))
    root_half = ((bias - 1) << fraction) + int((2**0.5 - 1) * 2**fraction)
    exponent = builder.ashr(builder.sub(whole, constant(integer, root_half)), constant(integer, fraction))
    near_one = builder.bitcast(builder.sub(whole, builder.shl(exponent, constant(integer, fraction))), x.type)
    ratio = builder.fdiv(builder.fsub(near_one, constant(element, 1.0)), builder.fadd(near_one, constant(element, 1.0)))
    series = [2 / (2 * n + 1) for n in range(11 if _is_double(x) else 5)]
    result = builder.fmul(ratio, polynomial(builder, builder.fmul(ratio, ratio), series))
    result = builder.fadd(result, builder.fmul(builder.sitofp(exponent, x.type), constant(element, math.log(2))))
    return builder.fadd(result, builder.fsub(x, x))


def _total(builder: ir.IRBuilder, x: ir.Value) -> ir.Value:
    name = f"llvm.vector.reduce.fadd.{suffix(x.type)}"
    return call(builder, name, x.type.element, x.type.element(-0.0), x, fastmath=("reassoc",))


def _any(builder: ir.IRBuilder, mask: ir.Value) -> ir.Value:
    return builder.icmp_unsigned("!=", builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(LANES)(0))


sqrt = _function(lambda builder, x: call(builder, f"llvm.sqrt.{suffix(x.type)}", x.type, x))
absolute = _function(lambda builder, x: call(builder, f"llvm.fabs.{suffix(x.type)}", x.type, x))
floor = _function(lambda builder, x: call(builder, f"llvm.floor.{suffix(x.type)}", x.type, x))
as_index = _function(
    lambda builder, x: builder.fptosi(x, ir.VectorType(INT64, LANES)), lambda _: VectorType(types.int64)
)
exp2, log = _function(_exp2), _function(_log)
total = _function(_total, lambda kind: kind.dtype)
any_lane = _function(_any, lambda kind: types.boolean)
at_least, at_most = _limited("<"), _limited(">")


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    kind = chosen if isinstance(chosen, VectorType) else other

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        first, second = context.cast(builder, values[1], chosen, kind), context.cast(builder, values[2], other, kind)
        return builder.select(values[0], first, second)

    return kind(mask, chosen, other), lower


@intrinsic
def filled(typing: Any, like: Any, value: Any) -> Any:
    """A number in every lane, in the precision of `like`: a vector or an operand."""
    kind = VectorType(like.dtype)
    return kind(like, value), lambda context, builder, signature, values: context.cast(builder, values[1], value, kind)


@intrinsic
def lane(typing: Any, vector: Any, number: Any) -> Any:
    return vector.dtype(vector, types.int64), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def with_lane(typing: Any, vector: Any, number: Any, value: Any) -> Any:
    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        return builder.insert_element(values[0], values[2], values[1])

    return vector(vector, types.int64, vector.dtype), lower


def first_lanes(builder: ir.IRBuilder, count: ir.Value) -> ir.Value:
    return builder.icmp_signed("<", constant(INT32, range(LANES)), broadcast(builder, builder.trunc(count, INT32)))


@intrinsic
def within(typing: Any, count: Any) -> Any:
    """The mask of the first `count` lanes."""
    return MASK(types.int64), lambda context, builder, signature, values: first_lanes(builder, values[0])
