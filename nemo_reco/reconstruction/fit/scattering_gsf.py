"""`gsf` for a muon that scatters: Frühwirth's parallel filter with mixture process noise.

The filter walks the hits from the muon's exit back to its entry, and so ends with the straight
line that the muon follows there. A kink at z changes the slopes and, as seen at z = 0, the offsets.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.filters import Step, gaussian_sum_filter
from nemo_reco.estimation.mixture import Gaussian, Mixture
from nemo_reco.kernels.numerics import GAUSSIAN_HEIGHT
from nemo_reco.kernels.symmetric6 import SQUARE
from nemo_reco.reconstruction.fit import gsf
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.linear import angle_variance_per_m, linearise, put_line
from nemo_reco.reconstruction.measurements.table import VAGUE_INFORMATION, Problem, mixture
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import LINE, POINT, Pdf
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.tracks import OFFSETS, TILTS

_MOST_BRIGHTNESS = 10.0
"""A brighter muon's scattering is far below the resolution, and it keeps the straight fit."""
_N_HITS = 60  # the best, that the filter walks
_NOISE_SIGMA_NS = 1000.0  # of the Gaussian that stands for the flat noise
# A core and a tail of unit total variance; the tail also stands for a lower energy than assumed.
_KINK_WEIGHTS = np.array([0.9, 0.1])
_KINK_VARIANCES = np.array([0.6, 4.6])


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """The straight fit, replaced for faint muons alone by one that follows their scattering. That
    keeps what the detector's offsets add to the straight fit's covariance."""
    fits, setups = gsf.fit(problem, model, settings), problem.setups
    is_faint = (setups["brightness"] < _MOST_BRIGHTNESS) & (setups["end_kind"] == POINT)
    rows = np.flatnonzero(is_faint & (setups["count"] > 0))
    if len(rows):
        information = setups["expected"][rows][:, SQUARE] / settings.prior_inflation
        covariance = np.linalg.inv(information + np.diag(VAGUE_INFORMATION))[:, :5, :5]
        prior = Gaussian(np.zeros((len(rows), 5)), covariance)
        widening = fits.covariance - fits.perfect
        steps = _steps(problem, rows, settings)
        put_line(fits, rows, gaussian_sum_filter(prior, steps, settings.gsf.components).estimate)
        fits.covariance[rows] += widening[rows]
    return fits


def _steps(problem: Problem, rows: Array, settings: ReconstructionSettings) -> list[Step]:
    """All rows side by side; one with too few hits repeats its last with no projection."""
    hits, counts = linearise(problem), problem.setups["count"][rows, None]
    index = np.searchsorted(hits.fit, rows)[:, None] + np.minimum(np.arange(_N_HITS), counts - 1)
    order = np.argsort(-hits.emission_m[index], axis=1, kind="stable")
    index, is_real = np.take_along_axis(index, order, axis=1), order < counts
    z = hits.emission_m[index]
    mixtures = problem.measurements[mixture(LINE, 0) :, problem.rows()[1]]
    per_m = angle_variance_per_m(problem.setups["brightness"][rows], settings.scattering)
    return [
        Step(
            measurement=(hits.residual_ns[index[:, k]] * is_real[:, k])[:, None],
            projection=(hits.design[index[:, k]] * is_real[:, k, None])[:, None],
            measurement_noise=_hit_noise(mixtures[:, index[:, k]].astype(float)),
            process_noise=_kinks(z[:, max(k - 1, 0)], z[:, k], per_m),
        )
        for k in range(_N_HITS)
    ]


def _hit_noise(mixtures: Array) -> Mixture:
    """The hits' own Gaussians, and a very wide one as high as the flat noise."""
    weight, mean, variance = np.split(mixtures[: Pdf.PEAK], 3)
    noise = _NOISE_SIGMA_NS / (GAUSSIAN_HEIGHT * mixtures[Pdf.SIGNAL])
    parts = (weight, noise), (mean, 0 * noise), (np.sqrt(variance), 0 * noise + _NOISE_SIGMA_NS)
    return Mixture.scalar(*(np.vstack(pair).T for pair in parts))


def _kinks(from_m: Array, to_m: Array, variance_per_m: Array) -> Mixture:
    """Scattering spread evenly between two places on the track."""
    middle, length = (from_m + to_m) / 2, from_m - to_m
    covariance = np.zeros((len(middle), 5, 5))
    covariance[:, OFFSETS, OFFSETS] = np.multiply.outer(middle**2 + length**2 / 12, np.eye(2))
    covariance[:, OFFSETS, TILTS] = np.multiply.outer(-middle, np.eye(2))
    covariance[:, TILTS, OFFSETS] = covariance[:, OFFSETS, TILTS]
    covariance[:, TILTS, TILTS] = np.eye(2)
    covariance *= (variance_per_m * length)[:, None, None]
    return Mixture.from_weights(
        _KINK_WEIGHTS, np.zeros((2, 5)), covariance[:, None] * _KINK_VARIANCES[:, None, None]
    )
