"""From fitted showers to the columns of a result."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.reconstruction.track.cuts import MIN_QUALITY, MIN_STRINGS, MIN_TRACK_SCORE
from nemo_reco.reconstruction.track.solutions import Solutions
from nemo_reco.reconstruction.track.uncertainty import WIDE_COVERAGE, containment_radius
from nemo_reco.reconstruction.track_columns import Frame
from nemo_reco.reconstruction.vertex.fits import as_solutions, total_covariance
from nemo_reco.reconstruction.vertex.interactions import TIME
from nemo_reco.response.error_model import error_factors

_YIELD_SCATTER = 0.02
"""In log₁₀, however many PMTs are lit."""


def raw_errors(showers: Array, fitted: Solutions) -> Columns:
    """Before their calibration, by the name of their factor."""
    variances = np.diagonal(total_covariance(showers), axis1=1, axis2=2)
    return {
        "position": np.sqrt(variances[:, :TIME].sum(axis=1)),
        "time": np.sqrt(variances[:, TIME]),
        "radius": containment_radius(fitted.covariance),
        "radius_90": containment_radius(fitted.covariance, WIDE_COVERAGE),
        "energy": np.hypot(fitted.light_sigma / math.log(10), _YIELD_SCATTER),
    }


def shower_columns(
    batch: BatchContext, frame: Frame, showers: Array, coefficients: Array | None, scores: Array
) -> Columns:
    fitted = as_solutions(showers)
    factors = error_factors(coefficients, fitted.features, fitted.own_shares)
    errors = {
        name: one * getattr(factors, name) for name, one in raw_errors(showers, fitted).items()
    }
    is_told = frame.tells_energy(batch.prepared.n_hits[fitted.event])
    is_real = (fitted.log_ratio > MIN_QUALITY) & (fitted.n_strings >= MIN_STRINGS)
    is_contained_shower = frame.instrumented.holds(fitted.tracks.position) & (
        scores[fitted.event] <= MIN_TRACK_SCORE
    )
    return {
        **frame.outward(batch, fitted.event, fitted.tracks).columns(),
        "angular_error": errors["radius"].clip(max=np.pi),
        "angular_error_90": errors["radius_90"].clip(errors["radius"]).clip(max=np.pi),
        "position_error": errors["position"],
        "time_error": errors["time"],
        "energy": np.where(is_told, showers["shower_gev"], np.nan),
        "energy_error": np.where(is_told, errors["energy"], np.nan),
        "quality": fitted.log_ratio,
        "n_hits_used": fitted.n_hits,
        "selected": is_real & is_contained_shower,
    }
