"""Histograms of what the PMTs along known tracks saw."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco.reconstruction.hits.prepared import event_hits
from nemo_reco.reconstruction.track.brightness import LitStretch, survey
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.road import count_pmts, find_hits, segments_of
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
def _survey_one(
    batch: BatchContext, candidates: TrackCandidates, row: int, cells: Array, pmts: Array
) -> LitStretch:
    """It leaves the track's hits in ``batch.road``, and its PMTs by segment and cell in `pmts`."""
    event, track = event_context(batch, candidates.event[row]), track_at(candidates.tracks, row)
    stretch = survey(event, track, candidates.brightness[row], 1.0)
    whole = segments_of(stretch.first_m, stretch.last_m, len(pmts) - 2)
    water, road, radius_m = event.telescope, event.road, stretch.radius_m
    count_pmts(water, event.is_blind, road, track, radius_m, whole, cells, pmts)
    find_hits(event.hits, water, road, track, radius_m)
    return stretch


def observe(batch: BatchContext, candidates: TrackCandidates, seen: Observations) -> None:
    """Add the lit stretch of each track to the histograms."""
    road, light = batch.road, batch.response.light
    cells, pmts = np.arange(len(light), dtype=np.uint16), np.empty((3, len(light)), np.int32)
    for row, event in enumerate(candidates.event):
        stretch = _survey_one(batch, candidates, row, cells, pmts)
        if not math.isfinite(stretch.first_m):
            continue
        kinds = event_hits(batch.prepared, event).kind
        is_noise = road.views.residual_ns[: len(kinds)] < _SURELY_NOISE_NS
        seen.noise_kinds += np.bincount(kinds[is_noise], minlength=N_KINDS)

        hits = _within(road.hits[: stretch.n_hits], stretch)
        classes = first_class(stretch.brightness, candidates.is_bundle[row])
        hit_class = (
            classes + kinds[hits["row"]].astype(int) * N_PLACES + PLACE_OF_CELL[hits["cell"]]
        )
        seen.add_hits(hit_class, hits["residual_ns"])
        seen.add_exposure(
            classes // (N_KINDS * N_PLACES),
            expected_pe=stretch.brightness * light,
            pmts=pmts[1],
            lit=np.bincount(hits["cell"], minlength=len(light)),
            noise_per_ns=batch.prepared.noise_per_ns[event],
        )


def _within(listed: Array, stretch: LitStretch) -> Array:
    emission_m = listed["emission_m"]
    return listed[(emission_m >= stretch.first_m) & (emission_m <= stretch.last_m)]
