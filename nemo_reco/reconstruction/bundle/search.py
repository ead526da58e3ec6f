"""Resolve a track from above into parallel lines: add one at a time, while that gains."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, lean_kernel
from nemo_reco.kernels.numerics import fill, is_number
from nemo_reco.kernels.references import by_reference
from nemo_reco.reconstruction.bundle.lines import MOST_LINES, SOLUTION, Lines, look, step
from nemo_reco.reconstruction.bundle.surroundings import gather
from nemo_reco.reconstruction.context import Batch, Event, event_of
from nemo_reco.reconstruction.evidence.survey import Survey
from nemo_reco.reconstruction.hypothesis import MIN_HITS, State, best_of

_RADII_M = (4.0, 12.0)  # a line is split in two, so far to either side,
_BEARINGS = 3  # along so many bearings
N_STARTS = len(_RADII_M) * _BEARINGS
_BLUR_NS_PER_M = 2.0  # a start is off by about so much for each metre of that
_DELAY_NS_PER_M = 1.5  # and one line for several is so much too early
_STEPS_PER_CLIMB = 6
_STEPS_PER_LOOK = 3  # after so many, the hits get their mixtures anew
_COOLING_PER_STEP = 0.75  # the factor on the blur
_FINALISTS = 3  # the best starts, which climb a second time
_LEAST_GAIN = 2.0  # in Λ: after a line that gains less, no more are tried
_LEAST_GAIN_SHARE = 0.003  # of Λ, that it must gain beyond that


def resolve(batch: Batch, tracks: Array, added_variance: float) -> Array:
    """The solutions by track, number of lines and start; a Λ of −∞ marks those not tried."""
    solutions = np.zeros((len(tracks), MOST_LINES, N_STARTS), (np.record, SOLUTION))
    solutions["log_ratio"] = -np.inf
    lines = Lines.sized_for(len(batch.detector.first_slots))
    _resolve_all(batch, tracks, added_variance, Survey.sized_for(batch), lines, solutions)
    return solutions


@lean_kernel
def _resolve_all(
    batch: Batch,
    tracks: Array,
    added_variance: float,
    survey: Survey,
    lines: Lines,
    solutions: Array,
) -> None:
    batch, survey, lines = by_reference(batch), by_reference(survey), by_reference(lines)
    for row in range(len(tracks)):
        event, best = event_of(batch, tracks[row].event), solutions[row, 0, 0]
        gather(event, tracks[row], survey, lines)
        if lines.sizes.hits < MIN_HITS:
            continue
        best.n_lines, best.brightness[0], best.blur_ns = 1, tracks[row].brightness, _BLUR_NS_PER_M
        _climb(event, best, added_variance, lines)
        least_gain = _LEAST_GAIN + _LEAST_GAIN_SHARE * best.log_ratio
        for n_before in range(1, MOST_LINES):
            top = _with_another_line(event, best, solutions[row, n_before], added_variance, lines)
            if not top.log_ratio > best.log_ratio + least_gain:
                break
            best = top


@compiled
def _with_another_line(
    event: Event, before: Record, starts: Array, added_variance: float, lines: Lines
) -> Record:
    """All starts go half of the way, and the best few go on. Return the best."""
    for start in range(N_STARTS):
        starts[start] = before
        starts[start].blur_ns = _BLUR_NS_PER_M * _add_line(starts[start], start)
        _climb(event, starts[start], added_variance, lines)
    for _ in range(N_STARTS - _FINALISTS):
        worst = best_of(starts)
        for solution in starts:
            worst = solution if -math.inf < solution.log_ratio < worst.log_ratio else worst
        worst.log_ratio = -math.inf
    for solution in starts:
        if solution.log_ratio > -math.inf:
            _climb(event, solution, added_variance, lines)
    return best_of(starts)


@compiled
def _climb(event: Event, solution: Record, added_variance: float, lines: Lines) -> None:
    for turn in range(_STEPS_PER_CLIMB):
        blur, looks_anew = solution.blur_ns**2 + added_variance, turn % _STEPS_PER_LOOK == 0
        if looks_anew:
            look(event, solution, blur, lines)
        step(event, solution, blur, looks_anew, lines)
        solution.blur_ns *= _COOLING_PER_STEP
    look(event, solution, added_variance, lines)
    if not is_number(solution.log_ratio + solution.angular_error):
        solution.log_ratio = -math.inf


@compiled
def _add_line(solution: Record, start: int) -> float:
    """Split one of the lines, or deal them all out on a ring. Return how far they are moved."""
    (ring, turn), last = divmod(start, _BEARINGS), solution.n_lines
    radius_m, solution.n_lines = _RADII_M[ring], last + 1
    if last == 1 or turn == 0:
        whole = 0.0
        for line in range(last):
            whole += solution.brightness[line]
        fill(solution.state, 0.0)
        fill(solution.brightness[: last + 1], whole / (last + 1))
        solution.state[State.DELAY] = _DELAY_NS_PER_M * radius_m
        for line in range(last + 1):
            bearing = 2 * math.pi * (line + (turn + 0.5 * ring) / _BEARINGS) / (last + 1)
            solution.x[line] = radius_m * math.cos(bearing)
            solution.y[line] = radius_m * math.sin(bearing)
    else:
        parent = _brightest(solution.brightness[:last], -1)
        parent = _brightest(solution.brightness[:last], parent) if (turn + ring) % 2 else parent
        bearing = math.pi * (turn + 0.5 * ring) / _BEARINGS
        across, up = radius_m * math.cos(bearing), radius_m * math.sin(bearing)
        solution.x[last], solution.y[last] = solution.x[parent] + across, solution.y[parent] + up
        solution.x[parent] = solution.x[parent] - across
        solution.y[parent] = solution.y[parent] - up
        solution.brightness[last] = solution.brightness[parent] = solution.brightness[parent] / 2
    return radius_m


@compiled
def _brightest(brightness: Array, left_out: int) -> int:
    best = int(left_out == 0)
    for line in range(len(brightness)):
        best = line if brightness[line] > brightness[best] and line != left_out else best
    return best
