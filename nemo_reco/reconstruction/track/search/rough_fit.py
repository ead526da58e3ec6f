"""The M-estimator on pulses, with only a rough idea of the light: quick enough for many starts."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot, perpendiculars
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.hits.pulses import (
    EXP_STRENGTH,
    STRENGTH,
    TIME,
    Pulses,
    X,
    Y,
    Z,
    facing_of,
    position_of,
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
from nemo_reco.reconstruction.track.straight_track import Track, advanced, in_frame, track_of_state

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
    likelihood_ratios: Array

    @classmethod
    def empty(cls, n_pulses: int) -> "RoughFitBuffers":
        is_near, near_pulses = np.empty((2, n_pulses), np.uint32)
        return cls(is_near, near_pulses, Measurements.empty(_MOST_PULSES), np.empty(_MOST_PULSES))


@compiled
def rough_fit(
    pulses: Pulses,
    start: Track,
    annealing_sigma_ns: float,
    light: RoughLightModel,
    telescope: Telescope,
    buffers: RoughFitBuffers,
) -> tuple[Track, float]:
    """From a start that is good to about that σ: the track, and its rough log-likelihood ratio."""
    track, kappa, near = start, telescope.kappa, buffers.measurements
    while True:
        frame, count = _gather(pulses, track, annealing_sigma_ns, light, telescope, buffers)
        state = anneal(near, count, ZERO_VECTOR, kappa, annealing_sigma_ns, _STEPS_PER_ROUND)
        track = track_of_state(frame, state)
        annealing_sigma_ns *= _COOLING_PER_ROUND
        if annealing_sigma_ns < _LAST_SIGMA_NS:
            return track, rough_log_ratio(near, count, state, kappa, buffers.likelihood_ratios)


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
    table, near, axes = pulses.table, buffers.measurements, perpendiculars(track.direction)
    count, total, moment, sigma_m = 0, 1e-9, 0.0, _M_PER_NS * sigma_ns
    n_near = _list_near(pulses, track, sigma_ns, light, telescope.kappa, buffers)
    for pulse in buffers.near_pulses[: min(n_near, len(near.x))]:
        x, y, z = in_frame(track, axes, position_of(table, pulse))
        squared = x * x + y * y + 1e-6
        across, facing = math.sqrt(squared), facing_of(table, pulse)
        outward = (x * dot(facing, axes[0]) + y * dot(facing, axes[1])) / (across + sigma_m)
        incidence = -telescope.cos_cherenkov * dot(facing, track.direction)
        incidence -= telescope.sin_cherenkov * outward
        prompt = prompt_light(squared, incidence, fading_per_m2(light))
        signal_over_noise = light.signal_over_noise_ns * table[EXP_STRENGTH, pulse] * prompt
        near.x[count], near.y[count], near.z[count] = x, y, z
        near.time[count] = table[TIME, pulse] - track.time
        near.signal_over_noise_ns[count] = signal_over_noise
        near.variance[count] = (_PEAK_SIGMA_NS + _PEAK_SIGMA_NS_PER_M * across) ** 2
        weight = signal_over_noise / (signal_over_noise + _SURE_SIGNAL_OVER_NOISE_NS)
        count, total, moment = count + 1, total + weight, moment + weight * z
    frame = advanced(track, moment / total)
    for index in range(count):
        near.z[index] -= moment / total
        near.time[index] -= frame.time - track.time
    return frame, padded(near, count)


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
    count = 0
    for pulse in range(pulses.size):
        buffers.near_pulses[np.uint32(count)] = pulse
        count += buffers.is_near[pulse]
    return count
