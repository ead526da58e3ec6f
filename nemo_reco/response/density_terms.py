"""A residual density with its derivatives, which is all that a fit needs to know of a hit."""

from typing import NamedTuple

from nemo_reco.kernels.jit import inline
from nemo_reco.kernels.lanes import Lanes, sqrt
from nemo_reco.kernels.numerics import GAUSSIAN_HEIGHT, gaussian_factor


class DensityTerms(NamedTuple):
    """A density, and its first and second derivatives by the expected arrival time."""

    density: Lanes
    first: Lanes
    second: Lanes
    sharpness: Lanes
    """The density times the precision of the Gaussians that make it up."""


@inline
def gaussian_terms(weight: Lanes, offset_ns: Lanes, variance: Lanes) -> DensityTerms:
    """The offset is the residual less the mean."""
    precision = 1.0 / variance
    score = offset_ns * precision
    density = GAUSSIAN_HEIGHT * weight * sqrt(precision) * gaussian_factor(offset_ns * score)
    second = density * (score * score - precision)
    return DensityTerms(density, density * score, second, density * precision)


@inline
def summed(terms: DensityTerms, more: DensityTerms) -> DensityTerms:
    return DensityTerms(
        terms.density + more.density,
        terms.first + more.first,
        terms.second + more.second,
        terms.sharpness + more.sharpness,
    )


@inline
def score_and_curvature(terms: DensityTerms) -> tuple[Lanes, Lanes]:
    """The first and second derivatives of the density's logarithm."""
    inverse_density = 1.0 / terms.density
    score = terms.first * inverse_density
    return score, terms.second * inverse_density - score * score
