"""The fit of an interaction's six parameters to its hits, by `gsf` or by `likelihood`.

A hit's mixture now has the muon's Gaussians, the shower's, and noise. The children of either source
share one gradient H, so each group merges as in `equations`, and the two groups then merge with
each other. The lit and dark PMTs come in as one Gaussian measurement of the direction.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco.cherenkov import NS_PER_M, arrival_and_gradient
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.fitters.equations import Prediction, children_weight
from nemo_reco.reconstruction.track.hit_selection import MOST_SIGNAL_OVER_NOISE_NS
from nemo_reco.reconstruction.vertex.interactions import N_PARAMETERS, TILT_X, TILT_Y, TIME, X, Y, Z
from nemo_reco.response.density_terms import DensityTerms, scaled
from nemo_reco.response.network import N_GAUSSIANS

MUON, SHOWER = range(2)
_NEWTON_STEPS = 4


class Belief(NamedTuple):
    """A Gaussian on the state, with work space."""

    mean: Array
    covariance: Array
    information: Array
    gradients: Array
    """H of the muon and of the shower, for one hit."""
    cross: Array
    """C·Hᵀ of each."""
    shift: Array

    @classmethod
    def empty(cls) -> "Belief":
        mean, shift = np.zeros((2, N_PARAMETERS))
        covariance, information = np.zeros((2, N_PARAMETERS, N_PARAMETERS))
        gradients, cross = np.zeros((2, 2, N_PARAMETERS))
        return cls(mean, covariance, information, gradients, cross, shift)


class HitModel(NamedTuple):
    telescope: Telescope
    muon_gaussians: Array
    shower_gaussians: Array
    depth_m: float
    offset_variance: float
    """What the detector's calibration adds to each hit's, in ns²."""


@compiled
def filter_hits(listed: Array, order: Array, model: HitModel, belief: Belief) -> None:
    """The Gaussian sum filter, with all of a hit's children merged."""
    mean, covariance, _, gradients, cross, shift = belief
    for index in order:
        set_gradients(listed[index], model, gradients)
        for source in range(2):
            for i in range(N_PARAMETERS):
                cross[source, i] = _dot(covariance[i], gradients[source])
        variances = _dot(gradients[MUON], cross[MUON]), _dot(gradients[SHOWER], cross[SHOWER])
        muon, shower = _children(listed[index], model, belief, variances)
        for i in range(N_PARAMETERS):
            shift[i] = muon.first * cross[MUON, i] + shower.first * cross[SHOWER, i]
            mean[i] += shift[i]
        add_outer(covariance, muon.second, cross[MUON])
        add_outer(covariance, shower.second, cross[SHOWER])
        add_outer(covariance, -1.0, shift)


@compiled
def maximise_likelihood(listed: Array, order: Array, model: HitModel, belief: Belief) -> None:
    """Fisher scoring from zero. The belief's mean is the prior's, with the light's measurement.
    `belief.information` is that of the prior, and `belief.covariance` the expected one."""
    mean, expected, information, gradients, cross, score = belief
    prior_mean = cross[MUON]
    for i in range(N_PARAMETERS):
        prior_mean[i], mean[i] = mean[i], 0.0
    for _ in range(_NEWTON_STEPS):
        for i in range(N_PARAMETERS):
            score[i] = _dot(information[i], prior_mean) - _dot(information[i], mean)
        for index in order:
            set_gradients(listed[index], model, gradients)
            muon, shower = _children(listed[index], model, belief, (0.0, 0.0))
            for i in range(N_PARAMETERS):
                score[i] += muon.first * gradients[MUON, i] + shower.first * gradients[SHOWER, i]
        for i in range(N_PARAMETERS):
            mean[i] += _dot(expected[i], score)


@inline
def _children(
    hit: Record, model: HitModel, belief: Belief, variances: tuple[float, float]
) -> tuple[DensityTerms, DensityTerms]:
    """The weights of the muon's children and the shower's, with derivatives, over that of all."""
    moves = _dot(belief.gradients[MUON], belief.mean), _dot(belief.gradients[SHOWER], belief.mean)
    predicted = Prediction(
        hit.muon_residual_ns - moves[0], variances[0] + model.offset_variance, ZERO_VECTOR
    )
    muon = children_weight(predicted, model.muon_gaussians, hit.muon_class, 0, N_GAUSSIANS)
    predicted = Prediction(
        hit.shower_residual_ns - moves[1], variances[1] + model.offset_variance, ZERO_VECTOR
    )
    shower = children_weight(predicted, model.shower_gaussians, hit.shower_class, 0, N_GAUSSIANS)
    cap = min(MOST_SIGNAL_OVER_NOISE_NS / (hit.muon_signal_ns + hit.shower_signal_ns), 1.0)
    of_muon, of_shower = cap * hit.muon_signal_ns, cap * hit.shower_signal_ns
    total = 1.0 + of_muon * muon.density + of_shower * shower.density
    return scaled(muon, of_muon / total), scaled(shower, of_shower / total)


@inline
def set_gradients(hit: Record, model: HitModel, gradients: Array) -> None:
    """Of the two arrival times. The shower's is t + (depth + n_g·distance)/c."""
    muon, shower = gradients[MUON], gradients[SHOWER]
    _, of_track = arrival_and_gradient(ZERO_VECTOR, hit.x, hit.y, hit.z, model.telescope.kappa)
    muon[X], muon[Y], muon[TIME], muon[TILT_X], muon[TILT_Y] = of_track
    muon[Z], ahead = -NS_PER_M, hit.z - model.depth_m
    slope = (
        -model.telescope.group_index * NS_PER_M / math.sqrt(hit.x**2 + hit.y**2 + ahead**2 + 1e-6)
    )
    shower[X], shower[Y], shower[Z], shower[TIME] = slope * hit.x, slope * hit.y, slope * ahead, 1.0
    shower[TILT_X], shower[TILT_Y] = model.depth_m * shower[X], model.depth_m * shower[Y]


@inline
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(N_PARAMETERS):
        total += one[i] * other[i]
    return total


@inline
def add_outer(matrix: Array, factor: float, vector: Array) -> None:
    for i in range(N_PARAMETERS):
        for j in range(N_PARAMETERS):
            matrix[i, j] += factor * vector[i] * vector[j]


@compiled
def set_scaled(target: Array, factor: float, source: Array) -> None:
    for i in range(N_PARAMETERS):
        for j in range(N_PARAMETERS):
            target[i, j] = factor * source[i, j]


@compiled
def invert(matrix: Array) -> None:
    """In place, by Gauss and Jordan. It must be positive definite."""
    for k in range(N_PARAMETERS):
        pivot, matrix[k, k] = 1.0 / matrix[k, k], 1.0
        for j in range(N_PARAMETERS):
            matrix[k, j] *= pivot
        for i in range(N_PARAMETERS):
            if i != k:
                factor, matrix[i, k] = matrix[i, k], 0.0
                for j in range(N_PARAMETERS):
                    matrix[i, j] -= factor * matrix[k, j]
