"""A robust fit for the search, annealed from wide residuals to narrow ones.

Each point is the muon's, with a residual from Student's t with two degrees of freedom (wider on
the late side), or noise. Reweighted least squares maximises that likelihood.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import sum_of_logs
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
    diagonal,
    inverse,
    moved5,
    plus_outer,
    times,
)
from nemo_reco.cherenkov import State, arrival_and_gradient

_LATE_WIDENING = 3.0
"""On the variance."""
_LEVER_M = 250.0
"""The start's error doubles this far along the track."""
STEP_LIMIT = (1 / 30.0**2, 1 / 30.0**2, 1 / 200.0**2, 1 / 0.2**2, 1 / 0.2**2)
"""Inverse variances that keep a step modest in whatever the hits leave open."""
_LARGEST_TILT = 0.9


class Points(NamedTuple):
    """Hits in the frame of a start track, with times from the start's."""

    x: Array
    y: Array
    z: Array
    time: Array
    contrast: Array
    """Times a residual's density, this gives the hit's odds against noise."""
    variance: Array

    @classmethod
    def empty(cls, size: int) -> "Points":
        return cls(*np.empty((6, size)))


@compiled
def anneal(
    points: Points, count: int, state: State, kappa: float, blur_ns: float, steps: int
) -> State:
    """Fit from a start, shrinking the blur added to each residual at every step."""
    for _ in range(steps):
        information, pull = _normal_equations(points, count, state, kappa, blur_ns)
        stepped = moved5(state, 1.0, times(inverse(information), pull))
        if not stepped[3] ** 2 + stepped[4] ** 2 < _LARGEST_TILT**2:
            break
        state, blur_ns = stepped, 0.6 * blur_ns
    return state


@compiled
def angular_spread(points: Points, count: int, state: State, kappa: float) -> float:
    """Roughly the error of a fitted direction, in radians."""
    covariance = inverse(_normal_equations(points, count, state, kappa, 0.0)[0])
    return math.sqrt(covariance[12] + covariance[14])


@compiled
def log_ratio(points: Points, count: int, state: State, kappa: float) -> float:
    """The log-likelihood of a track against noise alone. It uses up the points' contrasts."""
    for i in range(count):
        expected, _ = arrival_and_gradient(state, points.x[i], points.y[i], points.z[i], kappa)
        odds, _ = _odds_and_spread(
            points.time[i] - expected, points.variance[i], points.contrast[i]
        )
        points.contrast[i] = 1.0 + odds
    return sum_of_logs(points.contrast[:count])


@inline
def padded(points: Points, count: int) -> int:
    """Add weightless points up to a whole number of vector registers, whose sums are quickest."""
    while count % 4 and count < len(points.x):
        points.x[count] = points.y[count] = points.z[count] = points.variance[count] = 1.0
        points.time[count] = points.contrast[count] = 0.0
        count += 1
    return count


@inline
def _odds_and_spread(residual: float, variance: float, contrast: float) -> tuple[float, float]:
    squared = residual * residual * (1.0 / _LATE_WIDENING if residual > 0.0 else 1.0)
    inverse_spread = 1.0 / (variance + squared)
    return 0.37 * contrast * variance * inverse_spread * math.sqrt(inverse_spread), inverse_spread


@inline
def _normal_equations(
    points: Points, count: int, state: State, kappa: float, blur_ns: float
) -> tuple[Matrix, Five]:
    information, pull = diagonal(STEP_LIMIT), ZERO_VECTOR
    for i in range(count):
        expected, gradient = arrival_and_gradient(
            state, points.x[i], points.y[i], points.z[i], kappa
        )
        residual, lever = points.time[i] - expected, points.z[i] * (1.0 / _LEVER_M)
        variance = points.variance[i] + blur_ns * blur_ns * (1.0 + 3.0 * lever * lever)
        odds, inverse_spread = _odds_and_spread(residual, variance, points.contrast[i])
        weight = 3.0 * odds / (1.0 + odds) * inverse_spread
        weight *= 1.0 / _LATE_WIDENING if residual > 0.0 else 1.0
        information = plus_outer(information, weight, gradient)
        pull = moved5(pull, weight * residual, gradient)
    return information, pull
