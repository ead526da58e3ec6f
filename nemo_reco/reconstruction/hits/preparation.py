"""From events to `PreparedHits`: order the hits, merge those of one PMT, and classify them."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import fill
from nemo_reco.events import Events, vectors
from nemo_reco.reconstruction.hits.coincidences import classify
from nemo_reco.reconstruction.hits.noise_rate import TIME_BINS, noise_rate_per_ns
from nemo_reco.reconstruction.hits.prepared import Hits, PreparedHits, event_hits
from nemo_reco.reconstruction.hits.telescope import DetectorIndex

_FOLLOW_UP_NS = 100.0
"""Hits this soon after another on the same PMT only add to its charge."""
_TIME_SAMPLE = 31
"""Hits whose median time becomes the event's offset."""


class _Raw(NamedTuple):
    pmt: Array
    time: Array
    charge: Array
    shift: Array
    offsets: Array


class _Buffers(NamedTuple):
    order: Array
    module_end: Array
    latest_hit: Array
    """By PMT slot."""
    time_counts: Array
    sample: Array


def prepare(events: Events, detector: DetectorIndex, usual_noise_hz: float) -> PreparedHits:
    has_shift = "shift_x" in events.hit_columns
    raw = _Raw(
        np.require(events.pmt, np.int32, ["C", "W"]),
        np.require(events.time, np.float64, ["C", "W"]),
        np.require(events.charge, np.float32, ["C", "W"]),
        vectors(events.hit_columns, "shift") if has_shift else np.zeros((0, 3)),
        np.require(events.offsets, np.int64, ["C", "W"]),
    )
    total, count = len(raw.pmt), len(events)
    hits = Hits.empty(total)
    prepared = PreparedHits(hits, np.zeros(count + 1, np.int64), np.zeros(count), np.zeros(count))
    buffers = _Buffers(
        order=np.empty(events.n_hits.max(initial=0), np.int32),
        module_end=np.empty(len(detector.telescope.module_x) + 1, np.int32),
        latest_hit=np.full(len(detector.telescope.facing), -1, np.int64),
        time_counts=np.empty(TIME_BINS),
        sample=np.empty(_TIME_SAMPLE),
    )
    _prepare(raw, detector, usual_noise_hz * 1e-9, prepared, buffers)
    return prepared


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
        prepared.offsets[event + 1] = _merge_follow_ups(
            raw, order, detector, prepared, event, buffers
        )
        hits = event_hits(prepared, event)
        classify(hits)
        prepared.noise_per_ns[event] = noise_rate_per_ns(
            hits, len(detector.telescope.facing), usual_per_ns, buffers.time_counts
        )


@compiled
def _order_by_module_and_time(
    raw: _Raw, event: int, detector: DetectorIndex, buffers: _Buffers
) -> None:
    """A counting sort by module; then each module's few hits are sorted in place."""
    first, last, end = raw.offsets[event], raw.offsets[event + 1], buffers.module_end
    fill(end, 0)
    for hit in range(first, last):
        end[detector.module_of_pmt[raw.pmt[hit]] + 1] += 1
    total = end[0]
    for module in range(1, len(end)):
        end[module], total = total, total + end[module]
    end[0] = 0
    for hit in range(first, last):
        bucket = detector.module_of_pmt[raw.pmt[hit]] + 1
        buffers.order[end[bucket]] = hit
        end[bucket] += 1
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
    """Write the event's hits, less duplicates and follow-ups, and return where they end."""
    hits, first = prepared.hits, prepared.offsets[event]
    row, last_slot, last_time = first, -1, 0.0
    for hit in order:
        pmt, time = raw.pmt[hit], raw.time[hit] - prepared.time_offset[event]
        slot = detector.slot_of_pmt[pmt]
        if slot == last_slot and time == last_time:
            continue
        last_slot, last_time, previous = slot, time, buffers.latest_hit[slot]
        gap = time - hits.time[previous] if previous >= first else math.inf
        if gap < _FOLLOW_UP_NS:
            hits.charge[previous] += raw.charge[hit]
            continue
        x, y, z = detector.position[pmt, 0], detector.position[pmt, 1], detector.position[pmt, 2]
        if len(raw.shift):
            x, y, z = x + raw.shift[hit, 0], y + raw.shift[hit, 1], z + raw.shift[hit, 2]
        hits.x[row], hits.y[row], hits.z[row], hits.time[row] = x, y, z, time
        hits.gap_ns[row], hits.charge[row] = gap, raw.charge[hit]
        hits.slot[row], hits.module[row] = slot, detector.module_of_pmt[pmt]
        buffers.latest_hit[slot], row = row, row + 1
    return int(row)
