"""What every fitter is given, and what it returns."""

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
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.hit_selection import ChosenHits, RankingBuffers, choose_hits
from nemo_reco.reconstruction.track.measurements import part_of, residual_and_gradient
from nemo_reco.reconstruction.track.straight_track import is_finite, set_track, track_at
from nemo_reco.response.tables import ResponseTables, mixture_density
from nemo_reco.tracks import Tracks

VAGUE_INFORMATION = (1 / 100.0**2, 1 / 100.0**2, 1 / 500.0**2, 1 / 0.5**2, 1 / 0.5**2)
"""Keeps a covariance finite in whatever the hits leave open, such as the bearing of one string."""


class Problem(NamedTuple):
    """One row for each candidate. Row i owns the hits ``offsets[i]:offsets[i + 1]``. They are in
    the frame of its start, which therefore has the state zero."""

    chosen: ChosenHits
    offsets: Array
    starts: Tracks
    information: Array
    """What the hits are expected to tell of the state; packed, shape (n, 15)."""
    brightness: Array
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
    count, max_hits = len(candidates.event), settings.max_hits
    room = int(np.minimum(batch.prepared.n_hits[candidates.event], max_hits).sum())
    problem = Problem(
        ChosenHits.empty(room),
        np.zeros(count + 1, np.int64),
        Tracks.empty(count),
        np.empty((count, 15)),
        candidates.brightness,
        batch.telescope.kappa,
        float(settings.prior_inflation),
    )
    _pose_all(batch, candidates, max_hits, RankingBuffers.sized_for(batch.road), problem)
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
def _pose_all(
    batch: BatchContext,
    candidates: TrackCandidates,
    max_hits: int,
    ranking: RankingBuffers,
    problem: Problem,
) -> None:
    for row in range(len(candidates.event)):
        start, count, at = track_at(candidates.tracks, row), 0, problem.offsets[row]
        if is_finite(start):
            event = event_context(batch, candidates.event[row])
            brightness, is_bundle = candidates.brightness[row], candidates.is_bundle[row]
            start, count = choose_hits(
                event, start, brightness, is_bundle, ranking, problem.chosen, at, max_hits
            )
        problem.offsets[row + 1] = at + count
        set_track(problem.starts, row, start)
        information = _expected_information(hits_of(problem, row), batch.response, problem.kappa)
        store(problem.information[row], 0, information)


@compiled
def _expected_information(chosen: ChosenHits, response: ResponseTables, kappa: float) -> Matrix:
    information = diagonal(VAGUE_INFORMATION)
    for hit in range(len(chosen.hit_class)):
        weight, gradient = weight_and_gradient(chosen, hit, response, kappa)
        information = plus_outer(information, weight, gradient)
    return information


@inline
def weight_and_gradient(
    chosen: ChosenHits, hit: int, response: ResponseTables, kappa: float
) -> tuple[float, Five]:
    """At the start: a hit's Fisher information times the probability that it is the muon's."""
    residual, gradient = residual_and_gradient(chosen.measurements, hit, ZERO_VECTOR, kappa)
    density = mixture_density(response.gaussians, chosen.hit_class[hit], residual)
    odds = chosen.measurements.signal_over_noise_ns[hit] * density
    return response.information[chosen.hit_class[hit]] * odds / (1.0 + odds), gradient
