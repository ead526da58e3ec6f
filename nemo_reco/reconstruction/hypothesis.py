"""A hypothesis is its sources of light: a line (a muon), a point (a shower), or both on one track.

One table holds them all the way from a seed to the posterior. Tracks are in the frame and on the
clock of the `PreparedHits`.

A fit works in a frame whose z axis is the hypothesis. Its state has six parameters: the place (two)
and the time at which the track crosses z = 0, the transverse components of its unit direction, and
the shift of the point along it. Without a point, nothing measures the last.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.quantities import quantities
from nemo_reco.kernels.symmetric6 import Six
from nemo_reco.kernels.vectors import combined, dot, length, minus, moved, perpendiculars
from nemo_reco.reconstruction.straight_track import Track, advanced
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.shower_size import mean_depth_m


@quantities
class State:
    """The parameters of a fit."""

    SHIFT_X = 0
    SHIFT_Y = 1
    DELAY = 2
    TILT_X = 3
    TILT_Y = 4
    VERTEX = 5


TRACK, SHOWER, TRACK_WITH_SHOWER, N_TOPOLOGIES = range(4)
MIN_HITS = 5
"""As many as a track has parameters."""
RIVAL_SHARE = 0.8
"""Of a track's Λ: a shower that gets less is no rival."""

_SAME_DISTANCE_M = 7.0  # twins are closer than this

_BUNDLE = [
    ("probability", "f4"),  # that there are several lines; all this is 0 if none were tried
    ("n_further_lines", "f4"),
    ("gain", "f4"),  # in Λ, of the best solution over one line
    ("tilt", "f4"),  # from that line, in radians
    ("angular_error", "f4"),
    ("width_m", "f4"),
]
HYPOTHESIS = np.dtype(
    [
        ("event", "i8"),
        *((f"{vector}_{axis}", "f8") for vector in ("pos", "dir") for axis in "xyz"),
        ("time", "f8"),
        ("brightness", "f8"),  # of the line; 0 without one
        ("is_bundle", "?"),
        ("shower_gev", "f8"),  # of an electron with as much light as the point; 0 without one
        ("flash_m", "f8"),  # the centre of that light; all lengths count along the track, from pos
        # From the evidence:
        ("vertex_m", "f8"),
        ("log_ratio", "f8"),  # Λ; −∞ marks an empty row
        ("first_m", "f8"),  # where the line begins; −∞ if it enters
        ("last_m", "f8"),  # and where it ends; ∞ if it leaves
        ("first_lit_m", "f8"),  # the first and the last emission point of its sure hits
        ("last_lit_m", "f8"),
        ("middle_m", "f8"),  # the mean emission point of its hits, weighted by their information
        ("line_gain", "f8"),  # its part of Λ
        ("start_gain", "f8"),  # by how much its likeliest start beats its entering from outside
        ("n_line_hits", "f8"),
        ("n_hits", "i8"),
        ("n_strings", "i8"),
        ("light_sigma", "f8"),  # of ln(brightness), or of ln(shower_gev) without a line
        ("surprise", "f8"),  # the mean of −ln of its hits' tail probabilities; 1 under the model
        ("n_telling_hits", "f8"),  # those that this is the mean of
        # From a fit:
        ("angular_error", "f8"),  # the errors of the two tilts, added in quadrature
        ("string_scatter", "f8"),  # how far its strings pull the tilts apart, over that; or NaN
        ("covariance", "f8", (6, 6)),  # uncalibrated
        ("own_shares", "f8", 3),  # of the variances of place, time and tilt: a perfect detector's
        ("early_ns", "f8"),  # by how much strong pulses are early and late; NaN without a network
        ("late_ns", "f8"),
        ("bundle", _BUNDLE),
    ],
    align=True,
)


def empty_hypotheses(shape: int | tuple[int, ...]) -> Array:
    rows = np.zeros(shape, (np.record, HYPOTHESIS))
    rows["log_ratio"] = -np.inf
    return rows


def hypotheses(
    event: Array, tracks: Tracks, brightness: Array | float, shower_gev: Array | float = 0.0
) -> Array:
    """The centre of a point's light is its track's reference point."""
    rows = empty_hypotheses(len(event))
    given = {"event": event, "brightness": brightness, "shower_gev": shower_gev}
    given |= {"first_m": -np.inf, "last_m": np.inf}
    for name, values in (tracks.columns() | given).items():
        rows[name] = values
    return rows


