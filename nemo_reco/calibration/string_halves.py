"""The scale of the errors without truth: two halves of the strings measure a track twice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.fitters.linear import linearise
from nemo_reco.reconstruction.track.fitting import fit_candidates
from nemo_reco.reconstruction.track.problem import pose_problem
from nemo_reco.reconstruction.track.uncertainty import COVERAGE, containment_radius, error_features
from nemo_reco.response.error_model import ERROR_SCALE_SHAPE, error_factors
from nemo_reco.response.model import ResponseModel

LEAST_PAIRS = 40
_PROMPT_WIDTHS = 3.0
_WIDEST_RADIUS = np.radians(3.0)
_ROUNDS = 8
_MOST_LOG_FACTOR = 2.0
_SHARPEST_SHARE = 0.6
"""Of the pairs. A half that points poorly mostly stays at the start, which the other shares."""
UNSEEN_FACTORS = {"gsf": 1.15, "likelihood": 1.0}
"""A filter leans on that start, so its halves agree better than its tracks do with the truth. In
our simulations of three detectors, that is by 1.1 to 1.3."""


class Pairs(NamedTuple):
    """The halves are on the second axis."""

    angle: Array
    radius: Array
    """Uncalibrated."""
    features: Array
    own_shares: Array


def fit_halves(
    batch: BatchContext,
    tracks: TrackCandidates,
    method: str,
    model: ResponseModel,
    settings: ReconstructionSettings,
) -> Pairs:
    """Those of which both halves have two strings or more, and point."""
    is_first = _in_first_half(batch, tracks, settings)[:, batch.telescope.module_string]
    module_of_slot = np.repeat(np.arange(is_first.shape[1]), np.diff(batch.telescope.module_start))
    halves = [
        fit_candidates(
            batch._replace(prepared=batch.prepared.blinded(is_blind, module_of_slot)),
            tracks,
            method,
            model,
            settings,
        )
        for is_blind in (is_first, ~is_first)
    ]
    radii = [containment_radius(fits.covariance) for fits in halves]
    usable = [
        fits.best.event[(fits.quality.n_strings >= 2) & (radius < _WIDEST_RADIUS)]
        for fits, radius in zip(halves, radii, strict=True)
    ]
    rows = [np.isin(fits.best.event, np.intersect1d(*usable)) for fits in halves]

    def paired(values: Sequence[Array]) -> Array:
        return np.stack([one[own] for one, own in zip(values, rows, strict=True)], axis=1)

    direction = paired([fits.best.tracks.direction for fits in halves])
    return Pairs(
        angle_between(direction[:, 0], direction[:, 1]),
        paired(radii),
        paired(
            [
                error_features(f.covariance, f.best.tracks.direction, f.quality, f.own_shares)
                for f in halves
            ]
        ),
        paired([fits.own_shares for fits in halves]),
    )


def log_error_factor(pairs: Pairs, method: str, model: ResponseModel) -> float:
    """ln of the one factor on the model's errors with which the halves agree as they should."""
    widest = pairs.radius.max(axis=1)
    pairs = Pairs(*(values[widest <= np.quantile(widest, _SHARPEST_SHARE)] for values in pairs))
    features, log_factor = np.concatenate(pairs.features), 0.0
    for _ in range(_ROUNDS):
        scales = widened(model.error_scales.get(method), log_factor)
        factors = error_factors(scales, features, np.concatenate(pairs.own_shares))
        expected = np.linalg.norm(pairs.radius * factors.radius.reshape(-1, 2), axis=1)
        log_factor += np.log(UNSEEN_FACTORS[method] * np.quantile(pairs.angle / expected, COVERAGE))
    return float(np.clip(log_factor, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))


def widened(scales: Array | None, log_factor: float) -> Array:
    constant = log_factor * (np.arange(ERROR_SCALE_SHAPE[1]) == 0)
    return np.asarray((np.zeros(ERROR_SCALE_SHAPE) if scales is None else scales) + constant)


def _in_first_half(
    batch: BatchContext, tracks: TrackCandidates, settings: ReconstructionSettings
) -> Array:
    """By event and string. In order of their prompt light, the strings are dealt as ABBA."""
    problem = pose_problem(batch, tracks, settings)
    hits, module_string = linearise(problem, settings), batch.telescope.module_string
    event = np.repeat(tracks.event, np.diff(problem.offsets))
    weight = (abs(hits.residual_ns) < _PROMPT_WIDTHS * hits.sigma_ns) / hits.sigma_ns**2
    light = np.zeros((len(batch.prepared.n_hits), module_string.max(initial=0) + 1))
    np.add.at(light, (event, module_string[problem.chosen.module[: len(event)]]), weight)
    rank = np.argsort(np.argsort(-light, axis=1, kind="stable"), axis=1)
    return np.asarray((rank + 1) % 4 < 2)
