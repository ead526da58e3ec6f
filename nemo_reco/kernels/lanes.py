"""Single-precision numbers side by side, on which kernels compute as NumPy would.

    for first in range(0, count, LANES):
        rows = block(first)
        table[DISTANCE, rows] = sqrt(table[X, rows] ** 2 + table[Y, rows] ** 2)

Each operation is one vector instruction, so neither speed nor rounding depends on what the compiler
manages to vectorise. A comparison gives 0 or 1. The functions take plain numbers too. In plain
Python a block is a slice, and lanes are an array.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from nemo_reco._support.arrays import Array

Lanes: TypeAlias = Any
Block: TypeAlias = Any
Function = TypeVar("Function", bound=Callable[..., Any])

_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
LANES = 16 if "+avx512f" in _FEATURES else 8
"""As many as one register of the processor holds. A grid's size must be a multiple of both."""
_MANTISSA_BITS = 23  # of IEEE 754's single precision
_EXPONENT_BIAS = 127


def new_table(n_quantities: int, n_rows: int) -> Array:
    """By quantity and row, with room for a block that begins at the last row."""
    return np.zeros((n_quantities, n_rows + LANES), np.float32)


def block(first: int) -> Block:
    """The `LANES` rows from this one on."""
    return slice(first, first + LANES)


def row_numbers(rows: Block) -> Lanes:
    return np.arange(rows.start, rows.stop, dtype=np.float32)


def take(values: Array, index: Lanes) -> Lanes:
    return values[np.asarray(index).astype(int)]


def take_runs(values: Array, index: Lanes) -> tuple[Lanes, ...]:
    """As `take` at each index and the `LANES` − 1 after it, in a fraction of the time."""
    return tuple(take(values, index + step) for step in range(LANES))


def total(lanes: Lanes) -> float:
    return float(np.sum(lanes))


def any_of(mask: Lanes) -> bool:
    return bool(np.any(mask))


def count_of(mask: Lanes) -> int:
    return int(np.count_nonzero(mask))


def packed(lanes: Lanes, mask: Lanes) -> Lanes:
    """Those that are set, side by side at the front; and then zeros."""
    return np.pad(lanes[mask != 0], (0, LANES - count_of(mask)))


def in_all_lanes(value: float) -> Lanes:
    return np.full(LANES, value, np.float32)


class _LanesType(types.Type):
    def unify(self, context: Any, other: Any) -> Any:
        """A sum may start as a plain zero."""
        return self if isinstance(other, types.Number) else None


class _BlockType(types.Type):
    pass


_LANES, _BLOCK = _LanesType("lanes"), _BlockType("block")
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_FAST = ("nsz", "arcp", "contract")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))
register_model(_BlockType)(
    lambda manager, kind: models.PrimitiveModel(manager, kind, cgutils.intp_t)
)


@lower_cast(types.Number, _LANES)
@lower_cast(types.Boolean, _LANES)
def _broadcast(context: Any, builder: Any, kind: Any, _: Any, value: Any) -> Any:
    single = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(None), single, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _elementwise(function: Function, emit: Callable[..., Any], takes_numbers: bool = True) -> None:
    """Teach Numba a function. `emit` makes its instructions, from values of one type."""

    def result_type(*kinds: Any) -> Any:
        if all(isinstance(kind, _LanesType | types.Number | types.Boolean) for kind in kinds):
            return _LANES if _LANES in kinds else types.float64 if takes_numbers else None
        return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs, kind = zip(values, signature.args, strict=True), signature.return_type
        return emit(builder, *(context.cast(builder, value, given, kind) for value, given in pairs))

    count = emit.__code__.co_argcount - 1
    typers = (  # Numba takes the signature from these
        lambda a: result_type(a),
        lambda a, b: result_type(a, b),
        lambda a, b, c: result_type(a, b, c),
    )
    type_callable(function)(lambda _: typers[count - 1])
    if takes_numbers:
        lower_builtin(function, *[types.Any] * count)(lower)
    else:
        numbers = [(kind, _LANES) for kind in (_LANES, types.Number, types.Boolean)]
        for kinds in {*numbers, *(pair[::-1] for pair in numbers)} if count == 2 else [(_LANES,)]:
            lower_builtin(function, *kinds)(lower)


def _with_instructions(emit: Callable[..., Any]) -> Callable[[Function], Function]:
    def register(function: Function) -> Function:
        _elementwise(function, emit)
        return function

    return register


def _filled(like: Any, value: float) -> Any:
    return like.type([value] * LANES if like.type == _VECTOR else value)


def _llvm(builder: Any, name: str, value: Any) -> Any:
    suffix = f"v{LANES}f32" if value.type == _VECTOR else "f64"
    kind = ir.FunctionType(value.type, [value.type])
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.{suffix}"), [value]
    )


def _is_set(builder: Any, mask: Any) -> Any:
    return builder.fcmp_ordered("!=", mask, _filled(mask, 0.0))


