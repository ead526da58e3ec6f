"""The M-estimator on pulses, with only a rough idea of the light: quick enough for many starts."""

import math

from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot, perpendiculars
from nemo_reco.cherenkov import arrival_time
from nemo_reco.reconstruction.m_estimator import Points, anneal, log_ratio, padded
from nemo_reco.reconstruction.search.pulses import (
    BOOST,
    FACING_X,
    FACING_Y,
    FACING_Z,
    STRENGTH,
    TIME,
    Pulses,
    position_of,
)
from nemo_reco.reconstruction.search.scan import Glow, fading, prompt_light, road_m
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import (
    Track,
    advanced,
    in_frame,
    track_of_state,
)


@compiled
def rough_fit(
    partners: Pulses,
    start: Track,
    blur_ns: float,
    glow: Glow,
    telescope: Telescope,
    points: Points,
) -> tuple[Track, float]:
    """Anneal from a start that is good to about `blur_ns`; return the track and its score."""
    track, kappa = start, telescope.kappa
    while True:
        frame, count = _gather(partners, track, blur_ns, glow, telescope, points)
        state = anneal(points, count, ZERO_VECTOR, kappa, blur_ns, 4)
        track, blur_ns = track_of_state(frame, state), 0.15 * blur_ns
        if blur_ns < 1.0:
            return track, log_ratio(points, count, state, kappa)


@inline
def _gather(
    partners: Pulses,
    track: Track,
    blur_ns: float,
    glow: Glow,
    telescope: Telescope,
    points: Points,
) -> tuple[Track, int]:
    """The partners that may lie on the track, in its frame moved to their middle."""
    table, axes = partners.table, perpendiculars(track.direction)
    count, total, moment = 0, 1e-9, 0.0
    blur_m = 0.5 * blur_ns
    for pulse in range(partners.size):
        x, y, z = in_frame(track, axes, position_of(table, pulse))
        squared = x * x + y * y + 1e-6
        if squared > (road_m(glow, table[STRENGTH, pulse]) + blur_m) ** 2:
            continue
        across, time = math.sqrt(squared), table[TIME, pulse] - track.time
        residual = time - arrival_time(z, across, telescope.kappa)
        if abs(residual - 20.0) > 50.0 + blur_ns * (3.0 + 0.01 * abs(z)) or count == len(points.x):
            continue
        facing = table[FACING_X, pulse], table[FACING_Y, pulse], table[FACING_Z, pulse]
        outward = (x * dot(facing, axes[0]) + y * dot(facing, axes[1])) / (across + blur_m)
        incidence = -telescope.cos_cherenkov * dot(facing, track.direction)
        light = prompt_light(squared, incidence - telescope.sin_cherenkov * outward, fading(glow))
        points.x[count], points.y[count], points.z[count], points.time[count] = x, y, z, time
        points.contrast[count] = glow.contrast * table[BOOST, pulse] * light
        points.variance[count] = (3.0 + 0.06 * across) ** 2
        weight = points.contrast[count] / (points.contrast[count] + 3000.0)
        count, total, moment = count + 1, total + weight, moment + weight * z
    frame = advanced(track, moment / total)
    for index in range(count):
        points.z[index] -= moment / total
        points.time[index] -= frame.time - track.time
    return frame, padded(points, count)
