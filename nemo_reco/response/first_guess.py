"""A rough response model from textbook numbers, from which the shipped models are calibrated."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.response import shower_light
from nemo_reco.response.classes import (
    CLASS_SHAPE,
    DISTANCE_EDGES_M,
    LIGHT_DISTANCES_M,
    LIGHT_INCIDENCES,
    N_KINDS,
    RESIDUAL_CENTRES_NS,
)
from nemo_reco.response.model import (
    EnergyScale,
    LossMixture,
    Mixtures,
    ResponseModel,
    RivalOdds,
    StartingEnergy,
    Timing,
    VertexResponse,
)
from nemo_reco.telescope.optical_module import OpticalModule, sensor_of

# A bare muon's photoelectrons on a square metre at 1 m, and the distance over which they fade.
_LIGHT_PE_M = 850.0
_FADING_M = 33.0
# The same for a shower of 1 GeV.
_SHOWER_PE_PER_GEV = 2000.0
_SHOWER_FADING_M = 50.0
_SHOWER_MIXTURE = (
    [0.3, 0.3, 0.2, 0.12, 0.08],
    [0.0, 2.0, 15.0, 60.0, 180.0],
    [2.5, 7.0, 18.0, 50.0, 140.0],
)


def first_guess(sensor: OpticalModule, shipped: ResponseModel) -> ResponseModel:
    """Calibration refits these numbers, so they only have to be of the right size.

    No textbook has the quantiles of the surprise, or the learners, so those are the `shipped`."""
    distance = np.maximum(LIGHT_DISTANCES_M, 1.0)[:, None]
    scattered = 0.02 + 0.1 * distance / (distance + 100)
    acceptance = sensor.acceptance_at(LIGHT_INCIDENCES) + scattered
    light = _LIGHT_PE_M * sensor.area_m2 * acceptance * np.exp(-distance / _FADING_M) / distance

    overall = Mixtures(
        np.array([0.4, 0.25, 0.15, 0.12, 0.08]),
        np.array([0.0, 4.0, 15.0, 50.0, 130.0]),
        np.array([2.0, 5.0, 15.0, 45.0, 150.0]),
    )
    stretch = np.broadcast_to((1 + np.append(DISTANCE_EDGES_M, 400) / 100)[:, None], CLASS_SHAPE)
    growth = stretch[..., None] ** np.array([1, 1, 1, 0.5, 0])
    mixtures = Mixtures(
        np.broadcast_to(overall.weight, growth.shape),
        overall.mean_ns * growth,
        overall.sigma_ns * growth,
    )
    return ResponseModel(
        sensor=sensor_of(sensor),
        mixtures=mixtures,
        kind_share=np.full(CLASS_SHAPE, 1 / N_KINDS),
        noise_share=np.array([0.98, 0.003, 0.001, 0.003, 0.011, 0.001, 0.001]),
        noise_rate_hz=max(sensor.singles_rate_hz, 1.0),
        log_light=np.log(light),
        overall=overall,
        smooth_density=mixtures.density(RESIDUAL_CENTRES_NS)[0, 0],
        timing=Timing(sigma_mode_ns=3.0, sigma_ns=5.0, outlier_share=0.2, outlier_ratio=4.0),
        energy=_energy_scale(),
        vertex=_vertex_response(acceptance * sensor.area_m2),
        offset_factor=1.0,
        surprise=shipped.surprise,
        learners=shipped.learners,
        rivals=RivalOdds(scale=0.2, growth=0.4, power=1.0),
        starting_energy=StartingEnergy(
            light_factor=1.3,
            light_scatter=0.6,
            light_outliers=0.002,
            range_decades=0.15,
            range_outliers=0.1,
            most_outshone=0.3,
            outshining_gev=700.0,
            over_hadrons=0.5,
            hadrons_decades=0.8,
            hadrons_tail=8.0,
        ),
    )


def _vertex_response(area_m2: Array) -> VertexResponse:
    """`area_m2` is by distance and incidence. The angular profile is Jpp's, blurred."""
    distance, cosine = np.maximum(LIGHT_DISTANCES_M, 2.0)[:, None], shower_light.LIGHT_EMISSIONS
    profile = 0.1 + 12 * np.exp(-5.4 * (abs(cosine - 0.74) + 0.02) ** 0.35)
    light = _SHOWER_PE_PER_GEV * area_m2 * np.exp(-distance / _SHOWER_FADING_M) / distance**2
    shape = (*shower_light.CLASS_SHAPE, len(_SHOWER_MIXTURE[0]))
    return VertexResponse(
        Mixtures(*(np.broadcast_to(values, shape) for values in _SHOWER_MIXTURE)),
        np.full(shape[:-1], 1 / N_KINDS),
        np.log(profile[:, None, None] * light),
        error_scales={},
    )


def _energy_scale() -> EnergyScale:
    losses = LossMixture(
        np.array([0.6, 0.3, 0.1]), np.array([-0.9, -0.2, 1.0]), np.array([0.4, 0.6, 1.0])
    )
    log10_energy = np.arange(1.5, 7.6, 0.5)
    return EnergyScale(losses, np.log(1.5 + 1.8e-3 * 10**log10_energy), log10_energy, 1.0)
