"""What is done to an event's hits before there is a track: order, kinds, and the noise rate."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import fill
from nemo_reco.events import Events, vectors
from nemo_reco.reconstruction.telescope import Layout
from nemo_reco.response.classes import CHARGE_EDGES_PE, Kind

_FOLLOW_UP_NS = 100.0
"""Hits this soon after another on the same PMT only add to its charge."""
_COINCIDENCE_NS = 20.0
_MANY_PARTNERS_PE = 2.5
_TIME_BINS, _TIME_BIN_NS = 1024, 50.0
_STRETCHES = 12
_PRIOR_HITS = 5.0


class Hits(NamedTuple):
    """Ordered by module and time, whatever the input's order. Times count from the event's
    offset and positions from the detector's centre."""

    x: Array
    y: Array
    z: Array
    time: Array
    gap_ns: Array
    """Since the previous hit on the same PMT."""
    charge: Array
    kind: Array
    slot: Array
    """The PMT's row in the `Telescope`."""
    module: Array


class Batch(NamedTuple):
    hits: Hits
    offsets: Array
    time_offset: Array
    noise_per_ns: Array
    """Each event's background rate on one PMT."""


class _Raw(NamedTuple):
    pmt: Array
    time: Array
    charge: Array
    shift: Array
    offsets: Array


class _Scratch(NamedTuple):
    order: Array
    module_end: Array
    latest_hit: Array
    """By PMT slot."""
    time_counts: Array
    sample: Array


def prepare(events: Events, layout: Layout, usual_noise_hz: float) -> Batch:
    has_shift = "shift_x" in events.hit_columns
    raw = _Raw(
        np.require(events.pmt, np.int32, ["C", "W"]),
        np.require(events.time, np.float64, ["C", "W"]),
        np.require(events.charge, np.float32, ["C", "W"]),
        vectors(events.hit_columns, "shift") if has_shift else np.zeros((0, 3)),
        np.require(events.offsets, np.int64, ["C", "W"]),
    )
    total, count = len(raw.pmt), len(events)
    kinds = [np.float64] * 4 + [np.float32, np.float32, np.uint8, np.int32, np.int32]
    hits = Hits(*(np.empty(total, kind) for kind in kinds))
    batch = Batch(hits, np.zeros(count + 1, np.int64), np.zeros(count), np.zeros(count))
    scratch = _Scratch(
        order=np.empty(events.n_hits.max(initial=0), np.int32),
        module_end=np.empty(len(layout.telescope.module_x) + 1, np.int32),
        latest_hit=np.full(len(layout.telescope.facing), -1, np.int64),
        time_counts=np.empty(_TIME_BINS),
        sample=np.empty(31),
    )
    _prepare(raw, layout, usual_noise_hz * 1e-9, batch, scratch)
    return batch


@inline
def event_hits(batch: Batch, event: int) -> Hits:
    hits, rows = batch.hits, slice(batch.offsets[event], batch.offsets[event + 1])
    return Hits(
        hits.x[rows],
        hits.y[rows],
        hits.z[rows],
        hits.time[rows],
        hits.gap_ns[rows],
        hits.charge[rows],
        hits.kind[rows],
        hits.slot[rows],
        hits.module[rows],
    )


@lean_kernel
def _prepare(
    raw: _Raw, layout: Layout, usual_per_ns: float, batch: Batch, scratch: _Scratch
) -> None:
    for event in range(len(batch.time_offset)):
        _order_by_module_and_time(raw, event, layout, scratch)
        # Hits on disabled PMTs come first, in module −1.
        order = scratch.order[scratch.module_end[0] : scratch.module_end[-1]]
        batch.time_offset[event] = _central_time(raw.time, order, scratch.sample)
        batch.offsets[event + 1] = _merge_follow_ups(raw, order, layout, batch, event, scratch)
        hits = event_hits(batch, event)
        _classify(hits)
        count, span_ns = _quiet_count(hits, scratch.time_counts)
        exposure_ns = span_ns * len(layout.telescope.facing)
        batch.noise_per_ns[event] = (count + _PRIOR_HITS) / (
            exposure_ns + _PRIOR_HITS / usual_per_ns
        )


