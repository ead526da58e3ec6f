"""The hits that a fit gets: the most telling ones in a start track's road, in its frame."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco._support.vectors import perpendiculars
from nemo_reco.reconstruction.hits import Hits
from nemo_reco.reconstruction.m_estimator import Points
from nemo_reco.reconstruction.road import Context, class_and_contrast, find_hits, road_radius_m
from nemo_reco.reconstruction.track import Track, advanced, in_frame
from nemo_reco.response.classes import first_class

_GRADES = 48
_BEST_INFORMATION = 2.0
_LARGEST_MODULE = 64
_LEAST_PEAK_ODDS = 0.2
_MOST_CONTRAST_NS = 3e5
"""However bright the muon, a hit can be wrong: noise just before the light, or a faulty PMT."""


class Chosen(NamedTuple):
    """Hits, the most telling first. Each point's variance is that of its class's peak."""

    points: Points
    hit_class: Array

    @classmethod
    def empty(cls, size: int) -> "Chosen":
        return cls(Points.empty(size), np.empty(size, np.uint32))


@compiled
def choose_hits(
    event: Context,
    track: Track,
    brightness: float,
    is_bundle: bool,
    chosen: Chosen,
    at: int,
    most: int,
) -> tuple[Track, int]:
    """Write up to `most` hits into `chosen` from row `at`. Return how many, and their frame: the
    same track, with its reference point amid their light.

    A hit's rank does not depend on its residual, so the choice does not favour the start.
    """
    road, hits, response = event.road, event.hits, event.response
    found = find_hits(hits, event.telescope, road, track, road_radius_m(response.light, brightness))
    classes = first_class(brightness, is_bundle)
    # The road's distances and counts have served, and are free as work space.
    worths, grades, next_row = road.any_residual_ns, road.distance_m, road.level_counts[0]
    total, moment = 1e-12, 0.0
    for index in range(found):
        hit_class, contrast = class_and_contrast(event, index, classes, brightness)
        peak_odds = contrast * 0.4 / response.width_ns[hit_class]
        worth = response.information[hit_class] * peak_odds / (peak_odds + 30.0)
        worths[index] = worth if peak_odds > _LEAST_PEAK_ODDS else 0.0
        if abs(road.residual_ns[index]) < 10.0 + 3.0 * response.width_ns[hit_class]:
            total, moment = total + worth, moment + worth * road.emission_m[index]
    _grade_hits(hits, road.hit[:found], worths, grades)

    fill(next_row, 0.0)
    for index in range(found):
        next_row[int(grades[index]) + 1] += 1.0
    for grade in range(_GRADES):
        next_row[grade + 1] += next_row[grade]
    count = min(int(next_row[_GRADES]), most)

    frame, points = advanced(track, moment / total), chosen.points
    axes = perpendiculars(track.direction)
    for index in range(found):
        rank = int(next_row[int(grades[index])])
        next_row[int(grades[index])] += 1.0
        if rank < count:
            hit, row = road.hit[index], at + rank
            local = in_frame(frame, axes, (hits.x[hit], hits.y[hit], hits.z[hit]))
            points.x[row], points.y[row], points.z[row] = local
            points.time[row] = hits.time[hit] - frame.time
            hit_class, contrast = class_and_contrast(event, index, classes, brightness)
            points.contrast[row] = min(contrast, _MOST_CONTRAST_NS)
            chosen.hit_class[row], points.variance[row] = (
                hit_class,
                response.width_ns[hit_class] ** 2,
            )
    return frame, count


@inline
def _grade_hits(hits: Hits, listed: Array, worths: Array, grades: Array) -> None:
    """0 for the best, then a step for each factor of 1.4. The hits of a module share its errors
    and its view of the track, so each is worth less for every better one beside it."""
    first = 0
    while first < len(listed):
        end = first + 1
        while end < len(listed) and hits.module[listed[end]] == hits.module[listed[first]]:
            end += 1
        for index in range(first, end):
            better, worth, slot = 0, worths[index], hits.slot[listed[index]]
            for other in range(first, min(end, first + _LARGEST_MODULE)):
                wins_a_tie = (worths[other] == worth) & (hits.slot[listed[other]] < slot)
                better += (worths[other] > worth) | wins_a_tie
            grades[index] = _GRADES
            if worth > 0.0:
                steps = 3.0 * math.log(np.float32(_BEST_INFORMATION * (1 + better) / worth))
                grades[index] = min(max(int(steps), 0), _GRADES - 1)
        first = end
