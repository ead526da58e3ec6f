"""Fit every candidate with one method, and pick each event's best."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.symmetric5 import SQUARE
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.candidates import MAX_CANDIDATES, MIN_HITS, TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitters.offsets import OffsetPrior
from nemo_reco.reconstruction.track.fitters.registry import FITTERS, fit_with_offsets
from nemo_reco.reconstruction.track.frames import (
    fitted_tracks,
    is_positive_definite,
    own_covariance,
)
from nemo_reco.reconstruction.track.likelihood_ratio import TrackQualities, assess_tracks
from nemo_reco.reconstruction.track.problem import pose_problem
from nemo_reco.reconstruction.track.pulse_features import Spread
from nemo_reco.reconstruction.track.uncertainty import (
    Rivals,
    candidate_probabilities,
)
from nemo_reco.response.model import ResponseModel
from nemo_reco.tracks import DELAY, OFFSETS, TILTS

_SMALL_STEP, _SMALL_TILT = 8.0, 3e-3
"""A fit needs no further pass if its step has a smaller χ², and fewer radians."""


class FittedCandidates(NamedTuple):
    """The fields are those of `BestFits`, for every candidate; the last is the `Problem`'s."""

    candidates: TrackCandidates
    covariance: Array
    quality: TrackQualities
    own_shares: Array
    spread_ns: Array


class BestFits(NamedTuple):
    """One row for each event that has a fitted candidate."""

    best: TrackCandidates
    covariance: Array
    """Uncalibrated."""
    quality: TrackQualities
    rivals: Rivals
    own_shares: Array
    """Of the variances of position, time and direction: what a perfect detector would leave."""


def fit_candidates(
    batch: BatchContext,
    starts: TrackCandidates,
    method: str,
    model: ResponseModel,
    settings: ReconstructionSettings,
) -> BestFits:
    return best_of_each_event(fit_all_candidates(batch, starts, method, model, settings))


def fit_all_candidates(
    batch: BatchContext,
    starts: TrackCandidates,
    method: str,
    model: ResponseModel,
    settings: ReconstructionSettings,
) -> FittedCandidates:
    """A fit that moves its start is repeated on newly chosen hits."""
    rows = np.arange(len(starts.event))
    candidates, covariance = starts.take(rows), np.full((len(rows), 5, 5), np.nan)
    prior = OffsetPrior.of(batch.telescope, settings.calibration_error)
    shares, spread_ns = np.ones((len(rows), 3)), np.zeros((len(rows), len(Spread._fields)))
    if method == "likelihood" and settings.likelihood.density == "smooth":
        batch = batch.by_class()  # those densities are tabulated for the classes
    for _ in range(settings.passes):
        problem = pose_problem(batch, candidates.take(rows), settings)
        if prior.module_variance or prior.string_variance.any():
            fits, perfect = fit_with_offsets(problem, prior, method, model, settings)
        else:
            fits = FITTERS[method](problem, model, settings)
            perfect = fits.covariance
        tracks = fitted_tracks(problem.starts, fits.state)
        new = own_covariance(problem.starts, tracks, fits.covariance)
        # A pass that fails leaves the previous pass's result standing.
        is_sound = is_positive_definite(new) & (np.diff(problem.offsets) >= MIN_HITS)
        candidates.tracks.put(rows[is_sound], tracks.take(is_sound))
        covariance[rows[is_sound]] = new[is_sound]
        shares[rows[is_sound]] = _own_shares(perfect[is_sound], fits.covariance[is_sound])
        spread_ns[rows] = problem.spread_ns
        step = np.einsum("ni,nij,nj->n", fits.state, problem.information[:, SQUARE], fits.state)
        rows = rows[
            is_sound
            & ((step > _SMALL_STEP) | (abs(fits.state[:, TILTS]) > _SMALL_TILT).any(axis=1))
        ]
        if not len(rows):
            break
    is_fitted = np.isfinite(covariance).all(axis=(1, 2))
    fitted = candidates.take(is_fitted)
    quality = assess_tracks(batch, fitted)
    measured = fitted._replace(brightness=quality.brightness, is_bundle=quality.is_bundle)
    return FittedCandidates(
        measured, covariance[is_fitted], quality, shares[is_fitted], spread_ns[is_fitted]
    )


def _own_shares(perfect: Array, total: Array) -> Array:
    """From packed covariances."""
    groups = [OFFSETS.start, DELAY.start, TILTS.start]
    own, whole = (np.add.reduceat(one[:, SQUARE.diagonal()], groups, 1) for one in (perfect, total))
    return np.asarray(np.minimum(own / whole, 1.0))


def best_of_each_event(fits: FittedCandidates) -> BestFits:
    fitted, covariance, quality, own_shares, _ = fits
    events, first, group = np.unique(fitted.event, return_index=True, return_inverse=True)
    cells = group, np.arange(len(group)) - first[group]
    log_ratio = np.full((len(events), MAX_CANDIDATES), -np.inf)
    log_ratio[cells] = quality.log_ratio
    best, direction = first + log_ratio.argmax(axis=1), fitted.tracks.direction
    angle = np.zeros_like(log_ratio)
    angle[cells] = angle_between(direction, direction[best[group]])
    rivals = Rivals(angle, candidate_probabilities(log_ratio))
    return BestFits(
        fitted.take(best), covariance[best], quality.take(best), rivals, own_shares[best]
    )
