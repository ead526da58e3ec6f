"""Small numerical tools for kernels, none of which allocates."""

import math

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Lanes,
    block,
    count_of,
    floor,
    maximum,
    minimum,
    packed,
    power_of_two,
    rough_log2,
    row_numbers,
    take,
)

GAUSSIAN_HEIGHT = 1 / math.sqrt(2 * math.pi)
LOG_2 = math.log(2.0)

_LARGEST_ROOT_EXPONENT = 0.53
"""`gaussian_factor` levels off where χ²/128 reaches this."""
_LOG_ROUNDING = 0.586
"""2 − √2. With it `quick_log` is left a rest between 1/√2 and √2, where its series is good."""
_LARGEST_EXPONENT = 80.0
"""`quick_exp` levels off here, short of the end of single precision."""


@inline
def clip(value: Lanes, low: float, high: float) -> Lanes:
    """A NaN becomes `low`."""
    return minimum(maximum(value, low), high)


@inline
def gaussian_factor(chi_squared: Lanes) -> Lanes:
    """exp(−χ²/2) as the 64th power of a cubic, which is far quicker than the library's.

    The relative error is below 1e-4 out to 3σ. It levels off at 1e-15, since numbers near the end
    of single precision are slow.
    """
    y = minimum(chi_squared * (0.5 / 64.0), _LARGEST_ROOT_EXPONENT)
    value = 1.0 - y * (1.0 - y * (0.5 - y * (1.0 / 6.0)))
    for _ in range(6):
        value = value * value
    return value


@inline
def quick_log(value: Lanes) -> Lanes:
    """Of positive lanes, to 1e-5: a power of two, and the series of 2·artanh for the rest."""
    power = floor(rough_log2(value) + _LOG_ROUNDING)
    rest = value * power_of_two(-power)
    ratio = (rest - 1.0) / (rest + 1.0)
    return power * LOG_2 + ratio * (2.0 + ratio * ratio * (2 / 3 + ratio * ratio * (2 / 5)))


@inline
def quick_exp(value: Lanes) -> Lanes:
    """The inverse of `quick_log`, for values within ±80."""
    twos = clip(value, -_LARGEST_EXPONENT, _LARGEST_EXPONENT) * (1 / LOG_2)
    power = floor(twos + 0.5)
    x = (twos - power) * LOG_2
    series = 1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120)))
    return power_of_two(power) * (1.0 + x * (1.0 + x * series))


@compiled
def list_marked(marks: Array, count: int, rows: Array) -> int:
    """List which of the first `count` are marked, and return their number. `marks` may be `rows`.

    The last is repeated to the end of its block, so that every lane has a row.
    """
    n_listed = 0
    for first in range(0, count, LANES):
        numbers = row_numbers(block(first))
        is_marked = marks[block(first)] * (numbers < count)
        rows[block(n_listed)], n_listed = packed(numbers, is_marked), n_listed + count_of(is_marked)
    if n_listed:
        rows[block(n_listed - 1)] = rows[n_listed - 1]
    return n_listed


@compiled
def copy_rows(source: Array, rows: Array, count: int, target: Array) -> None:
    """The first `count` listed rows of one table, to the front of another."""
    for quantity in range(len(source)):
        values = source[quantity]
        for first in range(0, count, LANES):
            target[quantity, block(first)] = take(values, rows[block(first)])


@compiled
def rank_largest(values: Array, ranking: Array) -> int:
    """Fill `ranking` with the indices of the largest values, largest first; return how many."""
    count, room = 0, len(ranking)
    bar = -math.inf
    for index in range(len(values)):
        value = values[index]
        if value > bar:
            slot = min(count, room - 1)
            while slot > 0 and values[int(ranking[slot - 1])] < value:
                ranking[slot] = ranking[slot - 1]
                slot -= 1
            ranking[slot], count = index, min(count + 1, room)
            if count == room:
                bar = values[int(ranking[room - 1])]
    return count


@inline
def count_below(rising: Array, value: float) -> int:
    """As ``numpy.searchsorted``, but without branches, which would be guessed wrong."""
    count, size = 0, len(rising)
    while size > 1:
        half = size // 2
        count, size = count + half * (rising[count + half - 1] < value), size - half
    return int(count + (size == 1 and rising[count] < value))


@inline
def fill(values: Array, value: float) -> None:
    for index in range(len(values)):
        values[index] = value


@inline
def is_number(value: float) -> bool:
    """Neither NaN nor infinite. Numba's ``math.isfinite`` tests x − x, which fast math drops."""
    return abs(value) < math.inf
