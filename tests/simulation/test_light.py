import numpy as np
import pytest
import simulator_checks as checks

from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.emitters import Emitter
from nemo_reco.simulation.light import MOST_PHOTONS_PER_PMT
from nemo_reco.simulation.light_tables import MUON, RADII_M, light_tables, tabulate
from nemo_reco.simulation.primaries import Muon, Primary
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.telescope.cherenkov import Medium, expected_time
from nemo_reco.telescope.geometry import SENSORS
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water


def test_closed_form_has_the_values_worked_out_separately():
    sensor = OpticalModule(like="pmt10")
    values = [checks.closed_form_pe(sensor, d, with_scattering=True) for d in (10, 20, 50)]
    assert values == pytest.approx([2.0, 0.47, 0.026], rel=0.02)


@pytest.mark.parametrize("name", SENSORS)
@pytest.mark.parametrize("distance_m", [10.0, 20.0, 50.0])
def test_unscattered_light_follows_the_closed_form(name, distance_m):
    sensor, rng = OpticalModule(like=name), np.random.default_rng(0)
    tables = light_tables(sensor, Water())
    drawn = np.mean([checks.unscattered_pe(sensor, tables, distance_m, rng) for _ in range(4)])
    exact = checks.closed_form_pe(sensor, distance_m, with_scattering=True)
    assert drawn == pytest.approx(exact, rel=0.1)


def test_tables_of_clear_water_hold_only_absorption():
    sensor, tables = (
        OpticalModule(like="pmt10"),
        tabulate(OpticalModule(like="pmt10"), Water(scattering_length_m=1e7), 5000),
    )
    nodes = np.flatnonzero(RADII_M < 100)
    exact = [checks.closed_form_pe(sensor, d, with_scattering=False) for d in RADII_M[nodes]]
    tabulated = np.exp(tables.line.log_fluence[MUON, nodes]) * sensor.area_m2
    assert tabulated == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 0, -1), (0.6, 0, 0.8), (1, 0, 0)])
def test_light_peaks_at_the_cherenkov_time(nemo, direction):
    direction = np.array(direction, float)
    muon = Muon(np.array([5.0, 15.0, 5.0]) - 500 * direction, direction, 3000.0, 77.0)
    simulator, rng = Simulator(nemo, SimulationSettings(), 0), np.random.default_rng(1)
    light = checks.light_of_primary(simulator, Primary(20 * [muon]), rng)
    direct = expected_time(nemo.position[light.pmt], muon.position, direction, 77.0, Medium())
    counts, edges = np.histogram(light.time - direct, np.arange(-51, 52, 2))
    assert edges[counts.argmax()] in (-1, 1)
    assert np.mean(light.time - direct < -5) < 0.01


def test_photons_are_bounded_at_the_highest_energies(nemo):
    simulator, rng = Simulator(nemo, SimulationSettings(), 0), np.random.default_rng(2)
    muon = Muon(np.array([10.0, 1.0, -500.0]), np.array([0.0, 0.0, 1.0]), 1e7, 0.0)
    light = checks.light_of_primary(simulator, Primary([muon]), rng)
    assert np.bincount(light.pmt).max() < 1.2 * MOST_PHOTONS_PER_PMT
    assert np.bincount(light.pmt, light.multiplicity).max() > 100 * MOST_PHOTONS_PER_PMT


def test_a_shower_shines_without_a_muon(nemo):
    """Its first light spreads as a sphere, and most of it goes forwards."""
    place, up = np.array([[70.0, 70.0, 0.0]]), np.array([[0.0, 0.0, 1.0]])
    shower = Emitter(place, up, 50.0, 0.0, np.zeros((1, 3)), np.zeros(1), np.array([1e5]))
    simulator = Simulator(nemo, SimulationSettings(), 0)
    light = checks.light_of(shower, simulator.receivers, simulator.tables, np.random.default_rng(3))
    offset = nemo.position[light.pmt] - place
    delay = light.time - 50.0 - np.linalg.norm(offset, axis=1) * 1.3797 / 0.299792458
    assert -15 < np.quantile(delay, 0.05) < 5
    assert np.average(offset[:, 2] > 0, weights=light.multiplicity) > 0.75
