"""The errors that a string's or a module's hits share, as further parameters of one track's fit.

All hits of a module measure one delay τ = H·x + G·u + m. Here x is the track's state, u holds the
time offset and the two leans of the module's string, and m is the module's own time offset. Given
x the strings are independent, and given z = H·x + G·u so are the modules. The joint Gaussian is
therefore kept as a chain,

    x ~ N(x̂, C),    u | x ~ N(a + B·x, D),    τ | z ~ N(c + ρ·z, v),

and a hit updates only its own module, its own string and the track. That equals a Kalman filter on
all the parameters at once, and x̂ and C are at every step those with the offsets marginalised.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
    dot5,
    load_vector,
    moved5,
    store,
    times,
)
from nemo_reco._support.vectors import Vector, combined, dot, moved, perpendiculars, row, set_row
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.settings import CalibrationError
from nemo_reco.reconstruction.track.fitters.equations import Prediction
from nemo_reco.reconstruction.track.measurements import residual_and_gradient
from nemo_reco.reconstruction.track.problem import Problem, hits_of, weight_and_gradient


class OffsetPrior(NamedTuple):
    """What is known of a detector's offsets before a fit. A string's are (ns, m, m)."""

    module_string: Array
    module_height: Array
    string_mean: Array
    string_variance: Array
    module_mean: Array
    module_variance: float

    @classmethod
    def of(cls, telescope: Telescope, error: CalibrationError) -> "OffsetPrior":
        string, lean_m = telescope.module_string, error.lean_m or 0.0
        variance = np.array([error.string_ns or 0.0, lean_m, lean_m]) ** 2
        variances = np.tile(variance, (string.max(initial=0) + 1, 1))
        return cls(
            string,
            telescope.module_height,
            np.zeros_like(variances),
            variances,
            np.zeros(len(string)),
            (error.module_ns or 0.0) ** 2,
        )


class Offsets(NamedTuple):
    """Work space, by the detector's modules and strings. It holds one track's at a time."""

    modules: Array
    strings: Array
    """Those that have hits, filled from the front by `list_offsets`."""
    module_track: Array
    string_track: Array
    """The last track that listed each."""
    gradient: Array
    """H."""
    lever: Array
    """G."""
    string_mean: Array
    string_slope: Array
    string_covariance: Array
    """a, B and D."""
    module_mean: Array
    module_slope: Array
    module_variance: Array
    """c, ρ and v."""

    @classmethod
    def sized_for(cls, prior: OffsetPrior) -> "Offsets":
        n_modules, n_strings = len(prior.module_mean), len(prior.string_mean)
        return cls(
            modules=np.empty(n_modules, np.int64),
            strings=np.empty(n_strings, np.int64),
            module_track=np.full(n_modules, -1),
            string_track=np.full(n_strings, -1),
            gradient=np.empty((n_modules, 5)),
            lever=np.empty((n_modules, 3)),
            string_mean=np.empty((n_strings, 3)),
            string_slope=np.empty((n_strings, 3, 5)),
            string_covariance=np.empty((n_strings, 3, 3)),
            module_mean=np.empty(n_modules),
            module_slope=np.empty(n_modules),
            module_variance=np.empty(n_modules),
        )


class Listed(NamedTuple):
    n_modules: int
    n_strings: int


class Delay(NamedTuple):
    """What a string says of one of its modules: z | x ~ N(mean + slope·x, variance)."""

    mean: float
    slope: Five
    variance: float
    cross_covariance: Vector
    """D·Gᵀ."""


@compiled
def list_offsets(offsets: Offsets, prior: OffsetPrior, problem: Problem, track: int) -> Listed:
    """Find a track's modules and strings, with H and G at its start. Once for each track."""
    chosen, direction = hits_of(problem, track), row(problem.starts.direction, track)
    hits, (first, second) = chosen.measurements, perpendiculars(direction)
    n_modules, n_strings = 0, 0
    for hit in range(len(chosen.module)):
        module = chosen.module[hit]
        if offsets.module_track[module] == track:
            continue
        offsets.modules[n_modules], offsets.module_track[module] = module, track
        n_modules, string = n_modules + 1, prior.module_string[module]
        if offsets.string_track[string] != track:
            offsets.strings[n_strings], offsets.string_track[string] = string, track
            n_strings += 1
        _, gradient = residual_and_gradient(hits, hit, ZERO_VECTOR, problem.kappa)
        store(offsets.gradient[module], 0, gradient)
        # Moving the module across the track is moving the track the other way.
        by_x, by_y, _ = combined((-gradient[0], -gradient[1], NS_PER_M), first, second, direction)
        height = prior.module_height[module]
        set_row(offsets.lever, module, (1.0, height * by_x, height * by_y))
    return Listed(n_modules, n_strings)


