"""Histograms of what the PMTs along known tracks saw."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco.reconstruction.hits.prepared import event_hits
from nemo_reco.reconstruction.track.brightness import LitStretch, survey
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.straight_track import track_at
from nemo_reco.response.classes import (
    N_KINDS,
    N_PLACES,
    PLACE_OF_CELL,
    first_class,
)
from nemo_reco.response.fit import Observations

_SURELY_NOISE_NS = -250.0
"""Nothing that a muon makes comes this long before its direct light."""


@lean_kernel
def _survey_one(batch: BatchContext, candidates: TrackCandidates, row: int) -> LitStretch:
    """It leaves the track's hits and PMTs listed in ``batch.road``."""
    event = event_context(batch, candidates.event[row])
    return survey(event, track_at(candidates.tracks, row), candidates.brightness[row])


def observe(batch: BatchContext, candidates: TrackCandidates, seen: Observations) -> None:
    """Add the lit stretch of each track to the histograms."""
    road, light = batch.road, batch.response.light
    for row, event in enumerate(candidates.event):
        stretch = _survey_one(batch, candidates, row)
        if not math.isfinite(stretch.first_m):
            continue
        kinds = event_hits(batch.prepared, event).kind
        is_noise = road.residual_ns[: len(kinds)] < _SURELY_NOISE_NS
        seen.noise_kinds += np.bincount(kinds[is_noise], minlength=N_KINDS)

        hits = _within(road.hits[: stretch.n_hits], stretch)
        pmts = _within(road.pmts[: stretch.n_pmts], stretch)
        classes = first_class(stretch.brightness, candidates.is_bundle[row])
        hit_class = (
            classes + kinds[hits["row"]].astype(int) * N_PLACES + PLACE_OF_CELL[hits["cell"]]
        )
        seen.add_hits(hit_class, hits["residual_ns"])
        seen.add_exposure(
            classes // (N_KINDS * N_PLACES),
            expected_pe=stretch.brightness * light,
            pmts=np.bincount(pmts["cell"], minlength=len(light)),
            lit=np.bincount(hits["cell"], minlength=len(light)),
            noise_per_ns=batch.prepared.noise_per_ns[event],
        )


def _within(listed: Array, stretch: LitStretch) -> Array:
    emission_m = listed["emission_m"]
    return listed[(emission_m >= stretch.first_m) & (emission_m <= stretch.last_m)]
