"""Quantiles, shares and their uncertainties, for weighted or unweighted events.

A failed fit stays in the sample, as a large or infinite error. An empty sample gives NaN.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from nemo_reco._support.arrays import Array

ONE_SIGMA = 0.6827
_SEED = 0
_RESAMPLES = 200
_RESAMPLES_FOR_INTERVAL = 1000
_MOST_DRAWS = 2_000_000
"""Resamples times events. A larger sample is resampled in part, and the scatter scaled by √n."""


class Estimate(NamedTuple):
    value: float
    error: float
    """One standard deviation."""


class Interval(NamedTuple):
    value: float
    low: float
    high: float


class Band(NamedTuple):
    """An `Estimate` with the interval that holds 68%."""

    value: float
    error: float
    low: float
    high: float


def quantile(values: Array, level: float, weights: Array | None = None) -> float:
    """With equal weights, the level 0.5 gives what `numpy.median` does."""
    if not len(values):
        return np.nan
    return float(_quantiles(values, [level], _or_ones(weights, values)[None])[0, 0])


def quantile_bands(
    values: Array, levels: Sequence[float], weights: Array | None = None
) -> list[Band]:
    """From the percentiles of a seeded bootstrap, so that a sample always gives the same."""
    if len(values) < 2:
        return [Band(quantile(values, level), np.nan, np.nan, np.nan) for level in levels]
    rows, resampled, scale = _resample(_or_ones(weights, values), _RESAMPLES)
    bands = []
    for level, replica in zip(levels, _quantiles(values[rows], levels, resampled), strict=True):
        value = quantile(values, level, weights)
        low, middle, high = (quantile(replica, (1 + side * ONE_SIGMA) / 2) for side in (-1, 0, 1))
        if scale < 1:
            low, high = value + scale * (low - middle), value + scale * (high - middle)
        bands.append(Band(value, (high - low) / 2, low, high))
    return bands


def median_with_error(values: Array, weights: Array | None = None) -> Estimate:
    (band,) = quantile_bands(values, [0.5], weights)
    return Estimate(band.value, band.error)


def sum_band(total: float, error: float) -> Band:
    """Of a sum of weights: Poisson's interval for the number of events that it is worth."""
    if not error > 0:
        return Band(total, error, total, total)
    count, tail = (total / error) ** 2, (1 - ONE_SIGMA) / 2
    low, high = gammaincinv([count, count + 1], [tail, 1 - tail]) * total / count
    return Band(total, error, low, high)


def paired_median_difference(
    first: Array, second: Array, weights: Array | None = None, confidence: float = 0.95
) -> Interval:
    """median(first) − median(second) on the same events, which are resampled together."""
    value = quantile(first, 0.5, weights) - quantile(second, 0.5, weights)
    if len(first) < 2 or not np.isfinite(value):
        return Interval(value, np.nan, np.nan)
    weights = _or_ones(weights, first)
    rows, resampled, scale = _resample(weights, _RESAMPLES_FOR_INTERVAL)
    of_first, other = (_quantiles(values[rows], [0.5], resampled)[0] for values in (first, second))
    centre = quantile(first[rows], 0.5, weights[rows]) - quantile(second[rows], 0.5, weights[rows])
    with np.errstate(invalid="ignore"):
        scatter = scale * (of_first - other - centre)
    tail = (1 - confidence) / 2
    return Interval(value, value + quantile(scatter, tail), value + quantile(scatter, 1 - tail))


def robust_width(values: Array, weights: Array | None = None) -> float:
    """Half the central 68%: σ for a Gaussian. A NaN, a failed fit, counts half in each tail."""
    weights, is_missing = _or_ones(weights, values), np.isnan(values)
    in_tail = weights[is_missing].sum() / 2
    values = np.append(values[~is_missing], [-np.inf, np.inf])
    weights = np.append(weights[~is_missing], [in_tail, in_tail])
    if not weights.sum():
        return np.nan
    low, high = (quantile(values, (1 + side * ONE_SIGMA) / 2, weights) for side in (-1, 1))
    return (high - low) / 2


