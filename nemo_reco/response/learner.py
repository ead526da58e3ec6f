"""The small learner: a committee of networks with rectified units, whose outputs are averaged.

`learning/learner_fit.py` trains it with scikit-learn. A run needs only these plain arrays.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, binned_quantiles
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.lanes import LANES, block, new_table
from nemo_reco.response.network import dense_layer, hidden_units, kernel_weights

Layers = tuple[Array, ...]
"""Each is by unit and input, with the bias last. None is wider than those of `network`."""
Learner = tuple[Layers, ...]


class Learners(NamedTuple):
    """What has been learned from simulated events."""

    track_score: Learner
    """Its logit."""
    multiplicity: Learner
    """Its logarithm."""
    neutrino_score: Learner
    """Its logit, less the threshold."""
    neutrino_energy: Learner
    neutrino_angle: Learner
    """These two give ln of the odds of each bin, for a factor on the fit's energy and error."""
    telescopes: Array
    """A row of `Traits` for each one that the score was trained for."""
    thresholds: Array
    """For each of those, the output at which the score is 0.5."""


def outputs_of(learner: Learner, features: Array) -> Array:
    """By event and output. A network that has fewer inputs takes the first features."""
    count, n_outputs = len(features), len(learner[0][-1])
    table = new_table(features.shape[1], count)
    table[:, :count] = features.T
    outputs = np.zeros((len(learner), 8 * math.ceil(n_outputs / 8), count + LANES), np.float32)
    for layers, of_member in zip(learner, outputs, strict=True):
        inputs = table[: layers[0].shape[1] - 1]
        _evaluate(kernel_weights(layers), inputs, count, hidden_units(), of_member)
    mean = sum(outputs[:, :n_outputs, :count].astype(float)) / len(learner)
    return np.where(np.isnan(features).any(axis=1, keepdims=True), np.nan, np.transpose(mean))


@lean_kernel
def _evaluate(weights: Array, features: Array, count: int, hidden: Array, outputs: Array) -> None:
    """Not a matrix product, which would round differently for other numbers of events."""
    for first in range(0, count, LANES):
        inputs, rows = features, block(first)
        for layer in range(len(weights) - 1):
            dense_layer(weights[layer], inputs, rows, hidden[layer % 2], block(0), 0.0)
            inputs, rows = hidden[layer % 2], block(0)
        dense_layer(weights[len(weights) - 1], inputs, rows, outputs, block(first), -math.inf)


def probability_of(logit: Array) -> Array:
    return np.asarray(np.exp(-np.logaddexp(0, -logit)))


def quantiles_of(log_odds: Array, edges: Array, levels: tuple[float, ...]) -> list[Array]:
    """Of the distributions whose bins have these odds."""
    odds = np.exp(np.ascontiguousarray(log_odds - log_odds.max(axis=1, keepdims=True))) + 1e-12
    return binned_quantiles(odds / odds.sum(axis=1, keepdims=True), edges, levels)
