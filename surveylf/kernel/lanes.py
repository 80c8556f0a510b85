"""Vector instructions for compiled loops, on a lane of sixteen float32 values.

The compiler vectorises a plain loop too, but wraps it in checks and remainders that cost more
than the few lanes in a row of the kernel. An index counts values from the start of an array, as
if it were flat, and is not checked. Machines with narrower registers use several for a lane.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from surveylf.core.arrays import Array

LANES = 16
"""Float32 values in a cache line, and in the widest vector register."""

_INT, _VECTOR = ir.IntType(32), ir.VectorType(ir.FloatType(), LANES)
_FUSABLE = ("contract",)


def aligned_zeros(shape: tuple[int, ...]) -> Array:
    """Float32 zeros that start on a cache line, so that no load or store straddles two."""
    size = math.prod(shape)
    buffer = np.zeros(size + LANES, dtype=np.float32)
    skip = -buffer.ctypes.data % (LANES * buffer.itemsize) // buffer.itemsize
    return buffer[skip : skip + size].reshape(shape)


class _Lane(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lane")


@register_model(_Lane)
class _LaneModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lane) -> None:
        super().__init__(manager, kind, _VECTOR)


_LANE = _Lane()


def _instruction(definition: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled code calls it without the first argument."""
    return intrinsic(definition)


def _is_flat(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any = _VECTOR) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), kind.as_pointer())


def _shuffled(builder: Any, lane: Any, places: list[int]) -> Any:
    return builder.shuffle_vector(lane, lane, ir.VectorType(_INT, LANES)(places))


@_instruction
def load(typing: Any, array: Any, index: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=4)

    return (_LANE(array, types.intp), code) if _is_flat(array) else None


@_instruction
def store(typing: Any, array: Any, index: Any, lane: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=4)

    return (types.void(array, types.intp, _LANE), code) if _is_flat(array) else None


@_instruction
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring a lane into the cache."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # a read of data, to keep

    return (types.void(array, types.intp), code) if _is_flat(array) else None


@_instruction
def filled(typing: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], _INT(0))
        return _shuffled(builder, first, [0] * LANES)

    return _LANE(types.float32), code


@_instruction
def times(typing: Any, a: Any, b: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fmul(*args)

    return _LANE(_LANE, _LANE), code


@_instruction
def plus_product(typing: Any, base: Any, a: Any, b: Any) -> Any:
    """base + a × b."""

    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(*args[1:], flags=_FUSABLE), flags=_FUSABLE)

    return _LANE(_LANE, _LANE, _LANE), code


@_instruction
def summed(typing: Any, lane: Any) -> Any:
    def code(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = args[0]
        for shift in (8, 4, 2, 1):
            sums = builder.fadd(sums, _shuffled(builder, sums, [i ^ shift for i in range(LANES)]))
        return builder.extract_element(sums, _INT(0))

    return types.float32(_LANE), code
