"""From each event's best hypothesis to the columns of its neutrino."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.reconstruction.neutrinos.features import Described
from nemo_reco.reconstruction.uncertainty import COVERAGE, WIDE_COVERAGE
from nemo_reco.response.learner import Learners, outputs_of, probability_of, quantiles_of

ENERGY_EDGES = 0.03 * np.sinh(np.linspace(-5.0, 5.6, 49))
"""Of log₁₀ of the neutrino's energy over the fit's. They are finest where a shower tells it."""
ANGLE_EDGES = 0.4 * np.sinh(np.linspace(-1.6, 2.8, 25))
"""Of log₁₀ of the angle to the neutrino over the fit's error. Both are part of the model format."""


def neutrino_columns(
    fits: Described, learners: Learners, threshold: float, scale_decades: float
) -> Columns:
    """`scale_decades` is the standard deviation of log₁₀ of the run's energy scale."""
    columns = fits.columns
    logit = outputs_of(learners.neutrino_score, fits.features)[:, 0] - threshold
    odds = outputs_of(learners.neutrino_angle, fits.features)
    radius, radius_90 = (
        np.minimum(columns["angular_error"] * 10**decades, np.pi)
        for decades in quantiles_of(odds, ANGLE_EDGES, (COVERAGE, WIDE_COVERAGE))
    )
    return {
        **{name: columns[name] for name in ("is_track", "dir_x", "dir_y", "dir_z", "time")},
        "neutrino_score": probability_of(np.where(fits.is_real, logit, -np.inf)),
        "angular_error": radius,
        "angular_error_90": radius_90,
        **_energies(fits, learners, scale_decades),
    }


def _energies(fits: Described, learners: Learners, scale_decades: float) -> Columns:
    odds = outputs_of(learners.neutrino_energy, fits.energy_features)
    low, middle, high = quantiles_of(odds, ENERGY_EDGES, (0.16, 0.5, 0.84))
    gev: Array = fits.columns["energy"] * 10**middle * (np.nan if np.isnan(scale_decades) else 1)
    hadrons_gev = fits.columns["hadrons"]
    return {
        "energy": gev,
        "energy_low": gev / 10 ** np.hypot(middle - low, scale_decades),
        "energy_high": gev * 10 ** np.hypot(high - middle, scale_decades),
        "inelasticity": np.where(hadrons_gev > 0, np.minimum(hadrons_gev / gev, 1), np.nan),
    }
