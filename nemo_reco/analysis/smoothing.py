"""Smooth a histogram of weighted events along the energy, where it may span many decades."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from nemo_reco._support.arrays import Array

_WIDTH_DECADES = 0.7
"""Of the kernel, for one event. It shrinks as n^(−1/5), as in Silverman's rule."""
_FLOOR = 1e-12


def smoothed_by_band(sums: Array, is_known: Array, n_events: Array, per_decade: float) -> Array:
    """`sums` by energy and band of zenith. Each band keeps its total, and has the shape of all
    bands together times a smooth ratio, so a band of few events borrows from the others."""
    found = np.zeros_like(sums)
    if not sums.any():
        return found
    mean = sums.sum(axis=1) / is_known.sum(axis=1).clip(1)
    shape, is_any_known = np.ones(len(sums)), np.asarray(is_known.any(axis=1))
    for _ in range(3):
        shape = _corrected(shape, mean, is_any_known, n_events.sum(), per_decade)
    for band in np.flatnonzero(sums.any(axis=0)):
        of_band = _corrected(shape, sums[:, band], is_known[:, band], n_events[band], per_decade)
        of_band *= is_known[:, band]
        found[:, band] = of_band * sums[:, band].sum() / of_band.sum()
    return found


def _corrected(
    shape: Array, sums: Array, is_known: Array, count: float, per_decade: float
) -> Array:
    """Jones, Linton and Nielsen, "A simple bias reduction method for density estimation"."""
    width = _WIDTH_DECADES * max(count, 1) ** -0.2 * per_decade
    ratio, support = (
        gaussian_filter1d(values, width, mode="constant")
        for values in (sums / shape, 1.0 * is_known)
    )
    found = shape * ratio / support.clip(_FLOOR)
    return np.asarray(found.clip(_FLOOR * found.max()))
