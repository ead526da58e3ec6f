"""How far the detector's offsets throw a fit that takes no account of them.

A fit with weights w moves by C·Σ w·Hᵀ·δ when its hits are delayed by δ. Each offset gives one such
move, and they add in quadrature.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline, lean_kernel
from nemo_reco._support.symmetric5 import (
    ZERO_MATRIX,
    ZERO_VECTOR,
    Matrix,
    inverse,
    load_matrix,
    load_vector,
    moved5,
    plus_outer,
    store,
    times,
)
from nemo_reco.reconstruction.track.fitters.offsets import (
    Listed,
    OffsetPrior,
    Offsets,
    list_offsets,
    weigh_modules,
)
from nemo_reco.reconstruction.track.problem import Problem


def offset_spread(problem: Problem, prior: OffsetPrior) -> Array:
    """A packed covariance for each track."""
    spread = np.empty((len(problem.brightness), 15))
    weights, pulls = np.empty(len(prior.module_mean)), np.empty((len(prior.string_mean), 3, 5))
    offsets = Offsets.sized_for(prior)
    _spread_all(problem, prior, offsets, weights, pulls, spread)
    return spread


@lean_kernel
def _spread_all(
    problem: Problem,
    prior: OffsetPrior,
    offsets: Offsets,
    weights: Array,
    pulls: Array,
    spread: Array,
) -> None:
    for track in range(len(spread)):
        listed = list_offsets(offsets, prior, problem, track)
        weigh_modules(problem, track, weights)
        covariance = inverse(load_matrix(problem.information[track], 0))
        store(spread[track], 0, _spread(offsets, prior, listed, weights, covariance, pulls))


@inline
def _spread(
    offsets: Offsets,
    prior: OffsetPrior,
    listed: Listed,
    weights: Array,
    covariance: Matrix,
    pulls: Array,
) -> Matrix:
    """`pulls` is work space: the move of the fit for each unit of a string's offsets."""
    spread, strings = ZERO_MATRIX, offsets.strings[: listed.n_strings]
    for string in strings:
        for k in range(3):
            store(pulls[string, k], 0, ZERO_VECTOR)
    for module in offsets.modules[: listed.n_modules]:
        move = times(covariance, load_vector(offsets.gradient[module], 0))
        spread = plus_outer(spread, prior.module_variance * weights[module] ** 2, move)
        for k in range(3):
            pull, step = pulls[prior.module_string[module], k], offsets.lever[module, k]
            store(pull, 0, moved5(load_vector(pull, 0), weights[module] * step, move))
    for string in strings:
        for k in range(3):
            move = load_vector(pulls[string, k], 0)
            spread = plus_outer(spread, prior.string_variance[string, k], move)
    return spread
