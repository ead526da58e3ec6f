"""Resampling and clustering of a mixture of states: compiled twins of those in `estimation`."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.numerics import rank_largest
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.symmetric6 import (
    SQUARE,
    blend,
    dot6,
    inverse,
    load6,
    load_matrix,
    moved6,
    store,
    times,
)
from nemo_reco.reconstruction.fit.equations import Packed, load_component, merge, store_component


@quantities
class Clustered:
    """What a component has after its `Packed` numbers, while it is clustered."""

    PRECISION = Packed.N_QUANTITIES  # the inverse of its covariance
    STANDING = Packed.N_QUANTITIES + 21  # in this round; one of the three below
    N_QUANTITIES = Packed.N_QUANTITIES + 22


_UNUSED, _USED, _MERGED_AWAY = 0.0, 1.0, -1.0
_TIMES_IN_MATRIX = np.bincount(SQUARE.ravel())


@inline
def resample(weights: Array, most: int, phase: float, kept: Array) -> int:
    """Systematic resampling of normalised weights, which become the shares of the draws. Those
    that are drawn move to the front."""
    count, cumulative, drawn = 0, 0.0, 0
    for child in range(len(weights)):
        cumulative += weights[child]
        reached = most if child == len(weights) - 1 else min(int(cumulative * most + phase), most)
        if reached > drawn:
            weights[count], kept[count] = (reached - drawn) / most, child
            count, drawn = count + 1, reached
    return count


@compiled
def reduce_by_clustering(components: Array, most: int, order: Array) -> int:
    """Frühwirth's algorithm C: the heaviest unused component merges with its nearest unused one,
    until few enough are left. Those move to the front, and their number is returned."""
    count = len(components)
    while count > most:
        rank_largest(components[:count, Packed.WEIGHT], order[:count])
        for component in components[:count]:
            store(
                component, Clustered.PRECISION, inverse(load_matrix(component, Packed.COVARIANCE))
            )
            component[Clustered.STANDING] = _UNUSED
        left = count
        for heavy in order[:count]:
            if left > most and components[heavy, Clustered.STANDING] == _UNUSED:
                components[heavy, Clustered.STANDING] = _USED
                partner = _nearest_unused(components[:count], heavy)
                if partner >= 0:
                    pair = load_component(components[heavy]), load_component(components[partner])
                    store_component(components[heavy], merge(*pair))
                    components[partner, Clustered.STANDING], left = _MERGED_AWAY, left - 1
        count = _close_ranks(components[:count])
    return count


@inline
def _nearest_unused(components: Array, heavy: int) -> int:
    nearest, shortest = -1, math.inf
    for partner in range(len(components)):
        if components[partner, Clustered.STANDING] == _UNUSED:
            distance = _kullback_leibler(components[heavy], components[partner])
            if nearest < 0 or distance < shortest:
                nearest, shortest = partner, distance
    return nearest


@inline
def _kullback_leibler(first: Array, second: Array) -> float:
    """tr[(V₁ − V₂)(G₂ − G₁)] + (μ₁ − μ₂)ᵀ(G₁ + G₂)(μ₁ − μ₂)."""
    trace = 0.0
    for k in range(len(_TIMES_IN_MATRIX)):
        apart = first[Packed.COVARIANCE + k] - second[Packed.COVARIANCE + k]
        trace += (
            _TIMES_IN_MATRIX[k]
            * apart
            * (second[Clustered.PRECISION + k] - first[Clustered.PRECISION + k])
        )
    offset = moved6(load6(first, Packed.STATE), -1.0, load6(second, Packed.STATE))
    both = blend(
        1.0, load_matrix(first, Clustered.PRECISION), 1.0, load_matrix(second, Clustered.PRECISION)
    )
    return trace + dot6(offset, times(both, offset))


@inline
def _close_ranks(components: Array) -> int:
    count = 0
    for index in range(len(components)):
        if components[index, Clustered.STANDING] != _MERGED_AWAY:
            for column in range(Packed.N_QUANTITIES):
                components[count, column] = components[index, column]
            count += 1
    return count
