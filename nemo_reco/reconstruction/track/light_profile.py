"""The light yield of each segment of a track, from the PMTs that it lit and those it left dark."""

import math
from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled
from nemo_reco._support.numerics import is_number
from nemo_reco.reconstruction.track.brightness import (
    LitStretch,
    brightness_score,
    likeliest_brightness,
)
from nemo_reco.reconstruction.track.context import EventContext
from nemo_reco.reconstruction.track.road import MOST_SEGMENTS
from nemo_reco.response.hit_probability import no_noise_probability

_FAINTEST_SEGMENT = 0.5


class LightProfile(NamedTuple):
    """Shape (tracks, `MOST_SEGMENTS`), in order of travel. Unused segments have no information."""

    distance_m: Array
    """Of the segment's middle, from the track's reference point."""
    log_brightness: Array
    information: Array
    """The inverse variance of `log_brightness`."""

    @classmethod
    def of(cls, stacked: Array) -> "LightProfile":
        """From shape (tracks, 3, `MOST_SEGMENTS`)."""
        return cls(*stacked.swapaxes(0, 1).copy())


PROFILE_SHAPE = len(LightProfile._fields), MOST_SEGMENTS


@compiled
def measure_profile(event: EventContext, stretch: LitStretch, profile: Array) -> None:
    """From the counts that its survey left in the road. `profile` is one track's, and zero."""
    span_m, count, noise = stretch.last_m - stretch.first_m, stretch.n_segments, event.noise_per_ns
    for segment in range(MOST_SEGMENTS if is_number(span_m) else 0):
        profile[0, segment] = stretch.first_m + (min(segment, count - 1) + 0.5) * span_m / count
        if segment < count:
            pmts, lit = event.road.pmt_counts[segment + 1], event.road.lit_counts[segment + 1]
            found = max(
                likeliest_brightness(pmts, lit, noise, stretch.brightness), _FAINTEST_SEGMENT
            )
            _, information = brightness_score(pmts, lit, no_noise_probability(noise), found)
            profile[1, segment], profile[2, segment] = math.log(found), information
