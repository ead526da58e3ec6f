"""Tracks on their way through a fit, and the problem that a fitter is given for them."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Matrix,
    blend,
    diagonal,
    inverse,
    load_matrix,
    plus_outer,
    store,
)
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.reconstruction.evidence import weigh
from nemo_reco.reconstruction.hits import Batch, event_hits
from nemo_reco.reconstruction.m_estimator import Points
from nemo_reco.reconstruction.road import Context, Road
from nemo_reco.reconstruction.selection import Chosen, choose_hits
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.telescope import Telescope
from nemo_reco.reconstruction.track import TRACK_VALUES, load_track, store_track
from nemo_reco.response.tables import ResponseTables, mixture_density

VAGUE_INFORMATION = (1 / 100.0**2, 1 / 100.0**2, 1 / 500.0**2, 1 / 0.5**2, 1 / 0.5**2)
"""Keeps a covariance finite in whatever the hits leave open, such as the bearing of one string."""


class Scene(NamedTuple):
    """A batch of events, ready for tracks to be held against it."""

    batch: Batch
    telescope: Telescope
    response: ResponseTables
    road: Road


class Starts(NamedTuple):
    """One row for each hypothesis; an event may have several."""

    event: Array
    track: Array
    """Position, direction and time; shape (n, 7)."""
    brightness: Array
    is_bundle: Array

    def take(self, rows: Array) -> "Starts":
        return Starts(*(column[rows] for column in self))


class Problem(NamedTuple):
    """What every fitter gets. Row i owns the hits ``offsets[i]:offsets[i + 1]``, in the frame of
    ``frame[i]``, where the start has the state zero."""

    chosen: Chosen
    offsets: Array
    frame: Array
    information: Array
    """What the hits are expected to tell of the state; packed, shape (n, 15)."""
    brightness: Array
    kappa: float
    prior_inflation: float
    """A filter starts from the expected covariance times this."""


class Fits(NamedTuple):
    """What every fitter returns, with NaN where it failed."""

    state: Array
    covariance: Array
    """Packed; shape (n, 15)."""

    @classmethod
    def blank(cls, problem: Problem) -> "Fits":
        return cls(
            np.full((len(problem.frame), 5), np.nan), np.full((len(problem.frame), 15), np.nan)
        )


class Verdicts(NamedTuple):
    log_ratio: Array
    brightness: Array
    is_bundle: Array
    n_hits: Array
    n_strings: Array


def pose_problem(scene: Scene, starts: Starts, settings: ReconstructionSettings) -> Problem:
    count, max_hits = len(starts.event), settings.max_hits
    room = int(np.minimum(np.diff(scene.batch.offsets)[starts.event], max_hits).sum())
    problem = Problem(
        Chosen.empty(room),
        np.zeros(count + 1, np.int64),
        np.empty((count, TRACK_VALUES)),
        np.empty((count, 15)),
        starts.brightness,
        scene.telescope.kappa,
        float(settings.prior_inflation),
    )
    _pose(scene, starts, max_hits, problem)
    return problem


def judge(scene: Scene, starts: Starts) -> Verdicts:
    """The evidence for each track; −∞ for one that is not finite."""
    count = len(starts.event)
    verdicts = Verdicts(np.full(count, -np.inf), *np.zeros((4, count)))
    _judge(scene, starts, verdicts)
    return verdicts


@inline
def context(scene: Scene, event: int) -> Context:
    hits, noise_per_ns = event_hits(scene.batch, event), scene.batch.noise_per_ns[event]
    return Context(hits, noise_per_ns, scene.telescope, scene.response, scene.road)


@inline
def hits_of(problem: Problem, row: int) -> Chosen:
    points, rows = problem.chosen.points, slice(problem.offsets[row], problem.offsets[row + 1])
    own = Points(
        points.x[rows],
        points.y[rows],
        points.z[rows],
        points.time[rows],
        points.contrast[rows],
        points.variance[rows],
    )
    return Chosen(own, problem.chosen.hit_class[rows])


@inline
def prior_covariance(problem: Problem, row: int) -> Matrix:
    expected = load_matrix(problem.information[row], 0)
    return inverse(blend(1.0 / problem.prior_inflation, expected, 1.0, diagonal(VAGUE_INFORMATION)))


@inline
def _is_finite(track: Array) -> bool:
    return math.isfinite(track[0] + track[1] + track[2] + track[3] + track[4] + track[5] + track[6])


@lean_kernel
def _pose(scene: Scene, starts: Starts, max_hits: int, problem: Problem) -> None:
    for row in range(len(starts.event)):
        frame, count, at = load_track(starts.track[row]), 0, problem.offsets[row]
        if _is_finite(starts.track[row]):
            event, is_bundle = context(scene, starts.event[row]), starts.is_bundle[row] > 0.0
            frame, count = choose_hits(
                event, frame, starts.brightness[row], is_bundle, problem.chosen, at, max_hits
            )
        problem.offsets[row + 1] = at + count
        store_track(problem.frame[row], frame)
        information = _expected_information(hits_of(problem, row), scene.response, problem.kappa)
        store(problem.information[row], 0, information)


@compiled
def _expected_information(hits: Chosen, response: ResponseTables, kappa: float) -> Matrix:
    """Each hit's Fisher information, times the chance that it is near enough its peak to count."""
    points, information = hits.points, diagonal(VAGUE_INFORMATION)
    for i in range(len(hits.hit_class)):
        expected, gradient = arrival_and_gradient(
            ZERO_VECTOR, points.x[i], points.y[i], points.z[i], kappa
        )
        hit_class = hits.hit_class[i]
        odds = points.contrast[i] * mixture_density(
            response.gaussians, hit_class, points.time[i] - expected
        )
        information = plus_outer(
            information, response.information[hit_class] * odds / (1.0 + odds), gradient
        )
    return information


@lean_kernel
def _judge(scene: Scene, starts: Starts, verdicts: Verdicts) -> None:
    for row in range(len(starts.event)):
        if _is_finite(starts.track[row]):
            event, track = context(scene, starts.event[row]), load_track(starts.track[row])
            found = weigh(event, track, starts.brightness[row])
            verdicts.log_ratio[row], verdicts.brightness[row] = found.log_ratio, found.brightness
            verdicts.is_bundle[row], verdicts.n_hits[row] = found.is_bundle, found.n_hits
            verdicts.n_strings[row] = found.n_strings
