"""The seeders' stand-in for Λ: on pulses alone, with a formula for the light and no dark PMTs.

Each pulse is one source's, with a residual from Student's t, or noise. That is quick enough for
thousands of trials, and an annealed M-estimator on it brings in starts that are far off.
"""

import math

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import (
    LANES,
    Block,
    Lanes,
    block,
    in_all_lanes,
    minimum,
    rough_log2,
    row_numbers,
    total,
)
from nemo_reco.kernels.numerics import LOG_2
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import ZEROS
from nemo_reco.kernels.vectors import dot, moved, perpendiculars, vector_at
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.fit.climb import NO_OFFSETS, Plan, climb
from nemo_reco.reconstruction.fit.weights import Densities, student_terms, weigh
from nemo_reco.reconstruction.hypothesis import best_of, enlist, move, recentre, track_of
from nemo_reco.reconstruction.measurements.table import Measured, mixture, start_setup, task_of
from nemo_reco.reconstruction.search.grids import GRID_ERROR_RAD
from nemo_reco.reconstruction.search.pulses import MOST_COUNTED_STRENGTH, Pulse, keep_marked
from nemo_reco.reconstruction.search.state import (
    MOST_MEASUREMENTS,
    Search,
    Spare,
    Workspace,
    proposal,
)
from nemo_reco.reconstruction.sources import View, kinds_of, view
from nemo_reco.reconstruction.straight_track import Track, in_frame
from nemo_reco.response.classes import CELL_DISTANCE_M
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.telescope.cherenkov import NS_PER_M

_NEAR_STEP = int(CELL_DISTANCE_M.searchsorted(20.0))  # the formula's height is the table's at 20 m,
_PEAK_OVER_NEAR = 2.5  # times this
_FADING_M = 25.0  # at which it has fallen to a quarter, for a reach of 1
_BACK_ACCEPTANCE = 0.04  # of a PMT that faces away; one that faces the light has 1 more
_BARE_BRIGHTNESS = 3.0  # up to it the reach, which scales all distances, is 1
_REACH_POWER = 1 / 6  # of the brightness, with which it then grows
_MOST_REACH = 3.0
_ROAD_M = 100.0  # the `road_m` of a single photoelectron at a reach of 1
_ROAD_M_PER_REACH = 50.0
_ROAD_M_PER_STRENGTH = 14.0
_WIDTH_NS = 3.0  # of the residuals, at the source
_WIDTH_NS_PER_M = 0.06  # its growth with the distance
_MOST_LOG_ODDS = 7.0
"""Of one pulse in a scan."""

_STEPS_PER_ROUND = 4  # of the M-estimator; pulses are gathered anew for each round
_COOLING_PER_ROUND = 0.15  # the factor on the annealing σ
_LAST_ANNEALING_NS = 1.0  # below it no round follows
_M_PER_NS = 0.5
"""A start that is off by so many nanoseconds may be off by this times as many metres."""
_WINDOW_CENTRE_NS = 20.0  # of the residuals of the pulses that are gathered
_WINDOW_HALF_NS = 50.0
_WINDOW_SIGMAS = 3.0  # annealing σ, that widen it to either side
_WINDOW_SIGMAS_PER_M = 0.01  # and more along the track
_SURE_SIGNAL_NS = 3000.0
"""A pulse with this counts half in the placing of the reference point."""
_SAME_SEED_RAD = 0.02  # rough tracks are twins within this angle
_MOST_ROUGH_SEEDS = 4  # of one turn
_TO_EXPLAIN_STRENGTH = 5.0  # a track should explain every stronger pulse,
_ON_TIME_NS = (-15.0, 25.0)  # by a residual between these
_HOPELESS_SHARE = 0.6  # of the best rough ratio: below it a fit stops
_KEPT_SHARE = 0.85  # and below this it does not become a seed
_SHARE_MARGIN = 10.0  # in the rough ratio, by which either may fall short


@compiled
def assume_brightness(event: Event, brightness: float, effort: Record) -> None:
    effort.signal_ns = (
        _PEAK_OVER_NEAR * event.response.brightest[LINE, _NEAR_STEP] / event.noise_per_ns
    )
    effort.reach = min(max((brightness / _BARE_BRIGHTNESS) ** _REACH_POWER, 1.0), _MOST_REACH)


