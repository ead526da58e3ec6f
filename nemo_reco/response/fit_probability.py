"""How often a track of the simulation lies as ill with its hits as a given one.

Hits are not independent and the track is fitted to them, so that distribution is measured. A model
file holds it on the grids here.
"""

import numpy as np

from nemo_reco._support.arrays import Array

HIT_NODES = np.array([3.0, 8.0, 20.0, 50.0, 120.0, 300.0, 1000.0])
LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])
SURPRISE_SHAPE = len(HIT_NODES), len(LEVELS)
_LEAST_TRACKS = 300  # of a node
_NODE_REACH = 0.45  # in ln(hits): a node takes all tracks within this


def fit_probability(tracks: Array, quantiles: Array) -> Array:
    """`quantiles` are those of the surprise at `LEVELS`, for each of `HIT_NODES`. Between and
    beyond them, the logit of the probability is linear."""
    log_hits, surprise = np.log(tracks["n_telling_hits"]), tracks["surprise"]
    at_levels = np.array([np.interp(log_hits, np.log(HIT_NODES), level) for level in quantiles.T])
    step = np.sum(surprise > at_levels[1:-1], axis=0)
    below, above = (np.take_along_axis(at_levels, (step + k)[None], 0)[0] for k in (0, 1))
    logits = np.log(LEVELS / (1 - LEVELS))
    share = (surprise - below) / np.maximum(above - below, 1e-3)
    return np.asarray(np.exp(-np.logaddexp(0, logits[step] + share * np.diff(logits)[step])))


def surprise_quantiles(tracks: Array) -> Array | None:
    """Each node takes the tracks around it; where those are few, the nearest so many."""
    if len(tracks) < 2 * _LEAST_TRACKS:
        return None
    rows = []
    for node in HIT_NODES:
        distance = abs(np.log(tracks["n_telling_hits"] / node))
        is_near = distance <= max(_NODE_REACH, np.sort(distance)[_LEAST_TRACKS])
        rows.append(np.quantile(tracks["surprise"][is_near], LEVELS))
    return np.array(rows).round(4)
