"""Λ of parallel lines, and the steps that raise it.

It is the Λ of `evidence.terms` for any number of sources. Line j comes first on a PMT if all others
are unseen or later, so a hit's odds against noise are Σ_j o_j·s_j·f_j·Π_{k≠j}(1 + o_k·L_k)/b.
The lines share the time and the two tilts of a fit's state; each has its own place and brightness.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, Block, Lanes, block, in_all_lanes, new_table, take, total
from nemo_reco.kernels.numerics import clip, quick_log
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.symmetric6 import (
    ZEROS,
    Matrix,
    Six,
    blend,
    diagonal,
    diagonal_of,
    dot6,
    inverse,
    load6,
    moved6,
    plus_outer,
    scaled6,
    store,
    times,
    totals,
    totals6,
)
from nemo_reco.kernels.vectors import vector_at
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.hits.detector_tables import incidence
from nemo_reco.reconstruction.hypothesis import State
from nemo_reco.reconstruction.sources import View, arrival_and_gradient, view
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.response.classes import N_PLACES, cell_of, first_class
from nemo_reco.response.density_terms import DensityTerms, gaussian_terms, summed
from nemo_reco.response.hit_probability import visibility
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.tables import LINE, Pdf, copy_mixtures, density_and_later, of_class

MOST_LINES = 6
MOST_HITS = 768


@quantities
class Placed:
    """A hit or a module in the frame of the bundle."""

    X = 0
    Y = 1
    Z = 2
    TIME = 3
    FACING = 4  # of a module, the mean of its PMTs'
    UNORIENTED = 7  # the cosine of incidence to add for PMTs without a direction
    N_QUANTITIES = 8


@quantities
class PlacedHit:
    """What a hit has after those."""

    KIND = Placed.N_QUANTITIES
    SHARE = Placed.N_QUANTITIES + 1  # less on a module with many, which all see the same showers
    ALL_LATER = Placed.N_QUANTITIES + 2  # Π(1 + o·L)
    RATIO = Placed.N_QUANTITIES + 3  # its likelihood over that of noise
    N_QUANTITIES = Placed.N_QUANTITIES + 4


@quantities
class PlacedModule:
    """What a module has after those."""

    SCATTER = Placed.N_QUANTITIES  # of its PMTs' incidence about the mean
    N_PMTS = Placed.N_QUANTITIES + 1
    N_QUANTITIES = Placed.N_QUANTITIES + 2


@quantities
class _OfLine:
    """How a hit sees one line, after the Gaussians of its `Pdf`."""

    ODDS = Pdf.PEAK  # o·s/b over 1 + o·L
    LATER = Pdf.PEAK + 1  # the probability that the line's light is yet to come
    SLOPE = Pdf.PEAK + 2  # of ln o by ln(brightness)
    DENSITY = Pdf.PEAK + 3  # this and the next two are `DensityTerms`
    FIRST = Pdf.PEAK + 4
    SHARPNESS = Pdf.PEAK + 5
    GRADIENT = Pdf.PEAK + 6  # of the expected time by the state, in six numbers
    N_QUANTITIES = Pdf.PEAK + 12


_STEP_LIMIT = tuple(sigma**-2.0 for sigma in (5.0, 5.0, 30.0, 0.03, 0.03, 1.0))  # as in `fit.climb`
_CURVATURE_SHARE = 0.7
"""Of the precision in expectation maximisation, which makes the steps bolder."""
_LEVER_M = 300.0  # so far along the track, the blur has twice the variance
_LARGEST_LOG_STEP = 0.7  # in ln(brightness)
_LEAST_BRIGHTNESS = 0.3  # of a line
_SCORE = 6  # its place in `eliminated`, after the column


class Lines(NamedTuple):
    """Work space, which holds one event."""

    hits: Array
    modules: Array
    seen: Array
    """By line, a table of the hits."""
    eliminated: Array
    """By line, the columns and the scores that give its own step from the shared one."""
    sizes: Record

    @classmethod
    def sized_for(cls, n_modules: int) -> "Lines":
        return cls(
            new_table(PlacedHit.N_QUANTITIES, MOST_HITS),
            new_table(PlacedModule.N_QUANTITIES, n_modules),
            np.stack(MOST_LINES * [new_table(_OfLine.N_QUANTITIES, MOST_HITS)]),
            np.zeros((MOST_LINES, 2, _SCORE + 1)),
            records(1, hits=np.int64, modules=np.int64)[0],
        )


SOLUTION = np.dtype(
    [
        ("n_lines", "i8"),
        ("log_ratio", "f8"),
        ("state", "f8", 6),  # its place is unused
        ("angular_error", "f8"),
        ("blur_ns", "f8"),  # how far off it may still be
        ("x", "f8", MOST_LINES),
        ("y", "f8", MOST_LINES),
        ("brightness", "f8", MOST_LINES),
    ]
)


@compiled
def look(event: Event, solution: Record, blur: float, lines: Lines) -> None:
    """Give each hit its mixture for each line, and the solution its Λ. Then adjust the
    brightnesses. `blur` is a variance, in ns², that widens every residual."""
    for first in range(0, lines.sizes.hits, LANES):
        lines.hits[PlacedHit.ALL_LATER, block(first)] = 1.0
    for line in range(solution.n_lines):
        _classify(event, solution, line, lines)
    solution.log_ratio = _weigh(event, solution, blur, lines)
    for line in range(solution.n_lines):
        cost, score, information = _dark_terms(event, solution, line, lines)
        step = (score + _hits_score(line, lines)) / (information + 1.0)
        factor = math.exp(clip(step, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP))
        solution.brightness[line] = max(solution.brightness[line] * factor, _LEAST_BRIGHTNESS)
        solution.log_ratio -= cost


@compiled
def step(event: Event, solution: Record, blur: float, is_weighed: bool, lines: Lines) -> None:
    """One of Newton's, in all places and the shared state. Each line's place is eliminated from
    its own equations, as a string's offsets are in `fit.offsets`."""
    if not is_weighed:
        _weigh(event, solution, blur, lines)
    shared, shared_score = diagonal(_STEP_LIMIT), ZEROS
    for line in range(solution.n_lines):
        information, score = _equations(line, lines)
        for axis in (State.SHIFT_X, State.SHIFT_Y):
            column = times(information, (1.0 - axis, 1.0 * axis, 0.0, 0.0, 0.0, 0.0))
            pivot = column[axis] + _STEP_LIMIT[axis]
            store(
                lines.eliminated[line, axis], 0, (*scaled6(column, 1 / pivot), score[axis] / pivot)
            )
            information = plus_outer(information, -1.0 / pivot, column)
            score = moved6(score, -score[axis] / pivot, column)
        shared = blend(1.0, shared, 1.0, information)
        shared_score = moved6(shared_score, 1.0, score)
    covariance = inverse(_without_place(shared))
    change = times(covariance, (0.0, 0.0, *shared_score[State.DELAY :]))
    store(solution.state, 0, moved6(load6(solution.state, 0), 1.0, change))
    for line in range(solution.n_lines):
        by_x, by_y = lines.eliminated[line, State.SHIFT_X], lines.eliminated[line, State.SHIFT_Y]
        along_y = by_y[_SCORE] - dot6(load6(by_y, 0), change)
        solution.x[line] += (
            by_x[_SCORE] - dot6(load6(by_x, 0), change) - by_x[State.SHIFT_Y] * along_y
        )
        solution.y[line] += along_y
    variances = diagonal_of(covariance)
    solution.angular_error = math.sqrt(variances[State.TILT_X] + variances[State.TILT_Y])


