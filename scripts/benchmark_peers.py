"""What a Python user would otherwise write: a NumPy likelihood for iminuit, and an EKF on FilterPy.

Both are given our start, our hits and our response model for free.
"""

from collections.abc import Iterator

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from iminuit import Minuit

from nemo_reco._support.arrays import Array
from nemo_reco._support.symmetric5 import SQUARE, UPPER
from nemo_reco.cherenkov import NS_PER_M, arrival_and_gradient
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.hit_selection import ChosenHits
from nemo_reco.reconstruction.track.problem import Fits, Problem, hits_of, prior_covariance
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import HEIGHT, MEAN, PRECISION


def fit_with_iminuit(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    fits = Fits.blank(problem)
    for row, hits in _rows(problem):
        minuit = Minuit(_Cost(hits, problem), np.zeros(5))
        minuit.errordef, minuit.strategy = Minuit.LIKELIHOOD, 0
        minuit.errors = np.sqrt(np.diag(np.linalg.inv(problem.information[row][SQUARE])))
        minuit.migrad()
        fits.state[row] = minuit.values
        if minuit.covariance is not None:
            fits.covariance[row] = np.array(minuit.covariance)[UPPER]
    return fits


class _Cost:
    """Minus the log-likelihood, vectorised over hits and Gaussians."""

    def __init__(self, hits: ChosenHits, problem: Problem) -> None:
        self.x, self.y, self.z, self.time, signal_over_noise = hits.measurements[:5]
        gaussians = problem.mixtures.gaussians[hits.hit_class].transpose(1, 2, 0).copy()
        self.height, self.mean = signal_over_noise * gaussians[HEIGHT], gaussians[MEAN]
        self.exponent, self.kappa = -0.5 * gaussians[PRECISION], problem.kappa

    def __call__(self, state: Array) -> float:
        x0, y0, t0, ux, uy = state
        dx, dy = self.x - x0, self.y - y0
        along = dx * ux + dy * uy + self.z * max(1 - ux * ux - uy * uy, 0) ** 0.5
        across = np.sqrt(abs(dx * dx + dy * dy + self.z * self.z - along * along))
        residual = self.time - t0 - (along + self.kappa * across) * NS_PER_M
        odds = (self.height * np.exp(self.exponent * (residual - self.mean) ** 2)).sum(axis=0)
        return -float(np.log1p(odds).sum())


def fit_with_filterpy(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    """The same filter as `ekf`."""
    fits, tables = Fits.blank(problem), problem.mixtures
    problem = problem._replace(prior_inflation=settings.prior_inflation)
    for row, hits in _rows(problem):
        ekf = ExtendedKalmanFilter(5, 1)
        ekf.x, ekf.P = np.zeros(5), np.array(prior_covariance(problem, row))[SQUARE]
        variances = tables.width_ns[hits.hit_class] ** 2 + tables.peak_ns[hits.hit_class] ** 2
        for x, y, z, time, variance in np.array([*hits.measurements[:4], variances]).T.tolist():
            expected, gradient = arrival_and_gradient(ekf.x.tolist(), x, y, z, problem.kappa)
            jacobian = np.array([gradient])
            total_variance = (jacobian @ ekf.P @ jacobian.T).item() + variance
            if (time - expected) ** 2 <= settings.kalman.gate_sigma**2 * total_variance:
                ekf.update(
                    time, lambda _, h=jacobian: h, lambda _, t=expected: np.array([t]), R=variance
                )
        fits.state[row], fits.covariance[row] = ekf.x, ekf.P[UPPER]
    return fits


def _rows(problem: Problem) -> Iterator[tuple[int, ChosenHits]]:
    return ((row, hits_of(problem, row)) for row in range(len(problem.brightness)))
