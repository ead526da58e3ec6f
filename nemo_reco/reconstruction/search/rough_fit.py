"""The M-estimator on pulses, with only a rough idea of the light: quick enough for many starts."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.symmetric5 import ZERO_VECTOR
from nemo_reco._support.vectors import dot, perpendiculars
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.m_estimator import Points, anneal, log_ratio, padded
from nemo_reco.reconstruction.search.pulses import (
    BOOST,
    FACING_X,
    FACING_Y,
    FACING_Z,
    STRENGTH,
    TIME,
    Pulses,
    X,
    Y,
    Z,
    f32,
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


class Sieve(NamedTuple):
    """Work space."""

    is_near: Array
    listed: Array
    points: Points

    @classmethod
    def empty(cls, n_pulses: int) -> "Sieve":
        return cls(np.empty(n_pulses, np.uint32), np.empty(n_pulses, np.uint32), Points.empty(256))


@compiled
def rough_fit(
    partners: Pulses,
    start: Track,
    blur_ns: float,
    glow: Glow,
    telescope: Telescope,
    sieve: Sieve,
) -> tuple[Track, float]:
    """Anneal from a start that is good to about `blur_ns`; return the track and its score."""
    track, kappa, points = start, telescope.kappa, sieve.points
    while True:
        frame, count = _gather(partners, track, blur_ns, glow, telescope, sieve)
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
    sieve: Sieve,
) -> tuple[Track, int]:
    """The partners that may lie on the track, in its frame moved to their middle."""
    table, points, axes = partners.table, sieve.points, perpendiculars(track.direction)
    count, total, moment, blur_m = 0, 1e-9, 0.0, 0.5 * blur_ns
    n_near = _list_near(partners, track, blur_ns, glow, telescope.kappa, sieve)
    for pulse in sieve.listed[: min(n_near, len(points.x))]:
        x, y, z = in_frame(track, axes, position_of(table, pulse))
        squared = x * x + y * y + 1e-6
        across, time = math.sqrt(squared), table[TIME, pulse] - track.time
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


@compiled
def _list_near(
    partners: Pulses, track: Track, blur_ns: float, glow: Glow, kappa: float, sieve: Sieve
) -> int:
    """Those in the road and roughly on time. Few are, so all get a vectorised test first."""
    table, (x0, y0, z0), (ux, uy, uz) = partners.table, track.position, track.direction
    for pulse in range(partners.size):
        x, y, z = table[X, pulse] - f32(x0), table[Y, pulse] - f32(y0), table[Z, pulse] - f32(z0)
        along = x * f32(ux) + y * f32(uy) + z * f32(uz)
        across = np.sqrt(abs(x * x + y * y + z * z - along * along))
        delay = table[TIME, pulse] - f32(track.time) - (along + f32(kappa) * across) * f32(NS_PER_M)
        slack_ns = f32(50) + f32(blur_ns) * (f32(3) + f32(0.01) * abs(along))
        is_in_road = across <= road_m(glow, table[STRENGTH, pulse]) + f32(0.5 * blur_ns)
        sieve.is_near[pulse] = is_in_road & (abs(delay - f32(20)) <= slack_ns)
    count = 0
    for pulse in range(partners.size):
        sieve.listed[np.uint32(count)] = pulse
        count += sieve.is_near[pulse]
    return count
