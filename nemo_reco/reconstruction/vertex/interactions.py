"""Candidates for an interaction, as rows that kernels refine in place."""

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco._support.jit import inline
from nemo_reco.reconstruction.track.straight_track import Track
from nemo_reco.tracks import Tracks

X, Y, Z, TIME, TILT_X, TILT_Y, N_PARAMETERS = range(7)
"""The state, in a frame whose origin is the vertex and whose z axis is the direction."""


def interactions(
    event: Array, vertices: Tracks, shower_gev: Array | float, brightness: Array | float
) -> Array:
    """The shower and the muon share the direction. A `brightness` of zero stands for no muon."""
    rows = records(
        len(event),
        event=np.int64,
        **dict.fromkeys(vertices.columns(), float),
        shower_gev=float,  # that of an electron with as much light
        brightness=float,
        first_m=float,  # where the muon's light begins, from the vertex; −∞ if it enters
        last_m=float,  # and where it ends; ∞ if the muon leaves
        log_ratio=float,
        muon_gain=float,  # the muon's part of the log-ratio
        start_gain=float,  # by how much that exceeds an entering muon's
        lit_from_m=float,
        lit_m=float,  # from the vertex to the first and the last of the muon's sure hits
        pivot_x=float,
        pivot_y=float,  # the place of the module with most of its hits
        n_muon_hits=float,
        n_hits=np.int64,
        n_strings=np.int64,
        shower_information=float,  # on ln(shower_gev)
        brightness_information=float,
        covariance=np.dtype((float, (N_PARAMETERS, N_PARAMETERS))),  # type: ignore[arg-type]
        offset_spread=np.dtype((float, (N_PARAMETERS, N_PARAMETERS))),  # type: ignore[arg-type]
    )
    given = {"event": event, "shower_gev": shower_gev, "brightness": brightness, "last_m": np.inf}
    for name, values in (vertices.columns() | given).items():
        rows[name] = values
    return rows


@inline
def set_vertex(one: Record, vertex: Track) -> None:
    one.pos_x, one.pos_y, one.pos_z = vertex.position
    one.dir_x, one.dir_y, one.dir_z = vertex.direction
    one.time = vertex.time


def leading(rows: Array, most: int, margin: Array | float = np.inf) -> Array:
    """Each event's best rows, the best first, within a margin of its log-ratio."""
    order = np.lexsort([-rows["log_ratio"], rows["event"]])
    event, log_ratio = rows["event"][order], rows["log_ratio"][order]
    first = np.searchsorted(event, event)
    is_close = log_ratio >= (rows["log_ratio"] - margin)[order[first]]
    is_kept = is_close & (np.arange(len(rows)) - first < most) & np.isfinite(log_ratio)
    return rows.take(order[is_kept])  # indexing would copy field by field
