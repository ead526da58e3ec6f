"""The `Feature`s of the pulses in a track's road. Here a pulse is all that a module saw in it."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, fill, quick_log, unsigned
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.local_yield import add_local_yields, yield_sums
from nemo_reco.reconstruction.track.road import back_of, find_hits, incidence, road_radius_m
from nemo_reco.reconstruction.track.straight_track import Track
from nemo_reco.response.classes import DISTANCE_CELLS, INCIDENCE_CELLS
from nemo_reco.response.network import BLOCK, N_FEATURES, Feature, at, empty_blocks

_HALVING_DELAY_NS, _NEVER_NS = 5.0, 1e4
_LEAST_PE, _MOST_PE = 0.05, 1000.0
_FIRST_LOG, _LAST_LOG = int(Feature.LOG_LIGHT), int(Feature.LOG_LIT_PMTS)
_ON_TIME_NS, _FAR_OFF_NS = 2.0, 30.0
"""A strong pulse is early or late by what its residual has beyond the first, up to the second."""
_STRONG_PE, _NEAR_M = 1.6, 60.0


class Spread(NamedTuple):
    """The mean nanoseconds by which a track's strong pulses are early, and late."""

    early_ns: float
    late_ns: float


class FeatureBuffers(NamedTuple):
    blocks: Array
    yields: Array
    by_distance: Array

    @classmethod
    def sized_for(cls, most_pulses: int) -> "FeatureBuffers":
        blocks = empty_blocks(most_pulses // BLOCK + 1, N_FEATURES)
        return cls(blocks, yield_sums(), np.empty(DISTANCE_CELLS, np.int32))


@compiled
def describe_pulses(
    event: EventContext,
    track: Track,
    brightness: float,
    most: int,
    leeway_ns: float,
    buffers: FeatureBuffers,
) -> tuple[int, Spread]:
    """Leave the first hits of the nearest modules listed in the road, and their features in the
    blocks. Residuals within `leeway_ns` are put down to the detector's calibration."""
    listed, radius_m = event.road.hits, road_radius_m(event.response.light, brightness)
    n_hits = find_hits(event.hits, event.telescope, event.road, track, radius_m)
    if n_hits > most:
        n_hits = _keep_nearest(listed[:n_hits], event.hits.module, most, buffers.by_distance)
    count, first = 0, 0
    while first < n_hits and count < most:
        block, pulse = buffers.blocks[unsigned(count) // BLOCK], unsigned(count) % BLOCK
        end = _add_up_pulse(event, unsigned(first), unsigned(n_hits), block, pulse)
        block[at(Feature.LOG_LIGHT, pulse)] = brightness * event.response.light[listed[first].cell]
        listed[count] = listed[first]
        count, first = count + 1, np.intp(end)  # type: ignore[assignment]
    spread = _spread(listed[:count], buffers.blocks, leeway_ns)
    add_local_yields(listed[:count], buffers.blocks, buffers.yields)
    for index in range(-(-count // BLOCK)):
        _finish_block(buffers.blocks[index], brightness, track.direction[2], spread)
    return count, spread


@inline
def _keep_nearest(listed: Array, modules: Array, most: int, by_distance: Array) -> int:
    """The hits of about `most` modules; return their number."""
    module, end, total, count = -1, 0, 0, 0
    fill(by_distance, 0)
    for index in range(len(listed)):
        module, last = modules[listed[index].row], module
        by_distance[listed[index].cell // INCIDENCE_CELLS] += module != last
    while end < len(by_distance) and (total + by_distance[end] <= most or total == 0):
        total, end = total + by_distance[end], end + 1
    for index in range(len(listed)):
        listed[unsigned(count)] = listed[index]
        count += listed[index].cell < end * INCIDENCE_CELLS
    return count


@inline
def _add_up_pulse(event: EventContext, first: int, n_hits: int, block: Array, pulse: int) -> int:
    """Write its features, but without their logarithms. Return where its hits end in the list."""
    hits, listed, views = event.hits, event.road.hits, event.road.views
    lead, end = listed[first].row, first + unsigned(1)
    back, own = back_of(views, lead), hits.own_charge[lead]
    cosine = incidence(event.telescope.facing, hits.slot[lead], back)
    in_4, in_12, in_36, total, moment = own, own, own, hits.charge[lead], own * cosine
    second_ns = third_ns = f32(_NEVER_NS)
    while end < n_hits and hits.module[listed[end].row] == hits.module[lead]:
        row, end = listed[end].row, end + unsigned(1)
        delay, charge = hits.time[row] - hits.time[lead], hits.own_charge[row]
        in_4, in_12 = in_4 + charge * _ramp(delay, 4), in_12 + charge * _ramp(delay, 12)
        in_36, total = in_36 + charge * _ramp(delay, 36), total + hits.charge[row]
        moment += (
            charge * _ramp(delay, 36) * incidence(event.telescope.facing, hits.slot[row], back)
        )
        second_ns, third_ns = min(second_ns, delay), min(third_ns, max(second_ns, delay))
    block[at(Feature.LOG_DISTANCE, pulse)] = views.distance_m[lead]
    block[at(Feature.INCIDENCE, pulse)] = cosine
    block[at(Feature.MEAN_INCIDENCE, pulse)] = moment / max(in_36, f32(_LEAST_PE))
    block[at(Feature.LOG_FIRST_CHARGE, pulse)] = own
    block[at(Feature.LOG_CHARGE_IN_4_NS, pulse)] = in_4
    block[at(Feature.LOG_CHARGE_IN_12_NS, pulse)] = in_12
    block[at(Feature.LOG_CHARGE_IN_36_NS, pulse)] = in_36
    block[at(Feature.LOG_CHARGE, pulse)] = total
    block[at(Feature.LOG_LIT_PMTS, pulse)] = end - first
    block[at(Feature.SECOND_HIT, pulse)] = second_ns
    block[at(Feature.THIRD_HIT, pulse)] = third_ns
    return end


@inline
def _ramp(delay_ns: float, span_ns: int) -> float:
    return max(f32(1) - delay_ns * f32(1 / span_ns), f32(0))


@inline
def _spread(leads: Array, features: Array, leeway_ns: float) -> Spread:
    """Far from the track late light is usual, so there it counts for less."""
    total, near_total, early, late, on_time_ns = 1.0, 1.0, 0.0, 0.0, _ON_TIME_NS + leeway_ns
    for index in range(len(leads)):
        block, pulse = features[unsigned(index) // BLOCK], unsigned(index) % BLOCK
        weight = min(max(block[at(Feature.LOG_CHARGE_IN_12_NS, pulse)] - _STRONG_PE, 0.0), 1.0)
        near = weight / (1.0 + (block[at(Feature.LOG_DISTANCE, pulse)] / _NEAR_M) ** 2)
        residual = leads[index].residual_ns
        early += weight * min(max(-residual - on_time_ns, 0.0), _FAR_OFF_NS)
        late += near * min(max(residual - on_time_ns, 0.0), _FAR_OFF_NS)
        total, near_total = total + weight, near_total + near
    return Spread(early / total, late / near_total)


@compiled
def _finish_block(block: Array, brightness: float, dir_z: float, spread: Spread) -> None:
    """Bring all features to about ±1."""
    for pulse in range(BLOCK):
        distance_m = block[at(Feature.LOG_DISTANCE, pulse)]
        block[at(Feature.LOG_DISTANCE, pulse)] = quick_log(distance_m + f32(4)) - f32(4)
        block[at(Feature.LOG_BRIGHTNESS, pulse)] = quick_log(min(brightness, 1e5)) / 3.0 - 1.0
        block[at(Feature.FROM_ABOVE, pulse)] = min(max(0.5 - 5.0 * dir_z, 0.0), 1.0)
        block[at(Feature.EARLY_LIGHT, pulse)] = math.sqrt(spread.early_ns) - 1.0
        block[at(Feature.LATE_LIGHT, pulse)] = 0.5 * math.sqrt(spread.late_ns) - 1.0
    for index in range(_FIRST_LOG * BLOCK, (_LAST_LOG + 1) * BLOCK):
        within = min(max(block[index], f32(0.02 * _LEAST_PE)), f32(_MOST_PE))
        block[index] = f32(0.5) * quick_log(within)
    for index in range(2 * BLOCK):
        delay_ns = block[at(Feature.SECOND_HIT, index)]
        block[at(Feature.SECOND_HIT, index)] = f32(_HALVING_DELAY_NS) / (
            f32(_HALVING_DELAY_NS) + delay_ns
        )
