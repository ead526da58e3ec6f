"""Two coarse scans around an anchor, a pulse assumed to be the muon's and near its track.

The first lets every other pulse vote for the directions that its time allows, as the prefit of
KM3NeT's Jpp does with pairs of hits. The second tries a ring of positions for one direction.
Both loop innermost over the grid, in single precision, so that they vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco._support.vectors import Vector, dot, even_directions, minus, moved, perpendiculars
from nemo_reco.cherenkov import C_M_PER_NS, NS_PER_M
from nemo_reco.reconstruction.road import Context
from nemo_reco.reconstruction.search.pulses import (
    BOOST,
    FACING_X,
    FACING_Y,
    FACING_Z,
    STRENGTH,
    TIME,
    Pulses,
    copy_pulse,
    f32,
    position_of,
)
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import Track
from nemo_reco.response.classes import INCIDENCE_CELLS, distance_cell

N_DIRECTIONS, N_POSITIONS = 768, 64
_UX, _UY, _UZ = even_directions(N_DIRECTIONS).T.astype(f32).copy()
_GRID_ERROR = 0.05
"""Radians from a direction to the nearest of the grid."""
_RADII = np.repeat([3.0, 9.0, 17.0, 28.0, 45.0, 70.0, 110.0], [4, 8, 10, 10, 12, 10, 10]).astype(
    f32
)
_BEARINGS = np.concatenate(
    [2 * np.pi * (np.arange(n) + n / 8) / n for n in (4, 8, 10, 10, 12, 10, 10)]
)
_PX, _PY = (_RADII * np.cos(_BEARINGS)).astype(f32), (_RADII * np.sin(_BEARINGS)).astype(f32)

_ROAD_M = 100.0
_ANCHOR_REACH_M = 45.0
_SLACK_M = 10.0
_FADING_M = 25.0


class Glow(NamedTuple):
    """The search's rough idea of a muon's light."""

    contrast: float
    """The odds against noise, per unit residual density, of a single photoelectron close by."""
    reach: float
    """Stretches all distances: 1 for a bare muon, 3 for the brightest."""


@inline
def glow_of(event: Context, brightness: float) -> Glow:
    near_light = event.response.light[distance_cell(20.0) + INCIDENCE_CELLS - 1]
    reach = min(max((brightness / 3.0) ** (1 / 6), 1.0), 3.0)
    return Glow(2.5 * near_light / event.noise_per_ns, reach)


@inline
def prompt_light(distance_squared: float, incidence: float, inverse_area: float) -> float:
    """1 for a PMT that faces the track from close by; `inverse_area` is from `fading`."""
    facing = f32(0.5) * (f32(1) + incidence)
    falloff = f32(1) + distance_squared * inverse_area
    return (f32(0.04) + facing * facing) / (falloff * falloff)


@inline
def fading(glow: Glow) -> float:
    return f32(1.0 / (_FADING_M * glow.reach) ** 2)


@inline
def road_m(glow: Glow, strength: float) -> float:
    """How far from the track a pulse is still worth a look."""
    return f32(_ROAD_M + 50.0 * (glow.reach - 1.0)) + f32(14) * min(strength, f32(8))


@inline
def _relative(table: Array, pulse: int, anchor: Vector, time: float) -> tuple[Vector, float]:
    """A pulse's offset from the anchor, and its delay as a distance at the muon's speed."""
    return minus(position_of(table, pulse), anchor), (table[TIME, pulse] - time) * C_M_PER_NS


@compiled
def find_partners(
    pulses: Pulses, anchor: Vector, time: float, glow: Glow, voter_m: float, table: Array
) -> tuple[Pulses, Pulses]:
    """The pulses that one muon could have lit together with the anchor, and the first of those
    alone: the voters, which are strong or near enough for the coarse grids to place them."""
    count, n_voters = 0, 0
    for pulse in range(pulses.size):
        offset, lag_m = _relative(pulses.table, pulse, anchor, time)
        distance, strength = math.sqrt(dot(offset, offset)), pulses.table[STRENGTH, pulse]
        is_causal = abs(lag_m) < 1.4 * distance + _SLACK_M
        is_on_a_road = abs(abs(lag_m) - distance) < 0.85 * road_m(glow, strength)
        if is_causal & is_on_a_road & (count < table.shape[1]):
            slot = count
            if strength > 0.0 or distance < voter_m:
                copy_pulse(table, n_voters, table, count)
                slot, n_voters = n_voters, n_voters + 1
            copy_pulse(pulses.table, pulse, table, slot)
            count += 1
    return Pulses(table, count), Pulses(table, n_voters)


@compiled
def vote_on_directions(
    partners: Pulses, anchor: Vector, time: float, glow: Glow, kappa: float, votes: Array
) -> None:
    fill(votes, 0.0)
    for pulse in range(partners.size):
        offset, lag = _relative(partners.table, pulse, anchor, time)
        x, y, z, lag_m, squared = (
            f32(offset[0]),
            f32(offset[1]),
            f32(offset[2]),
            f32(lag),
            f32(dot(offset, offset)),
        )
        strength = min(partners.table[STRENGTH, pulse], f32(8))
        inverse_area, weight = f32(road_m(glow, strength) ** -2.0), f32(2.0 + 0.8 * strength)
        slack = f32(_SLACK_M + _GRID_ERROR * math.sqrt(squared))
        reach = f32(2 * _ANCHOR_REACH_M * glow.reach + 20.0 * strength)
        for index in range(N_DIRECTIONS):
            along = x * _UX[index] + y * _UY[index] + z * _UZ[index]
            across_squared = abs(squared - along * along)
            across = np.sqrt(across_squared)
            # The delay, over κ, is how much farther from the track this pulse is than the anchor.
            farther = (lag_m - along) * f32(1 / kappa)
            fits = (farther < across + slack) & (farther > max(-across, across - reach) - slack)
            vote = weight * max(f32(1) - across_squared * inverse_area, f32(0))
            votes[index] += vote if fits else f32(0)


@inline
def grid_direction(index: int) -> Vector:
    x, y, z = float(_UX[index]), float(_UY[index]), float(_UZ[index])
    norm = 1.0 / math.sqrt(x * x + y * y + z * z)
    return x * norm, y * norm, z * norm


@compiled
def best_position(
    partners: Pulses,
    anchor: Vector,
    time: float,
    direction: Vector,
    glow: Glow,
    telescope: Telescope,
    scores: Array,
) -> tuple[Track, float]:
    """The track along `direction` that best explains the partners and lights the anchor on time."""
    first, second = perpendiculars(direction)
    table, kappa = partners.table, f32(telescope.kappa)
    stretch, inverse_area = f32(math.sqrt(glow.reach)), fading(glow)
    fill(scores, 0.0)
    for pulse in range(partners.size):
        offset, lag = _relative(table, pulse, anchor, time)
        x, y, along = f32(dot(offset, first)), f32(dot(offset, second)), dot(offset, direction)
        across, excess = math.sqrt(x * x + y * y), f32(lag - along)
        blur_m = _GRID_ERROR * abs(along)
        is_outside = across > road_m(glow, table[STRENGTH, pulse]) + blur_m
        if is_outside or abs(excess) > across + _SLACK_M + 2.0 * blur_m:
            continue
        facing = table[FACING_X, pulse], table[FACING_Y, pulse], table[FACING_Z, pulse]
        head_on = f32(-telescope.cos_cherenkov * dot(facing, direction))
        fx = f32(telescope.sin_cherenkov * dot(facing, first))
        fy = f32(telescope.sin_cherenkov * dot(facing, second))
        variance = f32(9.0 + blur_m * blur_m)
        height = f32(glow.contrast * table[BOOST, pulse] * 0.4 * C_M_PER_NS)
        for index in range(N_POSITIONS):
            dx, dy = stretch * _PX[index] - x, stretch * _PY[index] - y
            radius = stretch * _RADII[index]
            squared = dx * dx + dy * dy + f32(1)
            distance = np.sqrt(squared)
            miss = excess - kappa * (distance - radius)
            spread = variance + f32(0.04) * radius * radius
            falloff = spread / (spread + f32(0.5) * miss * miss)
            light = prompt_light(squared, head_on + (fx * dx + fy * dy) / distance, inverse_area)
            odds = height * light * falloff * falloff / np.sqrt(spread)
            scores[index] += _rough_log1p(odds)
    best = 0
    for index in range(N_POSITIONS):
        best = index if scores[index] > scores[best] else best
    position = moved(
        moved(anchor, float(stretch * _PX[best]), first), float(stretch * _PY[best]), second
    )
    start = time - telescope.kappa * stretch * _RADII[best] * NS_PER_M
    return Track(position, direction, start), float(scores[best])


@inline
def _rough_log1p(x: float) -> float:
    """Within 20% of ln(1 + x) up to x = 3,000, where it levels off."""
    return x * (f32(3.2) / (x + f32(3.6)) + f32(4.5) / (x + f32(250)))
