"""From events to `PreparedHits`: order the hits, merge those of one PMT, and classify them."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.kernels.jit import compiled, inline, lean_kernel
from nemo_reco.kernels.lanes import LANES
from nemo_reco.kernels.numerics import fill
from nemo_reco.kernels.references import by_reference
from nemo_reco.reconstruction.hits.bursts import QUARTERS, blind_bursts
from nemo_reco.reconstruction.hits.coincidences import classify
from nemo_reco.reconstruction.hits.detector_tables import DetectorIndex
from nemo_reco.reconstruction.hits.noise_rate import TIME_BINS, measure_background, rates_by_kind
from nemo_reco.reconstruction.hits.prepared import FOLLOW_UP_NS, Hit, PreparedHits, count_working
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.events import Events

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


class _Output(NamedTuple):
    hits: Array
    offsets: Array
    time_offset: Array
    noise_per_ns: Array
    is_blind: Array
    """By event and slot, with a last row in which none is."""
    n_blind: Array


class _Buffers(NamedTuple):
    order: Array
    charge: Array
    """The event's, read in the order of memory: out of it, they would be fetched one by one."""
    module_end: Array
    latest_hit: Array
    latest_ns: Array
    """Both by PMT slot. Between events, no PMT has had a hit."""
    time_counts: Array
    quarters: Array
    sample: Array


def prepare(events: Events, detector: DetectorIndex, model: ResponseModel) -> PreparedHits:
    is_blind, n_blind = _vetoed(events, detector)
    has_shift, first_slots = "shift_x" in events.hit_columns, detector.tables.first_slots
    raw = _Raw(
        np.require(events.pmt, np.int32, ["C", "W"]).view(np.uint32),
        np.require(events.time, np.float64, ["C", "W"]),
        np.require(events.charge, np.float32, ["C", "W"]),
        vectors(events.hit_columns, "shift") if has_shift else np.zeros((0, 3)),
        np.require(events.offsets, np.int64, ["C", "W"]),
    )
    output = _Output(
        np.empty((Hit.N_QUANTITIES, len(raw.pmt) + LANES), np.float32),
        np.zeros(len(events) + 1, np.int64),
        np.zeros(len(events)),
        np.zeros(len(events)),
        is_blind,
        n_blind,
    )
    buffers = _Buffers(
        order=np.empty(events.n_hits.max(initial=0), np.uint32),
        charge=np.empty(events.n_hits.max(initial=0), np.float32),
        module_end=np.empty(len(first_slots), np.uint32),
        latest_hit=np.zeros(first_slots[-1], np.uint32),
        latest_ns=np.full(first_slots[-1], -np.inf),
        time_counts=np.empty(TIME_BINS, np.int32),
        quarters=np.empty((2, QUARTERS)),
        sample=np.empty(_TIME_SAMPLE),
    )
    usual_per_ns = model.noise_rate_hz * 1e-9
    _prepare(raw, detector, usual_per_ns, output, buffers)
    rates = rates_by_kind(output.noise_per_ns, usual_per_ns, model.noise_share)
    blind_row = np.where(n_blind > 0, np.arange(len(events)), len(events))
    rows, working_row = np.unique(blind_row, return_inverse=True)
    return PreparedHits(
        *output[:4],
        rates.astype(np.float32),
        *count_working(is_blind[rows], first_slots),
        working_row,
    )


def _vetoed(events: Events, detector: DetectorIndex) -> tuple[Array, Array]:
    """By event and slot, with a spare last row; and their number in each event."""
    is_blind = np.zeros((len(events) + 1, detector.tables.first_slots[-1]), bool)
    if not events.vetoes:
        return is_blind, np.zeros(len(events), np.int64)
    event = np.repeat(np.arange(len(events)), events.table["n_vetoed"])
    slot = np.append(detector.slot_of_pmt, -1)[events.detector.rows(events.vetoes["pmt_id"])]
    is_blind[event[slot >= 0], slot[slot >= 0]] = True
    return is_blind, is_blind[:-1].sum(axis=1)


