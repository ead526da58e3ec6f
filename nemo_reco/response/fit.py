"""Fitting the light table and the residual mixtures to histograms that include noise.

A calibration corrects a base model. Corrections are measured first over broad groups of classes
and then over ever finer ones, each shrunk towards none where there are few hits. A class with
plenty of data thus follows its own, and an empty one follows its relatives.
"""

from functools import reduce
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.response import shower_light
from nemo_reco.response.classes import CLASS_AXES, CLASS_SHAPE, N_CELLS, N_KINDS, RESIDUAL_EDGES_NS
from nemo_reco.response.hit_probability import light_score, no_noise_probability, visibility
from nemo_reco.response.model import Mixtures, ResponseModel, VertexResponse
from nemo_reco.response.tables import LINE, light_interpolation

BIN_WIDTHS_NS = np.diff(RESIDUAL_EDGES_NS)
_GROUPINGS = [
    (),
    ("distance",),
    ("kind",),
    ("bundle", "distance"),
    ("distance", "incidence"),
    ("bundle", "brightness", "kind"),
    ("bundle", "brightness", "distance"),
    ("bundle", "kind", "distance"),
    ("brightness", "distance", "incidence"),
    ("kind", "distance", "incidence"),
]
_FINAL_GROUPINGS = [("bundle", "brightness", "kind", "distance"), CLASS_AXES]
_SCHEDULE = 4 * _GROUPINGS[:3] + 3 * _GROUPINGS + 2 * _FINAL_GROUPINGS  # from broad to fine
_NEIGHBOURING_BINS = np.array([0.3, 0.8, 1.0, 0.8, 0.3])  # the weights that smooth a correction
_SHRINKAGE_HITS = 12.0  # a correction that rests on so many is halved
_CORRECTION_RANGE = 0.3, 3.0  # of the factor on a bin, for one grouping
_QUANTILES = 400  # of a class's residuals, that stand for them in the fit of its mixture
_STIFFNESS = 30.0
"""The information that holds the steps of neighbouring nodes of a light table together."""
_DAMPING = 0.1  # and that which holds each step to zero
_LARGEST_LOG_STEP = 1.2  # in ln(light)
_NARROWEST_NS = 0.5  # added in quadrature to each Gaussian's σ
_SETTLED_LOG_LIKELIHOOD = 2e-4  # for each residual: a smaller gain ends a mixture's fit
_LEAST_START_WEIGHT = 0.02  # of a Gaussian, so that one that had died out can come back
_LEAST_NOISE_SHARE = 3e-4  # of any kind of hit
_PRIOR_NOISE_HITS = 1000  # the weight of the base model's shares


class Observations:
    """First hits and exposed PMTs of one kind of source, summed over events."""

    def __init__(self, kind: int = LINE) -> None:
        self.kind, shape = kind, CLASS_SHAPE if kind == LINE else shower_light.CLASS_SHAPE
        self.hits = np.zeros((*shape, len(BIN_WIDTHS_NS)))
        self.pmts, self.signal_pmts, self.noise_per_ns = np.zeros((3, *shape[:2], 1, *shape[3:]))
        """By class. The second is how many of them the light table expects to see the source."""
        n_cells = N_CELLS * (1 if kind == LINE else len(shower_light.FINE_EMISSIONS))
        self.light_score, self.light_information = np.zeros((2, n_cells))
        """By cell, the slope of the lit-or-dark log-likelihood by ln(light), and its curvature."""
        self.noise_kinds = np.zeros(N_KINDS)

    def add_hits(self, hit_class: Array, residual_ns: Array) -> None:
        bins = np.searchsorted(RESIDUAL_EDGES_NS[1:-1], residual_ns)
        np.add.at(self.hits.reshape(-1, self.hits.shape[-1]), (hit_class, bins), 1)

    def add_exposure(
        self,
        cells: Array,
        group: Array,
        expected_pe: Array,
        pmts: Array,
        lit: Array,
        noise_per_ns: float,
    ) -> None:
        """One event's PMTs in these cells. `group` is their class, but for the kind of hit."""
        seen = visibility(self.kind, expected_pe.astype(float))
        score, information = light_score(seen, pmts, lit, no_noise_probability(noise_per_ns))
        np.add.at(self.light_score, cells, score)
        np.add.at(self.light_information, cells, information)
        shares = 1.0, seen.odds / (1 + seen.odds), noise_per_ns
        for sums, share in zip(
            (self.pmts, self.signal_pmts, self.noise_per_ns), shares, strict=True
        ):
            sums += np.bincount(group, share * pmts, sums.size).reshape(sums.shape)

    def noise_hits(self, noise_share: Array) -> Array:
        """The noise expected in `hits`. A PMT can give its first hit only while it has had none."""
        by_pmt = self.hits.sum(axis=2, keepdims=True)
        lit_before = np.cumsum(by_pmt, axis=-1) - by_pmt / 2
        waiting = np.clip(1 - lit_before / np.maximum(self.pmts, 1)[..., None], 0, 1)
        rate = self.noise_per_ns * noise_share[:, None, None]
        return np.asarray(rate[..., None] * BIN_WIDTHS_NS * waiting)


