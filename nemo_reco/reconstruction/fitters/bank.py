"""The state components of `gsf`, stored for the vector unit.

The bank is one flat array that holds one quantity after another, each for all components (lanes).
A loop over lanes then reads neighbouring numbers, and compiles to vector instructions.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import ZERO_VECTOR, Five, Matrix, blend, moved5, plus_outer
from nemo_reco.reconstruction.settings import MAX_GSF_COMPONENTS

VECTOR = 4
LANES = MAX_GSF_COMPONENTS + VECTOR
"""The lane after the last component is scratch space."""
STATE, COVARIANCE, GAIN, PROMPT, LATE, BLUR, _END = 1, 6, 21, 26, 29, 32, 33
"""Where each quantity starts. The weights come first, so ``bank[lane]`` is a weight."""

Children = tuple[float, float, float]
"""Sums over some children of z, z·g and z·(g² − v): z is a child's weight, v its inverse
innovation variance and g its innovation times v."""


def empty_bank() -> Array:
    return np.zeros(_END * LANES)


@inline
def start_bank(bank: Array, prior: Matrix) -> None:
    for lane in range(LANES):
        put(bank, lane, 1.0 if lane == 0 else 0.0, ZERO_VECTOR, prior)


@compiled
def merge(bank: Array, source: int, target: int) -> None:
    """Keep the pair's weight, mean and covariance."""
    weight = bank[source] + bank[target]
    if weight > 0.0:
        share, kept = bank[source] / weight, get_five(bank, STATE, target)
        offset = moved5(get_five(bank, STATE, source), -1.0, kept)
        within = blend(
            share, get_covariance(bank, source), 1.0 - share, get_covariance(bank, target)
        )
        covariance = plus_outer(within, share * (1.0 - share), offset)
        put(bank, target, weight, moved5(kept, share, offset), covariance)


@inline
def get_five(bank: Array, first: int, lane: int) -> Five:
    at = first * LANES + lane
    return (
        bank[at],
        bank[at + LANES],
        bank[at + 2 * LANES],
        bank[at + 3 * LANES],
        bank[at + 4 * LANES],
    )


@inline
def set_five(bank: Array, first: int, lane: int, values: tuple[float, ...]) -> None:
    at = first * LANES + lane
    (
        bank[at],
        bank[at + LANES],
        bank[at + 2 * LANES],
        bank[at + 3 * LANES],
        bank[at + 4 * LANES],
    ) = values


@inline
def get_children(bank: Array, first: int, lane: int) -> Children:
    at = first * LANES + lane
    return bank[at], bank[at + LANES], bank[at + 2 * LANES]


@inline
def set_children(bank: Array, first: int, lane: int, values: Children) -> None:
    at = first * LANES + lane
    bank[at], bank[at + LANES], bank[at + 2 * LANES] = values


@inline
def get_covariance(bank: Array, lane: int) -> Matrix:
    return (
        get_five(bank, COVARIANCE, lane)
        + get_five(bank, COVARIANCE + 5, lane)
        + get_five(bank, COVARIANCE + 10, lane)
    )


@inline
def put(bank: Array, lane: int, weight: float, state: Five, covariance: Matrix) -> None:
    bank[lane] = weight
    set_five(bank, STATE, lane, state)
    set_five(bank, COVARIANCE, lane, covariance[:5])
    set_five(bank, COVARIANCE + 5, lane, covariance[5:10])
    set_five(bank, COVARIANCE + 10, lane, covariance[10:])
