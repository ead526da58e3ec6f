"""The hits and the PMTs within reach of a hypothesis, and how each of them sees its sources."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    any_of,
    block,
    in_all_lanes,
    row_numbers,
    take,
    where,
)
from nemo_reco.kernels.numerics import copy_rows, list_marked
from nemo_reco.kernels.vectors import Vector, dot, perpendiculars
from nemo_reco.reconstruction.context import Batch, Event
from nemo_reco.reconstruction.hits.detector_tables import (
    N_FACING,
    incidence,
    module_incidence,
    vector_at,
)
from nemo_reco.reconstruction.hits.prepared import GAP_NS, N_HIT_QUANTITIES, SLOT, TIME, X, Y, Z
from nemo_reco.reconstruction.sources import (
    Source,
    View,
    kinds_of,
    light_of,
    reach_m,
    source_of,
    view,
)
from nemo_reco.response.classes import EARLIEST_NS, LATEST_NS, cell_of
from nemo_reco.response.tables import LINE

FACING, ROW = N_HIT_QUANTITIES, N_HIT_QUANTITIES + N_FACING
GAIN, GRADE, CHOSEN, _N_LISTED = range(ROW + 1, ROW + 5)
"""A listed hit's, after its own: its PMT's facing, its row among the event's, and what it adds to Λ
through the line. The last two are work space for choosing among them."""
LIGHT, CELL, EMISSION, TURN_X, TURN_Y, SCORE, _N_SHARED = range(7)
"""How a hit or a PMT sees a source: the photoelectrons at unit strength; the slopes of their
logarithm by the two tilts; and that of Λ by that logarithm."""
COUNT, COST, FISHER, _N_OF_PMTS = range(_N_SHARED, _N_SHARED + 4)
"""The working PMTs that a row stands for, their −Λ if dark, and their information on ln(light)."""
RESIDUAL_NS, DISTANCE_M, INCIDENCE, CLASS = range(_N_SHARED, _N_SHARED + 4)
CHARGE_ODDS, DENSITY, LATER, SIGNAL_NS, PROBABILITY, _N_OF_HITS = range(CLASS + 1, CLASS + 7)
"""See `hit_terms`."""

N_GAIN_BINS = 192
POOLED_BELOW_PE = 0.3
"""Of a module that expects less on any PMT, two rows stand for all its PMTs: at their mean
incidence plus and minus its scatter. That is Gauss's quadrature, and exact for one PMT or two."""


