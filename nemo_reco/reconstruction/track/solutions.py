"""Fitted tracks of any kind in one form, and the posterior that an event's several make."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.track.brightness import END_MARGIN_M
from nemo_reco.reconstruction.track.fitting import FittedCandidates
from nemo_reco.reconstruction.track.uncertainty import (
    Rivals,
    candidate_probabilities,
    containment_radius,
    error_features,
)
from nemo_reco.tracks import Tracks

MOST_SOLUTIONS = 4
_SAME_RADII = 2.5
"""A solution within so many of a better one's uncalibrated 68% radii is that one again."""
_LEAST_WEIGHT = 1e-4


class Solutions(NamedTuple):
    """In the frame and on the clock of the `PreparedHits`."""

    event: Array
    tracks: Tracks
    covariance: Array
    """Uncalibrated."""
    own_shares: Array
    features: Array
    """For the calibration of the errors."""
    has_vertex: Array
    log_ratio: Array
    n_hits: Array
    n_strings: Array
    brightness: Array
    is_bundle: Array
    first_m: Array
    last_m: Array
    """The ends of the lit track, from its reference point."""
    start_evidence: Array
    """How much less likely, in the log-ratio, a muon is that came from outside."""
    is_stopping: Array
    shower_gev: Array
    """NaN without a vertex."""
    light_sigma: Array
    """Of ln(brightness), or of ln(shower_gev) without a muon; NaN without a vertex."""
    profile: Array
    spread_ns: Array
    """These two are NaN with a vertex."""

    @classmethod
    def through_going(cls, fits: FittedCandidates) -> "Solutions":
        (event, tracks, brightness, is_bundle), covariance, quality, own_shares, spread_ns = fits
        first_m, last_m = (
            np.where(np.isfinite(end), end, np.nan) for end in (quality.first_m, quality.last_m)
        )
        never, unknown = np.zeros(len(event), bool), np.full(len(event), np.nan)
        return cls(
            event,
            tracks,
            covariance,
            own_shares,
            error_features(covariance, tracks.direction, quality, own_shares),
            has_vertex=never,
            log_ratio=quality.log_ratio,
            n_hits=quality.n_hits,
            n_strings=quality.n_strings,
            brightness=brightness,
            is_bundle=is_bundle,
            first_m=first_m + END_MARGIN_M,
            last_m=last_m - END_MARGIN_M,
            start_evidence=-quality.before,
            is_stopping=never,
            shower_gev=unknown,
            light_sigma=unknown,
            profile=quality.profile,
            spread_ns=spread_ns,
        )

    @classmethod
    def joined(cls, parts: Sequence["Solutions"]) -> "Solutions":
        tracks = Tracks(*map(np.concatenate, zip(*(part.tracks for part in parts), strict=True)))
        names = [name for name in cls._fields if name != "tracks"]
        return cls(
            tracks=tracks, **{k: np.concatenate([getattr(one, k) for one in parts]) for k in names}
        )

    def take(self, rows: Array) -> "Solutions":
        columns = {name: one[rows] for name, one in self._asdict().items() if name != "tracks"}
        return Solutions(tracks=self.tracks.take(rows), **columns)


class Posterior(NamedTuple):
    """Each event's distinct solutions, the likeliest first."""

    solutions: Solutions
    weight: Array
    first: Array
    """The row of each event's best."""
    rivals: Rivals

    @classmethod
    def of(cls, found: Solutions) -> "Posterior":
        found = found.take(np.lexsort([-found.log_ratio, found.event]))
        found = found.take(_are_distinct(found))
        found = found.take(_places(found.event)[2] < MOST_SOLUTIONS)
        found = found.take(_weights(found)[_places(found.event)[1:]] > _LEAST_WEIGHT)
        (first, group, place), weights = _places(found.event), _weights(found)
        angle, direction = np.zeros_like(weights), found.tracks.direction
        angle[group, place] = angle_between(direction, direction[first[group]])
        return cls(found, weights[group, place], first, Rivals(angle, weights))

    @property
    def best(self) -> Solutions:
        return self.solutions.take(self.first)

    def sums(self, values: Array) -> Array:
        """For each event, over its solutions."""
        return np.bincount(_places(self.solutions.event)[1], values, len(self.first))


def _places(event: Array) -> tuple[Array, Array, Array]:
    """The first row of each event; and of each row, its event's number and its place there."""
    _, first, group = np.unique(event, return_index=True, return_inverse=True)
    return first, group, np.arange(len(event)) - first[group]


def _weights(found: Solutions) -> Array:
    """By event and place."""
    first, group, place = _places(found.event)
    log_ratio = np.full((len(first), MOST_SOLUTIONS), -np.inf)
    log_ratio[group, place] = found.log_ratio
    return candidate_probabilities(log_ratio)


def _are_distinct(found: Solutions) -> Array:
    is_new, direction = np.isfinite(found.log_ratio), found.tracks.direction
    reach = _SAME_RADII * containment_radius(found.covariance)
    for lag in range(1, np.bincount(found.event).max(initial=0)):
        is_near = angle_between(direction[lag:], direction[:-lag]) < reach[:-lag]
        is_new[lag:] &= ~(is_near & (found.event[lag:] == found.event[:-lag]))
    return is_new