def rows_where(table: Array, is_wanted: Array) -> Array:
    """As indexing, which however would copy field by field."""
    return table.compress(is_wanted.ravel())


@inline
def topology_of(hypothesis: Record) -> int:
    if hypothesis.shower_gev == 0.0:
        return TRACK
    return TRACK_WITH_SHOWER if hypothesis.brightness > 0.0 else SHOWER


@inline
def track_of(hypothesis: Record) -> Track:
    return Track(
        (hypothesis.pos_x, hypothesis.pos_y, hypothesis.pos_z),
        (hypothesis.dir_x, hypothesis.dir_y, hypothesis.dir_z),
        hypothesis.time,
    )


@inline
def set_track(hypothesis: Record, track: Track) -> None:
    hypothesis.pos_x, hypothesis.pos_y, hypothesis.pos_z = track.position
    hypothesis.dir_x, hypothesis.dir_y, hypothesis.dir_z = track.direction
    hypothesis.time = track.time


@compiled
def place_vertex(hypothesis: Record) -> None:
    """Before the centre of the point's light. Beside a muon the shower is one of hadrons."""
    hypothesis.vertex_m = hypothesis.flash_m - mean_depth_m(
        hypothesis.shower_gev, hypothesis.brightness > 0.0
    )


@compiled
def recentre(hypothesis: Record) -> None:
    """Move the reference point to where position and direction are least correlated: to the
    middle of a line's light, or else to that of the point's."""
    step_m = hypothesis.middle_m if hypothesis.brightness > 0.0 else hypothesis.flash_m
    set_track(hypothesis, advanced(track_of(hypothesis), step_m))
    hypothesis.flash_m -= step_m
    hypothesis.vertex_m -= step_m
    hypothesis.middle_m -= step_m
    hypothesis.first_m -= step_m
    hypothesis.last_m -= step_m
    hypothesis.first_lit_m -= step_m
    hypothesis.last_lit_m -= step_m


@compiled
def move(hypothesis: Record, state: Six) -> None:
    """To this state of its own frame."""
    (position, direction, time), (x, y, delay, ux, uy, along) = track_of(hypothesis), state
    first, second = perpendiculars(direction)
    tilted = combined((ux, uy, math.sqrt(1.0 - ux * ux - uy * uy)), first, second, direction)
    set_track(hypothesis, Track(moved(moved(position, x, first), y, second), tilted, time + delay))
    hypothesis.flash_m = hypothesis.flash_m + along
    hypothesis.vertex_m = hypothesis.vertex_m + along


@compiled
def best_of(table: Array) -> Record:
    """The row with the highest Λ; an empty one if all are."""
    best = 0
    for row in range(len(table)):
        best = row if table[row].log_ratio > table[best].log_ratio else best
    return table[best]


@compiled
def twin_row(table: Array, hypothesis: Record, same_angle: float) -> int:
    """The row of a hypothesis within `same_angle` of this one and close to it, or −1."""
    track = advanced(
        track_of(hypothesis), hypothesis.flash_m if hypothesis.shower_gev > 0.0 else 0.0
    )
    for row in range(len(table)):
        listed = advanced(track_of(table[row]), table[row].flash_m)
        apart = minus(track.position, listed.position)
        if hypothesis.shower_gev == 0.0:
            apart = moved(apart, -dot(apart, listed.direction), listed.direction)
        is_parallel = length(minus(track.direction, listed.direction)) < same_angle
        is_alike = table[row].log_ratio > -math.inf and table[row].is_bundle == hypothesis.is_bundle
        if is_alike and is_parallel and length(apart) < _SAME_DISTANCE_M:
            return row
    return -1


@compiled
def enlist(table: Array, hypothesis: Record, same_angle: float) -> None:
    """Put a copy in place of a worse twin, or else of the worst row."""
    row = twin_row(table, hypothesis, same_angle)
    if row < 0:
        row = 0
        for index in range(len(table)):
            row = index if table[index].log_ratio < table[row].log_ratio else row
    if hypothesis.log_ratio > table[row].log_ratio:
        table[row] = hypothesis


@compiled
def clear(table: Array) -> None:
    for hypothesis in table:
        hypothesis.log_ratio = -math.inf
