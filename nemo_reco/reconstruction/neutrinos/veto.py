"""The light that a hypothesis leaves unexplained, which betrays a muon from above.

A muon that slips in between the strings leaves a few hits before the shower that it makes. The
idea is that of IceCube, "Atmospheric and astrophysical neutrinos above 1 TeV interacting in
IceCube".
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco.kernels.jit import compiled, lean_kernel
from nemo_reco.kernels.lanes import LANES, block, in_all_lanes, new_table, row_numbers, total, where
from nemo_reco.kernels.numerics import clip
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.vectors import combined, even_directions, perpendiculars, vector_at
from nemo_reco.reconstruction.context import Batch, Event, event_of
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.search.grids import best_trial
from nemo_reco.reconstruction.search.pulses import (
    MOST_COUNTED_STRENGTH,
    Pulse,
    find_pulses,
    keep_best,
)
from nemo_reco.reconstruction.search.rough import assume_brightness, in_lanes, rough_gain
from nemo_reco.reconstruction.sources import FAINTEST_PE, reach_m, source_of, view
from nemo_reco.reconstruction.straight_track import Track, advanced
from nemo_reco.response.tables import LINE, POINT
from nemo_reco.telescope.cherenkov import NS_PER_M

_NOISE_STRENGTH = 4.7  # that of three coincident hits, of which ⁴⁰K makes one in an event of ARCA
_EARLY_NS = 20.0  # a pulse so much before a source's direct light is not of that source,
_LATE_NS = 150.0  # and a strong one so much after it seldom is
_MOST_PULSES = 32  # in the scan for an incoming muon
_ROAD_M = 100.0  # they lie within this of the cone; so far from its axis costs one unit of merit
_BLUR_NS = 6.0  # of the time at the vertex
_MUON_BRIGHTNESS = 10.0
_CONE_RAD = math.radians(12)  # about the hypothesis, in which that muon is sought
_N_DIRECTIONS = 128  # in the cone; a multiple of `LANES`
_GRID_ERROR_RAD = 0.013  # from a direction to the nearest of those
_CONE = even_directions(round(2 * _N_DIRECTIONS / (1 - math.cos(_CONE_RAD))))[:_N_DIRECTIONS]
_CONE = _CONE.T.astype(np.float32, order="C")


def vetoes(batch: Batch, best: Array) -> Array:
    """For each hypothesis, the summed strength of the pulses that are too ``early`` for it, and of
    those that are ``astray``: late, or out of reach. If it does not enter the detector, also the
    rough Λ of the best ``incoming`` muon."""
    found = records(len(best), early=float, astray=float, incoming=float)
    effort = records(1, signal_ns=float, reach=float)[0]
    pulses, picked = (new_table(Pulse.N_QUANTITIES, n) for n in (batch.most_hits, _MOST_PULSES))
    _fill(batch, best, pulses, picked, np.zeros(_N_DIRECTIONS, np.float32), effort, found)
    return found


@lean_kernel
def _fill(
    batch: Batch,
    best: Array,
    space: Array,
    picked: Array,
    scores: Array,
    effort: Record,
    found: Array,
) -> None:
    batch = by_reference(batch)
    for row in range(len(best)):
        hypothesis, event = best[row], event_of(batch, best[row].event)
        pulses = space[:, : find_pulses(event, space)]
        start_m = hypothesis.first_m if hypothesis.brightness > 0.0 else math.inf
        if hypothesis.shower_gev > 0.0 and start_m >= hypothesis.vertex_m:
            start_m = hypothesis.flash_m
        _sum_strays(event, hypothesis, start_m, pulses, found[row])
        if start_m > -math.inf:
            start = advanced(track_of(hypothesis), start_m)
            _rank_forerunners(event, start, pulses)
            assume_brightness(event, _MUON_BRIGHTNESS, effort)
            forerunners = picked[:, : keep_best(pulses, _MOST_PULSES, picked)]
            _scan_cone(event, effort, start, forerunners, scores)
            found[row].incoming = scores[best_trial(scores)]


@compiled
def _sum_strays(
    event: Event, hypothesis: Record, start_m: float, pulses: Array, veto: Record
) -> None:
    """What lies behind a line's start sees that place as a point."""
    track, optics = track_of(hypothesis), event.detector.optics
    flash = advanced(track, start_m if start_m > -math.inf else hypothesis.flash_m)
    line_m = reach_m(event.response, source_of(hypothesis, LINE), FAINTEST_PE)
    point_m = reach_m(event.response, source_of(hypothesis, POINT), FAINTEST_PE)
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        place = vector_at(pulses, Pulse.X, rows)
        line, point = view(LINE, track, place, optics), view(POINT, flash, place, optics)
        sees_line = (line.emission > start_m) * (hypothesis.brightness > 0.0)
        late_ns = pulses[Pulse.TIME, rows] - where(sees_line, line.arrival_ns, point.arrival_ns)
        is_far = where(sees_line, line.distance_m, point.distance_m) > line_m
        is_astray = (is_far & (point.distance_m > point_m)) | (late_ns > _LATE_NS)
        strength = clip(pulses[Pulse.STRENGTH, rows], _NOISE_STRENGTH, MOST_COUNTED_STRENGTH)
        excess = where(row_numbers(rows) < pulses.shape[1], strength - _NOISE_STRENGTH, 0.0)
        veto.early += total(where(late_ns < -_EARLY_NS, excess, 0.0))
        veto.astray += total(where(is_astray & (late_ns >= -_EARLY_NS), excess, 0.0))


@compiled
def _rank_forerunners(event: Event, start: Track, pulses: Array) -> None:
    """The pulses that light from the start cannot have made, but a muon on its way there can."""
    optics = event.detector.optics
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        place, time = vector_at(pulses, Pulse.X, rows), pulses[Pulse.TIME, rows] + _EARLY_NS
        point, line = view(POINT, start, place, optics), view(LINE, start, place, optics)
        is_in_time = (time < point.arrival_ns) & (time > start.time - NS_PER_M * point.distance_m)
        is_behind = (line.emission < 0.0) & (line.distance_m < _ROAD_M - _CONE_RAD * line.emission)
        merit = pulses[Pulse.STRENGTH, rows] - line.distance_m / _ROAD_M
        pulses[Pulse.MERIT, rows] = where(is_in_time & is_behind, merit, -math.inf)


@compiled
def _scan_cone(event: Event, effort: Record, start: Track, pulses: Array, scores: Array) -> None:
    first_axis, second_axis = perpendiculars(start.direction)
    for first in range(0, _N_DIRECTIONS, LANES):
        tilts = vector_at(_CONE, 0, block(first))
        directions = combined(tilts, first_axis, second_axis, start.direction)
        trials = in_lanes(Track(start.position, directions, start.time))
        log_ratio = in_all_lanes(0.0)
        for pulse in range(pulses.shape[1]):
            seen = view(LINE, trials, vector_at(pulses, Pulse.X, pulse), event.detector.optics)
            off_ns = _GRID_ERROR_RAD * NS_PER_M * seen.emission
            gain = rough_gain(effort, pulses, pulse, seen, _BLUR_NS**2 + off_ns * off_ns)
            log_ratio += where(seen.emission < 0.0, gain, 0.0)
        scores[block(first)] = log_ratio
