"""How a kernel sees tensors: indexed as in NumPy, with every axis given.

    x[c, j]         a number
    x[c, j, a:b]    a vector of the LANES elements from a on; lanes from b on read zero and are not written
    x[c, v, a:b]    with v a vector of integers, each lane takes its own place along that axis
    scratch[p, k]   a vector in the task's own working memory

An axis of length one is broadcast, except the one that holds the lanes. A tensor that is None has every length zero.
Bounds are checked only under TORCH_BAMIFUN_CHECK_BOUNDS=1, which is for tests.
"""

import operator
import os
from typing import Annotated, Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.typing import templates
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model, type_callable

from .simd import HAS_MASKS, INT32, INT64, LANES, VectorType, broadcast, call, constant, first_lanes, intrinsic, suffix

AXES = 5
WIDTH = 1 + 2 * AXES  # the words that describe a tensor: its address, lengths and strides
IS_CHECKED = os.environ.get("TORCH_BAMIFUN_CHECK_BOUNDS") == "1"
STRAYS, STRAYS_SYMBOL = np.zeros(1, np.int64), "torch_bamifun_strays"  # set to one by an access out of bounds
binding.add_symbol(STRAYS_SYMBOL, STRAYS.ctypes.data)
HAS_TYPED_POINTERS = binding.llvm_version_info < (16,)
Real = Annotated[float, "real"]  # an argument that travels as the bits of a double, and is read by `real`


class Scratch:
    """Working memory of this shape, in vectors. It starts with whatever the last task left."""

    def __init__(self, *shape: int) -> None:
        self.shape = shape

    def __getitem__(self, index: Any) -> Any:
        raise TypeError("Only a compiled kernel can read its scratch memory.")

    def __setitem__(self, index: Any, value: Any) -> None:
        raise TypeError("Only a compiled kernel can write its scratch memory.")


class OperandType(types.Type):
    def __init__(self, dtype: types.Type, scratch: bool = False) -> None:
        self.dtype, self.scratch = dtype, scratch
        super().__init__(f"{'Scratch' if scratch else 'Operand'}({dtype})")


class GroupType(types.Type):
    """A named tuple of tensors, whose descriptions follow each other."""

    def __init__(self, dtype: types.Type, fields: tuple[str, ...]) -> None:
        self.dtype, self.fields = dtype, fields
        super().__init__(f"Group({dtype}: {' '.join(fields)})")


@register_model(OperandType)
@register_model(GroupType)
class _DescriptionModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: types.Type) -> None:
        super().__init__(manager, kind, INT64.as_pointer())


def _word(builder: ir.IRBuilder, description: ir.Value, number: int) -> ir.Value:
    value = builder.load(builder.gep(description, [INT64(number)]))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so that it leaves the loops
    return value


@templates.infer_getattr
class _OperandAttributes(templates.AttributeTemplate):
    key = OperandType

    def resolve_shape(self, kind: OperandType) -> types.Type:
        return types.UniTuple(types.int64, AXES)


@templates.infer_getattr
class _GroupAttributes(templates.AttributeTemplate):
    key = GroupType

    def generic_resolve(self, kind: GroupType, name: str) -> types.Type | None:
        return OperandType(kind.dtype) if name in kind.fields else None


@lower_getattr_generic(OperandType)
def _shape(context: Any, builder: ir.IRBuilder, kind: OperandType, description: ir.Value, name: str) -> ir.Value:
    return cgutils.pack_array(builder, [_word(builder, description, 1 + axis) for axis in range(AXES)])


@lower_getattr_generic(GroupType)
def _field(context: Any, builder: ir.IRBuilder, kind: GroupType, descriptions: ir.Value, name: str) -> ir.Value:
    return builder.gep(descriptions, [INT64(WIDTH * kind.fields.index(name))])


@intrinsic
def integers(typing: Any, operand: Any) -> Any:
    """The operand, which holds int64."""
    return OperandType(types.int64)(operand), lambda context, builder, signature, values: values[0]


@intrinsic
def doubles(typing: Any, operand: Any) -> Any:
    """The operand, whose int64 serve as room for float64 in a kernel of either precision."""
    return OperandType(types.float64)(operand), lambda context, builder, signature, values: values[0]


@intrinsic
def real(typing: Any, bits: Any) -> Any:
    return types.float64(bits), lambda context, builder, _, values: builder.bitcast(values[0], ir.DoubleType())


