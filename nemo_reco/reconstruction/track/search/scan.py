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
from nemo_reco._support.numerics import GAUSSIAN_HEIGHT, f32, fill
from nemo_reco._support.vectors import Vector, dot, even_directions, minus, moved, perpendiculars
from nemo_reco.cherenkov import C_M_PER_NS, arrival_time
from nemo_reco.reconstruction.hits.pulses import (
    EXP_STRENGTH,
    STRENGTH,
    SURE_STRENGTH,
    TIME,
    Pulses,
    copy_pulse,
    facing_of,
    position_of,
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
_LAG_VARIANCE_M2, _RING_ERROR = 9.0, 0.2
"""A lag's own variance, and the step between positions as a share of their radius."""


class Anchor(NamedTuple):
    position: Vector
    time: float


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
    table: Array,
) -> tuple[Pulses, Pulses]:
    """The pulses that one muon could have lit together with the anchor, and the first of those
    alone: the voters, which are strong or within `voter_m`, so that coarse grids can place them."""
    count, n_voters = 0, 0
    for pulse in range(pulses.size):
        offset, lag_m = _offset_and_lag(pulses.table, pulse, anchor)
        distance, strength = math.sqrt(dot(offset, offset)), pulses.table[STRENGTH, pulse]
        is_causal = abs(lag_m) < group_index * distance + _SLACK_M
        is_on_a_road = abs(abs(lag_m) - distance) < _ROAD_SHARE * rough_road_m(light, strength)
        if is_causal & is_on_a_road & (count < table.shape[1]):
            column = count
            if strength > 0.0 or distance < voter_m:
                copy_pulse(table, n_voters, table, count)
                column, n_voters = n_voters, n_voters + 1
            copy_pulse(pulses.table, pulse, table, column)
            count += 1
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
        lag_variance = f32(_LAG_VARIANCE_M2 + grid_error_m * grid_error_m)
        signal_over_noise = light.signal_over_noise_ns * table[EXP_STRENGTH, pulse]
        height = f32(signal_over_noise * GAUSSIAN_HEIGHT * C_M_PER_NS)
        for index in range(N_POSITIONS):
            dx, dy = scale * _PX[index] - x, scale * _PY[index] - y
            radius = scale * _RADII[index]
            squared = dx * dx + dy * dy + f32(1)
            distance = np.sqrt(squared)
            miss = excess - kappa * (distance - radius)
            variance = lag_variance + f32(_RING_ERROR**2) * radius * radius
            falloff = variance / (variance + f32(0.5) * miss * miss)  # squared, it is Student's t
            prompt = prompt_light(squared, head_on + (fx * dx + fy * dy) / distance, fading)
            odds = height * prompt * falloff * falloff / np.sqrt(variance)
            log_ratios[index] += _rough_log1p(odds)
    best = 0
    for index in range(N_POSITIONS):
        best = index if log_ratios[index] > log_ratios[best] else best
    position = moved(anchor.position, float(scale * _PX[best]), first)
    position = moved(position, float(scale * _PY[best]), second)
    time = anchor.time - arrival_time(0.0, np.float64(scale) * _RADII[best], telescope.kappa)
    return Track(position, direction, time), float(log_ratios[best])


@inline
def _rough_log1p(x: float) -> float:
    """Within 20% of ln(1 + x) up to x = 3,000, where it levels off."""
    return x * (f32(3.2) / (x + f32(3.6)) + f32(4.5) / (x + f32(250)))
