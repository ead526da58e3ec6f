"""The continuous response: a very small network gives the five Gaussians of a module's first hit.

It has two hidden layers of rectified units. A model file holds its weights in the order of the
features and outputs here, so changing one needs a new model format version.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.lanes import load_lanes, plus_scaled, same_in_all, store_lanes
from nemo_reco._support.numerics import SINGLE_LANES, f32, quick_exp, unsigned


class Feature(IntEnum):
    """What the network is told of a module's pulse. Its own residual enters only through
    `EARLY_LIGHT` and `LATE_LIGHT`, as that of one of the track's strong pulses."""

    LOG_DISTANCE = 0
    INCIDENCE = 1
    """Of the first hit."""
    MEAN_INCIDENCE = 2
    LOG_LIGHT = 3
    """That which the first hit's PMT expects."""
    LOG_FIRST_CHARGE = 4
    LOG_CHARGE_IN_4_NS = 5
    LOG_CHARGE_IN_12_NS = 6
    LOG_CHARGE_IN_36_NS = 7
    LOG_CHARGE = 8
    LOG_LIT_PMTS = 9
    SECOND_HIT = 10
    THIRD_HIT = 11
    """Each is 1 if it comes with the first, and falls to 0 with its delay."""
    LOG_BRIGHTNESS = 12
    """This and the next three are of the whole track."""
    FROM_ABOVE = 13
    EARLY_LIGHT = 14
    LATE_LIGHT = 15
    """By how much its strong pulses are early, and late. A bundle's width shows in these."""
    LOCAL_YIELD = 16
    """The first of `N_YIELDS`, in stretches of track from behind its emission point to ahead of it.
    Light from a shower beside that point comes late."""
    LIT_AHEAD = 23
    """By how much more of the pulses around it lie ahead than behind."""


N_GAUSSIANS = 5
SIGNAL, MEAN_NS, SIGMA_NS, PEAK_NS = range(0, 4 * N_GAUSSIANS, N_GAUSSIANS)
WIDTH_NS, INFORMATION, N_OUTPUTS = range(PEAK_NS + 1, PEAK_NS + 4)
"""The outputs. The first three are for each Gaussian; a signal, over the noise rate, is its weight
times the pulse's `signal_over_noise_ns`. The last three sum the mixture up, as for a class. The
last layer gives the means in units of σ, the peak in widths, and the logarithms of the rest."""
N_FEATURES, N_HIDDEN = Feature.LIT_AHEAD + 1, 64
N_YIELDS = Feature.LIT_AHEAD - Feature.LOCAL_YIELD
LAYER_SHAPES = (N_HIDDEN, N_FEATURES + 1), (N_HIDDEN, N_HIDDEN + 1), (N_OUTPUTS, N_HIDDEN + 1)
"""The last column of a layer is its bias."""
NARROWEST_NS, WIDEST_NS = 0.4, 300.0

BLOCK = SINGLE_LANES
"""Kernels take so many pulses side by side, quantity after quantity."""
_TILE = 4
"""And so many units."""
_SECOND_LAYER, _THIRD_LAYER, _ = np.cumsum([math.prod(shape) for shape in LAYER_SHAPES]).tolist()


def flat_weights(layers: Sequence[Array] | None) -> Array:
    """For `evaluate`; empty without a network."""
    padded = (np.pad(one, [(0, -len(one) % _TILE), (0, 0)]) for one in layers or ())
    return np.concatenate([[], *(one.ravel() for one in padded)]).astype(np.float32)


def empty_blocks(count: int, n_quantities: int) -> Array:
    """They begin with a line of the processor's cache, so that no lanes straddle two."""
    size = -(-n_quantities // _TILE) * _TILE * BLOCK
    memory = np.ones(count * size + SINGLE_LANES, np.float32)
    start = -(memory.ctypes.data // memory.itemsize) % SINGLE_LANES
    return memory[start : start + count * size].reshape(count, size)


@inline
def at(quantity: int, pulse: int) -> int:
    """The place in a block."""
    return unsigned(quantity * BLOCK + pulse)


@compiled
def evaluate(weights: Array, features: Array, hidden: Array, outputs: Array) -> None:
    """For one block. `hidden` is work space for two layers."""
    _layer(weights, features, N_FEATURES, hidden[0], N_HIDDEN, 0.0)
    _layer(weights[_SECOND_LAYER:], hidden[0], N_HIDDEN, hidden[1], N_HIDDEN, 0.0)
    _layer(weights[_THIRD_LAYER:], hidden[1], N_HIDDEN, outputs, N_OUTPUTS, -math.inf)
    for index in range(N_GAUSSIANS * BLOCK):
        outputs[at(SIGNAL, index)] = quick_exp(outputs[at(SIGNAL, index)])
        sigma = min(f32(NARROWEST_NS) + quick_exp(outputs[at(SIGMA_NS, index)]), f32(WIDEST_NS))
        outputs[at(SIGMA_NS, index)] = sigma
        outputs[at(MEAN_NS, index)] *= sigma
    for index in range(2 * BLOCK):
        outputs[at(WIDTH_NS, index)] = quick_exp(outputs[at(WIDTH_NS, index)])
    for pulse in range(BLOCK):
        outputs[at(PEAK_NS, pulse)] *= outputs[at(WIDTH_NS, pulse)]


@compiled
def _layer(
    weights: Array, inputs: Array, n_inputs: int, outputs: Array, n_outputs: int, floor: float
) -> None:
    stride = n_inputs + 1
    for unit in range(0, n_outputs, _TILE):
        a, b, c, d = _tile(weights, unit * stride + n_inputs, stride)
        sums = same_in_all(a), same_in_all(b), same_in_all(c), same_in_all(d)
        for column in range(n_inputs):
            a, b, c, d = _tile(weights, unit * stride + column, stride)
            x = load_lanes(inputs, at(column, 0))
            sums = (
                plus_scaled(sums[0], a, x),
                plus_scaled(sums[1], b, x),
                plus_scaled(sums[2], c, x),
                plus_scaled(sums[3], d, x),
            )
        for row in range(_TILE):
            store_lanes(outputs, at(unit + row, 0), sums[row])
    for index in range(n_outputs * BLOCK):
        outputs[index] = max(outputs[index], f32(floor))


@inline
def _tile(weights: Array, first: int, stride: int) -> tuple[float, ...]:
    """What one input is multiplied by in four units."""
    a, b = weights[unsigned(first)], weights[unsigned(first + stride)]
    return a, b, weights[unsigned(first + 2 * stride)], weights[unsigned(first + 3 * stride)]
