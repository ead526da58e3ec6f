"""SPLFT: smooth a histogram by a cubic spline whose knots crowd where the shape needs them.

Source: Blobel, "Smoothing, or fitting without a parametrization". It lists the steps; the
thresholds are ours. Inside, heights are stabilised counts, of error one, and lengths are in bins.
"""

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.curves import fit_spline, orthonormal_polynomials
from nemo_reco.estimation.medians import running_median
from nemo_reco.estimation.transforms import stabilise_poisson, unstabilise_poisson

# Of the local cubics, in bins.
_WINDOW_WIDTHS = (5, 7, 9, 11, 13)
# A spline with knots h apart misses by about h⁴·f⁗/1100, which is 0.25 at h = 4 / ⁴√f⁗.
_KNOT_SPACING = 4.0
# Even a straight stretch gets so many knots for each bin.
_LEAST_KNOT_DENSITY = 0.01
# Splines are also tried with these multiples of the expected number of knots.
_KNOT_FACTORS = (0, 0.3, 0.6, 1.5, 2.5)
# What a further knot must gain.
_CHI2_PER_KNOT = 4.0
# A peak that stands out by so many errors gets knots of its own.
_PEAK_PROMINENCE = 4.0


def smooth_histogram(counts: ArrayLike, keep_gaps: bool = True) -> Array:
    """Smooth a histogram by Blobel's SPLFT.

    Parameters
    ----------
    counts : array_like
        Poisson counts in bins that are treated as equidistant. Fewer than five are returned as they
        are.
    keep_gaps : bool
        Empty bins at either end, and runs of more than two inside, stay empty. Turn it off if they
        are empty only by chance, as in a thin tail.

    Returns
    -------
    ndarray
        Never negative, and with the same total.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> estimation.smooth_histogram([98, 103, 99, 102, 97, 101]).round(-1)
    array([100., 100., 100., 100., 100., 100.])
    """
    counts = np.array(counts, float)
    if counts.ndim != 1 or not (np.isfinite(counts) & (counts >= 0)).all():
        raise ValueError("a histogram is a one-dimensional series of finite counts, none negative")
    filled = np.flatnonzero(counts)
    if not len(filled):
        return counts
    span = counts[filled[0] : filled[-1] + 1] if keep_gaps else counts
    if len(span) < _WINDOW_WIDTHS[0]:
        return counts

    smooth = unstabilise_poisson(_adaptive_spline(stabilise_poisson(span)))
    if keep_gaps:
        is_gap_centre = np.convolve(span == 0, np.ones(3), "same") == 3
        smooth[np.convolve(is_gap_centre, np.ones(3), "same") > 0] = 0
    if smooth.any():
        span[:] = smooth * (span.sum() / smooth.sum())
    return counts


def _adaptive_spline(heights: Array) -> Array:
    density = _knot_density(_local_cubics(running_median(heights, "3G53QH", twice=False)))
    first = _best_spline(heights, density)
    # The medians have blunted any narrow peak, so its knots must come from the original data.
    density = np.maximum(density, _knot_density(_gaussian_peaks(heights, first[1])))
    second = _best_spline(heights, density)
    return min(first, second, key=lambda fit: fit[0])[1]


@cache
def _cubic_projection(width: int) -> Array:
    basis, _ = orthonormal_polynomials(np.arange(width, dtype=float), np.ones(width), 3)
    return basis.T @ basis


def _local_cubics(heights: Array) -> Array:
    """The weighted mean of cubics in overlapping windows; wide windows count if their χ² allows."""
    total, total_weight = np.zeros(len(heights)), np.zeros(len(heights))
    for width in (width for width in _WINDOW_WIDTHS if width <= len(heights)):
        bins = sliding_window_view(np.arange(len(heights)), width)
        fitted = heights[bins] @ _cubic_projection(width)
        chi2 = ((heights[bins] - fitted) ** 2).sum(axis=1)
        is_accepted = (chi2 < width - 4) | (width == _WINDOW_WIDTHS[0])
        # Tapered, so that the mean has no step where one window ends.
        weights = np.outer(is_accepted * width**2, np.hanning(width + 2)[1:-1])
        np.add.at(total, bins, weights * fitted)
        np.add.at(total_weight, bins, weights)
    return total / total_weight


def _knot_density(curve: Array) -> Array:
    """Knots per bin: the fourth root of the fourth derivative, smoothed, and at most one."""
    root = np.pad(np.abs(np.diff(curve, 4)) ** 0.25, 2, mode="edge")
    return np.clip(
        running_median(root, "HH", twice=False) / _KNOT_SPACING, _LEAST_KNOT_DENSITY, 1.0
    )


def _best_spline(heights: Array, density: Array) -> tuple[float, Array]:
    """The cost and curve of the best spline, of several with about as many knots as `density`."""
    bins = np.arange(len(heights))
    integral = np.cumsum(density) - density / 2
    expected = round(density.sum())
    counts = {expected - 1, expected, expected + 1}
    counts |= {round(factor * expected) for factor in _KNOT_FACTORS}
    fits = []
    for count in sorted(count for count in counts if count >= 0):
        places = np.interp(np.linspace(0, density.sum(), count + 2)[1:-1], integral, bins)
        # Knots on distinct bins, two or more from the ends, always determine the spline.
        knots = np.unique(np.clip(np.round(places), 2, len(bins) - 3))
        curve = fit_spline(bins, heights, knots)(bins)
        fits.append((((heights - curve) ** 2).sum() + _CHI2_PER_KNOT * len(knots), curve))
    return min(fits, key=lambda fit: fit[0])


def _gaussian_peaks(heights: Array, curve: Array) -> Array:
    """The sum of Gaussians fitted to the heights at each clear peak of `curve`."""
    from scipy.signal import find_peaks

    bins, total = np.arange(len(heights)), np.zeros(len(heights))
    peaks, shape = find_peaks(curve, prominence=_PEAK_PROMINENCE, width=0)
    for peak, width in zip(peaks, shape["widths"], strict=True):
        near = (np.abs(bins - peak) <= max(width / 2, 1)) & (heights > 0)
        if near.sum() >= 3:
            # A Gaussian is a parabola in the logarithm, whose error is 1 / height.
            parabola = np.polyfit(bins[near] - peak, np.log(heights[near]), 2, w=heights[near])
            if parabola[0] < 0:
                total += np.exp(
                    np.minimum(np.polyval(parabola, bins - peak), np.log(2 * heights.max()))
                )
    return total
