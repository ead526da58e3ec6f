"""The M-estimator on pulses, with only a rough idea of the light: quick enough for many starts."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, list_marked
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot, minus, perpendiculars, single
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    TIME,
    Pulses,
    X,
    Y,
    Z,
    copy_pulse,
    facing_of,
    odds_factor,
    pulse_table,
)
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.m_estimator import anneal, padded, rough_log_ratio
from nemo_reco.reconstruction.track.measurements import Measurements
from nemo_reco.reconstruction.track.search.rough_light import (
    RoughLightModel,
    fading_per_m2,
    prompt_light,
    rough_road_m,
)
from nemo_reco.reconstruction.track.straight_track import Track, advanced, track_of_state

_MOST_PULSES = 256
_STEPS_PER_ROUND, _COOLING_PER_ROUND, _LAST_SIGMA_NS = 4, 0.15, 1.0
"""Pulses are gathered anew for each round, until the annealing σ is below the last of these."""
_M_PER_NS = 0.5
"""A start that is off by so many nanoseconds may be off by this times as many metres."""
_PEAK_SIGMA_NS, _PEAK_SIGMA_NS_PER_M = 3.0, 0.06
_WINDOW_CENTRE_NS, _WINDOW_HALF_NS = 20.0, 50.0
_WINDOW_SIGMAS, _WINDOW_SIGMAS_PER_M = 3.0, 0.01
"""The annealing σ widens the window of residuals, and more so far along the track."""
_SURE_SIGNAL_OVER_NOISE_NS = 3000.0
"""A pulse with this counts half in the placing of the reference point."""


class RoughFitBuffers(NamedTuple):
    is_near: Array
    near_pulses: Array
    measurements: Measurements
    gathered: Array

    @classmethod
    def empty(cls, n_pulses: int) -> "RoughFitBuffers":
        is_near, near_pulses = np.empty((2, n_pulses), np.uint32)
        return cls(
            is_near, near_pulses, Measurements.empty(_MOST_PULSES, f32), pulse_table(_MOST_PULSES)
        )


@compiled
def rough_fit(
    pulses: Pulses,
    start: Track,
    annealing_sigma_ns: float,
    light: RoughLightModel,
    telescope: Telescope,
    buffers: RoughFitBuffers,
    hopeless: float,
) -> tuple[Track, float]:
    """From a start that is good to about that σ: the track, and its rough log-likelihood ratio.
    It gives up if that is `hopeless` after a round. Without a σ the track is only assessed."""
    track, kappa, near = start, telescope.kappa, buffers.measurements
    steps = _STEPS_PER_ROUND * (annealing_sigma_ns > 0.0)
    while True:
        frame, count = _gather(pulses, track, annealing_sigma_ns, light, telescope, buffers)
        state = anneal(near, count, ZERO_VECTOR, kappa, annealing_sigma_ns, steps)
        track, log_ratio = track_of_state(frame, state), rough_log_ratio(near, count, state, kappa)
        annealing_sigma_ns *= _COOLING_PER_ROUND
        if annealing_sigma_ns < _LAST_SIGMA_NS or log_ratio < hopeless:
            return track, log_ratio


@inline
def _gather(
    pulses: Pulses,
    track: Track,
    sigma_ns: float,
    light: RoughLightModel,
    telescope: Telescope,
    buffers: RoughFitBuffers,
) -> tuple[Track, int]:
    """The pulses that may lie on the track, in its frame moved to their middle."""
    table, near, (first, second) = (
        buffers.gathered,
        buffers.measurements,
        perpendiculars(track.direction),
    )
    count = min(_list_near(pulses, track, sigma_ns, light, telescope.kappa, buffers), len(near.x))
    size = padded(near, count)
    for index in range(size):  # the padding gets no weight, but has to be this event's
        copy_pulse(pulses.table, buffers.near_pulses[min(index, count - 1)], table, index)
    origin, axes = single(track.position), (single(first), single(second), single(track.direction))
    total, moment, sigma_m = f32(1e-9), f32(0), f32(_M_PER_NS * sigma_ns)
    for index in range(size):
        offset = minus((table[X, index], table[Y, index], table[Z, index]), origin)
        x, y, z = dot(offset, axes[0]), dot(offset, axes[1]), dot(offset, axes[2])
        squared, facing = x * x + y * y + f32(1e-6), facing_of(table, index)
        across = math.sqrt(squared)
        outward = (x * dot(facing, axes[0]) + y * dot(facing, axes[1])) / (across + sigma_m)
        incidence = -f32(telescope.cos_cherenkov) * dot(facing, axes[2])
        incidence -= f32(telescope.sin_cherenkov) * outward
        lit, dimming = prompt_light(squared, incidence, fading_per_m2(light))
        signal = f32(light.signal_over_noise_ns) * odds_factor(table, index) * lit / dimming
        signal, sigma = (
            signal if index < count else f32(0),
            f32(_PEAK_SIGMA_NS) + f32(_PEAK_SIGMA_NS_PER_M) * across,
        )
        near.x[index], near.y[index], near.z[index] = x, y, z
        near.signal_over_noise_ns[index], near.variance[index] = signal, sigma * sigma
        weight = signal / (signal + f32(_SURE_SIGNAL_OVER_NOISE_NS))
        total, moment = total + weight, moment + weight * z
    middle_m = moment / total
    frame = advanced(track, np.float64(middle_m))
    for index in range(size):
        near.z[index] -= middle_m
        near.time[index] = table[TIME, index] - f32(frame.time)
    return frame, size


@compiled
def _list_near(
    pulses: Pulses,
    track: Track,
    sigma_ns: float,
    light: RoughLightModel,
    kappa: float,
    buffers: RoughFitBuffers,
) -> int:
    """Those in the road and roughly on time. Few are, so all get a vectorised test first, for
    which the arrival time is written out in single precision."""
    table, (x0, y0, z0), (ux, uy, uz) = pulses.table, track.position, track.direction
    for pulse in range(pulses.size):
        x, y, z = table[X, pulse] - f32(x0), table[Y, pulse] - f32(y0), table[Z, pulse] - f32(z0)
        along = x * f32(ux) + y * f32(uy) + z * f32(uz)
        across = np.sqrt(abs(x * x + y * y + z * z - along * along))
        delay = table[TIME, pulse] - f32(track.time) - (along + f32(kappa) * across) * f32(NS_PER_M)
        sigmas = f32(_WINDOW_SIGMAS) + f32(_WINDOW_SIGMAS_PER_M) * abs(along)
        slack_ns = f32(_WINDOW_HALF_NS) + f32(sigma_ns) * sigmas
        road_m = rough_road_m(light, table[STRENGTH, pulse]) + f32(_M_PER_NS * sigma_ns)
        is_on_time = abs(delay - f32(_WINDOW_CENTRE_NS)) <= slack_ns
        buffers.is_near[pulse] = (across <= road_m) & is_on_time
    return list_marked(buffers.is_near[: pulses.size], buffers.near_pulses)
