"""The hits and the PMTs within reach of a hypothesis, and how each of them sees its sources."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Lanes,
    any_of,
    block,
    count_of,
    in_all_lanes,
    new_table,
    packed,
    row_numbers,
    take,
    where,
)
from nemo_reco.kernels.numerics import copy_rows, list_marked
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.vectors import Vector, dot, perpendiculars, vector_at
from nemo_reco.reconstruction.context import Batch, Event
from nemo_reco.reconstruction.hits.detector_tables import (
    N_FACING,
    Module,
    incidence,
    module_incidence,
)
from nemo_reco.reconstruction.hits.prepared import Hit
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


@quantities
class Listed:
    """What a listed hit has after the quantities of a `Hit`."""

    FACING = Hit.N_QUANTITIES  # its PMT's, in `N_FACING` numbers
    ROW = FACING + N_FACING  # among the event's hits
    GAIN = ROW + 1  # what it adds to Λ through the line
    # The rest serve to choose among hits.
    MARK = ROW + 2  # whether it is wanted
    USEFUL = ROW + 3  # its information on the arrival time, lowered if it may be noise
    ORDINAL = ROW + 4  # 1 for the first useful hit of a module, 2 for the second, and so on
    GRADE = ROW + 5  # from those two: 0 is the best, and `N_GRADES` is of no use
    CHOSEN = ROW + 6  # the list of those that are taken
    N_QUANTITIES = ROW + 7


@quantities
class Seen:
    """How a hit or a PMT sees a source."""

    LIGHT = 0  # the photoelectrons at unit strength
    CELL = 1  # of the light table
    EMISSION = 2  # as in a `View`
    TURN_X = 3  # the slope of ln(light) by the first tilt
    TURN_Y = 4
    SCORE = 5  # the slope of Λ by ln(light)
    PROFILE_BIN = 6  # where `light_profile` counts it
    N_QUANTITIES = 7


@quantities
class SeenByPmt:
    """What a PMT has after those."""

    COUNT = Seen.N_QUANTITIES  # the working PMTs that the row stands for
    COST = Seen.N_QUANTITIES + 1  # their −Λ if they are dark
    FISHER = Seen.N_QUANTITIES + 2  # their information on ln(light)
    N_QUANTITIES = Seen.N_QUANTITIES + 3


@quantities
class SeenByHit:
    """What a hit has after those. The symbols are those of `terms`."""

    RESIDUAL_NS = Seen.N_QUANTITIES
    DISTANCE_M = Seen.N_QUANTITIES + 1
    INCIDENCE = Seen.N_QUANTITIES + 2
    CLASS = Seen.N_QUANTITIES + 3
    CHARGE_ODDS = Seen.N_QUANTITIES + 4  # s/b
    DENSITY = Seen.N_QUANTITIES + 5  # f
    LATER = Seen.N_QUANTITIES + 6  # L
    SIGNAL_NS = Seen.N_QUANTITIES + 7  # times f, its odds against noise
    PROBABILITY = Seen.N_QUANTITIES + 8  # that the source made it
    N_QUANTITIES = Seen.N_QUANTITIES + 9


_LISTED = SeenByPmt.COUNT, Seen.LIGHT, Seen.CELL, Seen.EMISSION, Seen.TURN_X, Seen.TURN_Y
"""What is known of a PMT when it is listed. A hit lacks the first."""
N_GAIN_BINS = 192  # along a line, in which `ends` sums its part of Λ
N_GRADES = 48  # of the counting sort that ranks hits for a fit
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
    blocks: Array
    """Of modules, that are within reach."""
    close: Array
    """The modules whose PMTs get a row each: their number, distance, emission and way back."""
    gains: Array
    """The line's part of Λ, in bins along it."""
    gain_bins: Array
    """The bins of the block of rows that is being added to those."""
    next_of_grade: Array
    """Where the next hit of each grade goes in the list of the chosen."""
    sizes: Record

    @classmethod
    def sized_for(cls, batch: Batch) -> "Survey":
        n_hits, n_pmts = batch.most_hits + LANES, np.diff(batch.detector.first_slots)
        room = int(np.maximum(n_pmts, 2).sum()) + LANES
        return cls(
            np.zeros((Listed.N_QUANTITIES, n_hits), np.float32),
            np.zeros((2, SeenByHit.N_QUANTITIES, n_hits), np.float32),
            np.empty((2, SeenByPmt.N_QUANTITIES, room), np.float32),  # large, and seldom filled
            np.zeros(len(n_pmts) // LANES + 1, np.int64),
            new_table(6, len(n_pmts)),
            np.zeros(N_GAIN_BINS, np.float32),
            np.zeros(LANES, np.float32),
            np.zeros(N_GRADES + 2, np.float32),
            records(1, hits=np.int64, pmts=np.dtype((np.int64, 2)))[0],
        )


@compiled
def list_hits(event: Event, hypothesis: Record, faintest_pe: float, survey: Survey) -> None:
    hits = event.hits
    listed = survey.hits
    optics = event.detector.optics
    n_hits = event.hits.shape[1]
    for first in range(0, n_hits, LANES):
        listed[Listed.MARK, block(first)] = 0.0
    for kind in kinds_of(hypothesis):
        source = source_of(hypothesis, kind)
        radius_m = reach_m(event.response, source, faintest_pe)
        for first in range(0, n_hits, LANES):
            rows = block(first)
            seen = view(kind, source.track, vector_at(hits, Hit.X, rows), optics)
            is_first = _is_first(hits[Hit.TIME, rows] - seen.arrival_ns, hits[Hit.GAP_NS, rows])
            listed[Listed.MARK, rows] += is_first & (seen.distance_m < radius_m)
    count = survey.sizes.hits = list_marked(listed[Listed.MARK], n_hits, listed[Listed.ROW])
    copy_rows(hits, listed[Listed.ROW], count, listed)
    for first in range(0, count, LANES):
        for axis in range(N_FACING):
            facing = take(event.detector.facing[axis], listed[Hit.SLOT, block(first)])
            listed[Listed.FACING + axis, block(first)] = facing
    for kind in kinds_of(hypothesis):
        _view_hits(event, source_of(hypothesis, kind), faintest_pe, survey)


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
        seen = view(
            source.kind, source.track, vector_at(listed, Hit.X, rows), event.detector.optics
        )
        cosine = incidence(listed, Listed.FACING, rows, seen.back)
        residual_ns = listed[Hit.TIME, rows] - seen.arrival_ns
        is_reached = _is_first(residual_ns, listed[Hit.GAP_NS, rows]) & (seen.distance_m < radius_m)
        efficiency = take(event.detector.efficiency, listed[Hit.SLOT, rows])
        efficiency *= is_reached & (row_numbers(rows) < count)
        values = _row_of(axes, seen, cosine, efficiency, efficiency)
        for index in range(1, len(_LISTED)):
            table[_LISTED[index], rows] = values[index]
        table[SeenByHit.RESIDUAL_NS, rows] = residual_ns
        table[SeenByHit.DISTANCE_M, rows] = seen.distance_m
        table[SeenByHit.INCIDENCE, rows] = cosine
    _add_light(table, count, event.response, source.kind)


@compiled
def list_pmts(
    event: Event, source: Source, faintest_pe: float, pooled_below_pe: float, survey: Survey
) -> None:
    modules, first_slots = event.detector.modules, event.detector.first_slots
    table, close, count, n_close = survey.pmts[source.kind], survey.close, 0, 0
    axes = perpendiculars(source.track.direction)
    radius_m = reach_m(event.response, source, faintest_pe)
    close_m = reach_m(event.response, source, pooled_below_pe)
    n_blocks, optics = 0, event.detector.optics
    for first in range(0, len(first_slots) - 1, LANES):  # without a branch, for speed
        seen = view(source.kind, source.track, vector_at(modules, Module.X, block(first)), optics)
        survey.blocks[n_blocks] = first
        n_blocks += any_of(seen.distance_m < radius_m)
    for first in survey.blocks[:n_blocks]:
        rows = block(first)
        seen = view(source.kind, source.track, vector_at(modules, Module.X, rows), optics)
        working = where(seen.distance_m < radius_m, event.working_modules[rows], 0.0)
        is_close = (seen.distance_m <= close_m) & (working > 2.0)
        pooled, efficiency = where(is_close, 0.0, 0.5 * working), modules[Module.EFFICIENCY, rows]
        mean, scatter = module_incidence(modules, rows, seen.back)
        for side in (-1.0, 1.0):
            values = _row_of(axes, seen, mean + side * scatter, efficiency, pooled)
            for index in range(len(_LISTED)):
                table[_LISTED[index], block(count)] = packed(values[index], pooled)
            count += count_of(pooled)
        about = (row_numbers(rows), seen.distance_m, seen.emission, *seen.back)
        for index in range(len(about)):
            close[index, block(n_close)] = packed(about[index], is_close)
        n_close += count_of(is_close)
    for row in range(n_close):
        module, distance_m, emission = vector_at(close, 0, row)
        x, y, z = vector_at(close, 3, row)
        back = in_all_lanes(x), in_all_lanes(y), in_all_lanes(z)
        seen = View(in_all_lanes(distance_m), back, in_all_lanes(emission), back[0])
        end = first_slots[int(module) + 1]
        for slot in range(first_slots[int(module)], end, LANES):
            rows = block(slot)
            cosine = incidence(event.detector.facing, 0, rows, back)
            efficiency, working = event.detector.efficiency[rows], event.working_pmts[rows]
            values = _row_of(axes, seen, cosine, efficiency, working)
            for index in range(len(_LISTED)):
                table[_LISTED[index], block(count)] = values[index]
            count += min(end - slot, LANES)
    for index in range(len(_LISTED)):
        table[_LISTED[index], block(count)] = 0.0
    survey.sizes.pmts[source.kind] = count
    _add_light(table, count, event.response, source.kind)


@inline
def _row_of(
    axes: tuple[Vector, Vector], seen: View, cosine: Lanes, efficiency: Lanes, count: Lanes
) -> tuple[Lanes, ...]:
    """The `_LISTED` quantities, before `_add_light`."""
    turns = -dot(seen.back, axes[0]), -dot(seen.back, axes[1])
    return (count, efficiency, cell_of(seen.distance_m, cosine), seen.emission, *turns)


@compiled
def _add_light(table: Array, count: int, response: Record, kind: int) -> None:
    for first in range(0, count, LANES):
        rows = block(first)
        light, slope = light_of(response, kind, table[Seen.CELL, rows], table[Seen.EMISSION, rows])
        table[Seen.LIGHT, rows] *= light
        if kind != LINE:
            table[Seen.TURN_X, rows] *= slope
            table[Seen.TURN_Y, rows] *= slope