@compiled
def _order_by_module_and_time(raw: _Raw, event: int, layout: Layout, scratch: _Scratch) -> None:
    """A counting sort by module; then each module's few hits are sorted in place."""
    first, last, end = raw.offsets[event], raw.offsets[event + 1], scratch.module_end
    fill(end, 0)
    for hit in range(first, last):
        end[layout.module_of_pmt[raw.pmt[hit]] + 1] += 1
    total = end[0]
    for module in range(1, len(end)):
        end[module], total = total, total + end[module]
    end[0] = 0
    for hit in range(first, last):
        bucket = layout.module_of_pmt[raw.pmt[hit]] + 1
        scratch.order[end[bucket]] = hit
        end[bucket] += 1
    for module in range(1, len(end)):
        if end[module] - end[module - 1] > 1:
            _shell_sort(scratch.order[end[module - 1] : end[module]], raw, layout.slot_of_pmt)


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
    raw: _Raw, order: Array, layout: Layout, batch: Batch, event: int, scratch: _Scratch
) -> int:
    """Write the event's hits, less duplicates and follow-ups, and return where they end."""
    hits, first = batch.hits, batch.offsets[event]
    row, last_slot, last_time = first, -1, 0.0
    for hit in order:
        pmt, time = raw.pmt[hit], raw.time[hit] - batch.time_offset[event]
        slot = layout.slot_of_pmt[pmt]
        if slot == last_slot and time == last_time:
            continue
        last_slot, last_time, previous = slot, time, scratch.latest_hit[slot]
        gap = time - hits.time[previous] if previous >= first else math.inf
        if gap < _FOLLOW_UP_NS:
            hits.charge[previous] += raw.charge[hit]
            continue
        x, y, z = layout.position[pmt, 0], layout.position[pmt, 1], layout.position[pmt, 2]
        if len(raw.shift):
            x, y, z = x + raw.shift[hit, 0], y + raw.shift[hit, 1], z + raw.shift[hit, 2]
        hits.x[row], hits.y[row], hits.z[row], hits.time[row] = x, y, z, time
        hits.gap_ns[row], hits.charge[row] = gap, raw.charge[hit]
        hits.slot[row], hits.module[row] = slot, layout.module_of_pmt[pmt]
        scratch.latest_hit[slot], row = row, row + 1
    return int(row)


@inline
def are_coincident(hits: Hits, earlier: int, later: int) -> bool:
    if earlier < 0 or later >= len(hits.time) or hits.module[earlier] != hits.module[later]:
        return False
    return bool(hits.time[later] - hits.time[earlier] <= _COINCIDENCE_NS)


@compiled
def _classify(hits: Hits) -> None:
    for hit in range(len(hits.time)):
        charge, kind = hits.charge[hit], Kind.ALONE.value
        if charge >= CHARGE_EDGES_PE[0]:
            above = int(charge >= CHARGE_EDGES_PE[1]) + int(charge >= CHARGE_EDGES_PE[2])
            kind = Kind.DOUBLE.value + above
        elif are_coincident(hits, hit - 1, hit):
            kind = Kind.FOLLOWING.value
        elif are_coincident(hits, hit, hit + 1):
            partners_pe, other = 0.0, hit + 1
            while are_coincident(hits, hit, other):
                partners_pe, other = partners_pe + hits.charge[other], other + 1
            kind = Kind.LEADING.value + int(partners_pe >= _MANY_PARTNERS_PE)
        hits.kind[hit] = kind


@compiled
def _quiet_count(hits: Hits, cumulative: Array) -> tuple[float, float]:
    """The hits in the quietest third of the event's duration, and the length of that third."""
    fill(cumulative, 0.0)
    for time in hits.time:
        place = time / _TIME_BIN_NS + _TIME_BINS // 2
        if 0.0 <= place < _TIME_BINS:
            cumulative[int(place)] += 1.0
    for index in range(1, _TIME_BINS):
        cumulative[index] += cumulative[index - 1]
    strays = 1.0 + 0.002 * cumulative[-1]
    first, last = 0, _TIME_BINS - 1
    while first < last and cumulative[first] <= strays:
        first += 1
    while first < last and cumulative[last] >= cumulative[-1] - strays:
        last -= 1
    if last - first < _STRETCHES:
        return 0.0, 0.0

    bins, quiet, total = (last - first) // _STRETCHES, _STRETCHES // 3, 0.0
    for stretch in range(_STRETCHES):
        start = first + stretch * bins
        count, rank = cumulative[start + bins] - cumulative[start], 0
        for other in range(first, first + _STRETCHES * bins, bins):
            rival = cumulative[other + bins] - cumulative[other]
            rank += int(rival < count or (rival == count and other < start))
        total += count if rank < quiet else 0.0
    # Choosing the quietest stretches biases them low, by about 0.7 standard deviations each.
    return total + 0.7 * math.sqrt(total * quiet), quiet * bins * _TIME_BIN_NS
