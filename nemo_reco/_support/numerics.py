"""Small numerical tools for kernels, none of which allocates."""

import math
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline

GAUSSIAN_HEIGHT = 0.4
"""1/√(2π), where a rough value will do."""
VECTOR_LANES, SINGLE_LANES = 8, 16
"""The doubles, and the single-precision numbers, in the widest vector register."""
f32: Any = np.float32
"""Without it a constant would turn a single-precision loop into a double-precision one."""
int32: Any = np.int32
unsigned: Any = np.uintp
"""For a computed index in a vectorised loop. Numba lets a signed one count from the end, so the
loop's test for overlapping arrays looks beyond this one. Another array that happens to lie there
sends it to the scalar loop, which rounds differently: results would vary from run to run."""


@inline
def gaussian_factor(chi_squared: float) -> float:
    """exp(−χ²/2) as the 64th power of a cubic, which vectorises as a library call does not.

    The relative error is below 1e-4 out to 3σ, and the result is never below 1e-31.
    """
    y = min(chi_squared * (0.5 / 64.0), 1.0)
    value = 1.0 - y * (1.0 - y * (0.5 - y * (1.0 / 6.0)))
    value *= value
    value *= value
    value *= value
    value *= value
    value *= value
    return value * value


_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_BITS_OF_ROOT_HALF = int(f32(math.sqrt(0.5)).view(np.int32))
_LOG_2 = math.log(2.0)


@inline
def quick_log(value: float) -> float:
    """Of a positive number, to 1e-5 and in single precision. It vectorises.

    The number's bits give the power of two, and the series of 2·artanh gives the rest.
    """
    bits = f32(value).view(np.int32)
    power = int32(bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    rest = int32(bits - (power << _MANTISSA_BITS)).view(np.float32)
    ratio = (rest - f32(1)) / (rest + f32(1))
    series = f32(2) + ratio * ratio * (f32(2 / 3) + ratio * ratio * f32(2 / 5))
    return f32(int32(power)) * f32(_LOG_2) + ratio * series


@inline
def crude_log_ratio(one: float, other: float) -> float:
    """ln(one/other) to 0.06, from their bits alone."""
    steps = int32(f32(one).view(np.int32) - f32(other).view(np.int32))
    return f32(steps) * f32(_LOG_2 / 2**_MANTISSA_BITS)


@inline
def quick_exp(value: float) -> float:
    """The inverse of `quick_log`, for values within ±80."""
    twos = min(max(f32(value), f32(-80)), f32(80)) * f32(1 / _LOG_2)
    biased = int32(twos + f32(_EXPONENT_BIAS + 0.5))
    x = (twos - (f32(biased) - f32(_EXPONENT_BIAS))) * f32(_LOG_2)
    series = f32(1 / 2) + x * (f32(1 / 6) + x * (f32(1 / 24) + x * f32(1 / 120)))
    power = int32(biased << _MANTISSA_BITS).view(np.float32)
    return power * (f32(1) + x * (f32(1) + x * series))


@compiled
def list_marked(is_marked: Array, rows: Array) -> int:
    """Without a branch, which the processor would keep guessing wrong. Return their number."""
    count = unsigned(0)
    for row in range(len(is_marked)):
        rows[count] = row
        count += unsigned(is_marked[row])
    return np.intp(count)  # type: ignore[return-value]


@compiled
def sum_of_logs(values: Array) -> float:
    """Σ ln(values), with a logarithm only when the running product nears the end of its range."""
    total, product = 0.0, 1.0
    for index in range(len(values)):
        product *= values[index]
        if not 1e-200 < product < 1e200:
            total, product = total + math.log(product), 1.0
    return total + math.log(product)


@compiled
def rank_largest(values: Array, ranking: Array) -> int:
    """Fill `ranking` with the indices of the largest values, largest first; return how many."""
    count, room = 0, len(ranking)
    bar = -math.inf
    for index in range(len(values)):
        value = values[index]
        if value > bar:
            slot = min(count, room - 1)
            while slot > 0 and values[ranking[slot - 1]] < value:
                ranking[slot] = ranking[slot - 1]
                slot -= 1
            ranking[slot], count = index, min(count + 1, room)
            if count == room:
                bar = values[ranking[room - 1]]
    return count


@inline
def fill(values: Array, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@inline
def is_number(value: float) -> bool:
    """Neither NaN nor infinite. Numba's ``math.isfinite`` tests x − x, which fast math drops."""
    return abs(value) < math.inf
