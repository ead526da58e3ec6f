"""Hits or pulses as measurements of a track's state."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import inline
from nemo_reco.cherenkov import State, arrival_and_gradient


class Measurements(NamedTuple):
    """In the frame of a start track, with times from the start's. The start has the state zero."""

    x: Array
    y: Array
    z: Array
    time: Array
    signal_over_noise_ns: Array
    """Times the density of a residual, this gives the odds against noise."""
    variance: Array
    """Of the peak of the residuals, in ns²."""

    @classmethod
    def empty(cls, size: int, precision: type = float) -> "Measurements":
        return cls(*np.empty((len(cls._fields), size), precision))


@inline
def part_of(all_rows: Measurements, start: int, stop: int) -> Measurements:
    rows = slice(start, stop)
    return Measurements(
        all_rows.x[rows],
        all_rows.y[rows],
        all_rows.z[rows],
        all_rows.time[rows],
        all_rows.signal_over_noise_ns[rows],
        all_rows.variance[rows],
    )


@inline
def residual_and_gradient(
    hits: Measurements, row: int, state: State, kappa: float
) -> tuple[float, State]:
    """The measured time less the expected one, y − h(x), and the gradient H of the latter."""
    expected, gradient = arrival_and_gradient(state, hits.x[row], hits.y[row], hits.z[row], kappa)
    return hits.time[row] - expected, gradient
