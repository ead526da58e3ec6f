"""Small numerical tools for kernels, none of which allocates."""

import math
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline

GAUSSIAN_HEIGHT = 0.4
"""1/√(2π), where a rough value will do."""
VECTOR_LANES = 4
"""The doubles in a vector register of most processors."""
f32: Any = np.float32
"""Without it a constant would turn a single-precision loop into a double-precision one."""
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
