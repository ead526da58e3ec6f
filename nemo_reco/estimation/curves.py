"""Least-squares curves that need no model: orthogonal polynomials and B-splines.

Source: Blobel, "Smoothing, or fitting without a parametrization".
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.least_squares import values_and_sigmas

if TYPE_CHECKING:
    from scipy.interpolate import BSpline


@dataclass(frozen=True)
class PolynomialFit:
    """A sum of polynomials orthonormal on the data. Call it to evaluate it.

    Attributes
    ----------
    coefficients : ndarray
        Independent of each other, and each with an error of one.
    recurrence : ndarray
        A row (α, β, γ) for each polynomial: γ·pⱼ = (x − α)·pⱼ₋₁ − β·pⱼ₋₂, and γ·p₀ = 1.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> x = np.arange(10.0)
    >>> curve = estimation.fit_orthogonal_polynomial(x, x**2, sigmas=0.1)
    >>> curve([1.5]).round(6)
    array([2.25])
    """

    coefficients: Array
    recurrence: Array

    @property
    def order(self) -> int:
        """The highest power."""
        return len(self.coefficients) - 1

    def __call__(self, x: ArrayLike) -> Array:
        return self._basis(x) @ self.coefficients

    def error(self, x: ArrayLike) -> Array:
        """The standard deviation of the fitted curve."""
        return np.linalg.norm(self._basis(x), axis=-1)

    def _basis(self, x: ArrayLike) -> Array:
        x = np.asarray(x, float)
        basis = [np.zeros(x.shape), np.ones(x.shape) / self.recurrence[0, 2]]
        for alpha, beta, gamma in self.recurrence[1:]:
            basis.append(((x - alpha) * basis[-1] - beta * basis[-2]) / gamma)
        return np.stack(basis[1:], axis=-1)


def fit_orthogonal_polynomial(
    x: ArrayLike,
    y: ArrayLike,
    sigmas: ArrayLike = 1.0,
    max_order: int = 10,
    significance: float = 3.0,
) -> PolynomialFit:
    """Fit a polynomial whose order the data choose.

    Parameters
    ----------
    x, y : array_like
        The points.
    sigmas : array_like
        The standard deviations of `y`.
    max_order : int
        The highest order tried.
    significance : float
        The orders above the last with a coefficient this large are dropped.

    Returns
    -------
    PolynomialFit

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> x = np.arange(10.0)
    >>> curve = estimation.fit_orthogonal_polynomial(x, x**2, sigmas=0.1)
    >>> curve.order
    2
    """
    x = np.asarray(x, float)
    y, sigmas = values_and_sigmas(y, sigmas)
    if not len(y):
        raise ValueError("a polynomial needs at least one point")
    weights = sigmas**-2.0
    basis, recurrence = orthonormal_polynomials(x, weights, min(max_order, len(np.unique(x)) - 1))
    coefficients = basis @ (weights * y)
    order = np.flatnonzero(np.abs(coefficients) >= significance).max(initial=0)
    return PolynomialFit(coefficients[: order + 1], recurrence[: order + 1])


def orthonormal_polynomials(x: Array, weights: Array, order: int) -> tuple[Array, Array]:
    """The values (order + 1, points) of polynomials with Σ w·pⱼ·pₖ = δⱼₖ, and their recurrence."""
    gamma = np.sqrt(weights.sum())
    basis, recurrence = [np.zeros(len(x)), np.ones(len(x)) / gamma], [(0.0, 0.0, gamma)]
    for _ in range(order):
        # The β of the source equals the previous γ, and in this form it suffers no cancellation.
        alpha, beta = float(weights @ (x * basis[-1] ** 2)), gamma
        polynomial = (x - alpha) * basis[-1] - beta * basis[-2]
        gamma = np.sqrt(weights @ polynomial**2)
        basis.append(polynomial / gamma)
        recurrence.append((alpha, beta, gamma))
    return np.array(basis[1:]), np.array(recurrence)


def fit_spline(
    x: ArrayLike, y: ArrayLike, inner_knots: ArrayLike, sigmas: ArrayLike = 1.0, degree: int = 3
) -> "BSpline":
    """Fit a B-spline by least squares.

    Parameters
    ----------
    x, y : array_like
        The points, at increasing `x`.
    inner_knots : array_like
        Between the first and the last `x`.
    sigmas : array_like
        The standard deviations of `y`.
    degree : int
        3 for cubic pieces.

    Returns
    -------
    scipy.interpolate.BSpline

    Raises
    ------
    numpy.linalg.LinAlgError
        If the knots are too dense for the points between them.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> x = np.arange(10.0)
    >>> estimation.fit_spline(x, x**3, inner_knots=[4.5])([2.0]).round(6)
    array([8.])
    """
    from scipy.interpolate import make_lsq_spline

    x = np.asarray(x, float)
    y, sigmas = values_and_sigmas(y, sigmas)
    knots = np.concatenate([[x[0]] * (degree + 1), np.ravel(inner_knots), [x[-1]] * (degree + 1)])
    spline = make_lsq_spline(x, y, knots, degree, w=1 / sigmas)
    if not np.isfinite(spline.c).all():
        raise np.linalg.LinAlgError("the knots are too dense for the points between them")
    return spline
