"""The measurement error, found from the residuals of least-squares fits to a sample of tracks.

Both methods take each track's minimised sum of squared residuals S², not divided by any σ².
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import Mixture

# The bounds and the start of the fit of the outliers' share p and their relative width ϱ.
LOWEST_P_AND_RHO = (1e-4, 1.0)
HIGHEST_P_AND_RHO = (0.5, 100.0)
_FIRST_P_AND_RHO = (0.1, 3.0)

# The mode of χ lies at χ² = ν − 1, and that of χ² at ν − 2.
_MODE_BELOW_DOF = {"chi": 1, "chi2": 2}
# The window round the mode is the density itself to this power. More is more robust, and noisier.
_WINDOW_POWER = 2.0
# It is moved so often, or until the variance changes by less than this share.
_MOST_MOVES = 500
_VARIANCE_TOLERANCE = 1e-8


class OutlierModel(NamedTuple):
    """Errors with a Gaussian core and a Gaussian tail.

    Attributes
    ----------
    sigma : float
        The standard deviation of all errors.
    p : float
        The tail's share.
    rho : float
        The tail's width over the core's.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> round(estimation.OutlierModel(sigma=2.0, p=0.2, rho=4.0).core_sigma, 6)
    1.0
    """

    sigma: float
    p: float
    rho: float

    @property
    def core_sigma(self) -> float:
        """The core's standard deviation."""
        return self.sigma / math.sqrt(1 - self.p + self.p * self.rho**2)

    def as_mixture(self) -> Mixture:
        """The core and the tail, as measurement noise for a filter."""
        sigmas = self.core_sigma * np.array([1, self.rho])
        return Mixture.scalar([1 - self.p, self.p], 0.0, sigmas)


def outlier_model_from_chi2(squares: ArrayLike, designs: Array | Sequence[Array]) -> OutlierModel:
    """σ, p and ϱ from the mean, the spread and the skewness of S².

    The fits must be unweighted and untrimmed. The moments are ruled by the tail: for ϱ near 10, a
    few thousand tracks fix σ and p, but hardly the width of the core.

    Source: Frühwirth, "Track fitting with long-tailed noise: a Bayesian approach", section 4.

    Parameters
    ----------
    squares : array_like
        Each track's minimised sum of squared residuals S², not divided by any σ².
    designs : ndarray or sequence of ndarray
        The design matrix (measurements, parameters) of all tracks, or one for each track.

    Returns
    -------
    OutlierModel
        If none with p ≤ 0.5 and ϱ ≤ 100 has the sample's moments, the nearest.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> squares = 4 * np.random.default_rng(0).chisquare(9, 5000)
    >>> round(estimation.outlier_model_from_chi2(squares, np.ones((10, 1))).sigma, 1)
    2.0
    """
    from scipy.optimize import least_squares

    squares = np.asarray(squares, float)
    if isinstance(designs, np.ndarray) and designs.ndim == 2:
        sums = np.tile(residual_sums(designs), (len(squares), 1))
    else:
        sums = np.array([residual_sums(design) for design in designs]).reshape(-1, 3)
    if len(sums) != len(squares):
        raise ValueError(f"there are {len(squares)} tracks but {len(sums)} design matrices")
    is_usable = (sums[:, 0] > 0.5) & (squares > 0) & np.isfinite(squares)
    if is_usable.sum() < 3:
        raise ValueError("three moments need three tracks with more measurements than parameters")
    squares, sums = squares[is_usable], sums[is_usable]

    dof = sums[:, 0]
    variance = squares.sum() / dof.sum()
    excess = squares / variance - dof
    # Cumulants are linear in the sums, so tracks can be pooled. Long tracks scatter more.
    weights = 1 / dof
    observed = _spread_and_skewness(*(np.average(excess**k, weights=weights) for k in (2, 3)))
    pooled = np.average(sums, axis=0, weights=weights)

    def mismatch(logs: Array) -> Array:
        _, second, third = chi2_cumulants(OutlierModel(1.0, *np.exp(logs)), pooled)
        return _spread_and_skewness(second, third) - observed

    bounds = np.log([LOWEST_P_AND_RHO, HIGHEST_P_AND_RHO])
    p, rho = np.exp(least_squares(mismatch, np.log(_FIRST_P_AND_RHO), bounds=tuple(bounds)).x)
    return OutlierModel(math.sqrt(variance), float(p), float(rho))


