"""What a Python user would otherwise write: a NumPy likelihood for iminuit, and an EKF on FilterPy.

Both are given our start, our hits and our response model for free.
"""

from collections.abc import Iterator

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from iminuit import Minuit

from nemo_reco._support.arrays import Array, Record
from nemo_reco.estimation.mixture import Gaussian
from nemo_reco.kernels.symmetric6 import SQUARE
from nemo_reco.reconstruction.fit.equations import Fits
from nemo_reco.reconstruction.fit.linear import put_line
from nemo_reco.reconstruction.measurements.table import Measured, Problem, mixture
from nemo_reco.reconstruction.sources import arrival_and_gradient
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import N_GAUSSIANS
from nemo_reco.response.tables import LINE, Pdf
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.telescope.cherenkov import NS_PER_M


def fit_with_iminuit(
    problem: Problem, model: ResponseModel, settings: ReconstructionSettings
) -> Fits:
    fits = Fits.blank(len(problem.setups))
    for row, (setup, hits) in enumerate(_tasks(problem)):
        minuit = Minuit(_Cost(hits, problem.optics.kappa), np.zeros(5))
        minuit.errordef, minuit.strategy = Minuit.LIKELIHOOD, 0
        minuit.errors = np.sqrt(np.diag(_expected_covariance(setup)))
        minuit.migrad()
        covariance = np.nan * np.eye(5) if minuit.covariance is None else minuit.covariance
        put_line(fits, row, Gaussian(np.array(minuit.values), np.array(covariance)))
    return fits


class _Cost:
    """Minus the log-likelihood, vectorised over hits and Gaussians."""

    def __init__(self, hits: Array, kappa: float) -> None:
        self.x, self.y, self.z, self.time = hits[: Measured.TIME + 1]
        weight, self.mean, variance = (
            hits[mixture(LINE, first) :][:N_GAUSSIANS]
            for first in (Pdf.WEIGHT, Pdf.MEAN, Pdf.VARIANCE)
        )
        self.height = hits[mixture(LINE, Pdf.SIGNAL)] * weight / np.sqrt(variance)
        self.exponent, self.kappa = -0.5 / variance, kappa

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
    fits = Fits.blank(len(problem.setups))
    for row, (setup, hits) in enumerate(_tasks(problem)):
        ekf = ExtendedKalmanFilter(5, 1)
        ekf.x, ekf.P = np.zeros(5), settings.prior_inflation * _expected_covariance(setup)
        variances = hits[mixture(LINE, Pdf.WIDTH)] ** 2 + hits[mixture(LINE, Pdf.PEAK)] ** 2
        for x, y, z, time, variance in np.array([*hits[: Measured.TIME + 1], variances]).T.tolist():
            state = *ekf.x.tolist(), 0.0
            expected, gradient = arrival_and_gradient(LINE, state, 0.0, (x, y, z), problem.optics)
            jacobian = np.array([gradient[:5]])
            total_variance = (jacobian @ ekf.P @ jacobian.T).item() + variance
            if (time - expected) ** 2 <= settings.kalman.gate_sigma**2 * total_variance:
                ekf.update(
                    time, lambda _, h=jacobian: h, lambda _, t=expected: np.array([t]), R=variance
                )
        put_line(fits, row, Gaussian(ekf.x, ekf.P))
    return fits


def _expected_covariance(setup: Record) -> Array:
    return np.linalg.inv(setup["expected"][SQUARE])[:5, :5]


def _tasks(problem: Problem) -> Iterator[tuple[Record, Array]]:
    for setup in problem.setups:
        yield setup, problem.measurements[:, setup["first"] :][:, : setup["count"]].astype(float)
