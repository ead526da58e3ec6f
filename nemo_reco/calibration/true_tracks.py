"""True tracks as candidates, for what is calibrated or measured against them."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.reconstruction.track.brightness import UNKNOWN_BRIGHTNESS
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.likelihood_ratio import assess_tracks
from nemo_reco.tracks import Tracks


def true_candidates(
    truth: Columns, batch: BatchContext, origin: Array
) -> tuple[TrackCandidates, Array]:
    """One for each event, with the brightness that its hits show; and their log-ratios."""
    tracks = Tracks.of(truth).normalised().shifted(-origin, -batch.prepared.time_offset)
    count = len(tracks.time)
    guess = TrackCandidates(
        np.arange(count), tracks, np.full(count, UNKNOWN_BRIGHTNESS), np.zeros(count, bool)
    )
    quality = assess_tracks(batch, guess)
    is_bundle = truth["n_muons"] > 1 if "n_muons" in truth else quality.is_bundle
    return guess._replace(brightness=quality.brightness, is_bundle=is_bundle), quality.log_ratio
