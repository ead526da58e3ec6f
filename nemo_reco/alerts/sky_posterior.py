"""An event's posterior as a density on the sky: a mixture of Gaussians, with calibrated tails."""

from typing import NamedTuple

import erfa
import numpy as np
from scipy.optimize import brentq
from scipy.special import gammaincc

from nemo_reco._support.arrays import Array, vectors
from nemo_reco.reconstruction.uncertainty import COVERAGE, WIDE_COVERAGE
from nemo_reco.tables.columns import USUAL_RADIUS_RATIO
from nemo_reco.telescope.coordinates import source_angles, transverse_axes
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import equatorial

_STEP = 2.0
"""Between the variances of the Gaussians that make up a tail."""
_SCALES = _STEP ** np.arange(-5.0, 18)
_DEGREES_OF_FREEDOM = 1.5, 30.0
_BEARINGS = (np.arange(12) + 0.5) * np.pi / 24
_TILT = 1e-5
"""Radians: the step by which an ellipse's axes are carried to the sky."""
_NEGLIGIBLE = 1e-6
"""A Gaussian under this share of the heaviest is dropped."""


class Blur(NamedTuple):
    """Round Gaussians, by which the direction is further uncertain."""

    weight: Array
    variance: Array
    """In rad², along each axis."""

    @classmethod
    def of_angles(cls, angles: Array, weights: Array) -> "Blur":
        """The mixture that describes a sample of deflections, by expectation maximisation."""
        variance = np.radians(np.geomspace(0.005, 40, 14)) ** 2
        densities = np.exp(-(angles[:, None] ** 2) / (2 * variance)) / variance
        share = np.ones(len(variance))
        for _ in range(30):
            each = share * densities
            share = weights @ (each / each.sum(axis=1, keepdims=True)) / weights.sum()
        return cls(share, variance)


NO_BLUR = Blur(np.ones(1), np.zeros(1))


class Peak(NamedTuple):
    """One hypothesis, in ICRS."""

    centre: Array
    axes: Array
    """The two unit vectors along its ellipse."""
    weights: Array
    variances: Array
    """Of each Gaussian, along the two axes."""

    @property
    def core_sigma(self) -> float:
        return float(np.sqrt(self.weights.sum() / (self.weights @ (1 / self.variances)).max()))

    def density(self, points: Array) -> Array:
        """Per steradian. Lambert's projection keeps areas, and ends at a radius of 2."""
        squares = (points @ self.axes.T) ** 2 * 2 / (1 + points @ self.centre).clip(1e-12)[:, None]
        area = 2 * np.pi * np.sqrt(self.variances.prod(axis=1))
        area *= -np.expm1(-4 * np.pi / area)
        exponents = (squares @ (-0.5 / self.variances.T)).clip(-80)
        return np.asarray(np.exp(exponents) @ (self.weights / area))


def peaks_of(track: Array, hypotheses: Array, site: Site, utc_s: float, blur: Blur) -> list[Peak]:
    """`track` is one row of a table of tracks, and `hypotheses` are its own."""
    is_alone = hypotheses["weight"][0] > 1 - (1 - WIDE_COVERAGE) / 2
    ratio = track["angular_error_90"] / track["angular_error"]
    ratio = ratio if is_alone and np.isfinite(ratio) else USUAL_RADIUS_RATIO
    peaks = []
    for number, hypothesis in enumerate(hypotheses):
        first, mixed, second = (hypothesis[name] for name in ("cov_11", "cov_12", "cov_22"))
        shape, turn = np.linalg.eigh([[first, mixed], [mixed, second]])
        radius = (track if is_alone and not number else hypothesis)["angular_error"]
        shares, variances = _student(shape.clip(1e-6 * shape.max()), float(radius), ratio)
        weights = hypothesis["weight"] * np.outer(shares, blur.weight).ravel()
        variances = (variances[:, None] + blur.variance[:, None]).reshape(-1, 2)
        centre, axes = _on_sky(vectors(hypotheses, "dir")[number], turn, site, utc_s)
        is_kept = weights > _NEGLIGIBLE * weights.max()
        if is_kept.any():
            peaks.append(Peak(centre, axes, weights[is_kept], variances[is_kept]))
    return peaks


def _student(shape: Array, radius_68: float, radius_ratio: float) -> tuple[Array, Array]:
    """Student's t, or King's profile, as a mixture of Gaussians. It has the ellipse's shape, and
    the size and the tail that give both stated errors."""
    shape = shape / shape.max()
    along = shape[0] * np.cos(_BEARINGS) ** 2 + shape[1] * np.sin(_BEARINGS) ** 2

    def radius(freedom: float, coverage: float) -> float:
        def outside(angle: float) -> float:
            return float(np.mean((1 + angle**2 / (freedom * along)) ** (-freedom / 2)))

        return float(brentq(lambda angle: outside(angle) - 1 + coverage, 0, 100, xtol=1e-3))

    def excess(freedom: float) -> float:
        return radius(freedom, WIDE_COVERAGE) / radius(freedom, COVERAGE) - radius_ratio

    least, most = _DEGREES_OF_FREEDOM
    freedom = least if excess(least) < 0 else most
    if excess(least) > 0 > excess(most):
        freedom = brentq(excess, least, most, rtol=0.02)
    below = gammaincc(freedom / 2, freedom / 2 / (_SCALES[:-1] * np.sqrt(_STEP)))
    size = (radius_68 / radius(freedom, COVERAGE)) ** 2
    return np.diff(below, prepend=0, append=1), size * np.outer(_SCALES, shape)


def _on_sky(direction: Array, turn: Array, site: Site, utc_s: float) -> tuple[Array, Array]:
    """Where a particle came from, and how that moves with a tilt along each column of `turn`."""
    tilted = direction + _TILT * turn.T @ np.array(transverse_axes(direction))
    zenith, azimuth = source_angles(np.vstack([direction, tilted]))
    places = erfa.s2c(*equatorial(site, zenith, azimuth, np.full(3, utc_s)))
    axes = places[1:] - places[0]
    return places[0], axes / np.linalg.norm(axes, axis=1, keepdims=True)