@inline
def road_m(effort: Record, strength: Lanes) -> Lanes:
    """How far from a source a pulse is still worth a look."""
    for_strength = _ROAD_M_PER_STRENGTH * minimum(strength, MOST_COUNTED_STRENGTH)
    return _ROAD_M + _ROAD_M_PER_REACH * (effort.reach - 1.0) + for_strength


@inline
def _signal_ns(
    effort: Record, pulses: Array, rows: Block | int, seen: View, blur_m: float
) -> Lanes:
    incidence = dot(vector_at(pulses, Pulse.FACING, rows), seen.back)
    facing = 0.5 + 0.5 * incidence * (
        seen.distance_m / (seen.distance_m + blur_m) if blur_m else 1.0
    )
    far = seen.distance_m * (1.0 / (_FADING_M * effort.reach))
    falloff = 1.0 + far * far
    return (
        effort.signal_ns
        * pulses[Pulse.ODDS_FACTOR, rows]
        * (_BACK_ACCEPTANCE + facing * facing)
        / (falloff * falloff)
    )


@inline
def rough_gain(effort: Record, pulses: Array, rows: Block | int, seen: View, blur: Lanes) -> Lanes:
    """ln(1 + odds) of pulses, for a source whose arrival times have the variance `blur`."""
    width_ns = _WIDTH_NS + _WIDTH_NS_PER_M * seen.distance_m
    residual_ns = pulses[Pulse.TIME, rows] - seen.arrival_ns
    terms = student_terms(
        _signal_ns(effort, pulses, rows, seen, 0.0), residual_ns, width_ns * width_ns + blur
    )
    return minimum(LOG_2 * rough_log2(1.0 + terms.density), _MOST_LOG_ODDS)


@inline
def in_lanes(trials: Track) -> Track:
    """Also what they have in common."""
    zero = in_all_lanes(0.0)
    zeros = zero, zero, zero
    return Track(
        moved(trials.position, 1.0, zeros), moved(trials.direction, 1.0, zeros), trials.time + zero
    )


@compiled
def scan(search: Search, kind: int, trials: Track, blur_ns: Lanes, pulses: Array) -> Lanes:
    """The rough ratios of a block of trial sources. Their arrival times are off by `blur_ns`, and
    by more along a line, whose direction is the grid's."""
    optics, effort, log_ratio = search.event.detector.optics, search.work.effort, in_all_lanes(0.0)
    blur_ns_per_m = GRID_ERROR_RAD * NS_PER_M if kind == LINE else 0.0
    for pulse in range(pulses.shape[1]):
        seen = view(kind, trials, vector_at(pulses, Pulse.X, pulse), optics)
        off_ns = blur_ns_per_m * seen.emission
        log_ratio += rough_gain(effort, pulses, pulse, seen, blur_ns * blur_ns + off_ns * off_ns)
    return log_ratio


@compiled
def sow_roughly(
    search: Search, track: Track, brightness: float, shower_gev: float, annealing_ns: float
) -> None:
    """Fit a `proposal` with one source that is good to about this σ, and enlist it as a seed."""
    work, seed = search.work, proposal(search.work, track, brightness, shower_gev)
    hopeless = _HOPELESS_SHARE * max(best_of(work.seeds).log_ratio, work.effort.bar) - _SHARE_MARGIN
    while True:
        seed.log_ratio = _fit_round(search, seed, annealing_ns, _STEPS_PER_ROUND)
        annealing_ns *= _COOLING_PER_ROUND
        if annealing_ns < _LAST_ANNEALING_NS or seed.log_ratio < hopeless:
            break
    same_angle = _SAME_SEED_RAD if brightness > 0.0 else math.inf  # a point has no direction yet
    enlist(work.seeds[:_MOST_ROUGH_SEEDS], seed, same_angle)


@compiled
def explained_share(search: Search, track: Record) -> float:
    """Of the pulses that noise hardly makes, those that are on time for a track."""
    pulses, n_sure, n_prompt = search.useful, in_all_lanes(1e-3), in_all_lanes(1e-3)
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        seen = view(
            LINE, track_of(track), vector_at(pulses, Pulse.X, rows), search.event.detector.optics
        )
        is_sure = (pulses[Pulse.STRENGTH, rows] > _TO_EXPLAIN_STRENGTH) & (
            row_numbers(rows) < pulses.shape[1]
        )
        residual_ns = pulses[Pulse.TIME, rows] - seen.arrival_ns
        is_on_time = (residual_ns > _ON_TIME_NS[0]) & (residual_ns < _ON_TIME_NS[1])
        n_sure, n_prompt = n_sure + is_sure, n_prompt + (is_sure & is_on_time)
    return total(n_prompt) / total(n_sure)