class Survey(NamedTuple):
    """Work space, which holds the last hypothesis that was looked at."""

    hits: Array
    """Those that a source may have made: each PMT's first in the window of residuals."""
    seen: Array
    """By source, a table of those."""
    pmts: Array
    """By source, a table of the PMTs, lit or dark."""
    gains: Array
    """The line's part of Λ, in bins along it."""
    sizes: Record

    @classmethod
    def sized_for(cls, batch: Batch) -> "Survey":
        n_hits, n_pmts = batch.most_hits + LANES, np.diff(batch.detector.first_slots)
        room = int(np.sum(2 + LANES * -(-n_pmts // LANES))) + 3 * LANES
        return cls(
            np.zeros((_N_LISTED, n_hits), np.float32),
            np.zeros((2, _N_OF_HITS, n_hits), np.float32),
            np.zeros((2, _N_OF_PMTS, room), np.float32),
            np.zeros(N_GAIN_BINS + LANES, np.float32),
            records(1, hits=np.int64, pmts=np.dtype((np.int64, 2)))[0],
        )


@compiled
def list_hits(event: Event, one: Record, faintest_pe: float, survey: Survey) -> None:
    hits = event.hits
    listed = survey.hits
    optics = event.detector.optics
    n_hits = event.hits.shape[1]
    for first in range(0, n_hits, LANES):
        listed[ROW, block(first)] = 0.0
    for kind in kinds_of(one):
        source = source_of(one, kind)
        radius_m = reach_m(event.response, source, faintest_pe)
        for first in range(0, n_hits, LANES):
            rows = block(first)
            seen = view(kind, source.track, vector_at(hits, X, rows), optics)
            is_first = _is_first(hits[TIME, rows] - seen.arrival_ns, hits[GAP_NS, rows])
            listed[ROW, rows] += is_first & (seen.distance_m < radius_m)
    count = survey.sizes.hits = list_marked(listed[ROW], n_hits, listed[ROW])
    copy_rows(hits, listed[ROW], count, listed)
    for first in range(0, count, LANES):
        for axis in range(N_FACING):
            facing = take(event.detector.facing[axis], listed[SLOT, block(first)])
            listed[FACING + axis, block(first)] = facing
    for kind in kinds_of(one):
        _view_hits(event, source_of(one, kind), faintest_pe, survey)


@inline
def _is_first(residual_ns: Lanes, gap_ns: Lanes) -> Lanes:
    is_in_window = (residual_ns > EARLIEST_NS) & (residual_ns < LATEST_NS)
    return is_in_window & (residual_ns - gap_ns <= EARLIEST_NS)


@inline
def _view_hits(event: Event, source: Source, faintest_pe: float, survey: Survey) -> None:
    listed, table, count = survey.hits, survey.seen[source.kind], survey.sizes.hits
    radius_m = reach_m(event.response, source, faintest_pe)
    axes = perpendiculars(source.track.direction)
    for first in range(0, count, LANES):
        rows = block(first)
        seen = view(source.kind, source.track, vector_at(listed, X, rows), event.detector.optics)
        cosine = incidence(listed, FACING, rows, seen.back)
        residual_ns = listed[TIME, rows] - seen.arrival_ns
        _describe(table, rows, event.response, source.kind, axes, seen, cosine)
        is_own = _is_first(residual_ns, listed[GAP_NS, rows]) & (seen.distance_m < radius_m)
        table[LIGHT, rows] *= is_own & (row_numbers(rows) < count)
        table[RESIDUAL_NS, rows], table[DISTANCE_M, rows] = residual_ns, seen.distance_m
        table[INCIDENCE, rows] = cosine


@compiled
def list_pmts(
    event: Event, source: Source, faintest_pe: float, pooled_below_pe: float, survey: Survey
) -> None:
    modules = event.detector.modules
    first_slots = event.detector.first_slots
    optics = event.detector.optics
    facing, response = event.detector.facing, event.response
    table, count, axes = survey.pmts[source.kind], 0, perpendiculars(source.track.direction)
    radius_m = reach_m(response, source, faintest_pe)
    close_m = reach_m(response, source, pooled_below_pe)
    for first in range(0, len(first_slots) - 1, LANES):
        rows = block(first)
        seen = view(source.kind, source.track, vector_at(modules, X, rows), optics)
        working = where(seen.distance_m < radius_m, event.working_modules[rows], 0.0)
        if not any_of(working):
            continue
        is_close = (seen.distance_m <= close_m) & (working > 2.0)
        pooled = where(is_close, 0.0, 0.5 * working)
        if any_of(pooled):
            mean, scatter = module_incidence(modules, rows, seen.back)
            for side in (-1.0, 1.0):
                _describe(
                    table, block(count), response, source.kind, axes, seen, mean + side * scatter
                )
                table[COUNT, block(count)], count = pooled, count + LANES
        for module in range(first, first + LANES * any_of(is_close)):
            if any_of(is_close & (abs(row_numbers(rows) - module) < 0.5)):
                place = (
                    in_all_lanes(modules[X, module]),
                    in_all_lanes(modules[Y, module]),
                    in_all_lanes(modules[Z, module]),
                )
                own, end = view(source.kind, source.track, place, optics), first_slots[module + 1]
                for slot in range(first_slots[module], end, LANES):
                    cosine = incidence(facing, 0, block(slot), own.back)
                    _describe(table, block(count), response, source.kind, axes, own, cosine)
                    is_own = row_numbers(block(slot)) < end
                    table[COUNT, block(count)] = event.working_pmts[block(slot)] * is_own
                    count += LANES
    survey.sizes.pmts[source.kind] = count


@inline
def _describe(
    table: Array,
    rows: Block,
    response: Record,
    kind: int,
    axes: tuple[Vector, Vector],
    seen: View,
    cosine: Lanes,
) -> None:
    cell = cell_of(seen.distance_m, cosine)
    light, slope = light_of(response, kind, cell, seen.emission)
    table[LIGHT, rows], table[CELL, rows], table[EMISSION, rows] = light, cell, seen.emission
    if kind != LINE:
        table[TURN_X, rows] = -slope * dot(seen.back, axes[0])
        table[TURN_Y, rows] = -slope * dot(seen.back, axes[1])
