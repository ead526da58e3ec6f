"""The continuous response: a very small network gives the five Gaussians of a module's first hit.

It has two hidden layers of rectified units. A model file holds its weights in the order of the
features and outputs here, so changing one needs a new model format version.
"""

import math
from collections.abc import Sequence

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, Block, Lanes, block, in_all_lanes, maximum, minimum
from nemo_reco.kernels.numerics import quick_exp
from nemo_reco.kernels.quantities import quantities


@quantities
class Feature:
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


@quantities
class Output:
    """In the order of a `Pdf`. The last layer gives the means in units of σ, the peak in widths,
    and the logarithms of the rest."""

    SIGNAL = 0  # of each Gaussian; over the noise rate, its weight in the odds against noise
    MEAN_NS = N_GAUSSIANS
    SIGMA_NS = 2 * N_GAUSSIANS
    PEAK_NS = 3 * N_GAUSSIANS  # this and the next two sum the mixture up, as for a class
    WIDTH_NS = PEAK_NS + 1
    INFORMATION = PEAK_NS + 2
    N_QUANTITIES = PEAK_NS + 3


N_FEATURES = Feature.LIT_AHEAD + 1
N_HIDDEN = 64  # units in each of the two layers
N_YIELDS = Feature.LIT_AHEAD - Feature.LOCAL_YIELD
LAYER_SHAPES = (
    (N_HIDDEN, N_FEATURES + 1),
    (N_HIDDEN, N_HIDDEN + 1),
    (Output.N_QUANTITIES, N_HIDDEN + 1),
)
"""The last column of a layer is its bias."""
NARROWEST_NS = 0.4  # of a Gaussian's σ
WIDEST_NS = 300.0

PADDED_OUTPUTS = 24  # whole tiles of `dense_layer`
WEIGHTS_SHAPE = len(LAYER_SHAPES), N_HIDDEN + 1, N_HIDDEN
"""For kernels: by layer, input and unit. The last input is the bias."""


def kernel_weights(layers: Sequence[Array]) -> Array:
    weights = np.zeros((len(layers), *WEIGHTS_SHAPE[1:]), np.float32)
    for padded, layer in zip(weights, layers, strict=True):
        padded[: layer.shape[1] - 1, : len(layer)] = layer.T[:-1]
        padded[-1, : len(layer)] = layer.T[-1]
    return weights


def hidden_units() -> Array:
    """Work space for `evaluate`."""
    return np.zeros((2, N_HIDDEN, LANES), np.float32)


@compiled
def evaluate(weights: Array, features: Array, count: int, hidden: Array, outputs: Array) -> None:
    """For the first `count` rows of a table of features."""
    lanes = block(0)
    for first in range(0, count, LANES):
        rows = block(first)
        dense_layer(weights[0], features[:N_FEATURES], rows, hidden[0], lanes, 0.0)
        dense_layer(weights[1], hidden[0], lanes, hidden[1], lanes, 0.0)
        dense_layer(weights[2], hidden[1], lanes, outputs[:PADDED_OUTPUTS], rows, -math.inf)
        for k in range(N_GAUSSIANS):
            sigma = minimum(NARROWEST_NS + quick_exp(outputs[Output.SIGMA_NS + k, rows]), WIDEST_NS)
            outputs[Output.SIGNAL + k, rows] = quick_exp(outputs[Output.SIGNAL + k, rows])
            outputs[Output.MEAN_NS + k, rows] *= sigma
            outputs[Output.SIGMA_NS + k, rows] = sigma
        outputs[Output.WIDTH_NS, rows] = quick_exp(outputs[Output.WIDTH_NS, rows])
        outputs[Output.INFORMATION, rows] = quick_exp(outputs[Output.INFORMATION, rows])
        outputs[Output.PEAK_NS, rows] *= outputs[Output.WIDTH_NS, rows]


@compiled
def dense_layer(
    weights: Array, inputs: Array, rows: Block, outputs: Array, output_rows: Block, least: float
) -> None:
    """Eight units at a time, whose sums stay in registers."""
    zero = in_all_lanes(0.0)
    for tile in range(len(outputs) // 8):
        unit = 8 * (tile & 7)  # the mask changes nothing, but shows that this is no negative index
        sums = zero, zero, zero, zero, zero, zero, zero, zero
        for column in range(len(inputs)):
            sums = _plus_weighted(sums, weights[column], unit, inputs[column, rows])
        for k in range(8):
            outputs[unit + k, output_rows] = maximum(sums[k] + weights[N_HIDDEN, unit + k], least)


@inline
def _plus_weighted(sums: tuple[Lanes, ...], w: Array, at: int, x: Lanes) -> tuple[Lanes, ...]:
    a, b, c, d, e, f, g, h = sums
    first_half = a + w[at] * x, b + w[at + 1] * x, c + w[at + 2] * x, d + w[at + 3] * x
    return first_half + (e + w[at + 4] * x, f + w[at + 5] * x, g + w[at + 6] * x, h + w[at + 7] * x)  # noqa: RUF005
