"""The hits that a fit gets: those of a survey that say most about the arrival time.

A hit's information is the Fisher information of its mixture, lowered if the hit may well be noise.
At a given brightness it does not depend on the hit's residual, so the start is not favoured.
"""

import math

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    block,
    floor,
    in_all_lanes,
    maximum,
    minimum,
    rough_log2,
    row_numbers,
    take,
    total,
    where,
)
from nemo_reco.kernels.numerics import GAUSSIAN_HEIGHT, clip, fill
from nemo_reco.kernels.symmetric6 import SQUARE
from nemo_reco.kernels.vectors import perpendiculars
from nemo_reco.reconstruction.evidence.log_ratio import DAMPING
from nemo_reco.reconstruction.evidence.survey import (
    N_GRADES,
    Listed,
    Seen,
    SeenByHit,
    SeenByPmt,
    Survey,
)
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import State, track_of
from nemo_reco.reconstruction.measurements.table import Measured, mixture, start_setup
from nemo_reco.reconstruction.sources import kinds_of
from nemo_reco.reconstruction.straight_track import in_frame
from nemo_reco.response.tables import LINE, POINT, Pdf, copy_mixtures, of_class

_XX, _XY, _YY = SQUARE[
    [State.TILT_X, State.TILT_X, State.TILT_Y], [State.TILT_X, State.TILT_Y, State.TILT_Y]
].tolist()
_GRADES_PER_OCTAVE = 2.0  # of a hit's information
_BEST_INFORMATION_PER_NS2 = 2.0  # that of grade 0
_LEAST_PEAK_ODDS = 0.2  # a hit with lower odds against noise at its mixture's peak is left out
_HALVING_PEAK_ODDS = 30.0  # with these, it keeps half its information
_MOST_SIGNAL_NS = 3e5
"""However bright the source, a hit can be wrong: noise just before the light, or a faulty PMT."""


@compiled
def choose_hits(
    hypothesis: Record, mixtures: Array, most: int, survey: Survey, hits: Array, setup: Record
) -> None:
    """Up to `most`, into the table `hits`. `mixtures` is the table of the survey's classes."""
    _rate_hits(hypothesis, mixtures, survey)
    count, listed, frame = _rank_hits(survey, most), survey.hits, track_of(hypothesis)
    start_setup(setup, kinds_of(hypothesis), count, hypothesis.flash_m)
    axes = perpendiculars(frame.direction)
    for first in range(0, count, LANES):
        rows = block(first)
        chosen, signal_ns = listed[Listed.CHOSEN, rows], in_all_lanes(1e-9)
        place = (
            take(listed[Hit.X], chosen),
            take(listed[Hit.Y], chosen),
            take(listed[Hit.Z], chosen),
        )
        hits[Measured.X, rows], hits[Measured.Y, rows], hits[Measured.Z, rows] = in_frame(
            frame, axes, place
        )
        hits[Measured.TIME, rows] = take(listed[Hit.TIME], chosen) - frame.time
        hits[Measured.MODULE, rows] = take(listed[Hit.MODULE], chosen)
        for kind in kinds_of(hypothesis):
            hit_class = take(survey.seen[kind, SeenByHit.CLASS], chosen)
            copy_mixtures(mixtures, hit_class, hits[mixture(kind, 0) :], rows)
            for quantity in (Pdf.WIDTH, Pdf.INFORMATION):
                hits[mixture(kind, quantity), rows] = of_class(mixtures, hit_class, quantity)
            hits[mixture(kind, Pdf.SIGNAL), rows] = take(
                survey.seen[kind, SeenByHit.SIGNAL_NS], chosen
            )
            signal_ns += hits[mixture(kind, Pdf.SIGNAL), rows]
            if kind == LINE:
                hits[Measured.HIT_CLASS, rows] = hit_class
        share = minimum(_MOST_SIGNAL_NS / signal_ns, 1.0) * (row_numbers(rows) < count)
        for kind in kinds_of(hypothesis):
            hits[mixture(kind, Pdf.SIGNAL), rows] *= share
    if hypothesis.shower_gev > 0.0:
        _add_light_pattern(survey, setup)


