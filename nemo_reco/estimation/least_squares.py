"""The dense least-squares solution, and the check of input, that the fits share."""

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import Gaussian

_LEAST_SINGULAR_VALUE = 1e-10
"""Of a design with columns of unit length. With less, a parameter counts as undetermined."""


def solve_least_squares(design: Array, values: Array) -> Gaussian:
    """The parameters and their covariance, for measurements of unit error.

    Raises LinAlgError if the measurements leave a parameter undetermined.
    """
    # Columns of unit length make the test of rank independent of the parameters' units.
    lengths = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    left, singular, right = np.linalg.svd(design / lengths, full_matrices=False)
    if len(singular) < design.shape[1] or not singular[-1] > _LEAST_SINGULAR_VALUE:
        raise np.linalg.LinAlgError("the measurements do not determine every parameter")
    root = right.T / singular / lengths[:, None]
    return Gaussian(root @ (left.T @ values), root @ root.T)


def values_and_sigmas(values: ArrayLike, sigmas: ArrayLike) -> tuple[Array, Array]:
    """The values and one error for each, after refusing what would turn a whole fit into NaN."""
    values, sigmas = np.asarray(values, float), np.asarray(sigmas, float)
    if not (np.isfinite(values).all() and (sigmas > 0).all()):
        raise ValueError("a fit needs finite values and positive errors")
    return values, np.broadcast_to(sigmas, values.shape)
