"""The mean light on a PMT, from the light tables: by distance, and by where the PMT looks."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.response.classes import LATEST_NS, LIGHT_DISTANCES_M, LIGHT_INCIDENCES
from nemo_reco.simulation.light_tables import (
    DIRECTION_SCALE,
    RADII_M,
    SMALL_SHOWERS,
    LightTable,
    light_tables,
)
from nemo_reco.telescope.cherenkov import SEA_WATER
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water

_PHOTONS = 20_000
"""They give the mean to a few per cent, in a few seconds."""
_COSINES = np.linspace(-1, 1, 101)
_BEARINGS = (np.arange(16) + 0.5) * np.pi / 16
"""The grid of a photon's direction about that of the direct light."""
_FAINTEST = 1e-20  # keeps the logarithm of darkness finite


def log_light(module: OpticalModule, water: Water) -> tuple[Array, Array]:
    """On the grid of a response model: of a muon's small losses, which give most of its light, and
    of a shower, over all directions. Only their ratios between telescopes have a meaning."""
    line, point = light_tables(module, water, _PHOTONS)
    cone = np.array([[SEA_WATER.sin_angle, 0.0, SEA_WATER.cos_angle]])
    emission = (np.arange(len(point.log_fluence)) + 0.5) * 2 / len(point.log_fluence) - 1
    rays = np.column_stack([np.sqrt(1 - emission**2), 0 * emission, emission])
    losses = LightTable(*(values[SMALL_SHOWERS : SMALL_SHOWERS + 1] for values in line))
    return _on_grid(_seen(losses, cone, module)), _on_grid(_seen(point, rays, module))


def _seen(table: LightTable, direct: Array, module: OpticalModule) -> Array:
    """By radius and incidence. `direct` is the way of unscattered light in each row."""
    cosine = np.einsum("rdsk,rk->rds", table.samples["direction"] / DIRECTION_SCALE, direct)
    step = np.searchsorted((_COSINES[1:] + _COSINES[:-1]) / 2, cosine)
    is_in_time = table.samples["delay_ns"] < LATEST_NS
    weight = np.exp(table.log_fluence)[..., None] * is_in_time / cosine.shape[2]
    arriving = [
        np.bincount(step[:, node].ravel(), weight[:, node].ravel(), len(_COSINES))
        for node in range(len(RADII_M))
    ]
    return np.asarray(module.area_m2 * np.array(arriving) @ _acceptance(module))


def _acceptance(module: OpticalModule) -> Array:
    """By a photon's cosine to the direct light, and that light's incidence."""
    along = np.outer(_COSINES, LIGHT_INCIDENCES)[..., None]
    across = np.sqrt(np.outer(1 - _COSINES**2, 1 - LIGHT_INCIDENCES**2))[..., None]
    return np.asarray(module.acceptance_at(along + across * np.cos(_BEARINGS)).mean(axis=-1))


def _on_grid(light: Array) -> Array:
    logs = np.log(light + _FAINTEST)
    return np.column_stack([np.interp(LIGHT_DISTANCES_M, RADII_M, row) for row in logs.T])
