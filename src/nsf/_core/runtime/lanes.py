"""A vector of float32 for numba, so that eight or sixteen factors run side by side in one instruction.

LLVM does not vectorize loops as short as ours by itself. Here they are vectors from the start, and LLVM maps them onto
whatever registers the processor has. In compiled code, `load(array, index)` reads the last axis of a C-ordered
float32 array [..., 8], or an item of `vectors(array)`, and `+ - * /` work between vectors and with scalars.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH, WIDE = 8, 16  # the float32 in a register of AVX2, and of AVX-512
STEP = 2.0**-11
"""What 1 stands for in the int16 that `load_like` reads. They reach ±16."""
BYTE_STEP = 2.0**-6
"""The same in an int8, which reaches ±2."""

_CACHE_LINE = 64  # bytes, on x86 and most ARM processors
_ITEMS = {width: np.dtype([("lanes", np.float32, width)]) for width in (WIDTH, WIDE)}
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the first parameter


def aligned(*shape: int, fill: float | None = None) -> np.ndarray:
    """A float32 array that starts on a cache line."""
    buffer = np.empty(prod(shape) + _CACHE_LINE // 4, np.float32)
    start = -buffer.ctypes.data % _CACHE_LINE // 4
    if fill is not None:
        buffer.fill(fill)
    return buffer[start : start + prod(shape)].reshape(shape)


def width_for(n_columns: int) -> int:
    """P: the next multiple of eight."""
    return -(-n_columns // WIDTH) * WIDTH


def padded(columns: np.ndarray, fill: float = 0.0) -> np.ndarray:
    """A float32 copy of [n, L] as [n, P], starting on a cache line."""
    n_rows, n_columns = columns.shape
    result = aligned(n_rows, width_for(n_columns), fill=fill if n_columns % WIDTH else None)
    result[:, :n_columns] = columns
    return result


def vectors(array: np.ndarray) -> np.ndarray:
    """A view of float32 [..., 8 or 16] whose items are its last axis, so that a loop is compiled for that width."""
    return array.view(_ITEMS[array.shape[-1]])[..., 0]


class _Lanes(types.Type):
    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(name=f"Lanes{width}")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _vector(numba_type))


def _vector(lanes: _Lanes, item: Any = None) -> Any:
    return ir.VectorType(item or ir.FloatType(), lanes.width)


def _width_of(array: Any) -> int:
    return array.dtype.size // 4 if isinstance(array.dtype, types.Record) else WIDTH


def _lanes_of(array: Any) -> _Lanes | None:
    is_plain = array.layout == "C" and array.dtype == types.float32
    return _Lanes(_width_of(array)) if is_plain or isinstance(array.dtype, types.Record) else None


def _either(left: Any, right: Any) -> _Lanes | None:
    return next((kind for kind in (left, right) if isinstance(kind, _Lanes)), None)


def _items(builder: Any, values: Any) -> list[Any]:
    return [builder.extract_value(values, place) for place in range(len(values.type))]


def _repeated(builder: Any, scalar: Any, lanes: _Lanes) -> Any:
    first = builder.insert_element(_vector(lanes, scalar.type)(None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _vector(lanes, ir.IntType(32))(None))


def _as_vectors(context: Any, builder: Any, signature: Any, values: Any) -> list[Any]:
    """The arguments of a call, with scalars repeated in every lane."""
    lanes = signature.return_type
    return [
        value if kind == lanes else _repeated(builder, context.cast(builder, value, kind, types.float32), lanes)
        for value, kind in zip(values, signature.args, strict=True)
        if not isinstance(kind, types.Array)
    ]


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any, row: Any = None) -> Any:
    """Of `array[index]`, the first two arguments, in a C-ordered array whose rows have `row` numbers."""
    array_type, index_type = signature.args[:2]
    array = context.make_array(array_type)(context, builder, values[0])
    if isinstance(index_type, types.Tuple | types.UniTuple):
        indices = list(zip(_items(builder, values[1]), index_type.types, strict=True))
    else:
        indices = [(values[1], index_type)]
    offset = context.get_constant(types.intp, 0)
    for (index, kind), length in zip(indices, _items(builder, array.shape), strict=False):
        offset = builder.add(builder.mul(offset, length), context.cast(builder, index, kind, types.intp))
    numbers = builder.bitcast(array.data, vector.element.as_pointer())
    step = context.get_constant(types.intp, _width_of(array_type)) if row is None else row
    return builder.bitcast(builder.gep(numbers, [builder.mul(offset, step)]), vector.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    vector = _vector(signature.return_type)
    return builder.load(_address(context, builder, signature, values, vector), align=4, typ=vector)


@_intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` as a vector."""
    return (lanes(array, index), _load) if (lanes := _lanes_of(array)) else None


