"""Emitters: what gives light, whichever particle it came from."""

from typing import NamedTuple

from nemo_reco._support.arrays import Array
from nemo_reco.telescope.cherenkov import NS_PER_M

STEP_M = 5.0
"""A path is straight, and equally bright, for so long."""
TRACK_M_PER_GEV = 4.7319
"""The charged track length in an electromagnetic shower (Jpp)."""


class Emitter(NamedTuple):
    """Light that starts along one axis, at the speed of light: from lines, and from showers.

    A muon has both. A shower by itself has one step, no length and no lines.
    """

    position: Array
    """At the start of each step of `STEP_M`; shape (steps, 3). The last step goes on for ever."""
    direction: Array
    time: float
    """At the first position."""
    length_m: float
    line_brightness: Array
    """In each step, of each row of the line table, in bare muons; shape (steps, 3)."""
    shower_distance_m: Array
    """Where along the axis each electromagnetic shower starts."""
    shower_energy_gev: Array
    showers_have_length: bool = True
    """If not, they are points: the slices of one larger shower."""

    @property
    def end_time(self) -> float:
        return self.time + self.length_m * NS_PER_M
