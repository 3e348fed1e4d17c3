"""A vector of eight float32 for numba, so that eight factors run side by side in one instruction.

LLVM does not vectorize loops as short as ours by itself. Here they are vectors from the start, and LLVM maps them onto
whatever registers the processor has. In compiled code, `load(array, index)` reads the last axis of a C-ordered
float32 array [..., 8], and `+ - * /` work between vectors and with scalars.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 8
_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_CACHE_LINE = 64
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the first parameter


def padded(columns: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """A float32 copy of [n, L] as [n, P], starting on a cache line."""
    n_rows, n_columns = columns.shape
    width = -(-n_columns // WIDTH) * WIDTH
    buffer = np.full(n_rows * width + _CACHE_LINE // 4, fill, np.float32)
    start = -buffer.ctypes.data % _CACHE_LINE // 4
    result = buffer[start : start + n_rows * width].reshape(n_rows, width)
    result[:, :n_columns] = columns
    return result


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call, with scalars repeated in every lane."""
    vectors = []
    for value, kind in zip(values, signature.args, strict=True):
        if kind != _lanes:
            scalar = context.cast(builder, value, kind, types.float32)
            first = builder.insert_element(_VECTOR(None), scalar, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.Tuple | types.UniTuple):
        indices = list(zip(cgutils.unpack_tuple(builder, values[1]), index_type.types, strict=True))
    else:
        indices = [(values[1], index_type)]
    offset = context.get_constant(types.intp, 0)
    for (index, kind), length in zip(indices, cgutils.unpack_tuple(builder, array.shape), strict=False):
        offset = builder.add(builder.mul(offset, length), context.cast(builder, index, kind, types.intp))
    first = builder.gep(array.data, [builder.mul(offset, context.get_constant(types.intp, WIDTH))])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _holds_lanes(array: Any) -> bool:
    return array.dtype == types.float32 and array.layout == "C"


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` as a vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_VECTOR)

    return (_lanes(array, index), emit) if _holds_lanes(array) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index] = vector`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values), align=4)

    return (types.void(array, index, _lanes), emit) if _holds_lanes(array) else None


@_intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One number in every lane."""
    return _lanes(scalar), lambda *call: _as_vectors(*call)[0]


@_intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """The larger, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return _lanes(left, right), emit


@_intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])
        add_up = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{WIDTH}f32")
        return builder.call(add_up, [ir.FloatType()(-0.0), values[0]], fastmath=("reassoc",))

    return types.float32(_lanes), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def infer(_: Any) -> Any:
        return lambda left, right: _lanes if _lanes in (left, right) else None

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values), flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