def _parts(index: types.Type) -> tuple[types.Type, ...]:
    return tuple(index) if isinstance(index, types.BaseTuple) else (index,)


def _element(operand: types.Type, index: types.Type) -> types.Type | None:
    if not isinstance(operand, OperandType):
        return None
    is_vector = operand.scratch or any(isinstance(part, types.SliceType) for part in _parts(index))
    return VectorType(operand.dtype) if is_vector else operand.dtype


@type_callable(operator.getitem)
def _infer_read(context: Any) -> Any:
    return lambda operand, index: _element(operand, index)


@type_callable(operator.setitem)
def _infer_write(context: Any) -> Any:
    return lambda operand, index, value: _element(operand, index) and types.none


def _pointer_name(pointer: ir.PointerType) -> str:
    """As part of the name of an intrinsic."""
    if not HAS_TYPED_POINTERS:
        return "p0"
    target = pointer.pointee
    return f"p0{suffix(target) if isinstance(target, ir.VectorType) else target.intrinsic_name}"


class _Place:
    """Where an index points."""

    def __init__(self, context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> None:
        operand, index = signature.args[:2]
        self.builder, self.scalar = builder, context.get_value_type(operand.dtype)
        self.vector, self.bytes = ir.VectorType(self.scalar, LANES), operand.dtype.bitwidth // 8
        self.is_vector = isinstance(_element(operand, index), VectorType)
        self.count = self.step = self.offsets = None  # of the lanes
        self.description, kinds, offset = values[0], _parts(index), INT64(0)
        parts = cgutils.unpack_tuple(builder, values[1]) if isinstance(index, types.BaseTuple) else [values[1]]
        self.has_adjacent_lanes = operand.scratch or isinstance(kinds[-1], types.SliceType)
        self.index = list(zip(kinds, parts, strict=True))
        for axis, (kind, part) in enumerate(self.index):
            stride, last = _word(builder, values[0], 1 + AXES + axis), axis == len(kinds) - 1
            stride = INT64(LANES) if operand.scratch and last else stride
            if isinstance(kind, VectorType):
                narrow = builder.trunc(part, ir.VectorType(INT32, LANES))
                self.offsets = builder.mul(narrow, broadcast(builder, builder.trunc(stride, INT32)))
            elif isinstance(kind, types.SliceType):
                start = builder.extract_value(part, 0)
                self.count, self.step = builder.sub(builder.extract_value(part, 1), start), None if last else stride
                offset = builder.add(offset, start if last else builder.mul(start, stride))
            else:
                offset = builder.add(offset, builder.mul(context.cast(builder, part, kind, types.int64), stride))
        self.pointer = builder.gep(builder.inttoptr(_word(builder, values[0], 0), self.scalar.as_pointer()), [offset])

    def _is_inside(self) -> ir.Value:
        """Whether every lane in use lies within the tensor."""
        builder, wide = self.builder, ir.VectorType(INT64, LANES)
        outside = constant(ir.IntType(1), 0)
        for axis, (kind, part) in enumerate(self.index):
            length = _word(builder, self.description, 1 + axis)
            if isinstance(kind, types.SliceType):
                places = builder.add(broadcast(builder, builder.extract_value(part, 0)), constant(INT64, range(LANES)))
            else:
                places = part if isinstance(kind, VectorType) else broadcast(builder, builder.sext(part, INT64))
            beyond = builder.icmp_unsigned(">=", places, broadcast(builder, length))
            if not (axis == len(self.index) - 1 and self.has_adjacent_lanes):  # any place will do on a broadcast axis
                beyond = builder.and_(beyond, builder.icmp_signed("!=", broadcast(builder, length), wide([1] * LANES)))
            outside = builder.or_(outside, beyond)
        used = first_lanes(builder, INT64(LANES) if self.count is None else self.count)
        lanes = builder.bitcast(builder.and_(outside, used), ir.IntType(LANES))
        return builder.icmp_unsigned("==", lanes, lanes.type(0))

    def access(self, value: ir.Value | None) -> ir.Value:
        """Read, or write `value`. With bounds checked, an access outside is noted and left out."""
        if not IS_CHECKED:
            return self._access(value)
        builder = self.builder
        result = cgutils.alloca_once(builder, self.vector if self.is_vector else self.scalar)
        with builder.if_else(self._is_inside(), likely=True) as (inside, outside):
            with inside:
                found = self._access(value)
                if value is None:
                    builder.store(found, result)
            with outside:
                strays = builder.module.globals.get(STRAYS_SYMBOL)
                builder.store(INT64(1), strays or ir.GlobalVariable(builder.module, INT64, STRAYS_SYMBOL))
        return builder.load(result)

    def _access(self, value: ir.Value | None) -> ir.Value:
        builder = self.builder
        if not self.is_vector:
            return builder.load(self.pointer) if value is None else builder.store(value, self.pointer)
        if self.offsets is not None:
            return self._scattered(value)
        if self.step is not None:
            return self._either(builder.icmp_signed("==", self.step, INT64(1)), self._masked, self._scattered, value)
        if self.count is None:
            return self._whole(value)
        if HAS_MASKS:
            return self._masked(value)
        return self._either(builder.icmp_signed(">=", self.count, INT64(LANES)), self._whole, self._masked, value)

    def _either(self, condition: ir.Value, usual: Any, otherwise: Any, value: ir.Value | None) -> ir.Value:
        builder, result = self.builder, cgutils.alloca_once(self.builder, self.vector)
        with builder.if_else(condition, likely=True) as branches:
            for branch, way in zip(branches, (usual, otherwise), strict=True):
                with branch:
                    found = way(value)
                    if value is None:
                        builder.store(found, result)
        return builder.load(result)

    def _whole(self, value: ir.Value | None) -> ir.Value:
        builder, pointer = self.builder, self.builder.bitcast(self.pointer, self.vector.as_pointer())
        return builder.load(pointer, align=self.bytes) if value is None else builder.store(value, pointer, self.bytes)

    def _masked(self, value: ir.Value | None) -> ir.Value:
        pointer = self.builder.bitcast(self.pointer, self.vector.as_pointer())
        return self._intrinsic("load" if value is None else "store", _pointer_name(pointer.type), pointer, value)

    def _scattered(self, value: ir.Value | None) -> ir.Value:
        builder, wide = self.builder, ir.VectorType(INT64, LANES)
        offsets = constant(INT64, range(LANES))
        if self.step is not None:
            offsets = builder.mul(offsets, broadcast(builder, self.step))
        if self.offsets is not None:
            offsets = builder.add(offsets, builder.sext(self.offsets, wide))
        base = broadcast(builder, builder.ptrtoint(self.pointer, INT64))
        addresses = builder.add(base, builder.mul(offsets, constant(INT64, self.bytes)))
        pointers = builder.inttoptr(addresses, ir.VectorType(self.scalar.as_pointer(), LANES))
        name = f"v{LANES}{_pointer_name(pointers.type.element)}"
        return self._intrinsic("gather" if value is None else "scatter", name, pointers, value)

    def _intrinsic(self, verb: str, pointer_name: str, pointer: ir.Value, value: ir.Value | None) -> ir.Value:
        builder, name = self.builder, f"llvm.masked.{verb}.{suffix(self.vector)}.{pointer_name}"
        mask = first_lanes(builder, INT64(LANES) if self.count is None else self.count)
        if value is None:
            return call(builder, name, self.vector, pointer, INT32(self.bytes), mask, ir.Constant(self.vector, None))
        return call(builder, name, ir.VoidType(), value, pointer, INT32(self.bytes), mask)


@lower_builtin(operator.getitem, OperandType, types.Any)
def _read(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    return _Place(context, builder, signature, values).access(None)


@lower_builtin(operator.setitem, OperandType, types.Any, types.Any)
def _write(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
    value = context.cast(builder, values[2], signature.args[2], _element(*signature.args[:2]))
    _Place(context, builder, signature, values).access(value)
    return context.get_dummy_value()


@intrinsic
def prefetch(typing: Any, operand: Any, index: Any) -> Any:
    """Start to bring one number's cache line in, where the processor would not foresee it. It may be out of bounds."""

    def lower(context: Any, builder: ir.IRBuilder, signature: Any, values: Any) -> ir.Value:
        pointer = builder.bitcast(_Place(context, builder, signature, values).pointer, ir.IntType(8).as_pointer())
        name = f"llvm.prefetch.{_pointer_name(pointer.type)}"
        call(builder, name, ir.VoidType(), pointer, INT32(0), INT32(3), INT32(1))
        return context.get_dummy_value()

    return types.none(operand, index), lower