def _as_mask(builder: Any, bits: Any) -> Any:
    return builder.select(bits, _VECTOR([1.0] * LANES), _VECTOR([0.0] * LANES))


@_with_instructions(lambda ir_, a: _llvm(ir_, "sqrt", a))
def sqrt(value: Lanes) -> Lanes:
    return np.sqrt(value)


@_with_instructions(lambda ir_, a: _llvm(ir_, "floor", a))
def floor(value: Lanes) -> Lanes:
    return np.floor(value)


@_with_instructions(lambda ir_, a, b: ir_.select(ir_.fcmp_ordered("<", a, b), a, b))
def minimum(value: Lanes, limit: Lanes) -> Lanes:
    """A NaN becomes the limit, as in `maximum`. So whatever is clipped is a safe index."""
    return np.fmin(value, limit)


@_with_instructions(lambda ir_, a, b: ir_.select(ir_.fcmp_ordered(">", a, b), a, b))
def maximum(value: Lanes, limit: Lanes) -> Lanes:
    return np.fmax(value, limit)


@_with_instructions(lambda ir_, mask, a, b: ir_.select(_is_set(ir_, mask), a, b))
def where(mask: Lanes, if_set: Lanes, otherwise: Lanes) -> Lanes:
    return np.asarray(np.where(mask, if_set, otherwise))[()]


def rough_log2(value: Lanes) -> Lanes:
    """Of positive lanes, from their bits alone: exact at powers of two, and linear between."""
    return np.float32(value).view(np.int32) / 2**_MANTISSA_BITS - _EXPONENT_BIAS


def power_of_two(whole_number: Lanes) -> Lanes:
    return np.exp2(whole_number)


def _rough_log2(builder: Any, value: Any) -> Any:
    bits = builder.sitofp(builder.bitcast(value, _INTEGERS), _VECTOR)
    scaled = builder.fmul(bits, _filled(value, 2.0**-_MANTISSA_BITS), flags=_FAST)
    return builder.fsub(scaled, _filled(value, _EXPONENT_BIAS), flags=_FAST)


def _power_of_two(builder: Any, exponent: Any) -> Any:
    biased = builder.fptosi(builder.fadd(exponent, _filled(exponent, _EXPONENT_BIAS)), _INTEGERS)
    return builder.bitcast(builder.shl(biased, _INTEGERS([_MANTISSA_BITS] * LANES)), _VECTOR)


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=_FAST)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: _as_mask(builder, builder.fcmp_ordered(sign, a, b))


def _logical(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: _as_mask(
        builder, getattr(builder, name)(_is_set(builder, a), _is_set(builder, b))
    )


for _function, _emit in {
    operator.add: _arithmetic("fadd"),
    operator.iadd: _arithmetic("fadd"),
    operator.sub: _arithmetic("fsub"),
    operator.isub: _arithmetic("fsub"),
    operator.mul: _arithmetic("fmul"),
    operator.imul: _arithmetic("fmul"),
    operator.truediv: _arithmetic("fdiv"),
    operator.lt: _comparison("<"),
    operator.le: _comparison("<="),
    operator.gt: _comparison(">"),
    operator.ge: _comparison(">="),
    operator.and_: _logical("and_"),
    operator.or_: _logical("or_"),
    operator.neg: lambda builder, a: builder.fneg(a),
    abs: lambda builder, a: _llvm(builder, "fabs", a),
    rough_log2: _rough_log2,
    power_of_two: _power_of_two,
}.items():
    _elementwise(_function, _emit, takes_numbers=False)  # type: ignore[type-var]


def _is_block_of_singles(array: Any, index: Any) -> bool:
    """``values[rows]`` or ``table[quantity, rows]``. Neighbouring rows must be so in memory."""
    last = index[-1] if isinstance(index, types.BaseTuple) and len(index) else index
    return last == _BLOCK and array.dtype == types.float32


type_callable(block)(lambda _: lambda first: _BLOCK)
type_callable(row_numbers)(lambda _: lambda rows: _LANES)
type_callable(in_all_lanes)(lambda _: lambda value: _LANES)
type_callable(take)(lambda _: lambda values, index: _LANES)
type_callable(take_runs)(lambda _: lambda values, index: types.UniTuple(_LANES, LANES))
type_callable(total)(lambda _: lambda lanes: types.float64)
type_callable(any_of)(lambda _: lambda mask: types.boolean)
type_callable(count_of)(lambda _: lambda mask: types.intp)
type_callable(packed)(lambda _: lambda lanes, mask: _LANES)
type_callable(operator.getitem)(
    lambda _: lambda array, index: _LANES if _is_block_of_singles(array, index) else None
)
type_callable(operator.setitem)(
    lambda _: lambda array, index, value: types.none if _is_block_of_singles(array, index) else None
)


@lower_builtin(block, types.Integer)
def _block(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], types.intp)


