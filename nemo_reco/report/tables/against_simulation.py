"""Samples in common bins, each held against the first: above all, data against a simulation."""

from typing import NamedTuple

import numpy as np
from pandas import DataFrame
from scipy.special import gammaincc

from nemo_reco._support.arrays import Array
from nemo_reco.analysis.sample import Sample
from nemo_reco.conditions.livetime import livetime_s
from nemo_reco.report.tables.rows import Row, stacked, table_of
from nemo_reco.tables.columns import RESIDUAL_EDGES_NS

_MOST_BINS = 20
_LEAST_IN_A_BIN = 10


class _Histogram(NamedTuple):
    total: Array
    error: Array
    n_events: Array
    """Of the events that add to each bin."""


def compared_histograms(samples: dict[str, Sample]) -> dict[str, DataFrame]:
    """Of the selected tracks: in Hz if all live times are known, and else as shares."""
    livetimes_s = [livetime_s(sample.events, sample.inputs) for sample in samples.values()]
    first, *others = samples
    bins, tests = [], []
    for variable, (edges, contents) in _contents(samples).items():
        in_hz = all(livetimes_s) and variable != "residual_ns"
        found = {
            name: _histogram(contents[name], live_s if in_hz else None)
            for name, live_s in zip(samples, livetimes_s, strict=True)
        }
        edges = edges.astype(object)  # whole ones stay whole beside those of other variables
        unit = "Hz" if in_hz else "share"
        axis: Row = {"variable": variable, "unit": unit, "low": edges[:-1], "high": edges[1:]}
        for name, histogram in found.items():
            ratio, ratio_error = _ratio(found[first], histogram)
            values = {"value": histogram.total, "value_error": histogram.error}
            ratios = {"ratio": ratio, "ratio_error": ratio_error}
            bins.append(DataFrame({"method": name} | axis | values | ratios))
        for name in others:
            shapes = _histogram(contents[first], None), _histogram(contents[name], None)
            tests.append({"method": name, "variable": variable} | _test(*shapes))
            if in_hz:
                (ratio,), (error,) = _ratio(_in_one_bin(found[first]), _in_one_bin(found[name]))
                tests[-1] |= {"rate_ratio": ratio, "rate_ratio_error": error}
    return {"compared_histograms": stacked(bins), "compared_tests": table_of(tests)}


def _contents(samples: dict[str, Sample]) -> dict[str, tuple[Array, dict[str, Array]]]:
    """By variable: the edges, and by sample what each selected event adds to each bin."""
    fits = {name: sample.fits[sample.main_label] for name, sample in samples.items()}
    chosen = {name: fit.take(fit.tracks["selected"]) for name, fit in fits.items()}
    fewest = min(len(fit.tracks) for fit in chosen.values())
    if fewest < _LEAST_IN_A_BIN:
        return {}
    weights = {
        name: samples[name].weights[fit.tracks["selected"], None] for name, fit in fits.items()
    }
    count, found = int(np.clip(fewest**0.5 / 1.5, 3, _MOST_BINS)), {}
    for variable, name, sign in [
        ("cos_zenith", "dir_z", -1),
        ("n_hits_used", "n_hits_used", 1),
        ("quality", "quality", 1),
        ("estimate_gev", "energy", 1),
    ]:
        values = {label: sign * fit.tracks[name] for label, fit in chosen.items()}
        pooled = np.concatenate(list(values.values()))
        if np.isfinite(pooled).all() and np.ptp(pooled) > 0:
            low, high = np.quantile(pooled, [0.01, 0.99])
            spaced = np.linspace if variable == "cos_zenith" else np.geomspace
            edges = spaced(low, high, count + 1)
            is_in = np.eye(count, dtype=np.float32)  # the outermost bins take what lies beyond
            bins = {label: np.digitize(values[label], edges[1:-1]) for label in samples}
            found[variable] = edges, {label: weights[label] * is_in[bins[label]] for label in bins}
    if all(fit.residuals is not None and fit.residuals.any() for fit in chosen.values()):
        hits = {name: weights[name] * fit.residuals for name, fit in chosen.items()}
        found["residual_ns"] = RESIDUAL_EDGES_NS, hits
    return found


def _histogram(contents: Array, live_s: float | None) -> _Histogram:
    """Errors come from the scatter among events, since one event's hits are not independent."""
    total, count = contents.sum(axis=0), np.count_nonzero(contents, axis=0)
    if live_s:
        return _Histogram(total / live_s, np.linalg.norm(contents, axis=0) / live_s, count)
    share = total / total.sum()
    beyond = contents - np.outer(contents.sum(axis=1), share)
    return _Histogram(share, np.linalg.norm(beyond, axis=0) / total.sum(), count)


def _in_one_bin(histogram: _Histogram) -> _Histogram:
    total, error, n_events = histogram
    return _Histogram(*np.atleast_1d(total.sum(), np.linalg.norm(error), n_events.sum()))


def _ratio(first: _Histogram, other: _Histogram) -> tuple[Array, Array]:
    """Of the first over the other."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(other.total > 0, first.total / other.total, np.nan)
        return ratio, np.hypot(first.error, ratio * other.error) / other.total


def _test(first: _Histogram, other: _Histogram) -> dict[str, float]:
    """χ² of the two shapes. A bin's variance is that which it would have if they were alike."""
    rows = first.n_events + other.n_events >= _LEAST_IN_A_BIN
    # A sample that lies all in one bin has no scatter to tell its size.
    sizes = [1 / (np.sum(shape.error**2) or 1 / shape.n_events.sum()) for shape in (first, other)]
    total = (sizes[0] * first.total + sizes[1] * other.total)[rows] / sum(sizes)
    scatter = (sizes[0] ** 2 * first.error**2 + sizes[1] ** 2 * other.error**2)[rows] / sum(sizes)
    variance = (1 / sizes[0] + 1 / sizes[1]) * scatter / (1 - total + 1e-9)
    chi2 = float(np.sum((first.total - other.total)[rows] ** 2 / variance))
    degrees = int(rows.sum()) - 1
    p_value = float(gammaincc(degrees / 2, chi2 / 2)) if degrees > 0 else np.nan
    return {"chi2": chi2, "n_degrees": degrees, "p_value": p_value}
