"""The shadow of the Moon or the Sun in atmospheric muons, and how it lies in the detector.

The background is taken as flat within a small field around the shadow. A slope does no harm, since
the field is symmetric. Angles are in radians.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.astronomy.likelihood import King, log_ratio, share_within

FIELD = np.radians(2.0)
ROTATIONS = np.radians(np.linspace(-10, 10, 201))
"""Those that are tried, beyond that which the directions hold."""
_BLURS = np.radians([0.0, 0.2, 0.4, 0.8])
"""Scattering in air and sea, and the Earth's field, blur a shadow beyond the fits' errors."""
_PRIOR = np.outer(1 / (1 + np.degrees(ROTATIONS / 2) ** 2), 0.5 ** np.arange(len(_BLURS)))
"""A compass is good to some degrees."""
_FEWEST_EVENTS, _MOST_LOPSIDED = 50, 0.25
_RIM = np.cos((np.arange(10) + 0.5) * np.pi / 10)[:, None]
_DARKEST, _RINGS = 0.99, 40
_USUAL_BLUR, _PRIOR_WIDTHS = np.radians(0.1), np.array([0.01, 0.01, 0.5, 1.2])
_STEPS = 600, 900, 3000


@dataclass(frozen=True)
class Field:
    """The muons around where a body would be, if the detector were turned by some rotation."""

    events: Columns
    across: Array
    """Their offsets along the azimuth."""
    up: Array

    @classmethod
    def at(cls, events: Columns, rotation: float) -> "Field":
        """`events` have their ``azimuth`` from the body's, and both altitudes."""
        azimuth, (own, body) = events["azimuth"] + rotation, (events["altitude"], events["body"])
        across = np.cos(own) * np.sin(azimuth)
        up = np.sin(own) * np.cos(body) - np.cos(own) * np.sin(body) * np.cos(azimuth)
        rows = np.flatnonzero(across**2 + up**2 < FIELD**2)
        return cls(take(events, rows), across[rows], up[rows])

    def __len__(self) -> int:
        return len(self.up)

    @property
    def is_filled(self) -> bool:
        """A sample may have been cut out around the body, and its edge is no shadow."""
        if len(self) < _FEWEST_EVENTS:
            return False
        return bool(abs(self.across.mean()) < _MOST_LOPSIDED * FIELD)

    def spread(self, scale: float, blur: float) -> King:
        radius = np.hypot(scale * self.events["radius"], blur)
        return King.of(radius, np.hypot(scale * self.events["radius_90"], 1.5 * blur))

    def distances(self, turn: float, tilt: float) -> Array:
        """From a shadow that a further rotation and a tilt have moved off the field's centre."""
        return np.asarray(
            np.hypot(self.across + turn * np.cos(self.events["body"]), self.up + tilt)
        )

    def darkness(self, distance: Array | float, spread: King) -> Array:
        """The share of each spread that the disc covers, by Green's theorem along its rim."""
        disc = self.events["disc"]
        to_rim2 = distance**2 + disc**2 - 2 * distance * disc * _RIM
        shares = share_within(to_rim2, *spread) * (disc**2 - distance * disc * _RIM) / to_rim2
        return np.asarray(shares.mean(axis=0).clip(0, _DARKEST))

    def log_ratio(self, spread: King, turn: float = 0.0, tilt: float = 0.0) -> float:
        """An event's shape is the chance that it would have been blocked."""
        aside = np.hypot(turn * np.cos(self.events["body"]).mean(), tilt) / np.sqrt(2)
        within = sum(share_within((FIELD + side * aside) ** 2, *spread) for side in (-1, 1)) / 2
        expected = -np.log1p(-within * (self.events["disc"] / FIELD) ** 2).sum()
        return log_ratio(-1.0, self.darkness(self.distances(turn, tilt), spread), expected)

    def expected_significance(self) -> float:
        """That of the Asimov data set, by the fits' own errors."""
        spread, total = self.spread(1.0, 0.0), 0.0
        for step in (np.arange(_RINGS) + 0.5) / _RINGS:
            dark = self.darkness(step * FIELD, spread)
            total += 2 * step / _RINGS * np.sum((1 - dark) * np.log1p(-dark) + dark)
        return sigmas(total)


def scan_rotations(events: Columns) -> Array:
    """The log-likelihood ratio by rotation and blur; NaN where the field is not filled."""
    curves = np.full((len(ROTATIONS), len(_BLURS)), np.nan)
    for row, field in enumerate(Field.at(events, rotation) for rotation in ROTATIONS):
        if field.is_filled:
            curves[row] = [field.log_ratio(field.spread(1.0, blur)) for blur in _BLURS]
    return curves


def significances(curves: Array) -> tuple[float, float]:
    """Before the trials, from the best likelihood ratio; and after them, from the mean one.

    See Bayer and Seljak, "The look-elsewhere effect from a unified Bayesian and frequentist
    perspective".
    """
    is_tried = np.isfinite(curves)
    mean = logsumexp(curves[is_tried], b=_PRIOR[is_tried] / _PRIOR[is_tried].sum())
    return sigmas(curves[is_tried].max()), sigmas(mean)


def sigmas(log_ratio: float) -> float:
    return float(np.sqrt(2 * np.maximum(log_ratio, 0)))


def posterior(field: Field, significance: float, blur: int) -> Array:
    """Draws of a further rotation, a tilt, a factor on the errors and a blur. They come from a
    Metropolis chain, whose steps are fitted to the posterior twice before it counts. It starts at
    the blur of this number."""

    def log_density(point: Array) -> float:
        if np.hypot(*point[:2]) > FIELD / 2:
            return -np.inf
        spread = field.spread(np.exp(point[2]), _USUAL_BLUR * np.exp(point[3]))
        prior = -0.5 * np.sum((point / _PRIOR_WIDTHS) ** 2)
        return float(prior + field.log_ratio(spread, *point[:2]))

    rng, point = np.random.default_rng(0), np.zeros(4)
    point[3] = np.log(max(_BLURS[blur] / _USUAL_BLUR, 1))
    height, covariance = log_density(point), np.diag((_PRIOR_WIDTHS / significance) ** 2) / 2
    for n_steps in _STEPS:
        draws = np.empty((n_steps, 4))
        for k, step in enumerate(rng.multivariate_normal(np.zeros(4), 1.4 * covariance, n_steps)):
            if (new := log_density(point + step)) > height - rng.exponential():
                point, height = point + step, new
            draws[k] = point
        covariance = np.cov(draws[n_steps // 3 :].T) + 0.01 * covariance
    return np.column_stack([draws[:, :2], np.exp(draws[:, 2:]) * [1, _USUAL_BLUR]])


def median_angle(spread: King) -> float:
    """Between the muons' fits and their cosmic rays, over all events."""
    return float(
        brentq(lambda angle: share_within(angle**2, *spread).mean() - 0.5, 0, 2, rtol=1e-3)
    )
