"""From events to `PreparedHits`: order the hits, merge those of one PMT, and classify them."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import fill, unsigned
from nemo_reco.events import Events
from nemo_reco.reconstruction.hits.bursts import QUARTERS, blind_bursts
from nemo_reco.reconstruction.hits.coincidences import classify
from nemo_reco.reconstruction.hits.noise_rate import TIME_BINS, measure_background, rates_by_kind
from nemo_reco.reconstruction.hits.prepared import FOLLOW_UP_NS, Hits, PreparedHits, event_hits
from nemo_reco.reconstruction.hits.telescope import DetectorIndex
from nemo_reco.response.model import ResponseModel

_TIME_SAMPLE = 31
"""Hits whose median time becomes the event's offset."""
_BURST_ROUNDS = 3
"""Bursts raise the measured background, so that weaker ones show only without the stronger."""


class _Raw(NamedTuple):
    pmt: Array
    time: Array
    charge: Array
    shift: Array
    offsets: Array
    n_vetoed: Array


class _Buffers(NamedTuple):
    order: Array
    module_end: Array
    latest_hit: Array
    latest_ns: Array
    """Both by PMT slot. Between events, no PMT has had a hit."""
    time_counts: Array
    quarters: Array
    sample: Array


def prepare(events: Events, detector: DetectorIndex, model: ResponseModel) -> PreparedHits:
    is_blind, n_vetoed = _vetoed(events, detector)
    has_shift = "shift_x" in events.hit_columns
    raw = _Raw(
        np.require(events.pmt, np.int32, ["C", "W"]).view(np.uint32),
        np.require(events.time, np.float64, ["C", "W"]),
        np.require(events.charge, np.float32, ["C", "W"]),
        vectors(events.hit_columns, "shift") if has_shift else np.zeros((0, 3)),
        np.require(events.offsets, np.int64, ["C", "W"]),
        n_vetoed,
    )
    count, usual_per_ns = len(events), model.noise_rate_hz * 1e-9
    prepared = PreparedHits(
        hits=Hits.empty(len(raw.pmt)),
        offsets=np.zeros(count + 1, np.int64),
        time_offset=np.zeros(count),
        noise_per_ns=np.zeros(count),
        noise_by_kind=np.zeros((count, len(model.noise_share))),
        is_blind=is_blind,
        blind_row=np.where(n_vetoed > 0, np.arange(count), count),
    )
    buffers = _Buffers(
        order=np.empty(events.n_hits.max(initial=0), np.uint32),
        module_end=np.empty(len(detector.telescope.module_x) + 1, np.uint32),
        latest_hit=np.zeros(len(detector.telescope.facing), np.uint32),
        latest_ns=np.full(len(detector.telescope.facing), -np.inf),
        time_counts=np.empty(TIME_BINS, np.int32),
        quarters=np.empty((2, QUARTERS)),
        sample=np.empty(_TIME_SAMPLE),
    )
    _prepare(raw, detector, usual_per_ns, prepared, buffers)
    prepared.noise_by_kind[:] = rates_by_kind(
        prepared.noise_per_ns, usual_per_ns, model.noise_share
    )
    return prepared


def _vetoed(events: Events, detector: DetectorIndex) -> tuple[Array, Array]:
    """By event and slot, with a spare last row; and their number in each event."""
    is_blind = np.zeros((len(events) + 1, len(detector.telescope.facing)), bool)
    if not events.vetoes:
        return is_blind, np.zeros(len(events), np.int64)
    event = np.repeat(np.arange(len(events)), events.table["n_vetoed"])
    slot = np.append(detector.slot_of_pmt, -1)[events.detector.rows(events.vetoes["pmt_id"])]
    is_blind[event[slot >= 0], slot[slot >= 0]] = True
    return is_blind, is_blind[:-1].sum(axis=1)


@lean_kernel
def _prepare(
    raw: _Raw,
    detector: DetectorIndex,
    usual_per_ns: float,
    prepared: PreparedHits,
    buffers: _Buffers,
) -> None:
    for event in range(len(prepared.time_offset)):
        _order_by_module_and_time(raw, event, detector, buffers)
        # Hits on disabled PMTs come first, in module −1.
        order = buffers.order[buffers.module_end[0] : buffers.module_end[-1]]
        prepared.time_offset[event] = _central_time(raw.time, order, buffers.sample)
        is_blind, module_start = prepared.is_blind[event], detector.telescope.module_start
        n_pmts = len(is_blind) - raw.n_vetoed[event]
        for turn in range(_BURST_ROUNDS + 1):
            end = _merge_follow_ups(raw, order, detector, prepared, event, buffers)
            prepared.offsets[event + 1] = end
            hits = event_hits(prepared, event)
            background = measure_background(hits, n_pmts, usual_per_ns, buffers.time_counts)
            if turn == _BURST_ROUNDS:
                break
            n_blinded = blind_bursts(hits, module_start, background, buffers.quarters, is_blind)
            if not n_blinded:
                break
            n_pmts, prepared.blind_row[event] = n_pmts - n_blinded, event
        classify(hits)
        prepared.noise_per_ns[event] = background.per_ns


