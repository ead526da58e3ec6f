"""The linear prefit of ANTARES: a line through the strongest pulses against their times."""

from nemo_reco._support.jit import compiled
from nemo_reco._support.vectors import moved, unit
from nemo_reco.reconstruction.hits.pulses import STRENGTH, STRONG, TIME, Pulses, position_of
from nemo_reco.reconstruction.track.straight_track import Track

_USUAL_DELAY_NS = 60.0
"""Light from a track about 20 m away."""


@compiled
def linear_prefit(pulses: Pulses) -> Track:
    """Least squares of position against time, weighted by strength. Its direction is zero if
    fewer than two pulses are strong."""
    table = pulses.table
    total, mean_time, centre = 1e-12, 0.0, (0.0, 0.0, 0.0)
    for pulse in range(pulses.size):
        weight = max(table[STRENGTH, pulse] - STRONG, 0.0) ** 2
        total, mean_time = total + weight, mean_time + weight * table[TIME, pulse]
        centre = moved(centre, weight, position_of(table, pulse))
    mean_time, velocity = mean_time / total, (0.0, 0.0, 0.0)
    for pulse in range(pulses.size):
        weight = max(table[STRENGTH, pulse] - STRONG, 0.0) ** 2
        velocity = moved(
            velocity, weight * (table[TIME, pulse] - mean_time), position_of(table, pulse)
        )
    return Track(
        moved((0.0, 0.0, 0.0), 1.0 / total, centre), unit(velocity), mean_time - _USUAL_DELAY_NS
    )
