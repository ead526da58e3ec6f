"""`gsf` for a muon that scatters: Frühwirth's parallel filter with mixture process noise.

The filter walks the hits from the muon's exit back to its entry, and so ends with the straight
line that the muon follows there. A kink at z changes the slopes and, as seen at z = 0, the offsets.
"""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.symmetric5 import SQUARE, UPPER
from nemo_reco.estimation.filters import Step, gaussian_sum_filter
from nemo_reco.estimation.mixture import Gaussian, Mixture
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.fitters import gsf
from nemo_reco.reconstruction.track.fitters.linear import linearise
from nemo_reco.reconstruction.track.problem import VAGUE_INFORMATION, Fits, Problem
from nemo_reco.reconstruction.track.scattering import angle_variance_per_m
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import MEAN, VARIANCE, WEIGHT
from nemo_reco.tracks import OFFSETS, TILTS

_BRIGHTEST = 10.0
"""A brighter muon's scattering is far below the resolution, and it keeps the straight fit."""
_HITS = 60
_NOISE_SIGMA_NS = 1000.0
# A core and a tail of unit total variance; the tail also stands for a lower energy than assumed.
_KINK_WEIGHTS, _KINK_VARIANCES = np.array([0.9, 0.1]), np.array([0.6, 4.6])


def fit(problem: Problem, model: ResponseModel, settings: ReconstructionSettings) -> Fits:
    """The straight fit, replaced for faint muons by one that follows their scattering."""
    fits = gsf.fit(problem, model, settings)
    rows = np.flatnonzero((problem.brightness < _BRIGHTEST) & (np.diff(problem.offsets) > 0))
    if len(rows):
        information = problem.information[rows][:, SQUARE] / problem.prior_inflation + np.diag(
            VAGUE_INFORMATION
        )
        prior = Gaussian(np.zeros((len(rows), 5)), np.linalg.inv(information))
        steps = _steps(problem, rows, settings)
        state, covariance = gaussian_sum_filter(prior, steps, settings.gsf.components).estimate
        fits.state[rows], fits.covariance[rows] = state, covariance[:, *UPPER]
    return fits


def _steps(problem: Problem, rows: Array, settings: ReconstructionSettings) -> list[Step]:
    """All rows side by side; one with too few hits repeats its last with no projection."""
    hits, counts = linearise(problem, settings), np.diff(problem.offsets)[rows, None]
    index = problem.offsets[rows, None] + np.minimum(np.arange(_HITS), counts - 1)
    order = np.argsort(-hits.emission_m[index], axis=1, kind="stable")
    index, is_real = np.take_along_axis(index, order, axis=1), order < counts

    z = hits.emission_m[index]
    per_m = angle_variance_per_m(problem.brightness[rows], settings.scattering)
    return [
        Step(
            measurement=(hits.residual_ns[index[:, k]] * is_real[:, k])[:, None],
            projection=(hits.design[index[:, k]] * is_real[:, k, None])[:, None],
            measurement_noise=_hit_noise(problem, index[:, k]),
            process_noise=_kinks(z[:, max(k - 1, 0)], z[:, k], per_m),
        )
        for k in range(_HITS)
    ]


def _hit_noise(problem: Problem, hits: Array) -> Mixture:
    """The class's mixture, and a very wide Gaussian as high as the flat noise."""
    own = problem.mixtures.gaussians[problem.chosen.hit_class[hits]]
    light = np.sqrt(2 * np.pi) * own[:, WEIGHT], own[:, MEAN], np.sqrt(own[:, VARIANCE])
    noise = (
        np.sqrt(2 * np.pi)
        * _NOISE_SIGMA_NS
        / problem.chosen.measurements.signal_over_noise_ns[hits],
        0.0,
        _NOISE_SIGMA_NS,
    )
    weight, mean, sigma = (
        np.column_stack([values, np.broadcast_to(extra, len(hits))])
        for values, extra in zip(light, noise, strict=True)
    )
    return Mixture.scalar(weight, mean, sigma)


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
