"""The last fit of interactions by one method, as solutions beside the through-going ones."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.frames import is_positive_definite
from nemo_reco.reconstruction.track.light_profile import PROFILE_SHAPE
from nemo_reco.reconstruction.track.pulse_features import Spread
from nemo_reco.reconstruction.track.solutions import Solutions
from nemo_reco.reconstruction.track.uncertainty import own_radius_deg
from nemo_reco.reconstruction.vertex.interactions import (
    N_PARAMETERS,
    TILT_X,
    TILT_Y,
    TIME,
    X,
    Y,
    Z,
    leading,
)
from nemo_reco.reconstruction.vertex.refinement import Plan, refine
from nemo_reco.response.error_model import VertexFeatures
from nemo_reco.response.shower_light import ShowerTables
from nemo_reco.tracks import DELAY, OFFSETS, TILTS, Tracks

METHODS = ("gsf", "likelihood")
"""Those that know showers."""
_ROUNDS, _MOST_FITS, _MARGIN, _MARGIN_SHARE = 2, 4, 15.0, 0.01
_BRIGHTNESS_PER_GEV = 8e-4
_VERTEX_COST = 5.0
"""−ln of the prior odds of a shower, with its place and energy, against a muon without one."""


def fit_interactions(
    batch: BatchContext,
    tables: ShowerTables,
    found: Array,
    method: str,
    settings: ReconstructionSettings,
) -> Array:
    close = leading(found, _MOST_FITS, _MARGIN + _MARGIN_SHARE * abs(found["log_ratio"]))
    rows = refine(
        batch, tables, close, Plan.of(settings, _ROUNDS, settings.max_hits, method=method)
    )
    return rows[np.isfinite(rows["log_ratio"]) & is_positive_definite(rows["covariance"])]


def total_covariance(rows: Array) -> Array:
    """Of the six parameters, with what the detector's offsets add."""
    perfect = rows["covariance"]
    return np.asarray(perfect + perfect @ rows["offset_spread"] @ perfect)


def as_solutions(rows: Array) -> Solutions:
    """A track's reference point is where its position and direction are least correlated. A
    shower's is its vertex."""
    six, has_muon = rows["covariance"], rows["brightness"] > 0
    along_m = (
        has_muon
        * -(six[:, X, TILT_X] + six[:, Y, TILT_Y])
        / (six[:, TILT_X, TILT_X] + six[:, TILT_Y, TILT_Y])
    )
    jacobian = np.tile(np.eye(N_PARAMETERS)[[X, Y, TIME, TILT_X, TILT_Y]], (len(rows), 1, 1))
    jacobian[:, 0, TILT_X], jacobian[:, 1, TILT_Y], jacobian[:, 2, Z] = (
        along_m,
        along_m,
        -NS_PER_M * has_muon,
    )
    perfect, total = (jacobian @ one @ jacobian.mT for one in (six, total_covariance(rows)))
    own_shares = np.column_stack(
        [
            np.trace(perfect[:, part, part], 0, 1, 2) / np.trace(total[:, part, part], 0, 1, 2)
            for part in (OFFSETS, DELAY, TILTS)
        ]
    ).clip(max=1.0)
    is_entering, is_stopping = np.isinf(rows["first_m"]), np.isfinite(rows["last_m"])
    information = np.where(has_muon, rows["brightness_information"], rows["shower_information"])
    # A muon from outside would still have had the shower's energy, and been brighter for it.
    brighter = 1 + _BRIGHTNESS_PER_GEV * rows["shower_gev"] / np.maximum(rows["brightness"], 1)
    return Solutions(
        rows["event"].copy(),
        Tracks.of(rows).advanced(along_m),
        (total + total.mT) / 2,
        own_shares,
        _features(rows, own_radius_deg(total, own_shares)),
        has_vertex=np.ones(len(rows), bool),
        log_ratio=rows["log_ratio"] - _VERTEX_COST * has_muon,
        n_hits=rows["n_hits"],
        n_strings=rows["n_strings"],
        brightness=rows["brightness"],
        is_bundle=np.zeros(len(rows), bool),
        first_m=np.where(is_entering, rows["lit_from_m"], rows["first_m"]) - along_m,
        last_m=np.where(is_stopping, rows["last_m"], rows["lit_m"]) - along_m,
        start_evidence=np.where(is_entering, -np.inf, rows["start_gain"] * np.sqrt(brighter)),
        is_stopping=is_stopping,
        shower_gev=np.where(rows["first_m"] == 0, rows["shower_gev"], 0.0),
        light_sigma=1 / np.sqrt(information + 1),
        profile=np.full((len(rows), *PROFILE_SHAPE), np.nan),
        spread_ns=np.full((len(rows), len(Spread._fields)), np.nan),
    )


def _features(rows: Array, radius_deg: Array) -> Array:
    log_radius = np.log10(np.clip(radius_deg, 0.01, 30))
    log_brightness, log_gev = (
        np.log10(np.clip(rows["brightness"], 1, 3e4)),
        np.log10(np.clip(rows["shower_gev"], 1, 1e7)),
    )
    features = VertexFeatures(
        constant=np.ones(len(rows)),
        log_radius=log_radius,
        log_radius_if_positive=np.maximum(log_radius, 0),
        log_radius_squared=log_radius**2,
        log_brightness=log_brightness,
        log_brightness_above_32=np.maximum(log_brightness - 1.5, 0),
        log_shower_gev=log_gev / 2,
        log_shower_gev_above_tev=np.maximum(log_gev - 3, 0) / 2,
        inverse_root_muon_hits=2 / np.sqrt(rows["n_muon_hits"] + 2),
        inverse_root_hits=4 / np.sqrt(np.maximum(rows["n_hits"], 10)),
        muon_share=np.clip(rows["muon_gain"] / np.maximum(rows["log_ratio"], 1), 0, 1),
        inverse_strings=2 / np.maximum(rows["n_strings"], 1),
        is_entering=np.isinf(rows["first_m"]),
        is_stopping=np.isfinite(rows["last_m"]),
    )
    return np.column_stack(features)
