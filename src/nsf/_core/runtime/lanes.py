"""A vector of float32 for numba, so that sixteen factors run side by side in one instruction.

LLVM does not vectorize loops as short as ours by itself. Here they are vectors from the start, and LLVM maps them onto
whatever registers the processor has. In compiled code, `load(array, index)` reads sixteen numbers of a C-ordered array,
and `+ - * /` work between vectors and with scalars. Indices that are left out are 0.
"""

import operator
from collections.abc import Callable
from itertools import zip_longest
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16  # the float32 in a cache line, and in a register of AVX-512

_VECTOR, _INTEGERS = (ir.VectorType(item, WIDTH) for item in (ir.FloatType(), ir.IntType(32)))
_FRACTION_BITS = _INTEGERS([23] * WIDTH)
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the first parameter


def aligned(*shape: int, fill: float | None = None) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    buffer = np.empty(prod(shape) + WIDTH, np.float32)
    start = -buffer.ctypes.data // 4 % WIDTH
    if fill is not None:
        buffer.fill(fill)
    return buffer[start : start + prod(shape)].reshape(shape)


def width_for(n_columns: int) -> int:
    """P: the next multiple of sixteen."""
    return -(-n_columns // WIDTH) * WIDTH


def padded(columns: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """A float32 copy of [..., L] as [..., P], starting on a cache line."""
    *rows, n_columns = columns.shape
    result = aligned(*rows, width_for(n_columns))
    result[..., :n_columns], result[..., n_columns:] = columns, fill
    return result


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes()


def _items(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_value(values, place) for place in range(len(values.type))]


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call, with scalars repeated in every lane."""

    def repeated(value: Any, kind: Any) -> Any:
        number = context.cast(builder, value, kind, types.float32)
        first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _INTEGERS(None))

    return [v if kind == _LANES else repeated(v, kind) for v, kind in zip(values, signature.args, strict=True)]


def _address(context: Any, builder: Any, signature: Any, values: Any, width: int = WIDTH) -> tuple[Any, Any]:
    """Of `array[index]`, the first two arguments, and the type of the vector there."""
    (array_type, index_type, *_), zero = signature.args, context.get_constant(types.intp, 0)
    array, offset = context.make_array(array_type)(context, builder, values[0]), zero
    is_one = isinstance(index_type, types.Integer)
    given = zip(*(([values[1]], [index_type]) if is_one else (_items(builder, values[1]), index_type)), strict=True)
    indices = [context.cast(builder, index, kind, types.intp) for index, kind in given]
    for index, length in zip_longest(indices, _items(builder, array.shape), fillvalue=zero):
        offset = builder.add(builder.mul(offset, length), index)
    vector = ir.VectorType(context.get_data_type(array_type.dtype), width)
    return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer()), vector


def _has(array: Any, *dtypes: Any) -> bool:
    return array.layout == "C" and array.dtype in dtypes


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector at `array[index]`, of float32 or of bytes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, vector = _address(context, builder, signature, values)
        found = builder.load(address, align=1, typ=vector)
        return found if vector == _VECTOR else builder.uitofp(found, _VECTOR)

    return (_LANES(array, index), emit) if _has(array, types.float32, types.uint8) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write it there."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values)[0], align=4)

    return (types.void(array, index, _LANES), emit) if _has(array, types.float32) else None


@_intrinsic
def add(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Add it to what is there, in float32 or in float64."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        address, kind = _address(context, builder, signature, values)
        more = values[2] if kind == _VECTOR else builder.fpext(values[2], kind)
        builder.store(builder.fadd(builder.load(address, align=4, typ=kind), more, flags=("contract",)), address, 4)

    return (types.void(array, index, _LANES), emit) if _has(array, types.float32, types.float64) else None


@_intrinsic
def store_totals(_: Any, array: Any, index: Any, eight: Any) -> Any:
    """Write the sums over the lanes of each of eight vectors. They are halved all together."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def halved(left: Any, right: Any, width: int = WIDTH) -> Any:
            masks = (ir.VectorType(ir.IntType(32), width)(list(range(odd, 2 * width, 2))) for odd in (0, 1))
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        sums = _items(builder, values[2])
        while len(sums) > 1:
            sums = list(map(halved, sums[::2], sums[1::2]))
        builder.store(halved(sums[0], sums[0], 8), _address(context, builder, signature, values, 8)[0], align=4)

    return (types.void(array, index, eight), emit) if _has(array, types.float32) else None


@_intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One number in each lane."""
    return _LANES(scalar), lambda *call: _as_vectors(*call)[0]


def _choosing(comparison: str) -> Callable[..., Any]:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left, right = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(comparison, right, left), right, left)

    return _intrinsic(lambda _, left, right: (_LANES(left, right), emit))


maximum, minimum = _choosing(">"), _choosing("<")
"""Lane by lane. A NaN on the left stays."""


@_intrinsic
def sqrt(_: Any, vector: Any) -> Any:
    """Lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(builder.module.declare_intrinsic(f"llvm.sqrt.v{WIDTH}f32", fnty=kind), values)

    return _LANES(_LANES), emit


@_intrinsic
def exponent(_: Any, vector: Any) -> Any:
    """The whole part of the binary logarithm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.lshr(builder.bitcast(values[0], _INTEGERS), _FRACTION_BITS)
        return builder.sitofp(builder.sub(biased, _INTEGERS([127] * WIDTH)), _VECTOR)

    return _LANES(_LANES), emit


@_intrinsic
def power_of_two(_: Any, vector: Any) -> Any:
    """2ⁿ, for the whole part n of numbers from −126 to 127, rounded down."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        biased = builder.fptosi(builder.fadd(values[0], _VECTOR([127.0] * WIDTH)), _INTEGERS)
        return builder.bitcast(builder.shl(biased, _FRACTION_BITS), _VECTOR)

    return _LANES(_LANES), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda left, right: _LANES if _LANES in (left, right) else None)

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values), flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
