"""Track or shower: what the learner is told of how much better a muon explains the event."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.evidence.prior import VERTEX_COST
from nemo_reco.reconstruction.hypothesis import RIVAL_SHARE

N_TRACK_FEATURES = 16


def score_features(tracks: Array, showers: Array, starts: Array) -> tuple[Array, Array]:
    """From each event's best of each topology: the events in which a shower is in question, and
    their features. Their order, and the scales that bring them near one, are part of the model
    format."""
    has_start = np.isfinite(starts["log_ratio"])
    is_rival = showers["log_ratio"] > RIVAL_SHARE * tracks["log_ratio"]
    events = np.flatnonzero(np.isfinite(showers["log_ratio"]) & (is_rival | has_start))
    tracks, showers, starts = (table.take(events) for table in (tracks, showers, starts))

    def of(table: Array, values: Array) -> Array:
        """Zero where the search has found none."""
        return np.where(np.isfinite(table["log_ratio"]), values, 0.0).clip(0)

    alone, track = np.maximum(showers["log_ratio"], 1.0), of(tracks, tracks["log_ratio"])
    with_muon = np.maximum(starts["log_ratio"] + VERTEX_COST, track)
    features = [
        np.arcsinh(np.maximum(with_muon - alone, 0) / 4),
        np.arcsinh((track - alone) / 10),
        np.clip(track / alone, 0, 2),
        np.log(alone),
        np.arcsinh(of(starts, starts["line_gain"]) / 4),
        np.log1p(of(starts, starts["n_line_hits"])),
        np.log1p(of(starts, starts["last_lit_m"] - starts["vertex_m"]) / 50),
        np.log1p(of(starts, starts["brightness"])) / 2,
        np.log1p(of(starts, starts["n_strings"])),
        of(starts, np.isinf(starts["first_m"])),
        np.log1p(of(tracks, tracks["last_lit_m"] - tracks["first_lit_m"]) / 50),
        np.log1p(of(tracks, tracks["brightness"])) / 2,
        np.log1p(of(tracks, tracks["start_gain"]) / 5),
        np.log1p(of(tracks, tracks["n_strings"])),
        np.log1p(showers["n_strings"]),
        np.log1p(showers["shower_gev"]) / 4,
    ]
    return events, np.column_stack(features)
