"""The equations of a Gaussian sum filter for one component, which all our filters share.

The names are those of De Rosa and Petukhov, "A Kalman Filter approach for track reconstruction in
a neutrino telescope". A state component j is (qⱼ, xⱼ, Cⱼ). A hit measures y = h(x) + ε, with
H = ∂h/∂x, and Gaussian i of ε is (pᵢ, μᵢ, σᵢ²). Each pair (i, j) makes a child.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.symmetric6 import (
    Matrix,
    Six,
    blend,
    dot6,
    inverse,
    load6,
    load_matrix,
    moved6,
    plus_outer,
    store,
    times,
)
from nemo_reco.response.density_terms import DensityTerms, gaussian_terms


@quantities
class Packed:
    """A component as a row of numbers."""

    WEIGHT = 0
    STATE = 1
    COVARIANCE = 7
    N_QUANTITIES = 28


class Component(NamedTuple):
    weight: float
    state: Six
    covariance: Matrix


class Prediction(NamedTuple):
    """What a component expects of a hit."""

    innovation: float
    """y − h(x)."""
    variance: float
    """H·C·Hᵀ."""
    cross_covariance: Six
    """C·Hᵀ. Divided by σᵢ² + H·C·Hᵀ, it is the Kalman gain."""


class Fits(NamedTuple):
    """What a fitter returns; NaN where it failed. Covariances are packed."""

    state: Array
    covariance: Array
    perfect: Array
    """The covariance that a perfectly calibrated detector would leave."""
    by_strings: Array
    """The variance of the tilts, added, as the strings' disagreement shows it."""

    @classmethod
    def blank(cls, count: int) -> "Fits":
        return cls(*(np.full((count, *shape), np.nan) for shape in [(6,), (21,), (21,), ()]))


@compiled
def first_component(setup: Record, inflation: float, covariance: Matrix) -> Component:
    """A filter starts from this times the covariance that it expects to end with, and from what
    is known beside the times."""
    covariance = inverse(
        blend(1.0 / inflation, inverse(covariance), 1.0, load_matrix(setup.information, 0))
    )
    return Component(1.0, times(covariance, load6(setup.score, 0)), covariance)


@inline
def predict(covariance: Matrix, innovation: float, gradient: Six) -> Prediction:
    """The track is straight, so x and C are their own prediction; only the hit's is worked out."""
    cross_covariance = times(covariance, gradient)
    return Prediction(innovation, dot6(gradient, cross_covariance), cross_covariance)


@inline
def child_weight(
    prediction: Prediction, weight: float, mean: float, variance: float
) -> DensityTerms:
    """pᵢ·φ(y; h(x) + μᵢ, σᵢ² + H·C·Hᵀ) and its derivatives; times qⱼ, it is the child's weight.

    The paper omits μᵢ here, by a misprint.
    """
    return gaussian_terms(weight, prediction.innovation - mean, prediction.variance + variance)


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
    state = moved6(parent.state, score, prediction.cross_covariance)
    covariance = plus_outer(parent.covariance, curvature, prediction.cross_covariance)
    return Component(weight, state, covariance)


@compiled
def merge(first: Component, second: Component) -> Component:
    """The Gaussian with the pair's weight, mean and covariance: the paper's sums for x and C."""
    weight = first.weight + second.weight
    share, offset = second.weight / max(weight, 1e-300), moved6(second.state, -1.0, first.state)
    within = blend(share, second.covariance, 1.0 - share, first.covariance)
    covariance = plus_outer(within, share * (1.0 - share), offset)
    return Component(weight, moved6(first.state, share, offset), covariance)


@compiled
def merge_all(components: Array) -> Component:
    mixture = load_component(components[0])
    for row in range(1, len(components)):
        mixture = merge(mixture, load_component(components[row]))
    return mixture


@inline
def load_component(row: Array) -> Component:
    return Component(
        row[Packed.WEIGHT], load6(row, Packed.STATE), load_matrix(row, Packed.COVARIANCE)
    )


@inline
def store_component(row: Array, component: Component) -> None:
    row[Packed.WEIGHT] = component.weight
    store(row, Packed.STATE, component.state)
    # In thirds, which are short enough for the compiler to write them out.
    store(row, Packed.COVARIANCE, component.covariance[:7])
    store(row, Packed.COVARIANCE + 7, component.covariance[7:14])
    store(row, Packed.COVARIANCE + 14, component.covariance[14:])