def improved_light(log_light: Array, seen: Observations) -> Array:
    """One Newton step on the table's nodes, kept smooth. A muon's keeps its overall scale, which
    only trades against every event's brightness."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    def product(factors: list[Array]) -> Any:
        return reduce(sparse.kron, map(sparse.csr_array, factors)).tocsr()

    design = product(light_interpolation()[-log_light.ndim :])
    normal = design.T @ sparse.diags_array(seen.light_information) @ design
    normal += _DAMPING * sparse.eye_array(log_light.size)
    for axis in range(log_light.ndim):
        differences = product(
            [np.diff(np.eye(n), int(k == axis), 0) for k, n in enumerate(log_light.shape)]
        )
        normal += _STIFFNESS * differences.T @ differences
    step = spsolve(normal.tocsc(), design.T @ seen.light_score).clip(
        -_LARGEST_LOG_STEP, _LARGEST_LOG_STEP
    )
    if seen.kind == LINE:
        step -= np.average(design @ step, weights=seen.light_information + 1e-12)
    return np.asarray(log_light + step.reshape(log_light.shape))


def fitted_noise_share(base: ResponseModel, seen: Observations) -> Array:
    counts = seen.noise_kinds + _PRIOR_NOISE_HITS * base.noise_share
    share = np.maximum(counts / counts.sum(), _LEAST_NOISE_SHARE)
    return np.asarray(share / share.sum())


def bin_probabilities(mixtures: Mixtures) -> Array:
    from scipy.special import ndtr

    weight, mean, sigma = (values[..., None] for values in mixtures)
    return np.diff((weight * ndtr((RESIDUAL_EDGES_NS - mean) / sigma)).sum(axis=-2), axis=-1)


def signal_shapes(
    base: ResponseModel | VertexResponse, seen: Observations, noise_share: Array
) -> Array:
    """For a PMT that sees the source, the probability of each kind and residual bin."""
    from scipy.ndimage import convolve1d

    shapes = base.kind_share[..., None] * (bin_probabilities(base.mixtures) + 1e-5 * BIN_WIDTHS_NS)
    noise = seen.noise_hits(noise_share)
    for grouping in _SCHEDULE:
        signal = seen.signal_pmts[..., None] * shapes
        purity = signal / (signal + noise + 1e-12)
        summed = tuple(axis for axis, name in enumerate(CLASS_AXES) if name not in grouping)
        excess, weight = (
            convolve1d((purity * counts).sum(axis=summed, keepdims=True), _NEIGHBOURING_BINS)
            for counts in (seen.hits - signal - noise, signal)
        )
        shapes = shapes * np.clip(1 + excess / (weight + _SHRINKAGE_HITS), *_CORRECTION_RANGE)
    return np.asarray(shapes / shapes.sum(axis=(2, -1), keepdims=True))


def fitted_mixtures(base: Mixtures, shapes: Array, is_wanted: Array, components: int) -> Mixtures:
    """Refit the wanted classes from the base's mixtures; all, to change the number of Gaussians."""
    if components != base.weight.shape[-1]:
        is_wanted = np.ones_like(is_wanted)
    result = Mixtures(*(np.array(values[..., :components]) for values in base))
    levels = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    for index in zip(*np.nonzero(is_wanted), strict=True):
        cumulative = np.concatenate([[0], np.cumsum(shapes[index])])
        quantiles = np.interp(levels, cumulative / cumulative[-1], RESIDUAL_EDGES_NS)
        fitted = fit_mixture(quantiles, Mixtures(*(values[index] for values in result)))
        for values, new in zip(result, fitted, strict=True):
            values[index] = new
    return result


def fit_mixture(residuals_ns: Array, start: Mixtures, iterations: int = 40) -> Mixtures:
    """Expectation maximisation from a start, as in scikit-learn. That takes ten times as long for
    each of a model's thousand classes."""
    weight = np.maximum(start.weight, _LEAST_START_WEIGHT)
    mean = start.mean_ns
    variance = start.sigma_ns**2
    weight, before = weight / weight.sum(), -np.inf
    for _ in range(iterations):
        exponent = -0.5 * (residuals_ns - mean[:, None]) ** 2 / variance[:, None]
        largest = exponent.max(axis=0)
        shares = (weight / np.sqrt(variance))[:, None] * np.exp(exponent - largest)
        density = shares.sum(axis=0)
        shares /= density
        counts = shares.sum(axis=1) + 1e-15
        weight, mean = counts / counts.sum(), shares @ residuals_ns / counts
        variance = np.maximum(shares @ residuals_ns**2 / counts - mean**2, 0) + _NARROWEST_NS**2
        log_likelihood = np.mean(np.log(density) + largest)
        if abs(log_likelihood - before) < _SETTLED_LOG_LIKELIHOOD:
            break
        before = log_likelihood
    order = np.argsort(variance)
    return Mixtures(weight[order], mean[order], np.sqrt(variance[order]))
