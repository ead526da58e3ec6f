"""The hits that a fit gets: those in the start's road that say most about the arrival time.

A hit's information is the Fisher information of its class, lowered if the hit may well be noise.
It does not depend on the hit's residual, so the choice does not favour the start.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, records
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import GAUSSIAN_HEIGHT, crude_log_ratio, fill, unsigned
from nemo_reco._support.vectors import Vector, perpendiculars
from nemo_reco.reconstruction.hits.prepared import Hits
from nemo_reco.reconstruction.track.context import EventContext, class_and_signal_over_noise
from nemo_reco.reconstruction.track.measurements import Measurements
from nemo_reco.reconstruction.track.road import RoadBuffers, find_hits, road_radius_m
from nemo_reco.reconstruction.track.straight_track import Track, advanced, in_frame
from nemo_reco.response.classes import first_class

_GRADES = 48
"""Hits are ranked by a counting sort, in steps of a factor of 1.4 in information."""
_GRADES_PER_LOG = 3.0
_BEST_INFORMATION = 2.0
"""In 1/ns²; that of grade 0."""
_LEAST_PEAK_ODDS, _HALVING_PEAK_ODDS = 0.2, 30.0
"""Odds against noise that a hit would have at its class's peak: below the first it is left out,
and at the second it keeps half its information."""
_PROMPT_NS, _PROMPT_WIDTHS = 10.0, 3.0
"""Hits with a residual within their sum set the reference point."""
MOST_SIGNAL_OVER_NOISE_NS = 3e5
"""However bright the muon, a hit can be wrong: noise just before the light, or a faulty PMT."""


class ChosenHits(NamedTuple):
    """The most informative first."""

    measurements: Measurements
    hit_class: Array
    module: Array

    @classmethod
    def empty(cls, size: int, precision: type = float) -> "ChosenHits":
        return cls(
            Measurements.empty(size, precision), np.empty(size, np.uint32), np.empty(size, np.int32)
        )


class RankingBuffers(NamedTuple):
    hits: Array
    """The ``information`` (1/ns²) and ``grade`` of each hit of the road."""
    next_row: Array
    """For each grade, where its next hit goes."""

    @classmethod
    def sized_for(cls, road: RoadBuffers) -> "RankingBuffers":
        hits = records(len(road.hits), information=float, grade=np.uint64)
        return cls(hits, np.empty(_GRADES + 2, np.int64))


@compiled
def choose_hits(
    event: EventContext,
    track: Track,
    brightness: float,
    is_bundle: bool,
    narrowing: float,
    ranking: RankingBuffers,
    chosen: ChosenHits,
    at: int,
    most: int,
) -> tuple[Track, int]:
    """Write up to `most` hits into `chosen` from row `at`. Return their frame and their number.

    The frame is the same track, with its reference point at the mean emission point of the prompt
    hits, weighted by their information. There its position and direction are least correlated.
    """
    road, hits, classes = event.road, event.hits, first_class(brightness, is_bundle)
    radius_m = road_radius_m(event.response.light, brightness / narrowing)
    found = find_hits(hits, event.telescope, road, track, radius_m)
    frame = advanced(track, _rate_hits(event, found, classes, brightness, ranking.hits))
    count = min(start_ranking(hits, road.hits[:found], ranking), most)

    axes = perpendiculars(track.direction)
    for index in range(found):
        rank = next_rank(ranking, index)
        if rank < count:
            hit, row = road.hits[index], unsigned(at + rank)
            hit_class, signal = class_and_signal_over_noise(event, hit, classes, brightness)
            width_ns = event.response.width_ns[hit_class]
            set_measurement(chosen, row, hits, hit.row, frame, axes, hit_class, signal, width_ns)
    return frame, count


@inline
def set_measurement(
    chosen: ChosenHits,
    row: int,
    hits: Hits,
    hit: int,
    frame: Track,
    axes: tuple[Vector, Vector],
    hit_class: int,
    signal_over_noise_ns: float,
    width_ns: float,
) -> None:
    local, point = chosen.measurements, (hits.x[hit], hits.y[hit], hits.z[hit])
    local.x[row], local.y[row], local.z[row] = in_frame(frame, axes, point)
    local.time[row], local.variance[row] = hits.time[hit] - frame.time, width_ns * width_ns
    local.signal_over_noise_ns[row] = min(signal_over_noise_ns, MOST_SIGNAL_OVER_NOISE_NS)
    chosen.hit_class[row], chosen.module[row] = hit_class, hits.module[hit]


@inline
def is_prompt(residual_ns: float, width_ns: float) -> bool:
    return abs(residual_ns) < _PROMPT_NS + _PROMPT_WIDTHS * width_ns


@inline
def start_ranking(hits: Hits, listed: Array, ranking: RankingBuffers) -> int:
    """By the information in `ranking`. Return how many hits are worth taking."""
    _grade_hits(hits, listed, ranking.hits)
    return _first_row_of_each_grade(ranking, len(listed))


@inline
def next_rank(ranking: RankingBuffers, index: int) -> int:
    """To be asked once for each listed hit."""
    grade = ranking.hits[index].grade
    ranking.next_row[grade] += 1
    return int(ranking.next_row[grade] - 1)


@inline
def useful_information(information: float, signal_over_noise_ns: float, width_ns: float) -> float:
    """That of a hit's class, lowered if the hit may well be noise."""
    peak_odds = signal_over_noise_ns * GAUSSIAN_HEIGHT / width_ns
    return (
        (peak_odds > _LEAST_PEAK_ODDS) * information * peak_odds / (peak_odds + _HALVING_PEAK_ODDS)
    )


@inline
def _rate_hits(
    event: EventContext, found: int, classes: int, brightness: float, ranked: Array
) -> float:
    """Fill in each hit's information, and return the mean emission point of the prompt ones."""
    total, moment = 1e-12, 0.0
    for index in range(found):
        hit = event.road.hits[index]
        hit_class, signal = class_and_signal_over_noise(event, hit, classes, brightness)
        width_ns = event.response.width_ns[hit_class]
        information = useful_information(event.response.information[hit_class], signal, width_ns)
        ranked[index].information = information
        information *= is_prompt(hit.residual_ns, width_ns)
        total, moment = total + information, moment + information * hit.emission_m
    return moment / total


@inline
def _grade_hits(hits: Hits, listed: Array, ranked: Array) -> None:
    """0 for the best, and `_GRADES` for one that is left out. The hits of a module share its
    errors and its view of the track, so each counts for less with every useful one before it."""
    module, n_before = -1, 0
    for index in range(len(listed)):
        own, last = ranked[index].information, module
        module = hits.module[listed[index].row]
        n_before *= module == last
        steps = _GRADES_PER_LOG * crude_log_ratio(_BEST_INFORMATION * (1 + n_before), own)
        ranked[index].grade = min(max(int(steps), 0), _GRADES - 1) if own > 0.0 else _GRADES
        n_before += own > 0.0


@inline
def _first_row_of_each_grade(ranking: RankingBuffers, found: int) -> int:
    """Fill `next_row`, and return how many hits are not left out."""
    next_row = ranking.next_row
    fill(next_row, 0)
    for index in range(found):
        next_row[ranking.hits[index].grade + unsigned(1)] += 1
    for grade in range(_GRADES):
        next_row[grade + 1] += next_row[grade]
    return int(next_row[_GRADES])