@inline
def _without_place(information: Matrix) -> Matrix:
    return (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, *information[11:])


@inline
def _view(
    event: Event, solution: Record, line: int, table: Array, rows: Block
) -> tuple[View, Lanes]:
    """And the incidence."""
    ux, uy = solution.state[State.TILT_X], solution.state[State.TILT_Y]
    direction = ux, uy, 1.0 - 0.5 * (ux**2 + uy**2)
    track = Track((solution.x[line], solution.y[line], 0.0), direction, solution.state[State.DELAY])
    seen = view(LINE, track, vector_at(table, Placed.X, rows), event.detector.optics)
    return seen, incidence(table, Placed.FACING, rows, seen.back)


@compiled
def _classify(event: Event, solution: Record, line: int, lines: Lines) -> None:
    response, hits, table = event.response, lines.hits, lines.seen[line]
    classes = first_class(solution.brightness[line], False)
    for first in range(0, lines.sizes.hits, LANES):
        rows = block(first)
        seen, cosine = _view(event, solution, line, hits, rows)
        cell = cell_of(seen.distance_m, cosine)
        is_hit = hits[PlacedHit.SHARE, rows] > 0.0
        light = solution.brightness[line] * take(response.line_light, cell) * is_hit
        odds, slope = visibility(LINE, light)
        hit_class = (
            classes + hits[PlacedHit.KIND, rows] * N_PLACES + take(response.place[LINE], cell)
        )
        copy_mixtures(response.mixtures, hit_class, table, rows)
        residual_ns = hits[Placed.TIME, rows] - seen.arrival_ns
        later = odds * density_and_later(response, hit_class, residual_ns)[1]
        signal = of_class(response.mixtures, hit_class, Pdf.SIGNAL)
        table[_OfLine.ODDS, rows] = (
            odds * signal / (take(event.noise_by_kind, hits[PlacedHit.KIND, rows]) * (1.0 + later))
        )
        table[_OfLine.LATER, rows] = later / (1.0 + later)
        table[_OfLine.SLOPE, rows] = slope * (1.0 + odds) / (odds + 1e-20)
        hits[PlacedHit.ALL_LATER, rows] *= 1.0 + later


