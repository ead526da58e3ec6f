"""Track or shower: a logistic regression on how much better a muon explains the event."""

import numpy as np

from nemo_reco._support.arrays import Array


def score_features(showers: Array, starts: Array, tracks: Array) -> Array:
    """From each event's best shower, starting track (if it has one) and through-going track. A
    model file holds the coefficients in this order."""
    start = np.zeros(len(showers), starts.dtype)
    start[np.searchsorted(showers["event"], starts["event"])] = starts
    alone = np.maximum(showers["log_ratio"], 1.0)
    features = [
        np.ones(len(showers)),
        np.arcsinh(np.maximum(np.maximum(start["log_ratio"], tracks["log_ratio"]) - alone, 0) / 4),
        np.arcsinh((tracks["log_ratio"] - alone) / 10),
        np.clip(tracks["log_ratio"] / alone, 0, 2),
        np.log(alone),
        np.arcsinh(np.maximum(start["muon_gain"], 0) / 4),
        np.log1p(start["n_muon_hits"]),
        np.log1p(start["lit_m"] / 50),
    ]
    return np.column_stack(features)


def track_score(coefficients: Array, features: Array) -> Array:
    return np.asarray((1 + np.tanh((features * coefficients).sum(axis=1) / 2)) / 2)
