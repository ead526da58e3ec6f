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
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    block,
    in_all_lanes,
    new_table,
    take,
    total,
)
from nemo_reco.kernels.numerics import clip, quick_log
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
from nemo_reco.kernels.vectors import dot
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.hits.detector_tables import vector_at
from nemo_reco.reconstruction.hits.prepared import TIME, X
from nemo_reco.reconstruction.hypothesis import DELAY, SHIFT_X, SHIFT_Y, TILT_X, TILT_Y
from nemo_reco.reconstruction.sources import View, arrival_and_gradient, view
from nemo_reco.reconstruction.straight_track import Track
from nemo_reco.response.classes import N_PLACES, cell_of, first_class
from nemo_reco.response.density_terms import DensityTerms, gaussian_terms, summed
from nemo_reco.response.hit_probability import visibility
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.tables import (
    LINE,
    MEAN,
    PEAK,
    SIGNAL,
    VARIANCE,
    WEIGHT,
    density_and_later,
    of_class,
)

MOST_LINES, MOST_HITS = 6, 768
FACING, UNORIENTED = 4, 7
"""Of hits and of modules, after the place and the time, in the frame of the bundle."""
KIND, SHARE, _ALL_LATER, _RATIO, _N_OF_HITS = range(8, 13)
"""A hit's share is lower on a module with many, which all see the same showers. Then come
Π(1 + o·L), and the likelihood over that of noise."""
SCATTER, N_PMTS, _N_OF_MODULES = range(8, 11)
"""A module's facing is the mean of its PMTs', about which their incidence scatters."""
_ODDS, _LATER, _SLOPE, _DENSITY, _FIRST, _SHARPNESS, _GRADIENT = range(PEAK, PEAK + 7)
_N_SEEN = _GRADIENT + 6
"""How a hit sees one line, after its Gaussians: o·s/b over 1 + o·L, the probability that the line's
light is yet to come, and the slope of ln o by ln(brightness). Then come the `DensityTerms`."""

_STEP_LIMIT = tuple(sigma**-2.0 for sigma in (5.0, 5.0, 30.0, 0.03, 0.03, 1.0))
_CURVATURE_SHARE = 0.7
"""Of the precision in expectation maximisation, which makes the steps bolder."""
_LEVER_M = 300.0
_LARGEST_LOG_STEP, _FAINTEST = 0.7, 0.3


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
            new_table(_N_OF_HITS, MOST_HITS),
            new_table(_N_OF_MODULES, n_modules),
            np.stack(MOST_LINES * [new_table(_N_SEEN, MOST_HITS)]),
            np.zeros((MOST_LINES, 2, 7)),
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
def look(event: Event, one: Record, blur: float, lines: Lines) -> None:
    """Give each hit its mixture for each line, and the solution its Λ. Then adjust the
    brightnesses. `blur` is a variance, in ns², that widens every residual."""
    for first in range(0, lines.sizes.hits, LANES):
        lines.hits[_ALL_LATER, block(first)] = 1.0
    for line in range(one.n_lines):
        _classify(event, one, line, lines)
    one.log_ratio = _weigh(event, one, blur, lines)
    for line in range(one.n_lines):
        cost, score, information = _dark_terms(event, one, line, lines)
        step = (score + _hits_score(line, lines)) / (information + 1.0)
        factor = math.exp(clip(step, -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP))
        one.brightness[line] = max(one.brightness[line] * factor, _FAINTEST)
        one.log_ratio -= cost


@compiled
def step(event: Event, one: Record, blur: float, is_weighed: bool, lines: Lines) -> None:
    """One of Newton's, in all places and the shared state. Each line's place is eliminated from
    its own equations, as a string's offsets are in `fit.offsets`."""
    if not is_weighed:
        _weigh(event, one, blur, lines)
    shared, shared_score = diagonal(_STEP_LIMIT), ZEROS
    for line in range(one.n_lines):
        information, score = _equations(line, lines)
        for axis in (SHIFT_X, SHIFT_Y):
            column = times(information, (1.0 - axis, 1.0 * axis, 0.0, 0.0, 0.0, 0.0))
            pivot = column[axis] + _STEP_LIMIT[axis]
            store(
                lines.eliminated[line, axis], 0, (*scaled6(column, 1 / pivot), score[axis] / pivot)
            )
            information = plus_outer(information, -1.0 / pivot, column)
            score = moved6(score, -score[axis] / pivot, column)
        shared, shared_score = (
            blend(1.0, shared, 1.0, information),
            moved6(shared_score, 1.0, score),
        )
    covariance = inverse(_without_place(shared))
    change = times(covariance, (0.0, 0.0, *shared_score[DELAY:]))
    store(one.state, 0, moved6(load6(one.state, 0), 1.0, change))
    for line in range(one.n_lines):
        by_x, by_y = lines.eliminated[line, SHIFT_X], lines.eliminated[line, SHIFT_Y]
        along_y = by_y[6] - dot6(load6(by_y, 0), change)
        one.x[line] += by_x[6] - dot6(load6(by_x, 0), change) - by_x[SHIFT_Y] * along_y
        one.y[line] += along_y
    variances = diagonal_of(covariance)
    one.angular_error = math.sqrt(variances[TILT_X] + variances[TILT_Y])


@inline
def _without_place(information: Matrix) -> Matrix:
    return (1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 0.0, *information[11:])


