"""The equations of a Gaussian sum filter for one component, which all our filters share.

The names are those of De Rosa and Petukhov, "A Kalman Filter approach for track reconstruction in
a neutrino telescope". A state component j is (qⱼ, xⱼ, Cⱼ). A hit measures y = h(x) + ε, with
H = ∂h/∂x, and Gaussian i of ε is (pᵢ, μᵢ, σᵢ²). Each pair (i, j) makes a child.
"""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import Five, Matrix, blend, dot5, moved5, plus_outer, times
from nemo_reco.response.density_terms import DensityTerms, gaussian_terms, summed
from nemo_reco.response.tables import MEAN, VARIANCE, WEIGHT


class Component(NamedTuple):
    weight: float
    state: Five
    covariance: Matrix


class Prediction(NamedTuple):
    """What a component expects of a hit."""

    innovation: float
    """y − h(x)."""
    variance: float
    """H·C·Hᵀ."""
    cross_covariance: Five
    """C·Hᵀ. Divided by σᵢ² + H·C·Hᵀ, it is the Kalman gain."""


@inline
def predict(covariance: Matrix, innovation: float, gradient: Five) -> Prediction:
    """The track is straight, so x and C are their own prediction; only the hit's is worked out."""
    cross_covariance = times(covariance, gradient)
    return Prediction(innovation, dot5(gradient, cross_covariance), cross_covariance)


@inline
def child_weight(
    prediction: Prediction, weight: float, mean: float, variance: float
) -> DensityTerms:
    """pᵢ·φ(y; h(x) + μᵢ, σᵢ² + H·C·Hᵀ) and its derivatives; times qⱼ, it is the child's weight.

    The factor 1/√(2π) is left to the caller. The paper omits μᵢ here, by a misprint.
    """
    precision = 1.0 / (prediction.variance + variance)
    return gaussian_terms(weight * math.sqrt(precision), prediction.innovation - mean, precision)


@inline
def children_weight(
    prediction: Prediction, gaussians: Array, hit_class: int, first: int, end: int
) -> DensityTerms:
    """The summed weights of the children of these Gaussians."""
    total = DensityTerms(0.0, 0.0, 0.0)
    for i in range(first, end):
        weight, mean = gaussians[hit_class, WEIGHT, i], gaussians[hit_class, MEAN, i]
        total = summed(
            total, child_weight(prediction, weight, mean, gaussians[hit_class, VARIANCE, i])
        )
    return total


@inline
def update(
    parent: Component, prediction: Prediction, weight: float, score: float, curvature: float
) -> Component:
    """x + score·C·Hᵀ and C + curvature·C·Hᵀ·H·C, from the derivatives of ln `child_weight`.

    For one child these are Kalman's equations: the curvature is −1/(σᵢ² + H·C·Hᵀ), and the score
    is (y − h(x) − μᵢ)/(σᵢ² + H·C·Hᵀ). For the sum of several children's weights they give those
    children merged (Masreliez, "Approximate non-Gaussian filtering with linear state and
    observation relations").
    """
    state = moved5(parent.state, score, prediction.cross_covariance)
    covariance = plus_outer(parent.covariance, curvature, prediction.cross_covariance)
    return Component(weight, state, covariance)


@compiled
def merge(one: Component, other: Component) -> Component:
    """The Gaussian with the pair's weight, mean and covariance: the paper's sums for x and C."""
    weight = one.weight + other.weight
    share, offset = other.weight / max(weight, 1e-300), moved5(other.state, -1.0, one.state)
    within = blend(share, other.covariance, 1.0 - share, one.covariance)
    covariance = plus_outer(within, share * (1.0 - share), offset)
    return Component(weight, moved5(one.state, share, offset), covariance)
