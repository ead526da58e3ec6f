"""Pose the fits of a table of hypotheses, and move each to its fit's result."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline, lean_kernel
from nemo_reco.kernels.lanes import LANES
from nemo_reco.kernels.numerics import is_number
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.symmetric6 import (
    ZEROS,
    Matrix,
    Six,
    diagonal_of,
    dot6,
    inverse,
    load6,
    load_matrix,
    store,
    times,
)
from nemo_reco.kernels.vectors import Vector, combined, dot, perpendiculars
from nemo_reco.reconstruction.context import Batch, Event, event_of
from nemo_reco.reconstruction.evidence.log_ratio import assess
from nemo_reco.reconstruction.evidence.survey import POOLED_BELOW_PE, Survey, list_hits
from nemo_reco.reconstruction.fit.climb import NO_OFFSETS, expected_information
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.weights import Densities, gradient_at, mixtures_with, weigh
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.hypothesis import MIN_HITS, State, move, recentre, track_of
from nemo_reco.reconstruction.measurements.choice import choose_hits
from nemo_reco.reconstruction.measurements.first_light import (
    NetworkSpace,
    describe_modules,
    give_mixtures,
)
from nemo_reco.reconstruction.measurements.table import (
    Measured,
    Problem,
    Task,
    empty_problem,
    enlarged,
    task_of,
)
from nemo_reco.reconstruction.sources import FAINTEST_PE
from nemo_reco.settings.reconstruction import ReconstructionSettings, added_variance
from nemo_reco.telescope.cherenkov import NS_PER_M

_LEEWAY_SIGMAS = 1.5
"""Of the calibration's errors, that the network is not to take for a bundle's width."""
_SMALL_STEP_CHI_SQUARED = 16.0  # a fit that moves its start by more gets another pass,
_SMALL_TILT_RAD = 3e-3  # and so does one that tilts a line by more
_FAILED_TILT = 0.99  # the sine of the angle to the start, from which on a fit has failed
_LEEWAY_FACTOR = 2.0  # the `leeway` of `assess` for a start


def pose_problem(
    batch: Batch, starts: Array, settings: ReconstructionSettings, by_class: bool = False
) -> Problem:
    """A line alone gets the mixtures of the model's network, if it has one and unless `by_class`.
    The starts are recentred, and become the fits' frames."""
    by_network = (starts["shower_gev"] == 0) & (batch.response.has_network and not by_class)
    most = np.minimum(settings.max_hits, np.where(by_network, settings.max_modules, np.inf))
    most = np.minimum(most, batch.prepared.n_hits[starts["event"]]).astype(np.int64)
    # Room for all that they might have would be ten times as much, and clearing it is slow.
    n_rows = (np.minimum(most, starts["n_hits"]) + LANES).sum() + most.max(initial=0) + LANES
    problem, done = empty_problem(len(starts), n_rows, n_rows // 2, batch.detector.optics), 0
    densities = mixtures_with(added_variance(settings.calibration_error))
    space = NetworkSpace.sized_for(min(settings.max_modules, batch.most_hits + 1))
    work = by_network, most, densities, Survey.sized_for(batch), space
    while (done := _pose_all(batch, starts, done, *work, problem)) < len(starts):
        problem = enlarged(problem)
    return problem


@lean_kernel
def _pose_all(
    batch: Batch,
    starts: Array,
    done: int,
    by_network: Array,
    most: Array,
    densities: Densities,
    survey: Survey,
    space: NetworkSpace,
    problem: Problem,
) -> int:
    """Go on after those that are `done`, as far as there is room. Return how many are then."""
    batch, survey, space = by_reference(batch), by_reference(survey), by_reference(space)
    for row in range(done, len(starts)):
        before = problem.setups[max(row - 1, 0)]  # or else its own, which is empty yet
        first = before.first - (-before.count // LANES) * LANES
        first_link = before.first_link + before.n_links
        if first + most[row] + LANES > problem.measurements.shape[1]:
            return row
        if first_link + most[row] > len(problem.links):
            return row
        start, setup, event = starts[row], problem.setups[row], event_of(batch, starts[row].event)
        start.early_ns = start.late_ns = math.nan
        recentre(start)
        mixtures = event.response.mixtures[:]
        if by_network[row]:
            list_hits(event, start, FAINTEST_PE, survey)
            describe_modules(
                start, _LEEWAY_SIGMAS * math.sqrt(densities.added_variance), survey, space
            )
            give_mixtures(event, survey, space)
            mixtures = space.mixtures
        else:
            assess(event, start, FAINTEST_PE, POOLED_BELOW_PE, _LEEWAY_FACTOR, survey)
        setup.first, setup.first_link, setup.brightness = first, first_link, start.brightness
        choose_hits(start, mixtures, most[row], survey, problem.measurements[:, first:], setup)
        task = task_of(problem, row)
        weigh(task, ZEROS, by_reference(Densities(False, densities.smooth, 0.0)), 0.0)
        store(setup.expected, 0, expected_information(task, NO_OFFSETS))
        _link_strings(event, start, task, problem.links[first_link:])
    return len(starts)


@inline
def _link_strings(event: Event, start: Record, task: Task, links: Array) -> None:
    """Number the strings of hits that have just been weighed, and give the hits their levers."""
    hits = task.hits
    setup = task.setup
    modules = event.detector.modules
    direction = track_of(start).direction
    first, second = perpendiculars(direction)
    for hit in range(setup.count):
        module, link = int(hits[Measured.MODULE, hit]), 0
        while link < setup.n_links and links[link].string != modules[Module.STRING, module]:
            link += 1
        links[link].string = int(modules[Module.STRING, module])
        setup.n_links = max(setup.n_links, link + 1)
        # To move the module is to move the track the other way, and its point back.
        by_x, by_y, _, _, _, by_vertex = gradient_at(hits, hit)
        x, y, _ = combined(
            (-1.0 * by_x, -1.0 * by_y, NS_PER_M - by_vertex), first, second, direction
        )
        hits[Measured.LINK, hit] = link
        hits[Measured.LEVER_X, hit] = modules[Module.HEIGHT, module] * x
        hits[Measured.LEVER_Y, hit] = modules[Module.HEIGHT, module] * y


@lean_kernel
def apply_fits(starts: Array, setups: Array, fits: Fits, has_moved: Array) -> None:
    """Move each start, give it its covariance, and mark those whose hits should be chosen anew. A
    fit that failed changes nothing."""
    for row in range(len(starts)):
        start, state = starts[row], load6(fits.state[row], 0)
        covariance = load_matrix(fits.covariance[row], 0)
        tilt = math.hypot(state[State.TILT_X], state[State.TILT_Y])
        is_sound = tilt < _FAILED_TILT and is_number(dot6(state, state) + inverse(covariance)[0])
        if is_sound and setups[row].count >= MIN_HITS:
            old = track_of(start).direction
            move(start, state)
            _set_covariance(start, old, covariance, load_matrix(fits.perfect[row], 0))
            start.string_scatter = math.sqrt(fits.by_strings[row]) / start.angular_error
            step = dot6(state, times(load_matrix(setups[row].expected, 0), state))
            has_moved[row] = step > _SMALL_STEP_CHI_SQUARED or (
                start.brightness > 0.0 and tilt > _SMALL_TILT_RAD
            )


@compiled
def _set_covariance(
    fitted: Record, old_direction: Vector, covariance: Matrix, perfect: Matrix
) -> None:
    """From the frame of its start to its own."""
    for i in range(6):
        column = times(covariance, _jacobian_row(old_direction, track_of(fitted).direction, i))
        for j in range(i + 1):
            element = dot6(_jacobian_row(old_direction, track_of(fitted).direction, j), column)
            fitted.covariance[i, j] = fitted.covariance[j, i] = element
    (x, y, time, ux, uy, _), least = diagonal_of(covariance), diagonal_of(perfect)
    fitted.own_shares[0] = min((least[0] + least[1]) / (x + y), 1.0)
    fitted.own_shares[1] = min(least[2] / time, 1.0)
    fitted.own_shares[2] = min((least[3] + least[4]) / (ux + uy), 1.0)
    fitted.angular_error = math.sqrt(ux + uy)


@compiled
def _jacobian_row(old: Vector, new: Vector, parameter: int) -> Six:
    """Of a parameter of the frame about the new direction, by those of the old."""
    first, second = perpendiculars(old)
    ux, uy, axis = dot(first, new), dot(second, new), perpendiculars(new)[int(parameter % 3 > 0)]
    by_x, by_y, lean = dot(axis, first), dot(axis, second), dot(axis, old) / dot(old, new)
    if parameter < 2:
        return by_x, by_y, 0.0, 0.0, 0.0, 0.0
    if parameter == 2:
        return -ux * NS_PER_M, -uy * NS_PER_M, 1.0, 0.0, 0.0, 0.0
    if parameter < 5:
        return 0.0, 0.0, 0.0, by_x - lean * ux, by_y - lean * uy, 0.0
    return ux, uy, 0.0, 0.0, 0.0, 1.0
