"""Measurements on the simulator whose answers are known without it."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, vectors
from nemo_reco._support.resources import bundled_table
from nemo_reco.kernels.jit import kernel
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation import muon
from nemo_reco.simulation.emitters import STEP_M, Emitter
from nemo_reco.simulation.energy_loss import RADIATIVE_PROCESSES, loss_tables
from nemo_reco.simulation.expectation import module_table
from nemo_reco.simulation.light import Photons, Receivers, shine
from nemo_reco.simulation.light_tables import LightTables
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.primaries import Primary
from nemo_reco.simulation.shower import develop
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.simulation.surface import chord_m
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import Modules
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water

_CONE_DEG = 1.0
"""Wide enough for the Cherenkov angles of all colours."""
_MEAN_CHERENKOV_DEG = 42.5

propagate = kernel(muon.propagate)


@kernel
def light_of(
    emitter: Emitter, receivers: Receivers, tables: LightTables, rng: np.random.Generator
) -> Photons:
    return shine([emitter], receivers, tables, rng)


def light_of_primary(simulator: Simulator, primary: Primary, rng: np.random.Generator) -> Photons:
    """Before the noise and the electronics."""
    emitters = [develop(shower, rng) for shower in primary.showers]
    for position, direction, energy_gev, time in primary.muons:
        start = Muon(tuple(position), tuple(direction), energy_gev, time)  # type: ignore[arg-type]
        reach_m = max(chord_m(simulator.surface, position, direction), 0.0)
        emitters.append(propagate(start, reach_m, loss_tables(), rng).emitter)
    parts = [light_of(one, simulator.receivers, simulator.tables, rng) for one in emitters]
    return Photons(*map(np.concatenate, zip(*parts, strict=True)))


def tabulated_loss_gev_per_m() -> tuple[Array, Array]:
    """Energies, and the total mean loss at each."""
    table = bundled_table("muon_losses")["mean"]
    parts = [table[name] for name in ("ionisation", *RADIATIVE_PROCESSES)]
    return np.array(table["energy_gev"]), np.sum(parts, axis=0)


def mean_loss_gev_per_m(energy_gev: float, muons: int, rng: np.random.Generator) -> Array:
    """The mean and its error, over a path so short that the energy falls by 2 to 16%."""
    path_m, lost = 50.0, np.empty(muons)
    for row in range(muons):
        start = Muon((0.0, 0.0, 0.0), (0.0, 0.0, 1.0), float(energy_gev), 0.0)
        path = propagate(start, path_m, loss_tables(), rng)
        lost[row] = energy_gev - path.energy_gev[-1]
    return np.array([lost.mean(), lost.std() / np.sqrt(muons)]) / path_m


def closed_form_pe(sensor: OpticalModule, distance_m: float, *, with_scattering: bool) -> float:
    """Frank and Tamm's light on a head-on PMT, attenuated along the straight path."""
    wavelength_nm, water = np.linspace(300.0, 600.0, 301), Water()
    sine = np.sqrt(1 - water.phase_index_at(wavelength_nm) ** -2)
    photons_per_m_nm = 2e9 * np.pi / 137.036 * sine**2 / wavelength_nm**2
    loss_per_m = 1 / water.absorption_at(wavelength_nm)
    loss_per_m += with_scattering / water.scattering_at(wavelength_nm)
    per_m2 = np.exp(-loss_per_m * distance_m / sine) / (2 * np.pi * distance_m * sine)
    detected = photons_per_m_nm * per_m2 * sensor.efficiency_at(wavelength_nm) * sensor.area_m2
    return float(np.trapezoid(detected, wavelength_nm))


def _bare_muon(length_m: float) -> Emitter:
    """Straight up the z axis, with no light but its own."""
    along_m, none = np.arange(0.0, length_m, STEP_M), np.empty(0)
    up, brightness = (np.tile(row, (len(along_m), 1)) for row in ([0, 0, 1.0], [1.0, 0, 0]))
    return Emitter(along_m[:, None] * up, up, 0.0, length_m, brightness, none, none)


def unscattered_pe(
    sensor: OpticalModule, tables: LightTables, distance_m: float, rng: np.random.Generator
) -> float:
    """What a bare muon gives a head-on PMT in a narrow cone about the Cherenkov direction, less
    the scattered light in it, which is measured in a ring of equal solid angle around the cone."""
    cone, with_ring = (
        _pe_in_cone(sensor, tables, distance_m, opening_deg, rng)
        for opening_deg in (_CONE_DEG, _CONE_DEG * np.sqrt(2))
    )
    return cone - (with_ring - cone)


