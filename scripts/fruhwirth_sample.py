"""Tracks in Frühwirth's idealised tracker, and the measures by which he compares filters.

Twelve cylinders at radii of 30 to 85 cm measure RΦ to 0.2 mm and z to 0.5 mm. Tracks are helices
from the origin with radii of 3 to 30 m, without scattering. Lengths are in mm.

The papers leave four things open, which we choose so: radii and polar angles (45° to 135°) are
uniform; RΦ and z of a layer are outliers together; the state is (RΦ, z, ϑ, φ, 1/r) at the last
layer; and the filter works on the difference from a nearby reference helix.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nemo_reco import estimation
from nemo_reco._support.arrays import Array
from nemo_reco.estimation import Density, Gaussian, Mixture, OutlierModel, Step

RADII = np.linspace(300.0, 850.0, 12)
SIGMAS = np.array([0.2, 0.5])
# How far the reference helix is off: about ten times the error of a fit.
REFERENCE_ERRORS = np.array([1.5, 3.0, 0.01, 0.01, 4e-5])
PRIOR = Gaussian(np.zeros(5), np.diag((100 * REFERENCE_ERRORS) ** 2))

Tail: TypeAlias = Callable[[np.random.Generator, tuple[int, ...]], Array]
TAILS: dict[str, Tail] = {  # each of variance one
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "exponential": lambda rng, shape: rng.laplace(size=shape) / np.sqrt(2),
    "t7": lambda rng, shape: rng.standard_t(7, size=shape) / np.sqrt(7 / 5),
}


def crossings(states: Array) -> Array:
    """(RΦ, z) in every layer, (tracks, layers, 2), of helices given at the last layer."""
    arc, z, polar, azimuth, curvature = states.T[..., None]
    last = RADII[-1] * np.exp(1j * arc / RADII[-1])  # The transverse plane, as complex numbers.
    centre = last + 1j * np.exp(1j * azimuth) / curvature
    cosine = (RADII**2 + np.abs(centre) ** 2 - curvature**-2) / (2 * RADII * np.abs(centre))
    phi = np.angle(centre) - np.sign(curvature) * np.arccos(cosine)
    chord = np.abs(RADII * np.exp(1j * phi) - last)
    path = 2 / curvature * np.arcsin(chord * curvature / 2)
    return np.stack([RADII * phi, z - path / np.tan(polar)], axis=-1)


class Sample:
    """Tracks whose errors come from the same random numbers for every p and ϱ."""

    def __init__(self, tracks: int, seed: int = 1995, tail: str = "Gaussian") -> None:
        rng = np.random.default_rng(seed)
        curvature = rng.choice([-1, 1], tracks) / rng.uniform(3000, 30000, tracks)
        polar = rng.uniform(np.pi / 4, 3 * np.pi / 4, tracks)
        turn = np.arcsin(RADII[-1] * curvature / 2)
        z = 2 * turn / curvature / np.tan(polar)
        reference = np.column_stack([np.zeros(tracks), z, polar, turn, curvature])
        differences = [
            (crossings(reference + shift) - crossings(reference - shift)) / (2 * shift.sum())
            for shift in np.diag(0.01 * REFERENCE_ERRORS)
        ]
        self.projections = np.stack(differences, axis=-1)
        self.truth = REFERENCE_ERRORS * rng.normal(size=(tracks, 5))
        self._chance = rng.random((tracks, len(RADII), 1))
        self._core = rng.normal(size=(tracks, len(RADII), 2))
        self._tail = TAILS[tail](rng, self._core.shape)

    def measurements(self, p: float, rho: float) -> Array:
        """(tracks, layers, 2), with the same total variance whatever p and ϱ."""
        pulls = np.where(self._chance < p, rho * self._tail, self._core)
        errors = SIGMAS * OutlierModel(1.0, p, rho).core_sigma * pulls
        return np.einsum("tlma,ta->tlm", self.projections, self.truth) + errors

    def steps(self, measurements: Array, p: float, rho: float) -> list[Step]:
        """The filter's steps, when it assumes this p and ϱ."""
        unit = OutlierModel(1.0, p, rho).as_mixture()
        noise = Mixture(unit.log_weights, np.zeros((2, 2)), unit.covariances * np.diag(SIGMAS**2))
        return [Step(measurements[:, k], self.projections[:, k], noise) for k in range(len(RADII))]

    def variance(self, estimate: Density) -> float:
        """The generalised variance: the determinant of the sample covariance of the errors."""
        return float(np.linalg.det(np.cov((estimate.collapse().mean - self.truth).T)))

    def linear_variance(self, measurements: Array) -> float:
        return self.variance(estimation.information_filter(PRIOR, self.steps(measurements, 0, 1)))

    def robust_variance(self, measurements: Array, p: float, rho: float) -> float:
        # This is the robust filter's estimate, without the cost of its two χ².
        steps = self.steps(measurements, p, rho)
        return self.variance(estimation.gaussian_sum_filter(PRIOR, steps, 1).estimate)

    def pulls(self, estimate: Gaussian) -> Array:
        """The r.m.s. of (estimate − truth) / error, for each parameter."""
        variances = np.einsum("tii->ti", estimate.covariance)
        return np.sqrt(((estimate.mean - self.truth) ** 2 / variances).mean(axis=0))

    def estimated_model(self, measurements: Array) -> OutlierModel:
        """σ, p and ϱ from the regression of RΦ alone on (RΦ, φ, 1/r)."""
        designs, values = self.projections[:, :, 0, [0, 3, 4]], measurements[:, :, :1]
        residuals = values - designs @ (np.linalg.pinv(designs) @ values)
        return estimation.outlier_model_from_chi2((residuals**2).sum(axis=(1, 2)), designs)
