"""A residual density with its derivatives, which is all that a fit needs to know of a hit."""

from typing import NamedTuple

from nemo_reco._support.jit import inline
from nemo_reco._support.numerics import gaussian_factor


class DensityTerms(NamedTuple):
    """A density, and its first and second derivatives by the expected arrival time."""

    density: float
    first: float
    second: float


@inline
def gaussian_terms(height: float, offset_ns: float, precision: float) -> DensityTerms:
    """Of height·exp(−offset²·precision/2), the offset being the residual less the mean."""
    score = offset_ns * precision
    density = height * gaussian_factor(offset_ns * score)
    return DensityTerms(density, density * score, density * (score * score - precision))


@inline
def summed(one: DensityTerms, other: DensityTerms) -> DensityTerms:
    return DensityTerms(
        one.density + other.density, one.first + other.first, one.second + other.second
    )


@inline
def scaled(terms: DensityTerms, factor: float) -> DensityTerms:
    return DensityTerms(factor * terms.density, factor * terms.first, factor * terms.second)


@inline
def with_noise(terms: DensityTerms, flat_density: float) -> DensityTerms:
    return DensityTerms(terms.density + flat_density, terms.first, terms.second)


@inline
def score_and_curvature(terms: DensityTerms) -> tuple[float, float]:
    """The first and second derivatives of the density's logarithm."""
    inverse_density = 1.0 / terms.density
    score = terms.first * inverse_density
    return score, terms.second * inverse_density - score * score
