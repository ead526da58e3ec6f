"""Gaussians and Gaussian mixtures.

In every shape, ``...`` is any number of leading axes that hold independent problems, such as the
tracks of a sample. They broadcast against each other.
"""

import math
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array

# Stands for a weight of zero. Unlike -inf, it can be subtracted from itself.
_LOWEST_LOG_WEIGHT = -1e300


class Gaussian(NamedTuple):
    """A normal density. Leading axes hold independent problems.

    Attributes
    ----------
    mean : ndarray, shape (..., n)
    covariance : ndarray, shape (..., n, n)

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> estimation.Gaussian(np.zeros(2), np.eye(2)).as_mixture().size
    1
    """

    mean: Array
    covariance: Array

    def collapse(self) -> "Gaussian":
        """Itself, so that a Gaussian can stand wherever a mixture can."""
        return self

    def as_mixture(self) -> "Mixture":
        """The same density as a mixture of one component."""
        mean = self.mean[..., None, :]
        return Mixture(np.zeros(mean.shape[:-1]), mean, self.covariance[..., None, :, :])


class Mixture(NamedTuple):
    """A sum of M Gaussians. Leading axes hold independent problems.

    Attributes
    ----------
    log_weights : ndarray, shape (..., M)
        The weights add up to one.
    means : ndarray, shape (..., M, n)
    covariances : ndarray, shape (..., M, n, n)

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.Mixture.scalar(weights=[1, 1], means=[0, 2], sigmas=1).collapse()
    Gaussian(mean=array([1.]), covariance=array([[2.]]))
    """

    log_weights: Array
    means: Array
    covariances: Array

    @classmethod
    def from_weights(
        cls, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike
    ) -> "Mixture":
        """A mixture from plain weights, which are normalised here and may include zeros."""
        weights = np.asarray(weights, float)
        if not ((weights >= 0).all() and (weights.sum(axis=-1) > 0).all()):
            raise ValueError("the weights of a mixture cannot be negative, NaN or all zero")
        with np.errstate(divide="ignore"):
            log_weights, _ = normalise(np.log(weights))
        return cls(log_weights, np.asarray(means, float), np.asarray(covariances, float))

    @classmethod
    def scalar(cls, weights: ArrayLike, means: ArrayLike, sigmas: ArrayLike) -> "Mixture":
        """A mixture in one dimension. The three arguments broadcast to (..., M)."""
        weights, means, sigmas = np.broadcast_arrays(np.atleast_1d(weights), means, sigmas)
        return cls.from_weights(weights, means[..., None], sigmas[..., None, None] ** 2)

    @property
    def size(self) -> int:
        """The number of components."""
        return self.log_weights.shape[-1]

    @property
    def weights(self) -> Array:
        """The plain weights, shape (..., M)."""
        return np.exp(self.log_weights)

    def as_mixture(self) -> "Mixture":
        """Itself, so that a mixture can stand wherever a Gaussian can."""
        return self

    def collapse(self) -> Gaussian:
        """The Gaussian with the mean and covariance of the whole mixture."""
        if self.size == 1:
            return Gaussian(self.means[..., 0, :], self.covariances[..., 0, :, :])
        weights = self.weights
        mean = np.einsum("...i,...ia->...a", weights, self.means)
        spread = (self.means - mean[..., None, :]) * np.sqrt(weights)[..., None]
        within = np.einsum("...i,...iab->...ab", weights, self.covariances)
        return Gaussian(mean, within + gram(spread))

    def log_density(self, points: ArrayLike) -> Array:
        """The logarithm of the density at `points` (..., n); it stays finite far in the tails."""
        residuals = np.asarray(points, float)[..., None, :] - self.means
        pulls, log_norm = whiten(self.covariances, residuals[..., None])
        return normalise(self.log_weights + log_norm - 0.5 * (pulls**2).sum(axis=(-2, -1)))[1]


Density: TypeAlias = Gaussian | Mixture
"""Either, wherever a filter takes a density."""


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Finite log-weights that add up to one along the last axis, and the log of their old sum."""
    log_weights = np.maximum(log_weights, _LOWEST_LOG_WEIGHT)
    largest = log_weights.max(axis=-1, keepdims=True)
    relative = log_weights - largest
    log_sum = np.log(np.exp(relative).sum(axis=-1, keepdims=True))
    return relative - log_sum, (largest + log_sum)[..., 0]


def whiten(covariance: Array, columns: Array) -> tuple[Array, Array]:
    """L⁻¹·columns, where L·Lᵀ = covariance, and the log of the Gaussian's normalising factor."""
    dimension = covariance.shape[-1]
    constant = -0.5 * dimension * math.log(2 * math.pi)
    if dimension == 1:  # The usual case, and several times quicker without LAPACK.
        sigma = np.sqrt(covariance)
        return columns / sigma, constant - np.log(sigma[..., 0, 0])
    root = np.linalg.cholesky(covariance)
    log_norm = constant - np.log(np.einsum("...ii->...i", root)).sum(axis=-1)
    return np.linalg.inv(root) @ columns, log_norm


def gram(matrices: Array) -> Array:
    """AᵀA. The copy keeps NumPy from a BLAS routine that is slow on small matrices."""
    return matrices.mT.copy() @ matrices


def apply(matrices: Array, vectors: Array) -> Array:
    """Matrix times vector, along the leading axes."""
    return (matrices @ vectors[..., None])[..., 0]


def from_pairs(log_weights: Array, means: Array, covariances: Array) -> Mixture:
    """A mixture from components on two axes (j, i), renumbered as j·M + i."""
    shape = np.broadcast(log_weights, means[..., 0], covariances[..., 0, 0]).shape

    def renumbered(values: Array, tail: tuple[int, ...]) -> Array:
        if values.shape != shape + tail:
            values = np.broadcast_to(values, shape + tail)
        return values.reshape(*shape[:-2], shape[-2] * shape[-1], *tail)

    n = means.shape[-1]
    return Mixture(
        renumbered(log_weights, ()), renumbered(means, (n,)), renumbered(covariances, (n, n))
    )
