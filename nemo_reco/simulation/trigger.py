"""A muon trigger after KM3NeT's: local coincidences that match one direction of a grid.

It sees only hits. The matching conditions are Jpp's, as given in T. Gal's NeRCA.jl.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline, kernel
from nemo_reco.kernels.vectors import Vector, dot, even_directions, length, minus, row
from nemo_reco.simulation.electronics import Hits
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA, NOMINAL_NS_PER_M
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.modules import Modules

DIRECTIONS = even_directions(400)  # 10° apart
_MOST_PARTNERS = 40
"""Of the later hits that may share a muon with one, only the first so many are tried."""
_MODULE_REST_NS = 250.0
"""After a level-one hit, a module gives no other for so long."""
_MOST_MISMATCH_ROADS = 1.5
"""Two hits of one muon are off its speed by at most so many widths of the road."""

POINT_TIME = 3
"""The column of a table of points, after x, y and z."""


class Criteria(NamedTuple):
    coincidence_window_ns: float
    large_hit_pe: float
    min_modules: int
    road_width_m: float
    slack_ns: float


def triggered_hits(hits: Hits, modules: Modules, criteria: Criteria) -> tuple[Array, float]:
    """The rows of the level-one hits that are causally connected to the first matching cluster,
    and when that cluster starts: never, if nothing triggers. Hits must be in order of time."""
    rows = level_one(hits, modules, criteria)
    if len(rows) < criteria.min_modules:
        return rows[:0], math.inf
    module = modules.of_pmt[hits.pmt[rows]]
    points = np.column_stack([modules.centre[module], hits.time[rows]])
    cluster = _first_cluster(points, module, criteria)
    if not len(cluster):
        return rows[:0], math.inf
    start_ns = float(points[cluster, POINT_TIME].min())
    return rows[_are_causal(points, cluster, criteria.slack_ns)], start_ns


@kernel
def _are_causal(points: Array, cluster: Array, slack_ns: float) -> Array:
    is_causal = np.ones(len(points), np.bool_)
    for hit in range(len(points)):
        for other in cluster:
            offset, interval = _separation(points, hit, other)
            is_causal[hit] &= abs(interval) <= length(offset) * NOMINAL_NS_PER_M + slack_ns
    return is_causal


@kernel
def count_close_pairs(modules: Array, time: Array, close_ns: float, enough: int) -> int:
    """The modules on which two photons come so close in time, up to `enough` of them."""
    earlier, latest = np.empty(len(modules), np.int32), np.full(modules.max() + 1, -1, np.int32)
    count, is_counted = 0, np.zeros(len(latest), np.bool_)
    for photon in range(len(modules)):
        module = modules[photon]
        other = earlier[photon] = latest[module]
        latest[module] = photon
        while other >= 0 and not is_counted[module]:
            is_counted[module] = abs(time[photon] - time[other]) < close_ns
            count, other = count + is_counted[module], earlier[other]
        if count >= enough:
            break
    return count


def level_one(hits: Hits, modules: Modules, criteria: Criteria) -> Array:
    """The rows of large hits, and of hits that another PMT of their module follows closely."""
    latest, resting_until = np.full(len(modules.centre), -1), np.full(len(modules.centre), -np.inf)
    module = modules.of_pmt[hits.pmt]
    return _level_one(hits.pmt, hits.time, hits.charge, module, criteria, latest, resting_until)


@kernel
def _level_one(
    pmt: Array,
    time: Array,
    charge: Array,
    modules: Array,
    criteria: Criteria,
    latest: Array,
    resting_until: Array,
) -> Array:
    found, count = np.empty(len(pmt), np.int64), 0
    for hit in range(len(pmt)):
        module = modules[hit]
        before, latest[module] = latest[module], hit
        is_pair = (
            before >= 0
            and pmt[before] != pmt[hit]
            and time[hit] - time[before] <= criteria.coincidence_window_ns
        )
        if (is_pair or charge[hit] > criteria.large_hit_pe) and time[hit] > resting_until[module]:
            found[count], count = before if is_pair else hit, count + 1
            resting_until[module] = time[hit] + _MODULE_REST_NS
    return found[:count]


@kernel
def _first_cluster(points: Array, module: Array, criteria: Criteria) -> Array:
    partners, road = np.empty(_MOST_PARTNERS, np.int64), np.empty(_MOST_PARTNERS + 1, np.int64)
    for first in range(len(points) - criteria.min_modules + 1):
        count = 0
        for other in range(first + 1, len(points)):
            if count < _MOST_PARTNERS and _could_share_a_muon(points, first, other, criteria):
                partners[count], count = other, count + 1
        if count + 1 < criteria.min_modules:
            continue
        for index in range(len(DIRECTIONS)):
            direction, size = row(DIRECTIONS, index), 1
            road[0] = first
            for other in partners[:count]:
                if match(points, module, first, other, direction, criteria):
                    road[size], size = other, size + 1
            size = _prune(road[:size], points, module, direction, criteria)
            if size >= criteria.min_modules:
                return road[:size]
    return road[:0]


@inline
def _prune(road: Array, points: Array, module: Array, direction: Vector, criteria: Criteria) -> int:
    """Drop the hit with the most mismatches until all agree; return how many are left."""
    size = len(road)
    while size >= criteria.min_modules:
        worst, most = 0, 0
        for hit in range(size):
            mismatches = 0
            for other in range(size):
                agree = match(points, module, road[hit], road[other], direction, criteria)
                mismatches += hit != other and not agree
            if mismatches > most:
                worst, most = hit, mismatches
        if most == 0:
            break
        size -= 1
        road[worst] = road[size]
    return size


@inline
def _separation(points: Array, hit: int, other: int) -> tuple[Vector, float]:
    offset = minus(row(points, other), row(points, hit))
    return offset, points[other, POINT_TIME] - points[hit, POINT_TIME]


@inline
def _could_share_a_muon(points: Array, hit: int, other: int, criteria: Criteria) -> bool:
    """A quick test that no direction can match the pair if it fails."""
    offset, interval = _separation(points, hit, other)
    mismatch_m = abs(abs(interval) / NS_PER_M - length(offset))
    return mismatch_m <= _MOST_MISMATCH_ROADS * criteria.road_width_m + criteria.slack_ns / NS_PER_M


@inline
def match(
    points: Array, module: Array, hit: int, other: int, direction: Vector, criteria: Criteria
) -> bool:
    """Whether one muon of this direction could have made both hits."""
    offset, interval = _separation(points, hit, other)
    along = dot(offset, direction)
    across = math.sqrt(max(dot(offset, offset) - along * along, 0.0))
    room_m = min(across, criteria.road_width_m - across)
    allowed = room_m * NOMINAL_KAPPA * NS_PER_M + criteria.slack_ns
    is_timely = abs(interval - along * NS_PER_M) <= allowed
    return bool(module[hit] != module[other] and room_m >= 0.0 and is_timely)
