"""The resolution and the scale of the errors without truth: two halves of the detector measure
each track twice."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.reconstruction.bundle.estimate import with_bundles
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.reconstruction.fit.registry import fit_hypotheses
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.uncertainty import COVERAGE, containment_radius, error_features
from nemo_reco.response.error_model import ERROR_SCALE_SHAPE, error_factors
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.columns import RADIUS_68_SIGMA
from nemo_reco.tables.health import ResolutionFigures
from nemo_reco.telescope.coordinates import angle_between

LEAST_PAIRS = 40  # to measure the errors
_LEAST_STRINGS = 2  # with a sure hit, in each half
_PROMPT_WIDTHS = 3.0  # a hit within so many of its widths counts as prompt light
_WIDEST_RADIUS_RAD = np.radians(3.0)  # uncalibrated, of a half that points
_ROUNDS = 8  # of scaling the errors; the part from the calibration's errors does not follow
_MOST_LOG_FACTOR = 2.0  # on the errors, either way
_SHARPEST_SHARE = 0.6
"""Of the pairs. A half that points poorly mostly stays at the start, which the other shares."""

_SCATTER_OF_A_PAIR = 1.0
"""That of ln of the factor, times the root of the number of pairs."""


class Pairs(NamedTuple):
    """The halves are on the second axis."""

    angle: Array
    radius: Array
    """Uncalibrated."""
    features: Array
    own_shares: Array

    @classmethod
    def joined(cls, parts: Iterable["Pairs"]) -> "Pairs":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def pulls(self, scales: Array | None, offset_factor: float) -> Array:
        """The angles over the radii that errors with these scales foretell for them."""
        features, own_shares = np.concatenate(self.features), np.concatenate(self.own_shares)
        factors = error_factors(scales, features, own_shares, offset_factor).radius
        return np.asarray(self.angle / np.linalg.norm(self.radius * factors.reshape(-1, 2), axis=1))


def fit_halves(
    batch: Batch,
    tracks: Array,
    method: str,
    model: ResponseModel,
    settings: ReconstructionSettings,
    by_floors: bool = False,
) -> Pairs:
    """Those of which both halves have two strings or more, and point. Where the strings are too
    few to be halved, each half can take every other floor of them all."""
    if by_floors:
        is_first = np.tile(_on_odd_floors(batch), (len(batch.prepared.n_hits), 1))
    else:
        is_first = _in_first_half(batch, tracks, settings)[:, batch.detector.module_string]
    halves = []
    for is_blind in (is_first, ~is_first):
        half = batch._replace(prepared=batch.prepared.blinded(is_blind, batch.detector.first_slots))
        fitted = fit_hypotheses(half, tracks, method, model, settings)
        fits = with_bundles(half, fitted, method, settings).hypotheses
        halves.append(
            fits[
                (fits["n_strings"] >= _LEAST_STRINGS)
                & (containment_radius(fits["covariance"]) < _WIDEST_RADIUS_RAD)
            ]
        )
    _, *rows = np.intersect1d(halves[0]["event"], halves[1]["event"], return_indices=True)
    first, second = (fits[shared] for fits, shared in zip(halves, rows, strict=True))
    return Pairs(
        angle_between(vectors(first, "dir"), vectors(second, "dir")),
        np.column_stack([containment_radius(fits["covariance"]) for fits in (first, second)]),
        np.stack([error_features(first), error_features(second)], axis=1),
        np.stack([first["own_shares"], second["own_shares"]], axis=1),
    )


def log_error_factor(pairs: Pairs, method: str, model: ResponseModel) -> float:
    """ln of the one factor on the model's errors with which the halves agree as they should."""
    widest = pairs.radius.max(axis=1)
    pairs = Pairs(*(values[widest <= np.quantile(widest, _SHARPEST_SHARE)] for values in pairs))
    log_factor = 0.0
    for _ in range(_ROUNDS):
        scales = widened(model.error_scales.get(method), log_factor)
        log_factor += np.log(np.quantile(pairs.pulls(scales, model.offset_factor), COVERAGE))
    return float(np.clip(log_factor, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR))


def widened(scales: Array | None, log_factor: float) -> Array:
    constant = log_factor * (np.arange(ERROR_SCALE_SHAPE[1]) == 0)
    return np.asarray((np.zeros(ERROR_SCALE_SHAPE) if scales is None else scales) + constant)


def _on_odd_floors(batch: Batch) -> Array:
    string = batch.detector.module_string
    order = np.lexsort([batch.detector.modules[Module.HEIGHT, : len(string)], string])
    return np.asarray(np.argsort(order) % 2 == 0)


def _in_first_half(batch: Batch, tracks: Array, settings: ReconstructionSettings) -> Array:
    """By event and string. In order of their prompt light, the strings are dealt as ABBA."""
    hits = linearise(pose_problem(batch, tracks.copy(), settings))
    module_string = batch.detector.module_string
    weight = (abs(hits.residual_ns) < _PROMPT_WIDTHS * hits.sigma_ns) / hits.sigma_ns**2
    light = np.zeros((len(batch.prepared.n_hits), module_string.max(initial=0) + 1))
    np.add.at(light, (tracks["event"][hits.fit], module_string[hits.module]), weight)
    rank = np.argsort(np.argsort(-light, axis=1, kind="stable"), axis=1)
    return np.asarray((rank + 1) % 4 < 2)


def resolution_figures(
    pairs: Pairs, angular_error: Array, halves: str, model: ResponseModel
) -> ResolutionFigures | None:
    """`angular_error` is that of the selected tracks, and the resolution is what it foretells.
    None if too few pairs point."""
    if min(len(pairs.angle), len(angular_error)) < LEAST_PAIRS:
        return None
    # Halves that have the same strings do not differ by those strings' offsets.
    offsets = 0.0 if halves == "floors" else model.offset_factor
    pulls = pairs.pulls(model.error_scales.get("gsf"), offsets)
    factor = float(np.median(pulls) / _median_miss(np.ones(1)))
    return ResolutionFigures(
        halves=halves,
        n_pairs=len(pairs.angle),
        error_factor=round(factor, 3),
        error_factor_error=round(factor * _SCATTER_OF_A_PAIR / len(pairs.angle) ** 0.5, 3),
        resolution_deg=float(np.degrees(_median_miss(angular_error))),
    )


def _median_miss(angular_error: Array) -> float:
    """Of tracks whose errors are true, round and Gaussian. (SciPy's brentq is slow to import.)"""
    sigma = angular_error / RADIUS_68_SIGMA
    angles = np.geomspace(sigma.min(), 2 * sigma.max(), 2000)
    share_within = 1 - np.exp(-0.5 * (angles[:, None] / sigma) ** 2).mean(axis=1)
    return float(np.interp(0.5, share_within, angles))
