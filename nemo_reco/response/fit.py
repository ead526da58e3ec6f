"""Fitting the light table and the residual mixtures to histograms that include noise.

A calibration corrects a base model. Corrections are measured first over broad groups of classes
and then over ever finer ones, each shrunk towards none where there are few hits. A class with
plenty of data thus follows its own, and an empty one follows its relatives.
"""

import warnings

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import ndtr

from nemo_reco._support.arrays import Array
from nemo_reco.response.classes import (
    CLASS_AXES,
    CLASS_SHAPE,
    N_KINDS,
    N_PLACES,
    PLACE_OF_CELL,
    RESIDUAL_EDGES_NS,
)
from nemo_reco.response.hit_probability import light_score, no_noise_probability, odds_of_light
from nemo_reco.response.model import Mixtures, ResponseModel, VertexResponse
from nemo_reco.response.tables import light_interpolation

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
_NEIGHBOURING_BINS = np.array([0.3, 0.8, 1.0, 0.8, 0.3])
_SHRINKAGE_HITS = 12.0
_QUANTILES = 400
_NARROWEST_NS = 0.5
_LEAST_NOISE_SHARE = 3e-4


class Histograms:
    """First hits and exposed PMTs by class, summed over events."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.hits = np.zeros((*shape, len(BIN_WIDTHS_NS)))
        self.pmts, self.signal_pmts, self.noise_per_ns = np.zeros((3, *shape[:2], 1, *shape[3:]))
        """The second is how many of the PMTs the light table expects to see the source."""

    def add_hits(self, hit_class: Array, residual_ns: Array) -> None:
        bins = np.searchsorted(RESIDUAL_EDGES_NS[1:-1], residual_ns)
        np.add.at(self.hits.reshape(-1, self.hits.shape[-1]), (hit_class, bins), 1)

    def noise_hits(self, noise_share: Array) -> Array:
        """The noise expected in `hits`. A PMT can give its first hit only while it has had none."""
        by_pmt = self.hits.sum(axis=2, keepdims=True)
        lit_before = np.cumsum(by_pmt, axis=-1) - by_pmt / 2
        waiting = np.clip(1 - lit_before / np.maximum(self.pmts, 1)[..., None], 0, 1)
        rate = self.noise_per_ns * noise_share[:, None, None]
        return np.asarray(rate[..., None] * BIN_WIDTHS_NS * waiting)


class Observations(Histograms):
    """Of muons."""

    def __init__(self) -> None:
        super().__init__(CLASS_SHAPE)
        self.noise_kinds = np.zeros(N_KINDS)
        self.light_score, self.light_information = np.zeros((2, len(PLACE_OF_CELL)))
        """By cell, the slope of the lit-or-dark log-likelihood by ln(light), and its curvature."""

    def add_exposure(
        self, group: int, expected_pe: Array, pmts: Array, lit: Array, noise_per_ns: float
    ) -> None:
        """Add one event's PMTs, by cell; `group` numbers its class of bundle and brightness."""
        score, information = light_score(expected_pe, pmts, lit, no_noise_probability(noise_per_ns))
        self.light_score += score
        self.light_information += information
        odds = odds_of_light(expected_pe)
        by_place = np.bincount(PLACE_OF_CELL, pmts)
        self.pmts.reshape(-1, N_PLACES)[group] += by_place
        self.noise_per_ns.reshape(-1, N_PLACES)[group] += noise_per_ns * by_place
        self.signal_pmts.reshape(-1, N_PLACES)[group] += np.bincount(
            PLACE_OF_CELL, pmts * odds / (1 + odds)
        )


def improved_light(log_light: Array, seen: Observations) -> Array:
    """One Newton step on the table's nodes, kept smooth, and with its overall scale unchanged:
    that scale only trades against every event's brightness."""
    design = np.kron(*light_interpolation())
    rows, columns = log_light.shape
    along = np.kron(np.diff(np.eye(rows), axis=0), np.eye(columns))
    around = np.kron(np.eye(rows), np.diff(np.eye(columns), axis=0))
    stiffness = 30 * (along.T @ along + around.T @ around) + 0.1 * np.eye(log_light.size)
    normal = design.T @ (seen.light_information[:, None] * design) + stiffness
    step = np.clip(np.linalg.solve(normal, design.T @ seen.light_score), -1.5, 1.5)
    step -= np.average(design @ step, weights=seen.light_information + 1e-12)
    return log_light + step.reshape(rows, columns)


def fitted_noise_share(base: ResponseModel, seen: Observations) -> Array:
    counts = seen.noise_kinds + 1000 * base.noise_share
    share = np.maximum(counts / counts.sum(), _LEAST_NOISE_SHARE)
    return np.asarray(share / share.sum())


def bin_probabilities(mixtures: Mixtures) -> Array:
    weight, mean, sigma = (values[..., None] for values in mixtures)
    return np.diff((weight * ndtr((RESIDUAL_EDGES_NS - mean) / sigma)).sum(axis=-2), axis=-1)


def signal_shapes(
    base: ResponseModel | VertexResponse, seen: Histograms, noise_share: Array
) -> Array:
    """For a PMT that sees the source, the probability of each kind and residual bin."""
    shapes = base.kind_share[..., None] * (bin_probabilities(base.mixtures) + 1e-5 * BIN_WIDTHS_NS)
    noise = seen.noise_hits(noise_share)
    for grouping in 4 * _GROUPINGS[:3] + 3 * _GROUPINGS + 2 * _FINAL_GROUPINGS:
        signal = seen.signal_pmts[..., None] * shapes
        purity = signal / (signal + noise + 1e-12)
        summed = tuple(axis for axis, name in enumerate(CLASS_AXES) if name not in grouping)
        excess, weight = (
            convolve1d((purity * counts).sum(axis=summed, keepdims=True), _NEIGHBOURING_BINS)
            for counts in (seen.hits - signal - noise, signal)
        )
        shapes = shapes * np.clip(1 + excess / (weight + _SHRINKAGE_HITS), 0.3, 3.0)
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
    """scikit-learn's expectation maximisation, from a start."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.mixture import GaussianMixture

    weights = np.maximum(start.weight, 0.02)
    mixture = GaussianMixture(
        len(weights),
        covariance_type="spherical",
        weights_init=weights / weights.sum(),
        means_init=start.mean_ns[:, None],
        precisions_init=start.sigma_ns**-2.0,
        reg_covar=_NARROWEST_NS**2,
        max_iter=iterations,
        tol=2e-4,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        mixture.fit(residuals_ns[:, None])
    order = np.argsort(mixture.covariances_)
    return Mixtures(
        mixture.weights_[order], mixture.means_[order, 0], np.sqrt(mixture.covariances_[order])
    )
