"""A muon's losses, split into a continuous part and showers that are drawn one by one."""

from functools import cache
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.resources import bundled_table

RADIATIVE_PROCESSES = ("bremsstrahlung", "pair", "photonuclear")
"""Knock-on electrons are the fourth and last process."""
SMALLEST_SHOWER_FRACTION = 1e-3
"""Losses below this share of the energy are so frequent that they count as continuous."""
_SOFTEST_KNOCK_ON_GEV = 0.5
"""Softer electrons are delta rays, which glow steadily and are part of the ionisation."""
_KNOCK_ON_GEV_PER_M = 0.00885
"""2π·rₑ²·mₑc² times the water's electrons per volume."""
ELECTRON_GEV = 0.000511
_MUON_GEV = 0.10566
NODES_PER_DECADE = 20
LOG_ENERGIES = np.arange(9 * NODES_PER_DECADE + 1) / NODES_PER_DECADE
"""The tables' grid in log₁₀ of the muon's energy in GeV."""
_FRACTION_CELLS = 400
"""And their grid in the fraction that a shower takes."""
_SMALLEST_FRACTION = 1e-6
"""The continuous losses are summed from here up."""


class LossTables(NamedTuple):
    """Rows are energies, from 1 GeV upwards in steps of 1/`NODES_PER_DECADE` decade."""

    ionisation_gev_per_m: Array
    small_losses_per_m: Array
    """As a fraction of the muon's energy."""
    showers_per_m: Array
    """Shape (energies, processes)."""
    log_fraction: Array
    """The grid of ln v, v being the fraction lost."""
    cumulative: Array
    """The showers' distribution on that grid; shape (energies, processes, grid)."""


@cache
def loss_tables() -> LossTables:
    """The tabulated shapes in v, scaled so that each process has its tabulated mean loss."""
    table = bundled_table("muon_losses")
    log_energy, known_energy = LOG_ENERGIES, np.array(table["mean"]["energy_gev"])
    edges = np.linspace(np.log(SMALLEST_SHOWER_FRACTION), 0.0, _FRACTION_CELLS + 1)
    step = edges[1] - edges[0]
    log_v = np.arange(-step / 2, np.log(_SMALLEST_FRACTION), -step)[::-1]
    is_shower = log_v > edges[0]

    per_energy = [np.array(table["mean"][name]) / known_energy for name in RADIATIVE_PROCESSES]
    mean_fraction = np.stack(
        [np.interp(log_energy, np.log10(known_energy), b) for b in per_energy], 1
    )
    rate = np.stack([_spectrum(name, log_energy, log_v) for name in RADIATIVE_PROCESSES], axis=1)
    rate *= (mean_fraction / (rate @ np.exp(log_v)))[..., None]
    knock_ons = step * _knock_on_spectrum(10 ** log_energy[:, None], np.exp(log_v))
    rate = np.concatenate([rate, knock_ons[:, None]], axis=1)
    knocked_on_gev_per_m = 10**log_energy * (knock_ons @ np.exp(log_v))
    cumulative = np.cumsum(np.pad(rate[..., is_shower], [(0, 0), (0, 0), (1, 0)]), axis=2)
    return LossTables(
        ionisation_gev_per_m=_ionisation_gev_per_m(log_energy) - knocked_on_gev_per_m,
        small_losses_per_m=(rate[..., ~is_shower] @ np.exp(log_v[~is_shower])).sum(axis=1),
        showers_per_m=cumulative[..., -1].copy(),
        log_fraction=edges,
        cumulative=cumulative / np.maximum(cumulative[..., -1:], 1e-300),
    )


def _ionisation_gev_per_m(log_energy: Array) -> Array:
    """Its rise is logarithmic, so the table's first slope holds at lower energies too."""
    table = bundled_table("muon_losses")["mean"]
    known, loss = np.log10(table["energy_gev"]), table["ionisation"]
    slope = (loss[1] - loss[0]) / (known[1] - known[0])
    return np.interp(log_energy, known, loss) + slope * np.minimum(log_energy - known[0], 0.0)


def _spectrum(process: str, log_energy: Array, log_v: Array) -> Array:
    """Interactions per unit ln v, up to a factor; shape (energies, fractions)."""
    table = bundled_table("muon_losses")["spectrum"]
    low, high = (
        np.exp(np.interp(log_v, np.log(table["fraction"]), np.log(np.maximum(rates, 1e-9))))
        for rates in table[process]
    )
    blend = np.interp(log_energy, np.log10(table["energy_gev"]), [0.0, 1.0])[:, None]
    return (1 - blend) * low + blend * high


def _knock_on_spectrum(energy_gev: Array, v: Array) -> Array:
    """Electrons per metre and unit ln v: Bhabha's formula for spin ½, from the Particle Data
    Group's "Passage of particles through matter"."""
    largest_v = energy_gev / (energy_gev + _MUON_GEV**2 / (2 * ELECTRON_GEV))
    rate = _KNOCK_ON_GEV_PER_M / (energy_gev * v) * (1 - v / largest_v + v**2 / 2)
    return np.where((v * energy_gev > _SOFTEST_KNOCK_ON_GEV) & (v < largest_v), rate, 0.0)
