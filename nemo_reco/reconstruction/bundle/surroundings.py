"""The hits and the modules about a track's lit stretch, in its frame, as `lines` needs them."""

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, Lanes, any_of, block, row_numbers, total
from nemo_reco.kernels.numerics import fill, list_marked
from nemo_reco.kernels.vectors import Vector, perpendiculars, vector_at
from nemo_reco.reconstruction.bundle.lines import MOST_HITS, Lines, Placed, PlacedHit, PlacedModule
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.evidence.log_ratio import END_MARGIN_M
from nemo_reco.reconstruction.evidence.survey import Listed, Seen, SeenByHit, Survey, list_hits
from nemo_reco.reconstruction.hits.detector_tables import Module, module_incidence
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.sources import FAINTEST_PE, reach_m, source_of, view
from nemo_reco.reconstruction.straight_track import Track, in_frame
from nemo_reco.response.tables import LINE

_REACH_M = 160.0
"""Farther out, the light has scattered too much to tell the lines apart."""
_SHRINKING = 0.9  # the factor on that reach, while it holds too many hits


@compiled
def gather(event: Event, fitted: Record, survey: Survey, lines: Lines) -> None:
    list_hits(event, fitted, FAINTEST_PE, survey)
    radius_m = min(reach_m(event.response, source_of(fitted, LINE), FAINTEST_PE), _REACH_M)
    while _mark_hits(fitted, radius_m, survey) > MOST_HITS:
        radius_m *= _SHRINKING
    _gather_hits(fitted, survey, lines)
    _gather_modules(event, fitted, radius_m, lines)


@inline
def _is_near(fitted: Record, radius_m: float, distance_m: Lanes, emission_m: Lanes) -> Lanes:
    is_lit = (emission_m > fitted.first_lit_m - END_MARGIN_M) & (
        emission_m < fitted.last_lit_m + END_MARGIN_M
    )
    return is_lit & (distance_m < radius_m)


@inline
def _mark_hits(fitted: Record, radius_m: float, survey: Survey) -> float:
    seen, count = survey.seen[LINE], 0.0
    for first in range(0, survey.sizes.hits, LANES):
        rows = block(first)
        is_near = _is_near(
            fitted, radius_m, seen[SeenByHit.DISTANCE_M, rows], seen[Seen.EMISSION, rows]
        )
        marks = survey.hits[Listed.MARK, rows] = is_near & (row_numbers(rows) < survey.sizes.hits)
        count += total(marks)
    return count


@inline
def _put(table: Array, row: int, track: Track, place: Vector, facing: Vector) -> None:
    axes = perpendiculars(track.direction)
    placed = in_frame(track, axes, place)
    turned = in_frame(Track((0.0, 0.0, 0.0), track.direction, 0.0), axes, facing)
    for axis in range(3):
        table[Placed.X + axis, row], table[Placed.FACING + axis, row] = placed[axis], turned[axis]


@inline
def _gather_hits(fitted: Record, survey: Survey, lines: Lines) -> None:
    source, table, track = survey.hits, lines.hits, track_of(fitted)
    count = lines.sizes.hits = list_marked(
        source[Listed.MARK], survey.sizes.hits, source[Listed.CHOSEN]
    )
    module_start = 0
    for row in range(count):
        hit = int(source[Listed.CHOSEN, row])
        _put(
            table, row, track, vector_at(source, Hit.X, hit), vector_at(source, Listed.FACING, hit)
        )
        table[Placed.TIME, row] = source[Hit.TIME, hit] - track.time
        table[Placed.UNORIENTED, row] = source[Listed.FACING + 3, hit]
        table[PlacedHit.KIND, row] = source[Hit.KIND, hit]
        if (
            row + 1 == count
            or source[Hit.MODULE, int(source[Listed.CHOSEN, row + 1])] != source[Hit.MODULE, hit]
        ):
            fill(table[PlacedHit.SHARE, module_start : row + 1], (row + 1 - module_start) ** -0.5)
            module_start = row + 1
    _clear_after(table, count)


@inline
def _gather_modules(event: Event, fitted: Record, radius_m: float, lines: Lines) -> None:
    source, table, track, count = event.detector.modules, lines.modules, track_of(fitted), 0
    working, scatters = table[PlacedModule.N_PMTS], table[PlacedModule.SCATTER]
    for first in range(0, len(event.detector.first_slots) - 1, LANES):
        rows = block(first)
        seen = view(LINE, track, vector_at(source, Module.X, rows), event.detector.optics)
        n_pmts = event.working_modules[rows] * _is_near(
            fitted, radius_m, seen.distance_m, seen.emission
        )
        if any_of(n_pmts):
            working[rows], scatters[rows] = n_pmts, module_incidence(source, rows, seen.back)[1]
            for module in range(first, first + LANES):
                if working[module] > 0.0:  # it moves to the front
                    facing = vector_at(source, Module.MEAN_FACING, module)
                    _put(table, count, track, vector_at(source, Module.X, module), facing)
                    table[Placed.UNORIENTED, count] = source[Module.MEAN_FACING + 3, module]
                    working[count], scatters[count] = working[module], scatters[module]
                    count += 1
    lines.sizes.modules = count
    _clear_after(table, count)


@inline
def _clear_after(table: Array, count: int) -> None:
    for quantity in range(len(table)):
        table[quantity, block(count)] = 0.0