@_intrinsic
def load_two(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` of a float32 array [..., 8] and the vector after it, as one of sixteen lanes."""
    return (_Lanes(WIDE)(array, index), _load) if _lanes_of(array) == _Lanes(WIDTH) else None


@_intrinsic
def load_like(_: Any, array: Any, index: Any, like: Any) -> Any:
    """`load` for the width of the vectors `like`. The array may also be int16 or int8, in fewer lanes: see `STEP`.

    A whole vector is read, so an array of integers needs 16 spare ones at its end.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if array.dtype not in (types.int16, types.int8):
            return _load(context, builder, signature, values)
        lanes = signature.return_type
        vector = _vector(lanes)
        integers, index_type = _vector(lanes, ir.IntType(array.dtype.bitwidth)), ir.IntType(32)
        row = _items(builder, context.make_array(array)(context, builder, values[0]).shape)[-1]
        whole = builder.load(_address(context, builder, signature, values, integers, row), align=1, typ=integers)
        numbers = _vector(lanes, index_type)(list(range(lanes.width)))
        is_used = builder.icmp_signed("<", numbers, _repeated(builder, builder.trunc(row, index_type), lanes))
        step = STEP if array.dtype == types.int16 else BYTE_STEP
        steps = builder.select(is_used, vector([step] * lanes.width), vector(None))
        return builder.fmul(builder.sitofp(whole, vector), steps)

    return (lanes(array, index, like), emit) if (lanes := _lanes_of(like)) else None


@_intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """`array[index] = vector`. What `load_two` read goes back into two."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, signature, values, _vector(vector)), align=4)

    return (types.void(array, index, vector), emit) if _lanes_of(array) in (vector, _Lanes(WIDTH)) else None


@_intrinsic
def splat(_: Any, scalar: Any) -> Any:
    """One number in each of eight lanes."""
    return _Lanes(WIDTH)(scalar), lambda *call: _as_vectors(*call)[0]


@_intrinsic
def splat_like(_: Any, scalar: Any, like: Any) -> Any:
    """One number in each lane of the vectors `like`."""
    return (lanes(scalar, like), lambda *call: _as_vectors(*call)[0]) if (lanes := _lanes_of(like)) else None


@_intrinsic
def maximum(_: Any, left: Any, right: Any) -> Any:
    """The larger, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = _as_vectors(context, builder, signature, values)
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    return (lanes(left, right), emit) if (lanes := _either(left, right)) else None


@_intrinsic
def totals(_: Any, eight: Any) -> Any:
    """The vector whose lane k is the sum over the lanes of `eight[k]`, by halving all eight together."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fold(left: Any, right: Any, lanes: list[int], distance: int) -> Any:
            """To these of the two vectors' 16 lanes, add the ones that lie `distance` further."""
            masks = (ir.VectorType(ir.IntType(32), WIDTH)([lane + step for lane in lanes]) for step in (0, distance))
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks), flags=("contract",))

        whole = _items(builder, values[0])
        halves = [fold(whole[k], whole[k + 4], [0, 1, 2, 3, 8, 9, 10, 11], 4) for k in range(4)]
        quarters = [fold(halves[k], halves[k + 1], [0, 1, 8, 9, 4, 5, 12, 13], 2) for k in (0, 2)]
        return fold(quarters[0], quarters[1], [0, 2, 8, 10, 4, 6, 12, 14], 1)

    return eight.dtype(eight), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: _either)

    @lower_builtin(operation, _Lanes, _Lanes)
    @lower_builtin(operation, _Lanes, types.Number)
    @lower_builtin(operation, types.Number, _Lanes)
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, values), flags=("contract",))


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)
