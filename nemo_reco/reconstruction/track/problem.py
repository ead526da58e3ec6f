"""What every fitter is given, and what it returns."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.symmetric5 import (
    ZERO_VECTOR,
    Five,
    Matrix,
    blend,
    diagonal,
    inverse,
    load_matrix,
    plus_outer,
    store,
)
from nemo_reco.reconstruction.settings import ReconstructionSettings, variances_ns2, wide_inflation
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.hit_selection import ChosenHits, RankingBuffers, choose_hits
from nemo_reco.reconstruction.track.measurements import part_of, residual_and_gradient
from nemo_reco.reconstruction.track.pulse_features import Spread
from nemo_reco.reconstruction.track.pulse_selection import PulseBuffers, choose_pulses
from nemo_reco.reconstruction.track.straight_track import Track, is_finite, set_track, track_at
from nemo_reco.response.tables import MixtureTables, mixture_density
from nemo_reco.tracks import Tracks

VAGUE_INFORMATION = (1 / 100.0**2, 1 / 100.0**2, 1 / 500.0**2, 1 / 0.5**2, 1 / 0.5**2)
"""Keeps a covariance finite in whatever the hits leave open, such as the bearing of one string."""
_LEEWAY_SIGMAS = 1.5


class Problem(NamedTuple):
    """One row for each candidate. Row i owns the hits ``offsets[i]:offsets[i + 1]``. They are in
    the frame of its start, which therefore has the state zero."""

    chosen: ChosenHits
    mixtures: MixtureTables
    offsets: Array
    starts: Tracks
    information: Array
    """What the hits are expected to tell of the state; packed, shape (n, 15)."""
    brightness: Array
    spread_ns: Array
    """Its `Spread`; NaN if the hits have the mixtures of their classes."""
    kappa: float
    prior_inflation: float
    """A filter starts from the expected covariance times this."""


class Fits(NamedTuple):
    """NaN where a fit failed."""

    state: Array
    covariance: Array
    """Packed; shape (n, 15)."""

    @classmethod
    def blank(cls, problem: Problem) -> "Fits":
        count = len(problem.brightness)
        return cls(np.full((count, 5), np.nan), np.full((count, 15), np.nan))


def pose_problem(
    batch: BatchContext, candidates: TrackCandidates, settings: ReconstructionSettings
) -> Problem:
    """With the model's network, if it has one."""
    count, response, most = len(candidates.event), batch.response, settings.max_hits
    most = min(most, settings.max_modules) if len(response.network) else most
    room = int(np.minimum(batch.prepared.n_hits[candidates.event], most).sum())
    by_class = MixtureTables(*(getattr(response, name) for name in MixtureTables._fields))
    problem = Problem(
        ChosenHits.empty(room),
        MixtureTables.empty(room) if len(response.network) else by_class,
        np.zeros(count + 1, np.int64),
        Tracks(*(column.copy() for column in candidates.tracks)),
        np.empty((count, 15)),
        candidates.brightness,
        np.full((count, len(Spread._fields)), np.nan),
        batch.telescope.kappa,
        wide_inflation(settings),
    )
    if len(response.network):
        leeway_ns = _LEEWAY_SIGMAS * math.sqrt(sum(variances_ns2(settings.calibration_error)))
        _pose_pulses(
            batch,
            candidates,
            most,
            leeway_ns,
            PulseBuffers.sized_for(batch.road, settings.max_modules),
            problem,
        )
        used = slice(problem.offsets[-1])
        return problem._replace(mixtures=MixtureTables(*(one[used] for one in problem.mixtures)))
    _pose_hits(batch, candidates, most, RankingBuffers.sized_for(batch.road), problem)
    return problem


@inline
def hits_of(problem: Problem, row: int) -> ChosenHits:
    start, stop, chosen = problem.offsets[row], problem.offsets[row + 1], problem.chosen
    return ChosenHits(
        part_of(chosen.measurements, start, stop),
        chosen.hit_class[start:stop],
        chosen.module[start:stop],
    )


@inline
def prior_covariance(problem: Problem, row: int) -> Matrix:
    expected = load_matrix(problem.information[row], 0)
    return inverse(blend(1.0 / problem.prior_inflation, expected, 1.0, diagonal(VAGUE_INFORMATION)))


@lean_kernel
def _pose_pulses(
    batch: BatchContext,
    candidates: TrackCandidates,
    most: int,
    leeway_ns: float,
    buffers: PulseBuffers,
    problem: Problem,
) -> None:
    for row in range(len(candidates.event)):
        start, count, at = track_at(candidates.tracks, row), 0, problem.offsets[row]
        if is_finite(start):
            event, brightness = event_context(batch, candidates.event[row]), problem.brightness[row]
            start, count, spread = choose_pulses(
                event,
                start,
                brightness,
                leeway_ns,
                buffers,
                problem.chosen,
                problem.mixtures,
                at,
                most,
            )
            problem.spread_ns[row, 0], problem.spread_ns[row, 1] = spread
        _close_row(problem, row, start, count)


@lean_kernel
def _pose_hits(
    batch: BatchContext,
    candidates: TrackCandidates,
    most: int,
    ranking: RankingBuffers,
    problem: Problem,
) -> None:
    for row in range(len(candidates.event)):
        start, count, at = track_at(candidates.tracks, row), 0, problem.offsets[row]
        if is_finite(start):
            event = event_context(batch, candidates.event[row])
            brightness, is_bundle = candidates.brightness[row], candidates.is_bundle[row]
            start, count = choose_hits(
                event, start, brightness, is_bundle, 1.0, ranking, problem.chosen, at, most
            )
        _close_row(problem, row, start, count)


@compiled
def _close_row(problem: Problem, row: int, start: Track, count: int) -> None:
    problem.offsets[row + 1] = problem.offsets[row] + count
    set_track(problem.starts, row, start)
    chosen, information = hits_of(problem, row), diagonal(VAGUE_INFORMATION)
    for hit in range(count):
        weight, gradient = weight_and_gradient(problem, chosen, hit)
        information = plus_outer(information, weight, gradient)
    store(problem.information[row], 0, information)


@inline
def weight_and_gradient(problem: Problem, chosen: ChosenHits, hit: int) -> tuple[float, Five]:
    """At the start: a hit's Fisher information times the probability that it is the muon's."""
    residual, gradient = residual_and_gradient(chosen.measurements, hit, ZERO_VECTOR, problem.kappa)
    density = mixture_density(problem.mixtures.gaussians, chosen.hit_class[hit], residual)
    odds = chosen.measurements.signal_over_noise_ns[hit] * density
    return problem.mixtures.information[chosen.hit_class[hit]] * odds / (1.0 + odds), gradient
