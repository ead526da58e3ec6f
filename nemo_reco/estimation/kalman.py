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
    transpose,
    whiten,
)


class Update(NamedTuple):
    """What one measurement does to the state."""

    posterior: Mixture
    chi2: Array
    """The χ² of the children, averaged with their posterior weights."""
    log_likelihood: Array
    """The log of the measurement's density, given the state before the update."""


def predict(
    state: Density, transition: Array | None = None, noise: Density | None = None
) -> Mixture:
    """The density of F·x + ω.

    `transition` is F (..., n, n), the identity if None. `noise` is the density of ω; its means
    carry any constant term, and its covariances may be singular.
    """
    log_weights, means, covariances = state.as_mixture()
    if transition is not None:
        transition = transition[..., None, :, :]
        means = apply(transition, means)
        covariances = transition @ covariances @ transpose(transition)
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

    `measurement` is y (..., m) and `projection` is H (..., m, n); a single scalar measurement may
    be a number with H of shape (n,). `noise` is the density of ε. With r = y − H·xⱼ − μᵢ and
    S = Vᵢ + H·Cⱼ·Hᵀ, a child has

        weight ∝ πⱼ·pᵢ·φ(r; 0, S),   x = xⱼ + Cⱼ·Hᵀ·S⁻¹·r,   C = Cⱼ − Cⱼ·Hᵀ·S⁻¹·H·Cⱼ.

    The subtraction loses as many digits as the variance shrinks, so keep the σ of a vague prior
    within about 10⁵ times the final error.
    """
    state, noise = state.as_mixture(), noise.as_mixture()
    projection = np.atleast_2d(projection)[..., None, :, :]
    projected = projection @ state.covariances
    innovation = np.atleast_1d(measurement)[..., None, :] - apply(projection, state.means)
    spread = projected @ transpose(projection)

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
        state.means[..., :, None, :] + apply(transpose(gain_root), pulls),
        state.covariances[..., :, None, :, :] - gram(gain_root),
    )
    log_weights, log_likelihood = normalise(children.log_weights)
    mean_chi2 = (np.exp(log_weights) * chi2.reshape(*chi2.shape[:-2], children.size)).sum(axis=-1)
    posterior = Mixture(log_weights, children.means, children.covariances)
    return Update(posterior, mean_chi2, log_likelihood)
