"""Single-precision numbers side by side, which kernels keep in vector registers.

The compiler vectorises only an innermost loop, so it cannot hold a row of sums in registers while
a loop adds to them. These functions can. In plain Python the lanes are an array.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

from nemo_reco._support.arrays import Array
from nemo_reco._support.numerics import SINGLE_LANES


def same_in_all(value: float) -> Array:
    return np.full(SINGLE_LANES, value, np.float32)


def load_lanes(values: Array, first: int) -> Array:
    return values[first : first + SINGLE_LANES]


def store_lanes(values: Array, first: int, lanes: Array) -> None:
    values[first : first + SINGLE_LANES] = lanes


def plus_scaled(sums: Array, factor: float, lanes: Array) -> Array:
    return sums + factor * lanes


class _LanesType(types.Type):
    pass


_LANES, _VECTOR = _LanesType("lanes"), ir.VectorType(ir.FloatType(), SINGLE_LANES)
_SINGLES = types.float32[::1]
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
type_callable(same_in_all)(lambda _: lambda value: _LANES)
type_callable(load_lanes)(lambda _: lambda values, first: _LANES)
type_callable(store_lanes)(lambda _: lambda values, first, lanes: types.none)
type_callable(plus_scaled)(lambda _: lambda sums, factor, lanes: _LANES)


@lower_builtin(same_in_all, types.float32)
def _same_in_all(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), arguments[0], ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), SINGLE_LANES)(None))


@lower_builtin(load_lanes, _SINGLES, types.uintp)
def _load_lanes(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    return builder.load(_address(context, builder, *arguments), align=4)


@lower_builtin(store_lanes, _SINGLES, types.uintp, _LANES)
def _store_lanes(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    builder.store(arguments[2], _address(context, builder, *arguments[:2]), align=4)
    return context.get_dummy_value()


@lower_builtin(plus_scaled, _LANES, types.float32, _LANES)
def _plus_scaled(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
    sums, factor, lanes = arguments
    scaled = builder.fmul(_same_in_all(context, builder, _, [factor]), lanes, flags=["contract"])
    return builder.fadd(sums, scaled, flags=["contract"])


def _address(context: Any, builder: Any, values: Any, first: Any) -> Any:
    data = context.make_array(_SINGLES)(context, builder, values).data
    return builder.bitcast(builder.gep(data, [first]), _VECTOR.as_pointer())
