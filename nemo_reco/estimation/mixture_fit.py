"""Gaussian mixtures that stand in for other densities in one dimension, such as an energy loss."""

import math

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import Mixture, normalise

_MAX_ITERATIONS = 1000
_LOG_LIKELIHOOD_TOLERANCE = 1e-7
"""The fit ends once an iteration gains less for each unit of weight."""
_LEAST_SIGMA_SHARE = 1e-3
"""By default no component is narrower than this share of the sample, lest it fit one point."""


def fit_mixture(
    values: ArrayLike,
    weights: ArrayLike = 1.0,
    components: int = 5,
    min_sigma: float | None = None,
) -> Mixture:
    """The maximum-likelihood mixture for a weighted sample.

    This is expectation-maximisation, without random numbers. scikit-learn's takes no weights, and
    so would miss rare tails.

    Parameters
    ----------
    values : array_like
        The sample, or a grid for a density.
    weights : array_like
        For a density, its values times the spacing.
    components : int
        The number of Gaussians.
    min_sigma : float, optional
        No component is narrower; by default a thousandth of the sample's σ. But for this floor, the
        sample's mean and variance are kept exactly.

    Returns
    -------
    Mixture
        In one dimension, with its components in order of mean.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.fit_mixture([0, 1, 10, 11], components=2).means.ravel()
    array([ 0.5, 10.5])
    """
    values, weights = _sorted_sample(values, weights)
    if components < 1:
        raise ValueError(f"a mixture needs at least one component, not {components}")
    if min_sigma is None:
        min_sigma = _LEAST_SIGMA_SHARE * math.sqrt(weights @ (values - weights @ values) ** 2)
    if not min_sigma > 0:
        raise ValueError("the sample has no spread; give a positive min_sigma")

    shares, previous = _equal_slices(weights, components), -math.inf
    for _ in range(_MAX_ITERATIONS):
        masses = np.maximum(shares.sum(axis=0), np.finfo(float).tiny)
        means = values @ shares / masses
        squares = (values[:, None] - means) ** 2
        variances = np.maximum((shares * squares).sum(axis=0) / masses, min_sigma**2)
        log_shares, log_density = normalise(
            np.log(masses) - 0.5 * (np.log(variances) + squares / variances)
        )
        shares = weights[:, None] * np.exp(log_shares)
        if weights @ log_density - previous < _LOG_LIKELIHOOD_TOLERANCE:
            break
        previous = float(weights @ log_density)
    order = np.argsort(means)
    return Mixture.scalar(masses[order], means[order], np.sqrt(variances[order]))


def bethe_heitler_mixture(thickness: float, components: int = 6) -> Mixture:
    """A mixture for the fraction z of its energy that an electron keeps.

    After `thickness` radiation lengths, −ln z has a gamma distribution of shape thickness / ln 2
    (Frühwirth, "Track fitting with non-Gaussian noise", section 5). It does not hold for muons.

    Parameters
    ----------
    thickness : float
        In radiation lengths.
    components : int
        The number of Gaussians.

    Returns
    -------
    Mixture

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.bethe_heitler_mixture(0.1).collapse().mean.round(3)  # exp(−0.1)
    array([0.905])
    """
    from scipy.special import gammainccinv

    if not 0 < thickness < math.inf:
        raise ValueError(f"the thickness must be positive and finite, not {thickness}")
    # The slices of probability are finest at the ends: in a thin layer, hard losses are rare.
    borders = np.sin(np.linspace(0, np.pi / 2, 1001)) ** 4
    kept = np.exp(-gammainccinv(thickness / math.log(2), (borders[:-1] + borders[1:]) / 2))
    return fit_mixture(kept, np.diff(borders), components)


def _sorted_sample(values: ArrayLike, weights: ArrayLike) -> tuple[Array, Array]:
    x, w = (np.ravel(part).astype(float) for part in np.broadcast_arrays(values, weights))
    if not (np.isfinite(x).all() and np.isfinite(w).all() and (w >= 0).all() and w.any()):
        raise ValueError("a sample needs finite values, and weights neither negative nor all zero")
    order = np.argsort(x)
    return x[order], w[order] / w.sum()


def _equal_slices(weights: Array, count: int) -> Array:
    """How much of each point's weight falls into each of `count` slices of equal probability."""
    cumulative = np.concatenate([[0.0], np.cumsum(weights)])
    borders = np.linspace(0, 1, count + 1)
    return np.diff(np.clip(cumulative[:, None], borders[:-1], borders[1:]), axis=0)
