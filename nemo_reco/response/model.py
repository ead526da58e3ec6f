"""The response model: everything that the reconstruction knows about a sensor in its water."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.response.tables import ResponseTables, tabulate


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


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """Made by `calibrate`, stored by `write_model`. Its fields follow the model file's format."""

    sensor: str
    mixtures: Mixtures
    """One for each class of hit; shape `CLASS_SHAPE` + (components,)."""
    kind_share: Array
    """How the first hits of a muon's light divide among the kinds; shape `CLASS_SHAPE`."""
    noise_share: Array
    """How noise hits divide among the kinds."""
    noise_rate_hz: float
    """The rate assumed for an event with too few hits to measure its own."""
    log_light: Array
    """ln of the photoelectrons expected at unit brightness, by distance and incidence."""
    overall: Mixtures
    """One mixture for all selected hits, noise included, as De Rosa and Petukhov use."""
    smooth_density: Array
    """Residual densities without a parametrisation, by kind, distance, incidence and bin."""
    timing: Timing
    energy: EnergyScale
    error_scales: dict[str, Array] = field(default_factory=dict)
    """For each method, the coefficients that turn its covariance into a calibrated one."""
    provenance: dict[str, Any] = field(default_factory=dict)
    """What it was fitted to, and how well it describes held-out residuals."""

    def __repr__(self) -> str:
        return f"<ResponseModel for {self.sensor}>"

    @cached_property
    def _tables(self) -> ResponseTables:
        return tabulate(*self.mixtures, self.kind_share, self.noise_share, self.log_light)


def kernel_tables(model: ResponseModel) -> ResponseTables:
    return model._tables
