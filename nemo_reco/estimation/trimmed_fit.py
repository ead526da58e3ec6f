"""Least squares that removes outliers one at a time.

Source: the note "Robust track fitting", section 2.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.least_squares import solve_least_squares, values_and_sigmas

_LEAST_VARIANCE = 1e-9
"""A residual with less belongs to a measurement that alone fixes a parameter, and stays."""


class TrimmedFit(NamedTuple):
    """The least-squares fit to the measurements that `fit_trimmed` kept.

    Attributes
    ----------
    parameters, covariance : ndarray
        The estimate.
    chi2 : float
        Of the kept measurements.
    is_kept : ndarray of bool
        For each measurement.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> fit = estimation.fit_trimmed(np.ones((5, 1)), [1, 2, 3, 2, 50])
    >>> fit.is_kept.tolist()
    [True, True, True, True, False]
    """

    parameters: Array
    covariance: Array
    chi2: float
    is_kept: Array


def fit_trimmed(
    design: Array,
    values: ArrayLike,
    sigmas: ArrayLike = 1.0,
    threshold: float = 9.0,
    max_removed: int | None = None,
) -> TrimmedFit:
    """Fit values ≈ design·parameters, removing the worst measurement again and again.

    One degree of freedom is always kept: at that point every measurement has the same δ².

    Parameters
    ----------
    design : ndarray, shape (measurements, parameters)
        The derivatives of the model.
    values : array_like
        The measurements.
    sigmas : array_like
        Their standard deviations.
    threshold : float
        A measurement goes if δ², the fall in χ² without it, is larger.
    max_removed : int, optional
        By default there is no limit.

    Returns
    -------
    TrimmedFit

    Raises
    ------
    numpy.linalg.LinAlgError
        If the measurements leave a parameter undetermined.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> fit = estimation.fit_trimmed(np.ones((5, 1)), [1, 2, 3, 2, 50])
    >>> fit.parameters.round(6)
    array([2.])
    """
    values, sigmas = values_and_sigmas(values, sigmas)
    design, values = design / sigmas[:, None], values / sigmas
    removable = design.shape[0] - design.shape[1] - 1
    if max_removed is not None:
        removable = min(removable, max_removed)
    is_kept = _trim(design, values, threshold, removable)
    parameters, covariance = solve_least_squares(design[is_kept], values[is_kept])
    residuals = (values - design @ parameters)[is_kept]
    return TrimmedFit(parameters, covariance, float(residuals @ residuals), is_kept)


def _trim(design: Array, values: Array, threshold: float, removable: int) -> Array:
    """Which measurements stay. δ² = r² / var(r), and a removal is a change of rank one."""
    basis, _ = np.linalg.qr(design)
    covariance = np.eye(basis.shape[1])
    residuals = values - basis @ (basis.T @ values)
    variances = 1 - (basis**2).sum(axis=1)
    is_kept = np.ones(len(values), bool)
    for _ in range(removable):
        delta2 = residuals**2 / np.where(is_kept & (variances > _LEAST_VARIANCE), variances, np.inf)
        worst = delta2.argmax()
        if delta2[worst] <= max(threshold, 0.0):
            break
        is_kept[worst] = False
        gain = covariance @ basis[worst]
        influence, variance = basis @ gain, variances[worst]
        covariance += np.outer(gain, gain / variance)
        residuals += influence * (residuals[worst] / variance)
        variances -= influence**2 / variance
    return is_kept