def residual_sums(design: Array) -> Array:
    """Σbᵢ, Σbᵢ² and Σbᵢ³ over the diagonal of B = I − A(AᵀA)⁻¹Aᵀ. The first is ν."""
    diagonal = 1 - np.einsum("ia,ai->i", design, np.linalg.pinv(design))
    return np.array([(diagonal**power).sum() for power in (1, 2, 3)])


def chi2_cumulants(model: OutlierModel, sums: Array) -> tuple[float, float, float]:
    """The first three cumulants of S² = εᵀBε, from `residual_sums`.

    The paper sums over all 2ⁿ patterns of outliers. As the errors are independent and B² = B, that
    sum depends only on the diagonal of B and on the cumulants k₂, k₄ and k₆ of one error.
    """
    p, variance_gap = model.p, model.core_sigma**2 * (model.rho**2 - 1)
    k2 = model.sigma**2
    k4 = 3 * p * (1 - p) * variance_gap**2
    k6 = 15 * p * (1 - p) * (1 - 2 * p) * variance_gap**3
    dof, squared, cubed = sums
    return (
        k2 * dof,
        2 * k2**2 * dof + k4 * squared,
        8 * k2**3 * dof + 12 * k2 * k4 * squared + k6 * cubed,
    )


def _spread_and_skewness(second: float, third: float) -> Array:
    second = max(second, 1e-100)
    return np.array([math.sqrt(second), third / second**1.5])


def sigma_from_mode(
    squares: ArrayLike, dof: ArrayLike, statistic: Literal["chi", "chi2"] = "chi"
) -> float:
    """The σ that puts the peak of χ at √(ν − 1), or of χ² at ν − 2, whatever lies in the tail.

    The peak is found by moving a window to the mean of what it holds. The window has a gamma shape,
    for which the distance between that mean and the mode is known exactly.

    Source: the note "Robust track fitting", section 1.

    Parameters
    ----------
    squares : array_like
        Each track's minimised sum of squared residuals S², not divided by any σ².
    dof : array_like
        ν, for all tracks or for each. Tracks with too few to have a peak are left out.
    statistic : {"chi", "chi2"}
        Whose peak.

    Returns
    -------
    float
        In the unit of the residuals.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> squares = 4 * np.random.default_rng(0).chisquare(9, 5000)
    >>> round(estimation.sigma_from_mode(squares, dof=9), 1)
    2.0
    """
    if statistic not in _MODE_BELOW_DOF:
        raise ValueError(f"the statistic is 'chi' or 'chi2', not {statistic!r}")
    squares, dof = np.broadcast_arrays(np.asarray(squares, float), dof)
    shift = _MODE_BELOW_DOF[statistic]
    is_usable = (dof > shift) & (squares > 0) & np.isfinite(squares)
    if not is_usable.any():
        raise ValueError(f"the mode of {statistic} needs more than {shift} degrees of freedom")
    squares, dof = squares[is_usable], dof[is_usable]
    mode = dof - shift
    mean_in_window = (dof + _WINDOW_POWER * mode) / (1 + _WINDOW_POWER)

    variance = float(np.median(squares / dof))
    for _ in range(_MOST_MOVES):
        ratio = squares / (variance * mode)
        log_window = 0.5 * _WINDOW_POWER * mode * (np.log(ratio) + 1 - ratio)
        window = np.exp(log_window - log_window.max())
        previous, variance = variance, (window @ squares) / (window @ mean_in_window)
        if math.isclose(variance, previous, rel_tol=_VARIANCE_TOLERANCE):
            break
    return math.sqrt(variance)