@inline
def _rate_hits(hypothesis: Record, mixtures: Array, survey: Survey) -> None:
    for first in range(0, survey.sizes.hits, LANES):
        rows, useful = block(first), in_all_lanes(0.0)
        for kind in kinds_of(hypothesis):
            hit_class = survey.seen[kind][SeenByHit.CLASS, rows]
            height = GAUSSIAN_HEIGHT / of_class(mixtures, hit_class, Pdf.WIDTH)
            odds = survey.seen[kind][SeenByHit.SIGNAL_NS, rows] * height
            share = (odds > _LEAST_PEAK_ODDS) * odds / (odds + _HALVING_PEAK_ODDS)
            useful = maximum(useful, share * of_class(mixtures, hit_class, Pdf.INFORMATION))
        survey.hits[Listed.USEFUL, rows] = useful


@compiled
def _rank_hits(survey: Survey, most: int) -> int:
    """Fill the list of the chosen. The hits of a module share its errors and its view of the
    source, so each counts for less with every useful one before it."""
    listed, count, next_place = survey.hits, survey.sizes.hits, survey.next_of_grade
    n_before = 0.0
    for hit in range(count):
        if hit > 0 and listed[Hit.MODULE, hit] != listed[Hit.MODULE, hit - 1]:
            n_before = 0.0
        listed[Listed.ORDINAL, hit] = 1.0 + n_before
        n_before += listed[Listed.USEFUL, hit] > 0.0
    for first in range(0, count, LANES):
        useful = listed[Listed.USEFUL, block(first)]
        octaves = rough_log2(listed[Listed.ORDINAL, block(first)]) - rough_log2(useful)
        grade = clip(
            _GRADES_PER_OCTAVE * (octaves + math.log2(_BEST_INFORMATION_PER_NS2)), 0, N_GRADES - 1
        )
        listed[Listed.GRADE, block(first)] = where(useful > 0.0, floor(grade), N_GRADES)
    fill(next_place, 0.0)
    for hit in range(count):
        next_place[int(listed[Listed.GRADE, hit]) + 1] += 1
    for grade in range(N_GRADES):
        next_place[grade + 1] += next_place[grade]
    n_chosen = min(int(next_place[N_GRADES]), most)
    for hit in range(count):
        grade = int(listed[Listed.GRADE, hit])
        listed[Listed.CHOSEN, int(next_place[grade])] = hit
        next_place[grade] += 1
    listed[Listed.CHOSEN, block(n_chosen)] = listed[Listed.CHOSEN, 0]
    return n_chosen


@compiled
def _add_light_pattern(survey: Survey, setup: Record) -> None:
    """The lit and dark PMTs of a shower make one Gaussian measurement of the two tilts, whatever
    its energy is. For a shower alone, that is nearly all that is known of its direction."""
    by_x = by_y = by_energy = xx = xy = yy = xe = ye = ee = in_all_lanes(0.0)
    for table, count in (
        (survey.seen[POINT], survey.sizes.hits),
        (survey.pmts[POINT], survey.sizes.pmts[POINT]),
    ):
        for first in range(0, count, LANES):
            x = table[Seen.TURN_X, block(first)]
            y = table[Seen.TURN_Y, block(first)]
            score = table[Seen.SCORE, block(first)]
            by_x, by_y, by_energy = by_x + score * x, by_y + score * y, by_energy + score
    table = survey.pmts[POINT]
    for first in range(0, survey.sizes.pmts[POINT], LANES):
        x = table[Seen.TURN_X, block(first)]
        y = table[Seen.TURN_Y, block(first)]
        fisher = table[SeenByPmt.FISHER, block(first)]
        xx, xy, yy = xx + fisher * x * x, xy + fisher * x * y, yy + fisher * y * y
        xe, ye, ee = xe + fisher * x, ye + fisher * y, ee + fisher
    with_x, with_y = total(xe) / (total(ee) + DAMPING), total(ye) / (total(ee) + DAMPING)
    setup.score[State.TILT_X] = total(by_x) - with_x * total(by_energy)
    setup.score[State.TILT_Y] = total(by_y) - with_y * total(by_energy)
    setup.information[_XX] += total(xx) - with_x * total(xe)
    setup.information[_XY] += total(xy) - with_x * total(ye)
    setup.information[_YY] += total(yy) - with_y * total(ye)
