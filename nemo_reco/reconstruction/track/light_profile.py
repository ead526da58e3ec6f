"""The light yield of each segment of a track, from the PMTs that it lit and those it left dark."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel, spliced
from nemo_reco._support.numerics import fill, is_number
from nemo_reco.reconstruction.track.brightness import (
    LitStretch,
    brightness_score,
    likeliest_brightness,
    survey,
)
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.straight_track import track_at
from nemo_reco.response.hit_probability import no_noise_probability
from nemo_reco.response.tables import LEVELS

N_SEGMENTS = 14
_USUAL_SEGMENT_M = 70.0
_FAINTEST_SEGMENT = 0.5


class LightProfile(NamedTuple):
    """Shape (tracks, `N_SEGMENTS`), in order of travel. Unused segments have no information."""

    distance_m: Array
    """Of the segment's middle, from the track's reference point."""
    log_brightness: Array
    information: Array
    """The inverse variance of `log_brightness`."""


def light_profile(batch: BatchContext, candidates: TrackCandidates) -> LightProfile:
    profile = LightProfile(
        *np.zeros((len(LightProfile._fields), len(candidates.event), N_SEGMENTS))
    )
    pmts, lit = np.empty((2, N_SEGMENTS, LEVELS))
    _measure_all(batch, candidates, pmts, lit, profile)
    return profile


@lean_kernel
def _measure_all(
    batch: BatchContext, candidates: TrackCandidates, pmts: Array, lit: Array, profile: LightProfile
) -> None:
    road, level = batch.road, batch.response.level
    for row in range(len(candidates.event)):
        event = event_context(batch, candidates.event[row])
        stretch = survey(event, track_at(candidates.tracks, row), candidates.brightness[row])
        span_m = stretch.last_m - stretch.first_m
        if not is_number(span_m):
            continue
        count = min(max(int(span_m / _USUAL_SEGMENT_M + 0.5), 1), N_SEGMENTS)
        _count_by_segment(road.pmts[: stretch.n_pmts], stretch, level, count, pmts)
        _count_by_segment(road.hits[: stretch.n_hits], stretch, level, count, lit)

        noise, no_noise = event.noise_per_ns, no_noise_probability(event.noise_per_ns)
        for segment in range(N_SEGMENTS):
            middle = min(segment, count - 1) + 0.5
            profile.distance_m[row, segment] = stretch.first_m + middle * span_m / count
            if segment < count:
                found = likeliest_brightness(pmts[segment], lit[segment], noise, stretch.brightness)
                found = max(found, _FAINTEST_SEGMENT)
                _, information = brightness_score(pmts[segment], lit[segment], no_noise, found)
                profile.log_brightness[row, segment] = math.log(found)
                profile.information[row, segment] = information


@spliced
def _count_by_segment(
    listed: Array, stretch: LitStretch, level: Array, n_segments: int, counts: Array
) -> None:
    """Count the road's hits, or its PMTs, by segment and by level of expected light."""
    for segment in range(n_segments):
        fill(counts[segment], 0.0)
    segments_per_m = n_segments / (stretch.last_m - stretch.first_m)
    for one in listed:
        segments = (one.emission_m - stretch.first_m) * segments_per_m
        if 0.0 <= segments < n_segments:
            counts[int(segments), level[one.cell]] += 1.0
