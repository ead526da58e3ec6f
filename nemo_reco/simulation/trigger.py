"""A muon trigger after KM3NeT's: local coincidences that match one direction of a grid.

It sees only hits. The matching conditions are Jpp's, as given in T. Gal's NeRCA.jl.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, Lanes, block, maximum, minimum, sqrt
from nemo_reco.kernels.numerics import count_below, fill
from nemo_reco.kernels.vectors import (
    Vector,
    dot,
    even_directions,
    length,
    minus,
    row,
    set_row,
    vector_at,
)
from nemo_reco.simulation.electronics import Hits, between
from nemo_reco.simulation.light import Photons
from nemo_reco.simulation.photon_transport import NOMINAL_KAPPA, NOMINAL_NS_PER_M
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.modules import Modules

LATE_LIGHT_NS = 1500.0
"""How long after a muon has gone its light can still trigger."""
DIRECTIONS = even_directions(400)  # 10° apart; a multiple of `LANES`
_DIRECTION_TABLE = DIRECTIONS.T.astype(np.float32, order="C")
_MOST_PARTNERS = 40
"""Of the later hits that may share a muon with one, only the first so many are tried."""
_MODULE_REST_NS = 250.0
"""After a level-one hit, a module gives no other for so long."""
_MOST_MISMATCH_ROADS = 1.5
"""Two hits of one muon are off its speed by at most so many widths of the road."""

Window = tuple[float, float]
"""Start and end in nanoseconds."""
POINT_TIME = 3
"""The column of a table of points, after x, y and z."""


class Criteria(NamedTuple):
    coincidence_window_ns: float
    large_hit_pe: float
    min_modules: int
    road_width_m: float
    slack_ns: float
    margin_ns: float
    """Of the snapshot."""
    is_one_photon_enough: bool
    """For a level-one hit. Or else it takes two,"""
    close_ns: float
    """which arrive so close in time."""


class Snapshot(NamedTuple):
    hits: Hits
    triggered: Array


@compiled
def snapshot(
    hits: Hits, window: Window, live_from_ns: float, modules: Modules, criteria: Criteria
) -> tuple[Snapshot, float]:
    """The hits of the window that are kept, and when the trigger starts, as in `triggered_hits`.
    Hits before the live time cannot trigger."""
    flags, (start_ns, end_ns), trigger_ns = np.zeros(len(hits.pmt), np.bool_), window, -math.inf
    if criteria.min_modules:
        first = count_below(hits.time, live_from_ns)
        rows, trigger_ns = triggered_hits(between(hits, first, len(flags)), modules, criteria)
        earliest_ns, latest_ns = math.inf, -math.inf
        for hit in rows:
            flags[first + hit], time = True, hits.time[first + hit]
            earliest_ns, latest_ns = min(earliest_ns, time), max(latest_ns, time)
        start_ns = max(start_ns, earliest_ns - criteria.margin_ns)
        end_ns = min(end_ns, latest_ns + criteria.margin_ns)
    start, stop = count_below(hits.time, start_ns), count_below(hits.time, end_ns + 1e-6)
    return Snapshot(between(hits, start, stop), flags[start:stop]), trigger_ns


@compiled
def triggered_hits(hits: Hits, modules: Modules, criteria: Criteria) -> tuple[Array, float]:
    """The rows of the level-one hits that are causally connected to the first matching cluster,
    and when that cluster starts: never, if nothing triggers. Hits must be in order of time."""
    rows = level_one(hits, modules, criteria)
    points, module = np.empty((len(rows), POINT_TIME + 1)), np.empty(len(rows), np.int32)
    for point in range(len(rows)):
        module[point] = modules.of_pmt[hits.pmt[rows[point]]]
        set_row(points, point, row(modules.centre, module[point]))
        points[point, POINT_TIME] = hits.time[rows[point]]
    partners, road = np.empty(_MOST_PARTNERS, np.int64), np.empty(_MOST_PARTNERS + 1, np.int64)
    n_matching = np.empty(len(DIRECTIONS), np.float32)
    cluster = road[: _first_cluster(points, module, criteria, partners, n_matching, road)]
    count, start_ns = 0, math.inf
    for point in cluster:
        start_ns = min(start_ns, points[point, POINT_TIME])
    for point in range(len(rows) if len(cluster) else 0):
        rows[count] = rows[point]
        count += _is_causal(points, point, cluster, criteria.slack_ns)
    return rows[:count], start_ns


@inline
def _is_causal(points: Array, hit: int, cluster: Array, slack_ns: float) -> bool:
    is_causal = True
    for other in cluster:
        offset, interval = _separation(points, hit, other)
        is_causal &= abs(interval) <= length(offset) * NOMINAL_NS_PER_M + slack_ns
    return is_causal


@compiled
def could_trigger(light: Photons, modules: Modules, criteria: Criteria) -> bool:
    """Whether this light can give all but one of the level-one hits that the trigger needs.
    Whatever triggered otherwise would be noise, and drawing that is most of the work."""
    pmt, time, of_pmt = light.pmt, light.time, modules.of_pmt
    if len(pmt) < max(criteria.min_modules, 1):
        return criteria.min_modules == 0
    earlier, latest = np.empty(len(pmt), np.int32), np.full(len(modules.centre), -1, np.int32)
    count, is_counted = 0, np.zeros(len(latest), np.bool_)
    for photon in range(len(pmt)):
        module = of_pmt[pmt[photon]]
        other = earlier[photon] = latest[module]
        latest[module] = photon
        if not is_counted[module]:
            is_counted[module] = criteria.is_one_photon_enough
            while other >= 0 and not is_counted[module]:
                is_counted[module] = abs(time[photon] - time[other]) < criteria.close_ns
                other = earlier[other]
            count += is_counted[module]
        if count >= criteria.min_modules - 1:
            return True
    return False


@compiled
def level_one(hits: Hits, modules: Modules, criteria: Criteria) -> Array:
    """The rows of large hits, and of hits that another PMT of their module follows closely."""
    latest, resting_until = np.full(len(modules.centre), -1), np.full(len(modules.centre), -np.inf)
    pmt, time, charge, _ = hits
    found, count = np.empty(len(pmt), np.int64), 0
    for hit in range(len(pmt)):
        module = modules.of_pmt[pmt[hit]]
        before, latest[module] = latest[module], hit
        is_pair = (
            (before >= 0)
            & (pmt[before] != pmt[hit])
            & (time[hit] - time[before] <= criteria.coincidence_window_ns)
        )
        if (is_pair or charge[hit] > criteria.large_hit_pe) and time[hit] > resting_until[module]:
            found[count], count = before if is_pair else hit, count + 1
            resting_until[module] = time[hit] + _MODULE_REST_NS
    return found[:count]


@inline
def _first_cluster(
    points: Array,
    module: Array,
    criteria: Criteria,
    partners: Array,
    n_matching: Array,
    road: Array,
) -> int:
    """Leave its rows at the front of `road`, and return their number."""
    for first in range(len(points) - criteria.min_modules + 1):
        count = 0
        for other in range(first + 1, len(points)):
            if count < _MOST_PARTNERS and _could_share_a_muon(points, first, other, criteria):
                partners[count], count = other, count + 1
        if count + 1 < criteria.min_modules:
            continue
        _count_matches(points, first, partners[:count], criteria, n_matching)
        for index in range(len(DIRECTIONS)):
            if n_matching[index] + 1 < criteria.min_modules:
                continue
            direction, size = row(DIRECTIONS, index), 1
            road[0] = first
            for other in partners[:count]:
                if match(points, module, first, other, direction, criteria):
                    road[size], size = other, size + 1
            size = _prune(road[:size], points, module, direction, criteria)
            if size >= criteria.min_modules:
                return size
    return 0


@inline
def _count_matches(
    points: Array, first: int, partners: Array, criteria: Criteria, n_matching: Array
) -> None:
    """In each direction."""
    fill(n_matching, 0.0)
    for other in partners:
        offset, interval = _separation(points, first, other)
        for start in range(0, len(DIRECTIONS), LANES):
            direction = vector_at(_DIRECTION_TABLE, 0, block(start))
            n_matching[block(start)] += _fits_a_muon(offset, interval, direction, criteria)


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
    return bool(
        module[hit] != module[other] and _fits_a_muon(offset, interval, direction, criteria)
    )


@inline
def _fits_a_muon(offset: Vector, interval: float, direction: Vector, criteria: Criteria) -> Lanes:
    along = dot(offset, direction)
    across = sqrt(maximum(dot(offset, offset) - along * along, 0.0))
    room_m = minimum(across, criteria.road_width_m - across)
    allowed = room_m * (NOMINAL_KAPPA * NS_PER_M) + criteria.slack_ns
    return (room_m >= 0.0) & (abs(interval - along * NS_PER_M) <= allowed)
