"""The light yield of each segment of a track, from the PMTs that it lit and those it left dark."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import lean_kernel
from nemo_reco._support.numerics import fill
from nemo_reco.reconstruction.evidence import brightness_score, likeliest_brightness, survey
from nemo_reco.reconstruction.starts import Scene, Starts, context
from nemo_reco.reconstruction.track import load_track
from nemo_reco.response.classes import WINDOW_NS
from nemo_reco.response.tables import LEVELS

N_SEGMENTS = 14
_USUAL_SEGMENT_M = 70.0


class LightProfile(NamedTuple):
    """Shape (tracks, `N_SEGMENTS`), in order of travel. Unused segments have no information."""

    distance_m: Array
    """Of the segment's middle, from the track's reference point."""
    log_brightness: Array
    information: Array
    """The inverse variance of `log_brightness`."""


def light_profile(scene: Scene, tracks: Starts) -> LightProfile:
    profile = LightProfile(*np.zeros((3, len(tracks.event), N_SEGMENTS)))
    _measure(scene, tracks, np.empty((N_SEGMENTS, LEVELS)), np.empty((N_SEGMENTS, LEVELS)), profile)
    return profile


@lean_kernel
def _measure(scene: Scene, tracks: Starts, pmts: Array, lit: Array, profile: LightProfile) -> None:
    road, level = scene.road, scene.response.level
    for row in range(len(tracks.event)):
        event = context(scene, tracks.event[row])
        lighting = survey(event, load_track(tracks.track[row]), tracks.brightness[row])
        span_m = lighting.last_m - lighting.first_m
        if not math.isfinite(span_m):
            continue
        count = min(max(int(span_m / _USUAL_SEGMENT_M + 0.5), 1), N_SEGMENTS)
        for segment in range(count):
            fill(pmts[segment], 0.0)
            fill(lit[segment], 0.0)
        for index in range(lighting.n_pmts):
            place = (road.pmt_emission_m[index] - lighting.first_m) * (count / span_m)
            if 0.0 <= place < count:
                pmts[int(place), level[road.pmt_cell[index]]] += 1.0
        for index in range(lighting.n_hits):
            place = (road.emission_m[index] - lighting.first_m) * (count / span_m)
            if 0.0 <= place < count:
                lit[int(place), level[road.cell[index]]] += 1.0

        quiet = math.exp(-event.noise_per_ns * WINDOW_NS)
        for segment in range(N_SEGMENTS):
            middle = min(segment, count - 1) + 0.5
            profile.distance_m[row, segment] = lighting.first_m + middle * span_m / count
            if segment < count:
                found = likeliest_brightness(
                    pmts[segment], lit[segment], event.noise_per_ns, lighting.brightness
                )
                found = max(found, 0.5)
                profile.log_brightness[row, segment] = math.log(found)
                profile.information[row, segment] = brightness_score(
                    pmts[segment], lit[segment], quiet, found
                )[1]