@lean_kernel
def _prepare(
    raw: _Raw, detector: DetectorIndex, usual_per_ns: float, output: _Output, buffers: _Buffers
) -> None:
    raw = by_reference(raw)
    detector = by_reference(detector)
    output = by_reference(output)
    buffers = by_reference(buffers)
    first_slots = detector.tables.first_slots
    for event in range(len(output.time_offset)):
        _order_by_module_and_time(raw, event, detector, buffers)
        # Hits on disabled PMTs come first, in module −1.
        order = buffers.order[buffers.module_end[0] : buffers.module_end[-1]]
        output.time_offset[event] = _central_time(raw.time, order, buffers.sample)
        is_blind = output.is_blind[event]
        for turn in range(_BURST_ROUNDS + 1):
            end = _merge_follow_ups(raw, order, detector, output, event, buffers)
            hits = output.hits[:, output.offsets[event] : end]
            n_pmts = len(is_blind) - output.n_blind[event]
            background = measure_background(hits, n_pmts, usual_per_ns, buffers.time_counts)
            if turn == _BURST_ROUNDS:
                break
            n_blinded = blind_bursts(hits, first_slots, background, buffers.quarters, is_blind)
            if not n_blinded:
                break
            output.n_blind[event] += n_blinded
        classify(hits)
        output.offsets[event + 1], output.noise_per_ns[event] = end, background.per_ns


@compiled
def _order_by_module_and_time(
    raw: _Raw, event: int, detector: DetectorIndex, buffers: _Buffers
) -> None:
    """A counting sort by module. Unless the input is in order of time, each module's few hits are
    then sorted in place."""
    first, last, end = raw.offsets[event], raw.offsets[event + 1], buffers.module_end
    pmt, time, total, n_unordered = raw.pmt[first:last], raw.time[first:last], 0, 0
    charge = raw.charge[first:last]
    fill(end, 0)
    for hit in range(len(pmt)):
        end[np.uint32(detector.module_of_pmt[pmt[hit]] + 1)] += 1
        buffers.charge[hit] = charge[hit]
    for module in range(len(end)):
        end[module], total = total, total + end[module]
    for hit in range(len(pmt)):
        bucket = np.uint32(detector.module_of_pmt[pmt[hit]] + 1)
        buffers.order[end[bucket]] = first + hit
        end[bucket] += 1
    for hit in range(len(time) - 1):
        n_unordered += time[hit] >= time[hit + 1]
    if not n_unordered:
        return
    for module in range(1, len(end)):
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
def _precedes(hit: int, rival: int, raw: _Raw, slot_of_pmt: Array) -> bool:
    if raw.time[hit] != raw.time[rival]:
        return bool(raw.time[hit] < raw.time[rival])
    if raw.pmt[hit] != raw.pmt[rival]:
        return bool(slot_of_pmt[raw.pmt[hit]] < slot_of_pmt[raw.pmt[rival]])
    return bool(raw.charge[hit] > raw.charge[rival])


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
    raw: _Raw, order: Array, detector: DetectorIndex, output: _Output, event: int, buffers: _Buffers
) -> int:
    """Write the event's hits, less duplicates, follow-ups and those on blind PMTs, and return
    where they end."""
    hits, row, last_slot, last_time = output.hits, output.offsets[event], -1, math.nan
    is_blind = output.is_blind[event if output.n_blind[event] else -1]
    offset, first = output.time_offset[event], raw.offsets[event]
    latest_hit, latest_ns, position = buffers.latest_hit, buffers.latest_ns, detector.position
    for hit in order:
        pmt, time = raw.pmt[hit], raw.time[hit] - offset
        charge = buffers.charge[np.uint32(hit - first)]
        slot = np.uint32(detector.slot_of_pmt[pmt])
        if is_blind[slot] | ((slot == last_slot) & (time == last_time)):
            continue
        last_slot, last_time, gap, at = int(slot), time, time - latest_ns[slot], np.uintp(row)
        if gap < FOLLOW_UP_NS:
            hits[Hit.CHARGE, latest_hit[slot]] += charge
            continue
        hits[Hit.X, at] = position[pmt, 0]
        hits[Hit.Y, at] = position[pmt, 1]
        hits[Hit.Z, at] = position[pmt, 2]
        if len(raw.shift):
            for axis in range(3):
                hits[Hit.X + axis, at] += raw.shift[hit, axis]
        hits[Hit.TIME, at] = time
        hits[Hit.GAP_NS, at] = gap
        hits[Hit.CHARGE, at] = charge
        hits[Hit.OWN_CHARGE, at] = charge
        hits[Hit.SLOT, at], hits[Hit.MODULE, at] = slot, detector.module_of_pmt[pmt]
        latest_hit[slot], latest_ns[slot], row = row, time, row + 1
    for written in range(output.offsets[event], row):
        latest_ns[int(hits[Hit.SLOT, written])] = -math.inf
    return int(row)