@compiled
def set_bar(search: Search, incumbent: Record) -> None:
    """Seeds will have to come near the rough ratio of this candidate."""
    work = search.work
    work.effort.bar = 0.0
    if incumbent.log_ratio > -math.inf:
        work.spare[Spare.INCUMBENT] = incumbent
        work.effort.bar = _fit_round(search, work.spare[Spare.INCUMBENT], 0.0, 0)


@compiled
def thin_seeds(work: Workspace) -> None:
    """Drop those whose rough ratio is far below the best, or the bar."""
    least = _KEPT_SHARE * max(best_of(work.seeds).log_ratio, work.effort.bar) - _SHARE_MARGIN
    for seed in work.seeds:
        if not seed.log_ratio > least:
            seed.log_ratio = -math.inf


@compiled
def _fit_round(search: Search, seed: Record, annealing_ns: float, steps: int) -> float:
    task = task_of(search.work.problem, 0)
    robust = by_reference(Densities(True, search.work.densities.smooth, 0.0))
    _gather(search, seed, annealing_ns)
    state, _ = climb(task, ZEROS, robust, Plan(steps, annealing_ns, NO_OFFSETS, False))
    move(seed, state)
    return weigh(task, state, robust, 0.0)[0]


@compiled
def _gather(search: Search, seed: Record, annealing_ns: float) -> None:
    """Make measurements of the pulses that may be a source's, and recentre it among them."""
    pulses, work, optics = search.useful, search.work, search.event.detector.optics
    kind = kinds_of(seed).start
    near = work.near
    hits = work.problem.measurements
    blur_m = _M_PER_NS * annealing_ns
    for first in range(0, pulses.shape[1], LANES):
        rows = block(first)
        seen = view(kind, track_of(seed), vector_at(pulses, Pulse.X, rows), optics)
        sigmas = _WINDOW_SIGMAS + _WINDOW_SIGMAS_PER_M * abs(seen.emission)
        delay_ns = pulses[Pulse.TIME, rows] - seen.arrival_ns - _WINDOW_CENTRE_NS
        is_near = seen.distance_m <= road_m(work.effort, pulses[Pulse.STRENGTH, rows]) + blur_m
        pulses[Pulse.MARK, rows] = is_near & (
            abs(delay_ns) <= _WINDOW_HALF_NS + annealing_ns * sigmas
        )
    count = keep_marked(pulses, near[:, : MOST_MEASUREMENTS + LANES])
    weights, moment = in_all_lanes(1e-9), in_all_lanes(0.0)
    for first in range(0, count, LANES):
        rows = block(first)
        seen = view(kind, track_of(seed), vector_at(near, Pulse.X, rows), optics)
        signal_ns = _signal_ns(work.effort, near, rows, seen, blur_m) * (row_numbers(rows) < count)
        hits[mixture(kind, Pdf.SIGNAL), rows] = signal_ns
        hits[mixture(kind, Pdf.WIDTH), rows] = _WIDTH_NS + _WIDTH_NS_PER_M * seen.distance_m
        hits[mixture(kind, Pdf.PEAK), rows] = hits[mixture(kind, Pdf.INFORMATION), rows] = 0.0
        weight = signal_ns / (signal_ns + _SURE_SIGNAL_NS)
        weights, moment = weights + weight, moment + weight * seen.emission
    seed.middle_m = total(moment) / total(weights)
    recentre(seed)
    frame = track_of(seed)
    for first in range(0, count, LANES):
        rows = block(first)
        place = in_frame(frame, perpendiculars(frame.direction), vector_at(near, Pulse.X, rows))
        hits[Measured.X, rows], hits[Measured.Y, rows], hits[Measured.Z, rows] = place
        hits[Measured.TIME, rows] = near[Pulse.TIME, rows] - frame.time
    start_setup(work.problem.setups[0], kinds_of(seed), count, 0.0)
