"""Two coarse scans around an anchor.

The first lets every other pulse vote for the directions that its time allows, as the prefit of
KM3NeT's Jpp does with pairs of hits. The second tries rings of positions for one direction.
Both loop innermost over the grid, in single precision, so that they vectorise. Times are turned
into distances at the muon's speed: a pulse's *lag* is c times its delay after the anchor.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import (
    GAUSSIAN_HEIGHT,
    crude_log_ratio,
    f32,
    fill,
    list_marked,
    unsigned,
)
from nemo_reco._support.vectors import (
    Vector,
    dot,
    even_directions,
    minus,
    moved,
    perpendiculars,
    single,
)
from nemo_reco.cherenkov import C_M_PER_NS, arrival_time
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    SURE_STRENGTH,
    TIME,
    Pulses,
    X,
    Y,
    Z,
    copy_pulse,
    facing_of,
    odds_factor,
    position_of,
    pulse_table,
)
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.search.rough_light import (
    RoughLightModel,
    fading_per_m2,
    prompt_light,
    rough_road_m,
)
from nemo_reco.reconstruction.track.straight_track import Track

N_DIRECTIONS = 768
_UX, _UY, _UZ = even_directions(N_DIRECTIONS).T.astype(f32).copy()
_GRID_ERROR = 0.05
"""Radians from a direction to the nearest of the grid."""

_RING_RADII_M, _RING_SIZES = (3.0, 9.0, 17.0, 28.0, 45.0, 70.0, 110.0), (4, 8, 10, 10, 12, 10, 10)
N_POSITIONS = sum(_RING_SIZES)
_RADII = np.repeat(_RING_RADII_M, _RING_SIZES).astype(f32)
_BEARINGS = np.concatenate([2 * np.pi * (np.arange(n) + n / 8) / n for n in _RING_SIZES])
_PX, _PY = (_RADII * np.cos(_BEARINGS)).astype(f32), (_RADII * np.sin(_BEARINGS)).astype(f32)

_SLACK_M = 10.0
"""On a lag, for scattered light and the modules' size."""
_ROAD_SHARE = 0.85
"""Of the road's radius, by which a lag may differ from the distance that the muon flies."""
_ANCHOR_REACH_M, _REACH_M_PER_STRENGTH = 45.0, 20.0
"""How far the track may pass from the anchor; a strong voter may have it nearer to itself."""
_VOTE, _VOTE_PER_STRENGTH = 2.0, 0.8
_MOST_PARTNERS = 4096
_MOST_LOG_ODDS = 7.0
_LAG_VARIANCE_M2, _RING_ERROR = 9.0, 0.2
"""A lag's own variance, and the step between positions as a share of their radius."""


class Anchor(NamedTuple):
    position: Vector
    time: float


class PartnerBuffers(NamedTuple):
    table: Array
    is_partner: Array
    distance_m: Array
    rows: Array

    @classmethod
    def empty(cls, n_pulses: int) -> "PartnerBuffers":
        is_partner, rows = np.empty((2, n_pulses), np.uint32)
        table = pulse_table(min(n_pulses, _MOST_PARTNERS))
        return cls(table, is_partner, np.empty(n_pulses, np.float32), rows)


@inline
def _offset_and_lag(table: Array, pulse: int, anchor: Anchor) -> tuple[Vector, float]:
    offset = minus(position_of(table, pulse), anchor.position)
    return offset, (table[TIME, pulse] - anchor.time) * C_M_PER_NS


@compiled
def find_partners(
    pulses: Pulses,
    anchor: Anchor,
    light: RoughLightModel,
    group_index: float,
    voter_m: float,
    buffers: PartnerBuffers,
) -> tuple[Pulses, Pulses]:
    """The pulses that one muon could have lit together with the anchor, and the first of those
    alone: the voters, which are strong or within `voter_m`, so that coarse grids can place them."""
    source, (table, is_partner, distance_m, rows) = pulses.table, buffers
    for pulse in range(pulses.size):
        offset = minus(
            (source[X, pulse], source[Y, pulse], source[Z, pulse]), single(anchor.position)
        )
        lag_m = abs(source[TIME, pulse] - f32(anchor.time)) * f32(C_M_PER_NS)
        distance = distance_m[pulse] = math.sqrt(dot(offset, offset))
        road_m = f32(_ROAD_SHARE) * rough_road_m(light, source[STRENGTH, pulse])
        is_causal = lag_m < f32(group_index) * distance + f32(_SLACK_M)
        is_partner[pulse] = is_causal & (abs(lag_m - distance) < road_m)
    count, n_voters = min(list_marked(is_partner[: pulses.size], rows), table.shape[1]), 0
    for index in range(count):
        pulse = rows[index]
        is_voter = (source[STRENGTH, pulse] > 0.0) | (distance_m[pulse] < voter_m)
        column = n_voters if is_voter else count - 1 - (index - n_voters)
        copy_pulse(source, pulse, table, unsigned(column))
        n_voters += is_voter
    return Pulses(table, count), Pulses(table, n_voters)


