"""The three ways to limit a five-parameter mixture: compiled twins of those in `estimation`.

A component is a row of numbers: weight, state, packed covariance, and room for its inverse.
"""

import math

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import rank_largest
from nemo_reco._support.symmetric5 import (
    blend,
    dot5,
    inverse,
    load_matrix,
    load_vector,
    moved5,
    plus_outer,
    store,
    times,
)

WEIGHT, STATE, COVARIANCE, _PRECISION, _IS_USED, WIDTH = 0, 1, 6, 21, 36, 37
_TIMES_IN_MATRIX = (1.0, 2.0, 2.0, 2.0, 2.0, 1.0, 2.0, 2.0, 2.0, 1.0, 2.0, 2.0, 1.0, 2.0, 1.0)


@inline
def keep_heaviest(weights: Array, most: int, kept: Array) -> int:
    """Frühwirth's algorithm D."""
    return rank_largest(weights, kept[:most])


@inline
def resample(weights: Array, most: int, phase: float, kept: Array) -> int:
    """Systematic resampling of normalised weights, which become the shares of the draws."""
    count, cumulative, drawn = 0, 0.0, 0
    for child in range(len(weights)):
        cumulative += weights[child]
        reached = most if child == len(weights) - 1 else min(int(cumulative * most + phase), most)
        if reached > drawn:
            weights[child], kept[count] = (reached - drawn) / most, child
            count, drawn = count + 1, reached
    return count


@compiled
def cluster(components: Array, most: int, order: Array) -> int:
    """Frühwirth's algorithm C: the heaviest unused component merges with its nearest unused one,
    until few enough are left. Those move to the front, and their number is returned."""
    count = len(components)
    while count > most:
        rank_largest(components[:count, WEIGHT], order[:count])
        for component in components[:count]:
            store(component, _PRECISION, inverse(load_matrix(component, COVARIANCE)))
            component[_IS_USED] = 0.0
        left = count
        for heavy in order[:count]:
            if left > most and not components[heavy, _IS_USED]:
                components[heavy, _IS_USED] = 1.0
                partner = _nearest_unused(components[:count], heavy)
                if partner >= 0:
                    merge_into(components[heavy], components[partner])
                    components[partner, _IS_USED], left = -1.0, left - 1
        count = _close_ranks(components[:count])
    return count


@compiled
def merge_into(target: Array, source: Array) -> None:
    """Keep the pair's weight, mean and covariance."""
    weight = target[WEIGHT] + source[WEIGHT]
    share, kept = source[WEIGHT] / max(weight, 1e-300), load_vector(target, STATE)
    offset = moved5(load_vector(source, STATE), -1.0, kept)
    within = blend(
        share, load_matrix(source, COVARIANCE), 1.0 - share, load_matrix(target, COVARIANCE)
    )
    target[WEIGHT] = weight
    store(target, STATE, moved5(kept, share, offset))
    store(target, COVARIANCE, plus_outer(within, share * (1.0 - share), offset))


@inline
def _nearest_unused(components: Array, heavy: int) -> int:
    nearest, shortest = -1, math.inf
    for other in range(len(components)):
        if not components[other, _IS_USED]:
            distance = _kullback_leibler(components[heavy], components[other])
            if nearest < 0 or distance < shortest:
                nearest, shortest = other, distance
    return nearest


@inline
def _kullback_leibler(one: Array, other: Array) -> float:
    """tr[(V₁ − V₂)(G₂ − G₁)] + (μ₁ − μ₂)ᵀ(G₁ + G₂)(μ₁ − μ₂)."""
    trace = 0.0
    for k in range(len(_TIMES_IN_MATRIX)):
        apart = one[COVARIANCE + k] - other[COVARIANCE + k]
        trace += _TIMES_IN_MATRIX[k] * apart * (other[_PRECISION + k] - one[_PRECISION + k])
    offset = moved5(load_vector(one, STATE), -1.0, load_vector(other, STATE))
    both = blend(1.0, load_matrix(one, _PRECISION), 1.0, load_matrix(other, _PRECISION))
    return trace + dot5(offset, times(both, offset))


@inline
def _close_ranks(components: Array) -> int:
    count = 0
    for index in range(len(components)):
        if components[index, _IS_USED] >= 0.0:
            for column in range(_PRECISION):
                components[count, column] = components[index, column]
            count += 1
    return count
