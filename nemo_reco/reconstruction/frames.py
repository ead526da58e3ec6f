"""From a fit's state, in the frame of its start, back to a track and a covariance of its own."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.symmetric5 import SQUARE
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.results import transverse_axes


def fitted_tracks(frame: Array, state: Array) -> Array:
    """Rows of position, direction and time; NaN where the tilt is no unit vector's."""
    axes = np.stack(transverse_axes(frame[:, 3:6]), axis=1)
    forward_squared = 1 - (state[:, 3:] ** 2).sum(axis=1, keepdims=True)
    forward = np.sqrt(np.where(forward_squared > 0.01, forward_squared, np.nan))
    position = frame[:, :3] + np.einsum("ni,nij->nj", state[:, :2], axes)
    direction = forward * frame[:, 3:6] + np.einsum("ni,nij->nj", state[:, 3:], axes)
    return np.column_stack([position, direction, frame[:, 6] + state[:, 2]])


def own_covariance(frame: Array, track: Array, packed: Array) -> Array:
    """The covariance in the frame that `Results` documents; shape (n, 5, 5)."""
    start, direction = frame[:, 3:6], track[:, 3:6]
    old, new = (np.stack(transverse_axes(axis), axis=1) for axis in (start, direction))
    tilt = np.einsum("nij,nj->ni", old, direction)
    slope = tilt / np.sum(start * direction, axis=1, keepdims=True)
    jacobian = np.zeros((len(track), 5, 5))
    jacobian[:, :2, :2] = new @ old.mT
    jacobian[:, 2, :2], jacobian[:, 2, 2] = -tilt * NS_PER_M, 1.0
    jacobian[:, 3:, 3:] = new @ (old - slope[:, :, None] * start[:, None]).mT
    covariance = jacobian @ packed[:, SQUARE] @ jacobian.mT
    return np.asarray((covariance + covariance.mT) / 2)


def is_positive_definite(covariance: Array) -> Array:
    diagonal = np.diagonal(covariance, axis1=1, axis2=2)
    is_sound: Array = np.asarray(
        np.isfinite(covariance).all(axis=(1, 2)) & (diagonal > 0).all(axis=1)
    )
    sigma = np.sqrt(diagonal[is_sound])
    correlation = covariance[is_sound] / (sigma[:, :, None] * sigma[:, None])
    is_sound[is_sound] = np.linalg.eigvalsh(correlation)[:, 0] > 1e-12
    return is_sound
