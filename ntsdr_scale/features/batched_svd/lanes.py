"""A numba value type for 64 bytes of floats that are worked on at once: 16 float32 lanes, or 8 float64 lanes.

Numba's loop vectoriser gives up on loops as short as ours. These values are LLVM's generic vectors, which it maps to
whatever registers the processor has, so no instruction set is assumed. They take ``+ - * /`` with each other and with
numbers. A pointer to them is indexed like an array, without bounds checks, and ``pointer + k`` moves it on by k values.
"""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ntsdr_scale.arrays import Array
from ntsdr_scale.features.compiled import compiler_is_off

BYTES = 64

# These exist only in compiled code, where numba checks their types.
Pointer: TypeAlias = Any
Value: TypeAlias = Any
# These are numba's, and have no public names.
Context: TypeAlias = Any
Signature: TypeAlias = Any
Generate = Callable[[Context, ir.IRBuilder, Signature, Sequence[ir.Value]], ir.Value]
Intrinsic = tuple[Signature, Generate]


def lane_count(dtype: np.dtype) -> int:
    """Return how many numbers of this dtype one value holds."""
    return BYTES // dtype.itemsize


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """Return zeros that start on a 64-byte boundary, as ``lanes_of`` requires."""
    if compiler_is_off():
        raise ValueError("These kernels exist only as compiled code. Unset NUMBA_DISABLE_JIT, then run again.")
    size = math.prod(shape) * dtype.itemsize
    memory = np.zeros(size + BYTES, np.uint8)
    start = -memory.ctypes.data % BYTES
    return memory[start : start + size].view(dtype).reshape(shape)


class Lanes(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        self.count = 8 * BYTES // dtype.bitwidth
        super().__init__(name=f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Context, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count))


def _shuffle(builder: ir.IRBuilder, first: ir.Value, second: ir.Value, places: list[int]) -> ir.Value:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(places)), places))


def _operands(
    context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> list[ir.Value]:
    """Return the arguments as vectors of the result's type, with each plain number copied to every lane."""
    lanes = signature.return_type
    blank = ir.Constant(context.get_value_type(lanes), None)
    vectors = []
    for kind, value in zip(signature.args, values, strict=True):
        if kind != lanes:
            first = builder.insert_element(blank, context.cast(builder, value, kind, lanes.dtype), ir.IntType(32)(0))
            value = _shuffle(builder, first, first, [0] * lanes.count)
        vectors.append(value)
    return vectors


def _define_arithmetic(operation: Callable[..., object], instruction: str) -> None:
    def result_type(left: types.Type, right: types.Type) -> Lanes | None:
        for lanes, other in ((left, right), (right, left)):
            if isinstance(lanes, Lanes) and (other == lanes or isinstance(other, types.Float | types.Integer)):
                return lanes
        return None

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        return getattr(builder, instruction)(*_operands(context, builder, signature, values), flags=["contract"])

    type_callable(operation)(lambda context: result_type)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_arithmetic(getattr(operator, _name), _instruction)
    _define_arithmetic(getattr(operator, f"i{_name}"), _instruction)


@type_callable(operator.add)
def _type_moved_pointer(context: Context) -> Callable[[types.Type, types.Type], types.Type | None]:
    return lambda at, step: at if isinstance(at, types.CPointer) and isinstance(step, types.Integer) else None


@lower_builtin(operator.add, types.CPointer, types.Integer)
def _move_pointer(
    context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
) -> ir.Value:
    return builder.gep(values[0], [values[1]])


def _elementwise(name: str) -> Generate:
    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        lanes, vector = signature.return_type, values[0].type
        full_name = f"llvm.{name}.v{lanes.count}f{lanes.dtype.bitwidth}"
        return builder.call(builder.module.declare_intrinsic(full_name, (), ir.FunctionType(vector, [vector])), values)

    return generate


def _define(function: Callable[..., Intrinsic]) -> Callable[..., Value]:
    """Make an intrinsic, which compiled code calls without the first argument."""
    return intrinsic(function)


def _repoint(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
    (kind,), (address,) = signature.args, values
    if isinstance(kind, types.Array):
        address = context.make_array(kind)(context, builder, address).data
    return builder.bitcast(address, context.get_value_type(signature.return_type))


@_define
def lanes_of(typing: Context, array: types.Array) -> Intrinsic:
    """Point at the memory of an array from ``aligned_zeros``, which the caller keeps alive."""
    return types.CPointer(Lanes(cast(types.Float, array.dtype)))(array), _repoint


@_define
def numbers_of(typing: Context, memory: types.CPointer | types.Array) -> Intrinsic:
    """Point at the single numbers behind a pointer to lanes, or in a C-contiguous array."""
    return types.CPointer(memory.dtype.dtype if isinstance(memory.dtype, Lanes) else memory.dtype)(memory), _repoint


@_define
def filled(typing: Context, pointer: types.CPointer, number: types.Number) -> Intrinsic:
    """Return a value of the kind that ``pointer`` points at, with ``number`` in every lane."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        return _operands(context, builder, pointer.dtype(number), values[1:])[0]

    return pointer.dtype(pointer, number), generate


@_define
def if_less(typing: Context, left: Lanes, right: types.Type, then: types.Type, otherwise: types.Type) -> Intrinsic:
    """Return ``then if left < right else otherwise``, lane by lane. All but ``left`` may be plain numbers."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        first, second, *choices = _operands(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered("<", first, second), *choices)

    return left(left, right, then, otherwise), generate


@_define
def magnitude(typing: Context, value: Lanes) -> Intrinsic:
    """Return each lane's absolute value."""
    return value(value), _elementwise("fabs")


@_define
def root(typing: Context, value: Lanes) -> Intrinsic:
    """Return each lane's square root."""
    return value(value), _elementwise("sqrt")


def _sum_each(builder: ir.IRBuilder, vectors: list[ir.Value]) -> list[ir.Value]:
    """Sum the lanes of each of 2^k vectors. Adding neighbouring lanes halves a vector, so two are done at once."""
    wanted = len(vectors)
    while len(vectors) * (count := vectors[0].type.count) > wanted:
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True)) if len(vectors) > 1 else [(vectors[0], vectors[0])]
        places = list(range(count * min(len(vectors), 2)))
        vectors = [
            builder.fadd(*(_shuffle(builder, first, second, places[odd::2]) for odd in (0, 1)))
            for first, second in pairs
        ]
    return [builder.extract_element(vector, ir.IntType(32)(lane)) for vector in vectors for lane in range(count)]


@_define
def total(typing: Context, value: Lanes) -> Intrinsic:
    """Return the sum of the lanes."""
    return value.dtype(value), lambda context, builder, signature, values: _sum_each(builder, list(values))[0]


@_define
def totals(typing: Context, several: types.UniTuple) -> Intrinsic:
    """Return the ``total`` of each value in a tuple of 2, 4, 8 or 16, for much less than the cost of each alone."""

    def generate(context: Context, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> ir.Value:
        sums = _sum_each(builder, [builder.extract_value(values[0], index) for index in range(several.count)])
        return context.make_tuple(builder, signature.return_type, sums)

    return types.UniTuple(several.dtype.dtype, several.count)(several), generate
