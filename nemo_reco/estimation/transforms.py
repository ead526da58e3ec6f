"""Transforms after which data have a variance of about one, whatever their mean.

Source: Blobel, "Smoothing, or fitting without a parametrization".
"""

from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array


def stabilise_poisson(counts: ArrayLike) -> Array:
    """√x + √(x + 1) − 1. Below a mean of one count, the variance falls short of one.

    Parameters
    ----------
    counts : array_like
        x.

    Returns
    -------
    ndarray
        With a variance of about one.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.stabilise_poisson([0, 100]).round(2)
    array([ 0.  , 19.05])
    """
    counts = np.asarray(counts, float)
    return np.sqrt(counts) + np.sqrt(counts + 1) - 1


def unstabilise_poisson(smooth: ArrayLike) -> Array:
    """The Poisson mean for which `stabilise_poisson` gives `smooth` on average.

    This is the way back after smoothing. The algebraic inverse would be 30% low at one count.

    Parameters
    ----------
    smooth : array_like
        Smoothed values of `stabilise_poisson`.

    Returns
    -------
    ndarray
        Mean counts.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.unstabilise_poisson([0, 19.05]).round()
    array([  0., 100.])
    """
    smooth = np.asarray(smooth, float)
    averages, means = _poisson_averages()
    asymptotic = ((smooth + 1) ** 2 - 1) / 4
    return np.where(smooth < averages[-1], np.interp(smooth, averages, means), asymptotic)


def stabilise_binomial(successes: ArrayLike, trials: ArrayLike) -> Array:
    """√(n + ½)·(arcsin √(x / (n + 1)) + arcsin √((x + 1) / (n + 1))).

    Parameters
    ----------
    successes, trials : array_like
        x and n.

    Returns
    -------
    ndarray
        With a variance of about one.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.stabilise_binomial([5], 10).round(2)
    array([5.09])
    """
    x, n = np.asarray(successes, float), np.asarray(trials, float)
    angle = np.arcsin(np.sqrt(x / (n + 1))) + np.arcsin(np.sqrt((x + 1) / (n + 1)))
    return np.sqrt(n + 0.5) * angle


def stabilise_calorimeter(energies: ArrayLike, resolution: float) -> Array:
    """2√E / h, for energies measured with σ(E) / E = h / √E.

    Parameters
    ----------
    energies : array_like
        E, in any unit.
    resolution : float
        h, in the root of that unit.

    Returns
    -------
    ndarray
        With a variance of about one.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.stabilise_calorimeter([4, 9], resolution=0.5)
    array([ 8., 12.])
    """
    return 2 * np.sqrt(np.asarray(energies, float)) / resolution


@cache
def _poisson_averages() -> tuple[Array, Array]:
    """The average of the transform, and the Poisson means from 0 to 49 at which it is taken."""
    means, counts = np.linspace(0, 7, 281) ** 2, np.arange(1, 130)
    probabilities = np.exp(-means)[:, None] * np.cumprod(means[:, None] / counts, axis=1)
    return probabilities @ stabilise_poisson(counts), means
