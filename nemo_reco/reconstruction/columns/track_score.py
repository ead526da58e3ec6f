"""Track or shower: a logistic regression on how much better a muon explains the event."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.reconstruction.evidence.prior import VERTEX_COST
from nemo_reco.reconstruction.hypothesis import RIVAL_SHARE


def score_features(tracks: Array, showers: Array, starts: Array) -> tuple[Array, Array]:
    """From each event's best of each topology: the events in which a shower is in question, and
    their features. Their order, and the scales that bring them near one, are part of the model
    format."""
    has_start = np.isfinite(starts["log_ratio"])
    is_rival = showers["log_ratio"] > RIVAL_SHARE * tracks["log_ratio"]
    events = np.flatnonzero(np.isfinite(showers["log_ratio"]) & (is_rival | has_start))
    alone = np.maximum(showers["log_ratio"][events], 1.0)
    track = np.maximum(tracks["log_ratio"][events], 0.0)
    gain, n_hits, lit_m = (
        np.where(has_start, values, 0.0)[events].clip(0)
        for values in (
            starts["line_gain"],
            starts["n_line_hits"],
            starts["last_lit_m"] - starts["vertex_m"],
        )
    )
    with_muon = np.maximum(starts["log_ratio"][events] + VERTEX_COST, track)
    features = [
        np.ones(len(events)),
        np.arcsinh(np.maximum(with_muon - alone, 0) / 4),
        np.arcsinh((track - alone) / 10),
        np.clip(track / alone, 0, 2),
        np.log(alone),
        np.arcsinh(gain / 4),
        np.log1p(n_hits),
        np.log1p(lit_m / 50),
    ]
    return events, np.column_stack(features)


def track_score(features: Array, coefficients: Array) -> Array:
    return np.asarray((1 + np.tanh((features * coefficients).sum(axis=1) / 2)) / 2)
