"""From fitted showers to the columns of a result."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.reconstruction.columns.frame import Frame
from nemo_reco.reconstruction.columns.selections import MIN_QUALITY, MIN_STRINGS, MIN_TRACK_SCORE
from nemo_reco.reconstruction.context import Batch
from nemo_reco.reconstruction.hypothesis import State
from nemo_reco.reconstruction.uncertainty import WIDE_COVERAGE, containment_radius
from nemo_reco.response.error_model import ErrorFactors
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import NS_PER_M

_YIELD_SCATTER = 0.02
"""In log₁₀, however many PMTs are lit."""


def vertices_of(showers: Array) -> Tracks:
    return Tracks.of(showers).advanced(showers["vertex_m"])


def raw_errors(showers: Array) -> Columns:
    """Of the vertex, before their calibration, by the name of their factor."""

    def variance(i: int, j: int, lever: Array | float) -> Array:
        c = showers["covariance"]
        return np.asarray(c[:, i, i] + lever * (2 * c[:, i, j] + lever * c[:, j, j]))

    across = (
        variance(*pair, showers["vertex_m"])
        for pair in [(State.SHIFT_X, State.TILT_X), (State.SHIFT_Y, State.TILT_Y)]
    )
    return {
        "position": np.sqrt(sum(across) + showers["covariance"][:, State.VERTEX, State.VERTEX]),
        "time": np.sqrt(variance(State.DELAY, State.VERTEX, NS_PER_M)),
        "radius": containment_radius(showers["covariance"]),
        "radius_90": containment_radius(showers["covariance"], WIDE_COVERAGE),
        "energy": np.hypot(showers["light_sigma"] / math.log(10), _YIELD_SCATTER),
    }


def shower_columns(
    batch: Batch, frame: Frame, showers: Array, factors: ErrorFactors, scores: Array
) -> Columns:
    errors = {name: error * getattr(factors, name) for name, error in raw_errors(showers).items()}
    event, vertices = showers["event"], vertices_of(showers)
    is_told = frame.tells_energy(batch.prepared.n_hits[event])
    is_real = (showers["log_ratio"] > MIN_QUALITY) & (showers["n_strings"] >= MIN_STRINGS)
    is_shower = frame.instrumented.holds(vertices.position) & (scores[event] <= MIN_TRACK_SCORE)
    return {
        **frame.outward(batch, event, vertices).columns(),
        "angular_error": errors["radius"].clip(max=np.pi),
        "angular_error_90": errors["radius_90"].clip(errors["radius"]).clip(max=np.pi),
        "position_error": errors["position"],
        "time_error": errors["time"],
        "energy": np.where(is_told, showers["shower_gev"], np.nan),
        "energy_error": np.where(is_told, errors["energy"], np.nan),
        "quality": showers["log_ratio"],
        "n_hits_used": showers["n_hits"],
        "selected": is_real & is_shower,
    }