@inline
def _view(event: Event, one: Record, line: int, table: Array, rows: Block) -> tuple[View, Lanes]:
    """And the incidence."""
    direction = (
        one.state[TILT_X],
        one.state[TILT_Y],
        1.0 - 0.5 * (one.state[TILT_X] ** 2 + one.state[TILT_Y] ** 2),
    )
    track = Track((one.x[line], one.y[line], 0.0), direction, one.state[DELAY])
    seen = view(LINE, track, vector_at(table, X, rows), event.detector.optics)
    return seen, dot(vector_at(table, FACING, rows), seen.back) + table[UNORIENTED, rows]


@compiled
def _classify(event: Event, one: Record, line: int, lines: Lines) -> None:
    response, hits, table = event.response, lines.hits, lines.seen[line]
    classes = first_class(one.brightness[line], False)
    for first in range(0, lines.sizes.hits, LANES):
        rows = block(first)
        seen, incidence = _view(event, one, line, hits, rows)
        cell = cell_of(seen.distance_m, incidence)
        light = one.brightness[line] * take(response.line_light, cell) * (hits[SHARE, rows] > 0.0)
        odds, slope = visibility(LINE, light)
        hit_class = classes + hits[KIND, rows] * N_PLACES + take(response.place[LINE], cell)
        for quantity in range(PEAK):
            table[quantity, rows] = of_class(response.mixtures, hit_class, quantity)
        later = odds * density_and_later(response, hit_class, hits[TIME, rows] - seen.arrival_ns)[1]
        signal = of_class(response.mixtures, hit_class, SIGNAL)
        table[_ODDS, rows] = (
            odds * signal / (take(event.noise_by_kind, hits[KIND, rows]) * (1.0 + later))
        )
        table[_LATER, rows] = later / (1.0 + later)
        table[_SLOPE, rows] = slope * (1.0 + odds) / (odds + 1e-20)
        hits[_ALL_LATER, rows] *= 1.0 + later


@compiled
def _weigh(event: Event, one: Record, blur: float, lines: Lines) -> float:
    """Return the hits' part of Λ."""
    hits, log_ratio, zero = lines.hits, in_all_lanes(0.0), in_all_lanes(0.0)
    for first in range(0, lines.sizes.hits, LANES):
        rows, ratio = block(first), zero + 1.0
        place = vector_at(hits, X, rows)
        widening = blur * (1.0 + place[2] * place[2] * _LEVER_M**-2)
        for line in range(one.n_lines):
            table, state = (
                lines.seen[line],
                (one.x[line], one.y[line], *load6(one.state, 0)[DELAY:]),
            )
            arrival_ns, gradient = arrival_and_gradient(
                LINE, state, 0.0, place, event.detector.optics
            )
            terms, odds = (
                DensityTerms(zero, zero, zero, zero),
                table[_ODDS, rows] * hits[_ALL_LATER, rows],
            )
            for k in range(N_GAUSSIANS):
                offset_ns = hits[TIME, rows] - arrival_ns - table[MEAN + k, rows]
                variance = table[VARIANCE + k, rows] + widening
                terms = summed(
                    terms, gaussian_terms(odds * table[WEIGHT + k, rows], offset_ns, variance)
                )
            table[_DENSITY, rows], table[_FIRST, rows] = terms.density, terms.first
            table[_SHARPNESS, rows], ratio = terms.sharpness, ratio + terms.density
            for index in range(6):
                table[_GRADIENT + index, rows] = gradient[index]
        hits[_RATIO, rows] = ratio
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
        weight = lines.hits[SHARE, rows] / lines.hits[_RATIO, rows]
        gradient = vector_at(table, _GRADIENT, rows) + vector_at(table, _GRADIENT + 3, rows)
        precision = _CURVATURE_SHARE * weight * table[_SHARPNESS, rows]
        information = plus_outer(information, precision, gradient)
        score = moved6(score, weight * table[_FIRST, rows], gradient)
    return totals(information), totals6(score)


@inline
def _hits_score(line: int, lines: Lines) -> float:
    """A line was seen if it came first, or perhaps if another did."""
    table, score = lines.seen[line], in_all_lanes(0.0)
    for first in range(0, lines.sizes.hits, LANES):
        rows = block(first)
        per_ratio = 1.0 / lines.hits[_RATIO, rows]
        is_own = table[_DENSITY, rows] * per_ratio
        score += (is_own + (1.0 - per_ratio - is_own) * table[_LATER, rows]) * table[_SLOPE, rows]
    return total(score)


@inline
def _dark_terms(event: Event, one: Record, line: int, lines: Lines) -> tuple[float, float, float]:
    """If no PMT saw the line: its −Λ, and the score and the information of ln(brightness)."""
    modules = lines.modules
    cost = score = information = in_all_lanes(0.0)
    for first in range(0, lines.sizes.modules, LANES):
        rows = block(first)
        (seen, incidence), half = (
            _view(event, one, line, modules, rows),
            0.5 * modules[N_PMTS, rows],
        )
        for side in (-1.0, 1.0):
            cell = cell_of(seen.distance_m, incidence + side * modules[SCATTER, rows])
            odds, slope = visibility(
                LINE, one.brightness[line] * take(event.response.line_light, cell)
            )
            cost, score = cost + half * quick_log(1.0 + odds), score - half * slope
            information += half * slope * slope / (odds + 1e-20)
    return total(cost), total(score), total(information)