@compiled
def _weigh(event: Event, solution: Record, blur: float, lines: Lines) -> float:
    """Return the hits' part of Λ."""
    hits, log_ratio, zero = lines.hits, in_all_lanes(0.0), in_all_lanes(0.0)
    for first in range(0, lines.sizes.hits, LANES):
        rows, ratio = block(first), zero + 1.0
        place = vector_at(hits, Placed.X, rows)
        widening = blur * (1.0 + place[2] * place[2] * _LEVER_M**-2)
        for line in range(solution.n_lines):
            table = lines.seen[line]
            state = (solution.x[line], solution.y[line], *load6(solution.state, 0)[State.DELAY :])
            arrival_ns, gradient = arrival_and_gradient(
                LINE, state, 0.0, place, event.detector.optics
            )
            terms = DensityTerms(zero, zero, zero, zero)
            odds = table[_OfLine.ODDS, rows] * hits[PlacedHit.ALL_LATER, rows]
            for k in range(N_GAUSSIANS):
                offset_ns = hits[Placed.TIME, rows] - arrival_ns - table[Pdf.MEAN + k, rows]
                variance = table[Pdf.VARIANCE + k, rows] + widening
                terms = summed(
                    terms, gaussian_terms(odds * table[Pdf.WEIGHT + k, rows], offset_ns, variance)
                )
            table[_OfLine.DENSITY, rows], table[_OfLine.FIRST, rows] = terms.density, terms.first
            table[_OfLine.SHARPNESS, rows], ratio = terms.sharpness, ratio + terms.density
            for index in range(6):
                table[_OfLine.GRADIENT + index, rows] = gradient[index]
        hits[PlacedHit.RATIO, rows] = ratio
        log_ratio += quick_log(ratio)
    return total(log_ratio)


@inline
def _equations(line: int, lines: Lines) -> tuple[Matrix, Six]:
    table, zero = lines.seen[line], in_all_lanes(0.0)
    three = zero, zero, zero
    information: Matrix = three + three + three + three + three + three + three
    score: Six = three + three
    for first in range(0, lines.sizes.hits, LANES):
        rows = block(first)
        weight = lines.hits[PlacedHit.SHARE, rows] / lines.hits[PlacedHit.RATIO, rows]
        first_half = vector_at(table, _OfLine.GRADIENT, rows)
        gradient = first_half + vector_at(table, _OfLine.GRADIENT + 3, rows)
        precision = _CURVATURE_SHARE * weight * table[_OfLine.SHARPNESS, rows]
        information = plus_outer(information, precision, gradient)
        score = moved6(score, weight * table[_OfLine.FIRST, rows], gradient)
    return totals(information), totals6(score)


@inline
def _hits_score(line: int, lines: Lines) -> float:
    """A line was seen if it came first, or perhaps if another did."""
    table, score = lines.seen[line], in_all_lanes(0.0)
    for first in range(0, lines.sizes.hits, LANES):
        rows = block(first)
        per_ratio = 1.0 / lines.hits[PlacedHit.RATIO, rows]
        came_first = table[_OfLine.DENSITY, rows] * per_ratio
        was_seen = came_first + (1.0 - per_ratio - came_first) * table[_OfLine.LATER, rows]
        score += was_seen * table[_OfLine.SLOPE, rows]
    return total(score)


@inline
def _dark_terms(
    event: Event, solution: Record, line: int, lines: Lines
) -> tuple[float, float, float]:
    """If no PMT saw the line: its −Λ, and the score and the information of ln(brightness)."""
    modules = lines.modules
    cost = score = information = in_all_lanes(0.0)
    for first in range(0, lines.sizes.modules, LANES):
        rows = block(first)
        seen, cosine = _view(event, solution, line, modules, rows)
        half = 0.5 * modules[PlacedModule.N_PMTS, rows]
        for side in (-1.0, 1.0):
            cell = cell_of(seen.distance_m, cosine + side * modules[PlacedModule.SCATTER, rows])
            odds, slope = visibility(
                LINE, solution.brightness[line] * take(event.response.line_light, cell)
            )
            cost, score = cost + half * quick_log(1.0 + odds), score - half * slope
            information += half * slope * slope / (odds + 1e-20)
    return total(cost), total(score), total(information)
