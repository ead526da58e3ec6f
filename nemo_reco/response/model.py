"""The response model: everything that the reconstruction knows about a sensor in its water."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.read_from import ReadFrom
from nemo_reco.response.learner import Learners
from nemo_reco.response.tables import SourceResponse, tabulate


class Mixtures(NamedTuple):
    """Gaussian mixtures of time residuals; the last axis runs over components, narrowest first."""

    weight: Array
    mean_ns: Array
    sigma_ns: Array

    def density(self, residual_ns: Array) -> Array:
        """Per nanosecond, with the residuals on a new last axis."""
        weight, mean, sigma = (values[..., None] for values in self)
        terms = weight / sigma * np.exp(-0.5 * ((residual_ns - mean) / sigma) ** 2)
        return terms.sum(axis=-2) / np.sqrt(2 * np.pi)


class Timing(NamedTuple):
    """The residuals of the best prompt hits about their classes' peaks."""

    sigma_mode_ns: float
    """From the mode of χ, which outliers hardly move."""
    sigma_ns: float
    """With the next two, Frühwirth's σ, p and ϱ from the moments of χ²."""
    outlier_share: float
    outlier_ratio: float


class LossMixture(NamedTuple):
    """Gaussians for ln of a segment's light yield over the mean yield at the muon's energy."""

    weight: Array
    mean: Array
    sigma: Array


class EnergyScale(NamedTuple):
    losses: LossMixture
    log_yield: Array
    """ln of the filtered light yield at each of `log10_energy`."""
    log10_energy: Array
    error_factor: float
    error_floor: float = 0.1
    """In log₁₀E: what no number of segments averages out."""
    upward_deficit: float = 0.0
    """ln of how much fainter a muon seems if it goes straight up than if it is level. Where all
    PMTs look down, any flaw in how the table of light depends on their incidence shows so."""


class RivalOdds(NamedTuple):
    """A solution that lacks Δ of the best Λ has the odds (1 + (Δ/(scale·Λ^growth))²)^−power. That
    falls far more slowly than exp(−Δ), since hits are not independent nor the model exact."""

    scale: float
    growth: float
    power: float


class StartingEnergy(NamedTuple):
    """How a muon's light, its range and the hadrons at its vertex depend on its energy."""

    light_factor: float
    """By which the shower makes the muon seem fainter."""
    light_scatter: float
    """In ln(brightness)."""
    light_outliers: float
    range_decades: float
    range_outliers: float
    most_outshone: float
    outshining_gev: float
    """A shower of this energy may hide a track of 100 m; for a longer one it needs length⁴ more."""
    over_hadrons: float
    hadrons_decades: float
    hadrons_tail: float
    """The three of Student's t for log₁₀ of the muon's energy over the hadrons'."""


class VertexResponse(NamedTuple):
    """What is known of showers, and of the fits that have one."""

    mixtures: Mixtures
    kind_share: Array
    log_light: Array
    """ln of the photoelectrons expected for each GeV, by emission, distance and incidence."""
    error_scales: dict[str, Array]
    """For each method's starting tracks, and as ``<method> shower`` for its showers."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ResponseModel(ReadFrom):
    """What the reconstruction knows of a sensor in its water.

    It is made by `calibrate` and stored by `write_model`. Its fields follow the model file, which
    docs/results.md describes.

    Attributes
    ----------
    sensor : str
        ``"pmt10"`` or ``"km3net"``.
    mixtures : Mixtures
        Of time residuals (ns), one for each class of hit; the last axis runs over components.
    kind_share : ndarray
        By class, how the first hits of a muon's light divide among the kinds.
    noise_share : ndarray
        How noise hits divide among the kinds.
    noise_rate_hz : float
        The rate assumed for an event with too few hits to measure its own.
    log_light : ndarray
        ln of the photoelectrons expected at unit brightness, by distance and incidence.
    overall : Mixtures
        One mixture for all chosen hits, noise included, as De Rosa and Petukhov use.
    smooth_density : ndarray
        Residual densities (1/ns) without a parametrisation, by kind, distance, incidence and bin.
    timing : Timing
        The time resolution (ns).
    energy : EnergyScale
        The curve from light yield to energy, and the mixture of losses.
    error_scales : dict of ndarray
        For each method, the coefficients that turn its covariance into a calibrated one.
    provenance : dict
        What it was fitted to, and how well it describes held-out residuals.
    vertex : VertexResponse
        The same for showers and starting tracks.
    network : tuple of ndarray, or None
        The layers of the continuous response, from which fits of tracks take their mixtures.
        Without it they take those of the classes, as the search always does.
    learners : Learners
        The small networks that give ``track_score``, ``multiplicity`` and the table of neutrinos.
    rivals : RivalOdds
        How likely a solution is that lies below an event's best.
    starting_energy : StartingEnergy
        What gives the energy of a muon from a vertex.
    offset_factor : float
        On the part of an error that the detector's calibration causes. Offsets blur the sharp edge
        of the arrival times, and so cost more than they would with Gaussian ones.
    surprise : ndarray
        The quantiles that give a track its ``fit_probability``.

    Examples
    --------
    >>> import nemo_reco
    >>> model = nemo_reco.calibrate(nemo_reco.simulate(60, seed=1), methods="gsf")
    >>> 1 < model.timing.sigma_mode_ns < 3
    True
    """

    sensor: str
    mixtures: Mixtures
    kind_share: Array
    noise_share: Array
    noise_rate_hz: float
    log_light: Array
    overall: Mixtures
    smooth_density: Array
    timing: Timing
    energy: EnergyScale
    error_scales: dict[str, Array] = field(default_factory=dict)
    provenance: dict[str, Any] = field(default_factory=dict)
    vertex: VertexResponse
    network: tuple[Array, ...] | None = None
    learners: Learners
    rivals: RivalOdds
    starting_energy: StartingEnergy
    offset_factor: float
    surprise: Array

    def __repr__(self) -> str:
        return f"<ResponseModel for {self.sensor}>"

    @cached_property
    def kernel_tables(self) -> Record:
        return tabulate(
            SourceResponse(self.mixtures, self.kind_share, self.log_light),
            SourceResponse(self.vertex.mixtures, self.vertex.kind_share, self.vertex.log_light),
            self.noise_share,
            self.network,
        )