@compiled
def vote_on_directions(
    voters: Pulses, anchor: Anchor, light: RoughLightModel, kappa: float, votes: Array
) -> None:
    """Fill `votes`, which has an entry for each `grid_direction`."""
    fill(votes, 0.0)
    for pulse in range(voters.size):
        offset, lag = _offset_and_lag(voters.table, pulse, anchor)
        x, y, z = f32(offset[0]), f32(offset[1]), f32(offset[2])
        lag_m, squared = f32(lag), f32(dot(offset, offset))
        strength = min(voters.table[STRENGTH, pulse], f32(SURE_STRENGTH))
        per_road_squared = f32(rough_road_m(light, strength) ** -2.0)
        weight = f32(_VOTE + _VOTE_PER_STRENGTH * strength)
        slack = f32(_SLACK_M + _GRID_ERROR * math.sqrt(squared))
        reach = f32(2 * _ANCHOR_REACH_M * light.reach + _REACH_M_PER_STRENGTH * strength)
        for index in range(N_DIRECTIONS):
            along = x * _UX[index] + y * _UY[index] + z * _UZ[index]
            across_squared = abs(squared - along * along)
            across = np.sqrt(across_squared)
            # By the arrival time, this pulse is so much farther from the track than the anchor.
            farther = (lag_m - along) * f32(1 / kappa)
            fits = (farther < across + slack) & (farther > max(-across, across - reach) - slack)
            vote = weight * max(f32(1) - across_squared * per_road_squared, f32(0))
            votes[index] += vote if fits else f32(0)


@inline
def grid_direction(index: int) -> Vector:
    x, y, z = float(_UX[index]), float(_UY[index]), float(_UZ[index])
    norm = 1.0 / math.sqrt(x * x + y * y + z * z)
    return x * norm, y * norm, z * norm


@compiled
def best_position(
    voters: Pulses,
    anchor: Anchor,
    direction: Vector,
    light: RoughLightModel,
    telescope: Telescope,
    log_ratios: Array,
) -> tuple[Track, float]:
    """The track along `direction` that lights the anchor on time and best explains the voters,
    and its rough log-likelihood ratio. `log_ratios` is work space."""
    first, second = perpendiculars(direction)
    table, kappa = voters.table, f32(telescope.kappa)
    scale, fading = f32(math.sqrt(light.reach)), fading_per_m2(light)
    fill(log_ratios, 0.0)
    for pulse in range(voters.size):
        offset, lag = _offset_and_lag(table, pulse, anchor)
        x, y, along = f32(dot(offset, first)), f32(dot(offset, second)), dot(offset, direction)
        across, excess = math.sqrt(x * x + y * y), f32(lag - along)
        grid_error_m = _GRID_ERROR * abs(along)
        is_outside = across > rough_road_m(light, table[STRENGTH, pulse]) + grid_error_m
        if is_outside or abs(excess) > kappa * across + _SLACK_M + 2.0 * grid_error_m:
            continue
        facing = facing_of(table, pulse)
        head_on = f32(-telescope.cos_cherenkov * dot(facing, direction))
        fx = f32(telescope.sin_cherenkov * dot(facing, first))
        fy = f32(telescope.sin_cherenkov * dot(facing, second))
        lag_sigma = f32(math.sqrt(_LAG_VARIANCE_M2 + grid_error_m * grid_error_m))
        signal_over_noise = light.signal_over_noise_ns * odds_factor(table, pulse)
        height = f32(signal_over_noise * GAUSSIAN_HEIGHT * C_M_PER_NS)
        for index in range(N_POSITIONS):
            dx, dy = scale * _PX[index] - x, scale * _PY[index] - y
            radius, squared = scale * _RADII[index], dx * dx + dy * dy + f32(1)
            per_m, step = f32(1) / np.sqrt(squared), f32(_RING_ERROR) * radius
            miss = excess - kappa * (squared * per_m - radius)
            sigma = max(lag_sigma, step) + f32(0.4) * min(lag_sigma, step)  # nearly in quadrature
            lit, dimming = prompt_light(squared, head_on + (fx * dx + fy * dy) * per_m, fading)
            # The odds, with Student's t for the miss, as a fraction: divisions are slow.
            width = sigma * sigma + f32(0.5) * miss * miss
            above, below = height * lit * sigma * sigma * sigma, dimming * width * width
            log_ratios[index] += min(crude_log_ratio(above + below, below), f32(_MOST_LOG_ODDS))
    best = 0
    for index in range(N_POSITIONS):
        best = index if log_ratios[index] > log_ratios[best] else best
    position = moved(anchor.position, float(scale * _PX[best]), first)
    position = moved(position, float(scale * _PY[best]), second)
    time = anchor.time - arrival_time(0.0, np.float64(scale) * _RADII[best], telescope.kappa)
    return Track(position, direction, time), float(log_ratios[best])
