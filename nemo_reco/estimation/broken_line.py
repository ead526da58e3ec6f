"""The broken-line fit of a track that scatters, in time linear in the number of points.

The track is a polyline with an offset u in k dimensions at each node. The fit minimises

    Σ (y − p·u(s) − d·g)² / σ²  +  Σ |β|² / var(β)

over the offsets and the global parameters g, where β is the change of slope at an inner node.
Angles to the reference line are taken to be small.

The offsets are held as the first segment's straight line plus a deviation at each later node. The
band matrix of the deviations is then well conditioned however weak the scattering, and eliminating
them leaves a small dense problem for just the parameters whose covariance is wanted.

Source: Blobel, "Smoothing, or fitting without a parametrization".
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.least_squares import solve_least_squares, values_and_sigmas
from nemo_reco.estimation.mixture import Gaussian

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# In units of σ; Cauchy weights of this width are 95% efficient for Gaussian errors.
_CAUCHY_WIDTH = 2.385


class BrokenLineFit(NamedTuple):
    """The result of `fit_broken_line`.

    Attributes
    ----------
    parameters : ndarray
        The offset at the first node (k), the slope of the first segment (k), then the globals.
    covariance : ndarray
        Of `parameters`. The tangent at the first node has θ₀²/3 more variance than the segment.
    offsets : ndarray, shape (nodes, k)
        Without the part that the global parameters describe.
    chi2 : float
        Of measurements, with their weights, and kinks; ν = measurements − len(parameters).
    residuals : ndarray
        Of the measurements.
    weights : ndarray
        The factor by which each measurement was down-weighted.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> s = np.arange(5.0)
    >>> line = estimation.fit_broken_line(s, 1e-4, positions=s, values=1 + 2 * s, sigmas=0.1)
    >>> line.offsets.ravel().round(6)
    array([1., 3., 5., 7., 9.])
    """

    parameters: Array
    covariance: Array
    offsets: Array
    chi2: float
    residuals: Array
    weights: Array


def fit_broken_line(
    nodes: ArrayLike,
    scattering: ArrayLike,
    positions: ArrayLike,
    values: ArrayLike,
    sigmas: ArrayLike,
    projections: Array | None = None,
    global_derivatives: Array | None = None,
    downweightings: int = 0,
) -> BrokenLineFit:
    """Fit a polyline to the scalar measurements of a track that scatters.

    Parameters
    ----------
    nodes : array_like
        The path lengths of the corners, increasing.
    scattering : array_like
        θ₀², the variance of the projected angle (rad²) gained in each segment between nodes.
    positions : array_like
        The path length of each measurement, in any order, on or between the nodes. Beyond the ends
        the track goes straight on.
    values : array_like
        The measurements.
    sigmas : array_like
        Their standard deviations.
    projections : ndarray, shape (measurements, k), optional
        How each measurement sees the offset; by default it is the offset.
    global_derivatives : ndarray, shape (measurements, g), optional
        How it sees the global parameters. A curvature has the column (s − s₀)²/2, and T₀ the signed
        drift speed.
    downweightings : int
        Further fits with Cauchy weights, which suppress outliers; 5 is ample.

    Returns
    -------
    BrokenLineFit

    Raises
    ------
    numpy.linalg.LinAlgError
        If the measurements leave a parameter undetermined.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> s = np.arange(5.0)
    >>> line = estimation.fit_broken_line(s, 1e-4, positions=s, values=1 + 2 * s, sigmas=0.1)
    >>> line.parameters.round(6)
    array([1., 2.])
    """
    nodes, positions = np.asarray(nodes, float), np.asarray(positions, float)
    values, sigmas = values_and_sigmas(values, sigmas)
    kink_sigmas = np.sqrt(_kink_variances(nodes, scattering))
    if projections is None:
        projections = np.ones((len(values), 1))
    count, k = projections.shape

    columns = [projections, projections * (positions - nodes[0])[:, None]]
    columns += [] if global_derivatives is None else [global_derivatives]
    # Rows are the measurements and then the kinks, which are "measured" as zero.
    dense = np.pad(np.column_stack([*columns, values]), ((0, k * len(kink_sigmas)), (0, 0)))
    band = _deviation_design(nodes, positions, projections)
    errors = np.concatenate([sigmas, np.repeat(kink_sigmas, k)])

    weights, residuals = np.ones(len(errors)), np.zeros(len(errors))
    for _ in range(1 + max(downweightings, 0)):
        weights[:count] = 1 / (1 + (residuals[:count] / (_CAUCHY_WIDTH * sigmas)) ** 2)
        fit, deviations, residuals = _solve(band, dense, weights / errors**2, bandwidth=2 * k)

    offsets = fit.mean[:k] + np.outer(nodes - nodes[0], fit.mean[k : 2 * k])
    offsets[2:] += deviations.reshape(-1, k)
    chi2 = float(weights @ (residuals / errors) ** 2)
    return BrokenLineFit(*fit, offsets, chi2, residuals[:count], weights[:count])


def _kink_variances(nodes: Array, scattering: ArrayLike) -> Array:
    """A third of the θ₀² on either side. Like Blobel, neglect the correlation of adjacent kinks."""
    if len(nodes) < 2 or not (np.diff(nodes) > 0).all():
        raise ValueError("a broken line needs at least two nodes, in strictly increasing order")
    variances = np.broadcast_to(np.asarray(scattering, float), len(nodes) - 1)
    if not (variances > 0).all():
        raise ValueError("the scattering variances must be positive")
    return (variances[:-1] + variances[1:]) / 3


def _deviation_design(nodes: Array, positions: Array, projections: Array) -> "csr_array":
    """The derivatives of the measurements and kinks by the deviations at the third node onwards."""
    from scipy.sparse import csr_array

    count, k = projections.shape
    lengths = np.diff(nodes)
    segment = np.clip(np.searchsorted(nodes, positions) - 1, 0, len(lengths) - 1)
    fraction = ((positions - nodes[segment]) / lengths[segment])[:, None]
    hit_entries = np.hstack([(1 - fraction) * projections, fraction * projections])
    hit_columns = k * segment[:, None] + np.arange(2 * k)

    before, after = 1 / lengths[:-1], 1 / lengths[1:]
    kink_entries = np.repeat(np.column_stack([before, -before - after, after]), k, axis=0)
    kink_columns = np.arange(len(kink_entries))[:, None] + k * np.arange(3)

    row_sizes = np.repeat([0, 2 * k, 3], [1, count, len(kink_entries)])
    design = csr_array(
        (
            np.append(hit_entries, kink_entries),
            np.append(hit_columns, kink_columns),
            row_sizes.cumsum(),
        ),
        shape=(count + len(kink_entries), k * len(nodes)),
    )
    return design[:, 2 * k :]


def _solve(
    band: "csr_array", dense: Array, weights: Array, bandwidth: int
) -> tuple[Gaussian, Array, Array]:
    """The dense parameters, the deviations and the residuals; `dense` ends with the values."""
    from scipy.linalg import solveh_banded

    size = band.shape[1]
    absorbed = np.zeros((size, dense.shape[1]))
    if size:
        weighted = band.multiply(weights[:, None]).T.tocsr()
        normal = weighted @ band
        diagonals = np.zeros((min(bandwidth + 1, size), size))
        for distance, diagonal in enumerate(diagonals):
            diagonal[: size - distance] = normal.diagonal(distance)
        absorbed = solveh_banded(diagonals, weighted @ dense, lower=True)
    # What the deviations cannot absorb of each column is left to the dense parameters.
    rest = dense - band @ absorbed
    scaled = rest * np.sqrt(weights)[:, None]
    fit = solve_least_squares(scaled[:, :-1], scaled[:, -1])
    combination = np.append(-fit.mean, 1.0)
    return fit, absorbed @ combination, rest @ combination
