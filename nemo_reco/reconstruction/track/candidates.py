"""Tracks on their way from the search through a fit."""

from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco.tracks import Tracks

MAX_CANDIDATES = 6
"""For one event."""
MIN_HITS = 5
"""As many as a track has parameters."""


class TrackCandidates(NamedTuple):
    """One row for each candidate, event after event. An event in doubt has several.

    Tracks are in the frame and on the clock of the `PreparedHits`.
    """

    event: Array
    tracks: Tracks
    brightness: Array
    is_bundle: Array

    def take(self, rows: Array) -> "TrackCandidates":
        return TrackCandidates(
            self.event[rows], self.tracks.take(rows), self.brightness[rows], self.is_bundle[rows]
        )
