"""The linear prefit of ANTARES: a line through the strongest pulses against their times."""

from nemo_reco._support.jit import compiled
from nemo_reco._support.vectors import moved, scaled, unit
from nemo_reco.cherenkov import arrival_time
from nemo_reco.reconstruction.hits.pulses import STRENGTH, STRONG, TIME, Pulses, position_of
from nemo_reco.reconstruction.track.straight_track import Track

_USUAL_DISTANCE_M = 19.0
"""From the track to a strong pulse."""


@compiled
def linear_prefit(pulses: Pulses, kappa: float) -> Track:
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
    time = mean_time - arrival_time(0.0, _USUAL_DISTANCE_M, kappa)
    return Track(scaled(centre, 1.0 / total), unit(velocity), time)
