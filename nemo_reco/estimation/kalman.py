"""The prediction and the update, for a Gaussian or a mixture: every filter is made of these two.

With one component in the state and one in the noise they are Kalman's equations. Otherwise each
component j of the state meets each component i of the noise, and their child is number j·M + i.

Source: Frühwirth, "Track fitting with non-Gaussian noise", sections 2 and 5.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import (
    Density,
    Mixture,
    apply,
    from_pairs,
    gram,
    normalise,
    whiten,
)


class Update(NamedTuple):
    """What one measurement does to the state.

    Attributes
    ----------
    posterior : Mixture
        The children.
    chi2 : ndarray
        The χ² of the children, averaged with their posterior weights.
    log_likelihood : ndarray
        The log of the measurement's density, given the state before the update.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> outcome = estimation.update(prior, 2.0, np.ones(1), prior)
    >>> outcome.chi2.round(6).item()
    2.0
    """

    posterior: Mixture
    chi2: Array
    log_likelihood: Array


def predict(
    state: Density, transition: Array | None = None, noise: Density | None = None
) -> Mixture:
    """The density of F·x + ω.

    Parameters
    ----------
    state : Gaussian or Mixture
        The density of x.
    transition : ndarray, shape (..., n, n), optional
        F; by default the identity.
    noise : Gaussian or Mixture, optional
        The density of ω. Its means carry any constant term, and its covariances may be singular.

    Returns
    -------
    Mixture
        One component for each pair of those of the state and the noise.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> estimation.predict(prior, 2 * np.eye(1), noise=prior).collapse().covariance
    array([[5.]])
    """
    log_weights, means, covariances = state.as_mixture()
    if transition is not None:
        transition = transition[..., None, :, :]
        means = apply(transition, means)
        covariances = transition @ covariances @ transition.mT
    if noise is None:
        return Mixture(log_weights, means, covariances)
    noise = noise.as_mixture()
    return from_pairs(
        log_weights[..., :, None] + noise.log_weights[..., None, :],
        means[..., :, None, :] + noise.means[..., None, :, :],
        covariances[..., :, None, :, :] + noise.covariances[..., None, :, :, :],
    )


def update(state: Density, measurement: ArrayLike, projection: Array, noise: Density) -> Update:
    """The density of x after measuring y = H·x + ε.

    With r = y − H·xⱼ − μᵢ and S = Vᵢ + H·Cⱼ·Hᵀ, a child has

        weight ∝ πⱼ·pᵢ·φ(r; 0, S),   x = xⱼ + Cⱼ·Hᵀ·S⁻¹·r,   C = Cⱼ − Cⱼ·Hᵀ·S⁻¹·H·Cⱼ.

    The subtraction loses as many digits as the variance shrinks, so keep the σ of a vague prior
    within about 10⁵ times the final error.

    Parameters
    ----------
    state : Gaussian or Mixture
        The density of x.
    measurement : array_like, shape (..., m)
        y. A single scalar measurement may be a number.
    projection : ndarray, shape (..., m, n)
        H; for a number, of shape (n,).
    noise : Gaussian or Mixture
        The density of ε.

    Returns
    -------
    Update

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> outcome = estimation.update(prior, 2.0, np.ones(1), prior)
    >>> outcome.posterior.collapse()
    Gaussian(mean=array([1.]), covariance=array([[0.5]]))
    """
    state, noise = state.as_mixture(), noise.as_mixture()
    projection = np.atleast_2d(projection)[..., None, :, :]
    projected = projection @ state.covariances
    innovation = np.atleast_1d(measurement)[..., None, :] - apply(projection, state.means)
    spread = projected @ projection.mT

    # From here on, the axes (j, i) stand before those of the vectors and matrices.
    residuals = innovation[..., :, None, :] - noise.means[..., None, :, :]
    total_spread = spread[..., :, None, :, :] + noise.covariances[..., None, :, :, :]
    inverse_root, log_norm = whiten(total_spread, np.eye(spread.shape[-1]))
    pulls = apply(inverse_root, residuals)
    gain_root = inverse_root @ projected[..., :, None, :, :]

    chi2 = (pulls**2).sum(axis=-1)
    prior_log_weights = state.log_weights[..., :, None] + noise.log_weights[..., None, :]
    children = from_pairs(
        prior_log_weights + log_norm - 0.5 * chi2,
        state.means[..., :, None, :] + apply(gain_root.mT, pulls),
        state.covariances[..., :, None, :, :] - gram(gain_root),
    )
    log_weights, log_likelihood = normalise(children.log_weights)
    mean_chi2 = (np.exp(log_weights) * chi2.reshape(*chi2.shape[:-2], children.size)).sum(axis=-1)
    posterior = Mixture(log_weights, children.means, children.covariances)
    return Update(posterior, mean_chi2, log_likelihood)
