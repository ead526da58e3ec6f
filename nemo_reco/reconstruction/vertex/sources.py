"""An interaction as two sources of light, a shower and a muon, and how points see each."""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, quick_log
from nemo_reco._support.vectors import Vector, dot, minus, perpendiculars, scaled, single
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.brightness import NARROWED_FROM
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.road import Views, road_radius_m, set_view
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.reconstruction.track.straight_track import Track, advanced
from nemo_reco.response.classes import CELL_DISTANCE_M
from nemo_reco.response.hit_probability import MOST_ODDS, capped_odds
from nemo_reco.response.shower_light import ShowerTables, Visibility
from nemo_reco.showers import mean_depth_m

_BRIGHT_GEV = 3000.0
_FAINTEST_PE = 0.004
"""A shower's reach ends where its brightest PMT would expect less."""


class Sources(NamedTuple):
    vertex: Track
    axes: tuple[Vector, Vector]
    centre: Track
    """Of the shower's light."""
    shower_gev: float
    shower_reach_m: float
    brightness: float
    road_m: float
    first_m: float
    last_m: float


@compiled
def sources_of(event: EventContext, tables: ShowerTables, one: Record, narrowing: float) -> Sources:
    """A bright source is given the reach of one that is up to `narrowing` times fainter."""
    vertex, has_muon, reach = track_of(one), one.brightness > 0.0, 0
    last = len(CELL_DISTANCE_M) - 1
    gev = max(one.shower_gev / narrowing, min(one.shower_gev, _BRIGHT_GEV))
    brightness = max(one.brightness / narrowing, min(one.brightness, NARROWED_FROM))
    while reach < last and gev * tables.brightest[reach] > _FAINTEST_PE:
        reach += 1
    return Sources(
        vertex,
        perpendiculars(vertex.direction),
        advanced(vertex, mean_depth_m(one.shower_gev, has_muon)),
        one.shower_gev,
        CELL_DISTANCE_M[reach],
        one.brightness,
        road_radius_m(event.response.light, brightness) if has_muon else 0.0,
        one.first_m,
        one.last_m,
    )


@compiled
def view_shower(
    x: Array, y: Array, z: Array, water: Telescope, centre: Track, reach_m: float, views: Views
) -> None:
    """As `view_track`."""
    place, axis, start_ns = single(centre.position), single(centre.direction), f32(centre.time)
    ns_per_m = f32(water.group_index * NS_PER_M)
    for row in range(len(x)):
        ray = minus((x[row], y[row], z[row]), place)
        distance_m = math.sqrt(dot(ray, ray) + f32(1e-6))
        back = scaled(ray, f32(-1) / distance_m)
        set_view(views, row, distance_m, back, -dot(back, axis), f32(reach_m))
        views.residual_ns[row] = -start_ns - distance_m * ns_per_m


@inline
def muon_visibility(expected_pe: float) -> Visibility:
    odds = capped_odds(expected_pe)
    slope = (odds < MOST_ODDS) * expected_pe / (1.0 + 0.5 * expected_pe)
    return Visibility(odds, quick_log(1.0 + odds), slope)