@compiled
def reset_offsets(offsets: Offsets, prior: OffsetPrior, listed: Listed) -> None:
    for module in offsets.modules[: listed.n_modules]:
        offsets.module_mean[module], offsets.module_slope[module] = prior.module_mean[module], 1.0
        offsets.module_variance[module] = prior.module_variance
    for string in offsets.strings[: listed.n_strings]:
        for k in range(3):
            offsets.string_mean[string, k] = prior.string_mean[string, k]
            store(offsets.string_slope[string, k], 0, ZERO_VECTOR)
            set_row(offsets.string_covariance[string], k, (0.0, 0.0, 0.0))
            offsets.string_covariance[string, k, k] = prior.string_variance[string, k]


@inline
def delay_of(offsets: Offsets, module: int, string: int) -> Delay:
    lever, slope = row(offsets.lever, module), load_vector(offsets.gradient[module], 0)
    for k in range(3):
        slope = moved5(slope, lever[k], load_vector(offsets.string_slope[string, k], 0))
    covariance = offsets.string_covariance[string]
    cross = combined(lever, row(covariance, 0), row(covariance, 1), row(covariance, 2))
    return Delay(dot(lever, row(offsets.string_mean, string)), slope, dot(lever, cross), cross)


@inline
def expected_delay(offsets: Offsets, module: int, delay: Delay, state: Five) -> float:
    """The mean of τ."""
    before_module = delay.mean + dot5(delay.slope, state)
    return float(offsets.module_mean[module] + offsets.module_slope[module] * before_module)


@inline
def predict_delay(
    offsets: Offsets, module: int, delay: Delay, covariance: Matrix, innovation: float
) -> Prediction:
    """As `predict`, with the variance of τ and its covariance with the track."""
    slope, cross = offsets.module_slope[module], times(covariance, delay.slope)
    variance = slope * slope * (delay.variance + dot5(delay.slope, cross))
    variance += offsets.module_variance[module]
    return Prediction(innovation, variance, moved5(ZERO_VECTOR, slope, cross))


@inline
def update_offsets(
    offsets: Offsets, module: int, string: int, delay: Delay, weight: float, weighted: float
) -> None:
    """With a measurement of τ that has this inverse variance, and this value times it."""
    mean, slope = offsets.module_mean[module], offsets.module_slope[module]
    variance = offsets.module_variance[module]
    shrink = 1.0 / (1.0 + weight * variance)
    offsets.module_mean[module] = shrink * (mean + variance * weighted)
    offsets.module_slope[module], offsets.module_variance[module] = (
        shrink * slope,
        shrink * variance,
    )

    # The same measurement, with the module's offset marginalised, as one of z.
    weight, weighted = shrink * slope * slope * weight, shrink * slope * (weighted - weight * mean)
    shrink, cross = 1.0 / (1.0 + weight * delay.variance), delay.cross_covariance
    for k in range(3):
        offsets.string_mean[string, k] += shrink * cross[k] * (weighted - weight * delay.mean)
        gain = -shrink * cross[k] * weight
        slopes, covariance = offsets.string_slope[string, k], offsets.string_covariance[string]
        store(slopes, 0, moved5(load_vector(slopes, 0), gain, delay.slope))
        set_row(covariance, k, moved(row(covariance, k), gain, cross))


@inline
def weigh_modules(problem: Problem, track: int, weights: Array) -> None:
    """Sum the weights of a track's hits on each of its modules."""
    chosen = hits_of(problem, track)
    for module in chosen.module:
        weights[module] = 0.0
    for hit in range(len(chosen.module)):
        weights[chosen.module[hit]] += weight_and_gradient(problem, chosen, hit)[0]
