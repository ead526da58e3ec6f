"""From a fit's state, in the frame of its start, back to a track and a covariance of its own."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.symmetric5 import SQUARE
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.coordinates import transverse_axes
from nemo_reco.tracks import DELAY, OFFSETS, TILTS, Tracks


def fitted_tracks(starts: Tracks, state: Array) -> Tracks:
    """NaN where the track has turned by nearly a right angle or more."""
    axes = np.stack(transverse_axes(starts.direction), axis=1)
    forward_squared = 1 - (state[:, TILTS] ** 2).sum(axis=1, keepdims=True)
    forward = np.sqrt(np.where(forward_squared > 0.01, forward_squared, np.nan))
    return Tracks(
        starts.position + np.einsum("ni,nij->nj", state[:, OFFSETS], axes),
        forward * starts.direction + np.einsum("ni,nij->nj", state[:, TILTS], axes),
        starts.time + state[:, DELAY].ravel(),
    )


def own_covariance(starts: Tracks, tracks: Tracks, packed: Array) -> Array:
    """The covariance in the frame that `Results` documents; shape (n, 5, 5)."""
    start, direction = starts.direction, tracks.direction
    old, new = (np.stack(transverse_axes(axis), axis=1) for axis in (start, direction))
    tilt = np.einsum("nij,nj->ni", old, direction)
    slope = tilt / np.sum(start * direction, axis=1, keepdims=True)
    jacobian = np.zeros((len(start), 5, 5))
    jacobian[:, OFFSETS, OFFSETS] = new @ old.mT
    jacobian[:, DELAY, OFFSETS], jacobian[:, DELAY, DELAY] = -tilt[:, None] * NS_PER_M, 1.0
    jacobian[:, TILTS, TILTS] = new @ (old - slope[:, :, None] * start[:, None]).mT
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