@compiled
def _order_by_module_and_time(
    raw: _Raw, event: int, detector: DetectorIndex, buffers: _Buffers
) -> None:
    """A counting sort by module. Unless the input is in order of time, each module's few hits are
    then sorted in place."""
    first, last, end = raw.offsets[event], raw.offsets[event + 1], buffers.module_end
    pmt, time, total, n_unordered = raw.pmt[first:last], raw.time[first:last], 0, 0
    fill(end, 0)
    for hit in range(len(pmt)):
        end[unsigned(detector.module_of_pmt[pmt[hit]] + 1)] += 1
    for module in range(len(end)):
        end[module], total = total, total + end[module]
    for hit in range(len(pmt)):
        bucket = unsigned(detector.module_of_pmt[pmt[hit]] + 1)
        buffers.order[end[bucket]] = first + hit
        end[bucket] += 1
    for hit in range(len(time) - 1):
        n_unordered += time[hit] >= time[hit + 1]
    for module in range(1, len(end) if n_unordered else 0):
        if end[module] - end[module - 1] > 1:
            _shell_sort(buffers.order[end[module - 1] : end[module]], raw, detector.slot_of_pmt)


@inline
def _shell_sort(order: Array, raw: _Raw, slot_of_pmt: Array) -> None:
    stride = 1
    while 9 * stride < len(order):
        stride = 3 * stride + 1
    while stride > 0:
        for index in range(stride, len(order)):
            hit, at = order[index], index
            while at >= stride and _precedes(hit, order[at - stride], raw, slot_of_pmt):
                order[at] = order[at - stride]
                at -= stride
            order[at] = hit
        stride //= 3


@inline
def _precedes(one: int, other: int, raw: _Raw, slot_of_pmt: Array) -> bool:
    if raw.time[one] != raw.time[other]:
        return bool(raw.time[one] < raw.time[other])
    if raw.pmt[one] != raw.pmt[other]:
        return bool(slot_of_pmt[raw.pmt[one]] < slot_of_pmt[raw.pmt[other]])
    return bool(raw.charge[one] > raw.charge[other])


@inline
def _central_time(time: Array, order: Array, sample: Array) -> float:
    """The median of a sample of the hits, which no stray hit can pull away."""
    size = min(len(sample), len(order))
    for index in range(size):
        value, at = time[order[index * len(order) // size]], index
        while at > 0 and sample[at - 1] > value:
            sample[at] = sample[at - 1]
            at -= 1
        sample[at] = value
    return float(sample[size // 2]) if size else 0.0


@compiled
def _merge_follow_ups(
    raw: _Raw,
    order: Array,
    detector: DetectorIndex,
    prepared: PreparedHits,
    event: int,
    buffers: _Buffers,
) -> int:
    """Write the event's hits, less duplicates, follow-ups and those on blind PMTs, and return
    where they end."""
    hits, first = prepared.hits, unsigned(prepared.offsets[event])
    row, last_slot, last_time, offset = first, unsigned(0), math.nan, prepared.time_offset[event]
    is_blind = prepared.is_blind[prepared.blind_row[event]]
    for index in range(len(order)):
        hit = order[index]
        pmt, time = raw.pmt[hit], raw.time[hit] - offset
        slot = unsigned(detector.slot_of_pmt[pmt])
        if is_blind[slot] | ((slot == last_slot) & (time == last_time)):
            continue
        last_slot, last_time, gap = slot, time, time - buffers.latest_ns[slot]
        if gap < FOLLOW_UP_NS:
            hits.charge[buffers.latest_hit[slot]] += raw.charge[hit]
            continue
        x, y, z = detector.position[pmt, 0], detector.position[pmt, 1], detector.position[pmt, 2]
        hits.x[row], hits.y[row], hits.z[row], hits.time[row] = x, y, z, time
        if len(raw.shift):
            hits.x[row] += raw.shift[hit, 0]
            hits.y[row] += raw.shift[hit, 1]
            hits.z[row] += raw.shift[hit, 2]
        hits.charge[row] = hits.own_charge[row] = raw.charge[hit]
        hits.gap_ns[row], hits.slot[row], hits.module[row] = gap, slot, detector.module_of_pmt[pmt]
        buffers.latest_hit[slot], buffers.latest_ns[slot], row = row, time, row + unsigned(1)
    for written in range(first, row):
        buffers.latest_ns[hits.slot[written]] = -math.inf
    return np.intp(row)  # type: ignore[return-value]