@lower_builtin(in_all_lanes, types.Number)
def _in_all_lanes(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.cast(builder, values[0], signature.args[0], _LANES)


@lower_builtin(row_numbers, _BLOCK)
def _row_numbers(context: Any, builder: Any, _: Any, values: Any) -> Any:
    first = context.cast(builder, values[0], types.intp, _LANES)
    return builder.fadd(first, _VECTOR([float(lane) for lane in range(LANES)]))


@lower_builtin(total, _LANES)
def _total(context: Any, builder: Any, _: Any, values: Any) -> Any:
    (sums,), half = values, LANES // 2
    while half:
        others = _INTEGERS([lane ^ half for lane in range(LANES)])
        sums, half = builder.fadd(sums, builder.shuffle_vector(sums, sums, others)), half // 2
    return builder.fpext(builder.extract_element(sums, cgutils.int32_t(0)), ir.DoubleType())


@lower_builtin(any_of, _LANES)
def _any_of(context: Any, builder: Any, _: Any, values: Any) -> Any:
    bits = builder.bitcast(_is_set(builder, values[0]), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@lower_builtin(count_of, _LANES)
def _count_of(context: Any, builder: Any, _: Any, values: Any) -> Any:
    bits = builder.bitcast(_is_set(builder, values[0]), ir.IntType(LANES))
    return builder.ctpop(builder.zext(bits, cgutils.intp_t))


@lower_builtin(packed, _LANES, _LANES)
def _packed(context: Any, builder: Any, _: Any, values: Any) -> Any:
    # As integers, since LLVM crashes on floats where the processor has no such instruction.
    arguments = builder.bitcast(values[0], _INTEGERS), _is_set(builder, values[1]), _INTEGERS(None)
    kind = ir.FunctionType(_INTEGERS, [argument.type for argument in arguments])
    name = f"llvm.experimental.vector.compress.v{LANES}i32"
    compress = cgutils.get_or_insert_function(builder.module, kind, name)
    return builder.bitcast(builder.call(compress, arguments), _VECTOR)


@lower_builtin(take, types.Array, _LANES)
def _take(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, values[0])
    indices, result = builder.fptosi(values[1], _INTEGERS), _VECTOR(None)
    for lane in map(cgutils.int32_t, range(LANES)):
        index = builder.zext(builder.extract_element(indices, lane), cgutils.intp_t)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, array.nitems)
        value = builder.load(builder.gep(array.data, [index]))
        result = builder.insert_element(result, value, lane)
    return result


@lower_builtin(take_runs, types.Array, _LANES)
def _take_runs(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Each run is one load. They are transposed by shuffling them perfectly, log₂(LANES) times."""
    array = context.make_array(signature.args[0])(context, builder, values[0])
    indices, runs, half = builder.fptosi(values[1], _INTEGERS), [], LANES // 2
    for lane in map(cgutils.int32_t, range(LANES)):
        index = builder.zext(builder.extract_element(indices, lane), cgutils.intp_t)
        if context.enable_boundscheck:
            last = builder.add(index, index.type(LANES - 1))
            cgutils.do_boundscheck(context, builder, last, array.nitems)
        first = builder.bitcast(builder.gep(array.data, [index]), _VECTOR.as_pointer())
        runs.append(builder.load(first, align=4))
    orders = [[start + k // 2 + k % 2 * LANES for k in range(LANES)] for start in (0, half)]
    for _ in range(half.bit_length()):
        runs = [
            builder.shuffle_vector(runs[k], runs[k + half], _INTEGERS(order))
            for k in range(half)
            for order in orders
        ]
    return context.make_tuple(builder, signature.return_type, runs)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    array, first = context.make_array(kind)(context, builder, values[0]), values[1]
    start = array.data
    if index_kind != _BLOCK:
        quantity, first = cgutils.unpack_tuple(builder, values[1])
        quantity = context.cast(builder, quantity, index_kind[0], types.intp)
        offset = builder.mul(quantity, builder.extract_value(array.strides, 0))
        start = builder.gep(builder.bitcast(start, cgutils.voidptr_t), [offset])
    if context.enable_boundscheck:
        cgutils.do_boundscheck(
            context, builder, first, builder.extract_value(array.shape, kind.ndim - 1)
        )
    row = builder.gep(builder.bitcast(start, ir.FloatType().as_pointer()), [first])
    return builder.bitcast(row, _VECTOR.as_pointer())


def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(context, builder, signature, values), align=4)


def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    lanes = context.cast(builder, values[2], signature.args[2], _LANES)
    builder.store(lanes, _address(context, builder, signature, values), align=4)
    return context.get_dummy_value()


for _index in (_BLOCK, types.Tuple((types.intp, _BLOCK))):
    lower_builtin(operator.getitem, types.Array, _index)(_load)
    lower_builtin(operator.setitem, types.Array, _index, types.Any)(_store)