def _pe_in_cone(
    sensor: OpticalModule,
    tables: LightTables,
    distance_m: float,
    opening_deg: float,
    rng: np.random.Generator,
) -> float:
    count, angle = int(200 * distance_m**2), np.radians(_MEAN_CHERENKOV_DEG)
    position = np.tile([distance_m, 0.0, 1000.0], (count, 1))
    facing = np.tile([-np.sin(angle), 0.0, -np.cos(angle)], (count, 1))
    rows = np.arange(count, dtype=np.int32)
    module = Modules(position[:1], np.array([0, count], np.int32), rows, np.zeros_like(rows))
    cone = np.linspace(-1, 1, 400_001) >= np.cos(np.radians(opening_deg))
    pmts = np.column_stack([facing, 0 * position, np.ones((count, 2))]).astype(np.float32)
    receivers = Receivers(
        module, module_table(module), pmts, sensor.area_m2, cone.astype(float), 0.0, np.zeros(1)
    )
    return float(light_of(_bare_muon(2000.0), receivers, tables, rng).multiplicity.sum() / count)


class NoiseRates(NamedTuple):
    singles_hz: float
    """Per PMT."""
    pairs_hz: float
    """Pairs of hits within 20 ns on two PMTs of a module, less the accidental ones."""


def set_noise_rates(sensor: OpticalModule, pmts_per_module: float) -> NoiseRates:
    """A k-fold decay adds k hits to the singles and makes k(k − 1)/2 pairs."""
    rates = np.array(sensor.coincidence_rates_hz)
    fold = 2 + np.arange(len(rates))
    singles_hz = sensor.singles_rate_hz + rates @ fold / pmts_per_module
    return NoiseRates(float(singles_hz), float(rates @ (fold * (fold - 1) / 2)))


def measured_noise_rates(simulator: Simulator, milliseconds: int) -> NoiseRates:
    """Accidental pairs are counted in the same hits, between 20 and 420 ns apart."""
    rng, modules = np.random.default_rng(simulator.seed), simulator.readout.modules
    n_hits, pairs = 0, 0.0
    for _ in range(milliseconds):
        hits = simulator.readout.noise_hits((0.0, 1e6), rng)
        # Modules are laid end to end in time, so that one sorting puts partners side by side.
        time = hits.time + 2e6 * modules.of_pmt[hits.pmt]
        order = np.argsort(time)
        time, pmt, n_hits = time[order], hits.pmt[order], n_hits + len(time)
        for lag in range(1, 6):
            gap = (time[lag:] - time[:-lag])[pmt[lag:] != pmt[:-lag]]
            pairs += np.sum(gap < 20) - np.sum((gap >= 20) & (gap < 420)) / 20
    seconds = 1e-3 * milliseconds
    return NoiseRates(n_hits / len(modules.pmts) / seconds, pairs / len(modules.centre) / seconds)


class Areas(NamedTuple):
    """Averages over the up-going hemisphere in km², each with its error."""

    triggered: Array
    crossing: Array
    """Of the triggered muons that cross the box around the PMTs."""


def geometric_area_km2(detector: Detector) -> float:
    """Cauchy's theorem: a convex body's mean shadow is a quarter of its surface."""
    x, y, z = np.ptp(detector.position, axis=0)
    return float(x * y + y * z + z * x) / 2e6


def effective_areas(detector: Detector, energy_gev: float, n_events: int) -> Areas:
    settings = SimulationSettings()
    source = {"energy_min_gev": energy_gev, "energy_max_gev": energy_gev}
    simulator = Simulator(detector, settings.updated({"source": source}), seed=4)
    weights, thrown, crosses = [], 0, []
    corners = np.array([detector.position.min(axis=0), detector.position.max(axis=0)])
    for start in range(0, n_events, 25):
        events = simulator.simulate(start, start + 25)
        faces_m = (corners[:, None] - vectors(events.truth, "pos")) / vectors(events.truth, "dir")
        crosses.append(faces_m.min(axis=0).max(axis=1) < faces_m.max(axis=0).min(axis=1))
        weights.append(events.table["weight"] / (2e6 * np.pi))
        thrown += events.table["n_thrown"].sum()
    weight = np.concatenate(weights)
    return Areas(_mean(weight, thrown), _mean(weight[np.concatenate(crosses)], thrown))


def _mean(weights: Array, thrown: int) -> Array:
    mean = weights.sum() / thrown
    return np.array([mean, np.sqrt((weights @ weights / thrown - mean**2) / thrown)])
