"""Train the learners that tell a track from a shower, and count a bundle's muons."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from nemo_reco.calibration.against_truth import Verdict
from nemo_reco.calibration.held_out import better_learner
from nemo_reco.learning.learner_fit import REGRESSION, Examples
from nemo_reco.reconstruction.columns.multiplicity import may_be_bundle, multiplicity_features
from nemo_reco.response.learner import Learners

_FEWEST_OF_EACH = 200  # tracks and showers
_FEWEST_BUNDLES = 100
_SHOWER_WEIGHT = 2.0
"""Showers weigh so much more than tracks, which keeps the tracks pure."""
_WEIGHT_BY_COUNT = 0.5
"""A bundle weighs this power of its muons, or all counts would be pulled to the usual one."""


def topology_learners(
    base: Learners, verdicts: Sequence[Verdict], jobs: int | None, from_scratch: bool = False
) -> Learners:
    """What too few events bear on, or what they do not improve, stays as it is."""
    learners: dict[str, Any] = {}
    for name, examples in [("track_score", kinds(verdicts)), ("multiplicity", counts(verdicts))]:
        if examples:
            start = None if from_scratch else getattr(base, name)
            learners[name] = better_learner(start, examples, jobs)
    return base._replace(**learners)


def kinds(verdicts: Sequence[Verdict]) -> Examples | None:
    features = np.concatenate([verdict.score_features for verdict in verdicts])
    is_track = np.concatenate([verdict.is_track for verdict in verdicts])
    if min(is_track.sum(), (~is_track).sum()) < _FEWEST_OF_EACH:
        return None
    weights = np.where(is_track, 1 / is_track.mean(), _SHOWER_WEIGHT / (1 - is_track.mean()))
    return Examples(features, is_track, weights, 2)


def counts(verdicts: Sequence[Verdict]) -> Examples | None:
    best = np.concatenate([verdict.fits["gsf"].best for verdict in verdicts])
    n_muons = np.concatenate([verdict.fits["gsf"].n_muons for verdict in verdicts])
    features = multiplicity_features(best)
    rows = may_be_bundle(best) & np.isfinite(features).all(axis=1) & (n_muons >= 1)
    if np.sum(n_muons[rows] > 1) < _FEWEST_BUNDLES:
        return None
    weights = n_muons[rows] ** _WEIGHT_BY_COUNT
    return Examples(features[rows], np.log(n_muons[rows]), weights, REGRESSION)