def share(passes: Array, weights: Array | None = None) -> Estimate:
    """The error is Wilson's, for the effective number of events: it is not 0 at 0% and 100%."""
    if not len(passes):
        return Estimate(np.nan, np.nan)
    weights = _or_ones(weights, passes)
    value, count = float(np.average(passes, weights=weights)), effective_count(weights)
    return Estimate(value, float(np.sqrt(count * value * (1 - value) + 0.25) / (count + 1)))


def effective_count(weights: Array) -> float:
    """As many unweighted events would give the same precision."""
    return float(weights.sum() ** 2 / (weights**2).sum())


def coverage(angle: Array, angular_error: Array, weights: Array | None = None) -> Estimate:
    """The share of true directions within the stated error. A failed fit covers nothing."""
    return share(angle <= angular_error, weights)


def pull_widths(offsets: Array, covariance: Array, weights: Array | None = None) -> list[float]:
    """Robust widths of the five `track_offsets` over their errors, among the fitted tracks."""
    pulls = offsets / np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
    weights = _or_ones(weights, pulls)
    return [robust_width(pull[np.isfinite(pull)], weights[np.isfinite(pull)]) for pull in pulls.T]


def energy_bias_and_spread(
    estimate_gev: Array, true_gev: Array, weights: Array | None = None
) -> tuple[Estimate, float]:
    """The median and the robust width of log₁₀(estimate/true). Events without an estimate widen
    the spread, and leave the bias alone."""
    with np.errstate(divide="ignore", invalid="ignore"):
        decades = np.log10(estimate_gev / true_gev)
    weights, is_known = _or_ones(weights, decades), ~np.isnan(decades)
    return median_with_error(decades[is_known], weights[is_known]), robust_width(decades, weights)


def energy_from_hit_count(n_hits: Array, true_gev: Array) -> Array:
    """The baseline for an energy estimate: the count of hit PMTs, mapped to the energy of the same
    rank. Even rows are calibrated on the odd ones and the reverse, so none sees its own truth."""
    estimate, is_even = np.full(len(n_hits), np.nan), np.arange(len(n_hits)) % 2 == 0
    has_hits = n_hits > 0
    for half in (is_even, ~is_even):
        training, judged = ~half & has_hits, half & has_hits
        if training.any():
            counts, group = np.unique(np.sort(n_hits[training]), return_inverse=True)
            logs = np.bincount(group, np.log(np.sort(true_gev[training]))) / np.bincount(group)
            estimate[judged] = np.exp(np.interp(n_hits[judged], counts, logs))
    return estimate


def _or_ones(weights: Array | None, values: Array) -> Array:
    return np.ones(len(values)) if weights is None else weights


def _quantiles(values: Array, levels: Sequence[float], weights: Array) -> Array:
    """For each level and each row of `weights`. Unlike NumPy's, they bear infinite values."""
    order = np.argsort(values)
    ordered, cumulated = values[order], np.cumsum(weights[:, order], axis=1)
    found = []
    for level in levels:
        target = level * cumulated[:, -1:]
        below, above = (cumulated >= target).argmax(axis=1), (cumulated > target).argmax(axis=1)
        found.append((ordered[below] + ordered[above]) / 2)
    return np.array(found)


def _resample(weights: Array, resamples: int) -> tuple[Array, Array, float]:
    """The rows used, their weights in each resample, and the factor that corrects the scatter."""
    rng = np.random.default_rng(_SEED)
    rows = rng.permutation(len(weights))[: _MOST_DRAWS // resamples]
    size = len(rows)
    draws = rng.integers(size, size=(resamples, size)) + size * np.arange(resamples)[:, None]
    counts = np.bincount(draws.ravel(), minlength=draws.size).reshape(draws.shape)
    return rows, counts * weights[rows], float(np.sqrt(size / len(weights)))
