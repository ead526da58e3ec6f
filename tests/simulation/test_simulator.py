import numpy as np
import pytest
import simulator_checks as checks
from hypothesis import given
from hypothesis import strategies as st

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.kernels.jit import kernel
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.electronics import Hits, Tube, digitise
from nemo_reco.simulation.light import Photons
from nemo_reco.simulation.muon import Muon
from nemo_reco.simulation.primaries import Primary
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.simulation.trigger import triggered_hits
from nemo_reco.tables.events import concatenate_events
from nemo_reco.telescope.cherenkov import Medium, expected_time
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.optical_module import OpticalModule

NO_NOISE = {"noise_rate_hz": 0, "coincidence_scale": 0}


def assert_same(one, other):
    for name in ("offsets", "pmt", "time", "charge", "table", "truth", "losses", "hit_columns"):
        np.testing.assert_equal(getattr(one, name), getattr(other, name))


def signal_residuals_ns(events):
    position, direction = (vectors(events.truth, name) for name in ("pos", "dir"))
    event = np.repeat(np.arange(len(events)), events.n_hits)
    track = position[event], direction[event], events.truth["time"][event]
    residuals = events.time - expected_time(events.hit_position, *track, Medium())
    return residuals[events.hit_columns["signal"]]


@pytest.mark.parametrize("kind", ["muons", "neutrinos", "atmospheric-muons"])
def test_it_warns_once_and_then_gives_up_if_nothing_triggers(kind, monkeypatch, caplog):
    monkeypatch.setattr("nemo_reco.simulation.simulator._MOST_TRIALS", 3000)
    monkeypatch.setattr("nemo_reco.simulation.simulator._log.handlers", [caplog.handler])
    monkeypatch.setattr("nemo_reco.simulation.simulator._log.propagate", False)
    detector = nemo_reco.tower_detector(towers_x=1, towers_y=2)
    settings = {"source": {"kind": kind, "energy_max_gev": 300}, "trigger": {"min_modules": 30}}
    with pytest.raises(nemo_reco.InputError, match="nothing triggered in 3,000 trials"):
        nemo_reco.simulate(1, detector=detector, settings=settings)
    assert caplog.text.count("hardly anything triggers") == 1


def test_events_depend_on_the_seed_alone(nemo):
    events = nemo_reco.simulate(60, seed=5, jobs=1)
    assert_same(events, nemo_reco.simulate(60, seed=5, jobs=3))
    simulator = Simulator(nemo, SimulationSettings(), 5)
    assert_same(events, concatenate_events([simulator.simulate(0, 7), simulator.simulate(7, 60)]))
    assert not np.isin(nemo_reco.simulate(5, seed=6).truth["dir_z"], events.truth["dir_z"]).any()


@pytest.mark.parametrize("kind", ["muons", "bundles"])
@pytest.mark.parametrize("layout", ["nemo", "spheres"])
def test_truth_is_on_the_clock_of_the_hits(layout, kind, request):
    source = {"kind": kind, "energy_max_gev": 1e4, "bundle_radius_m": 0.01}
    detector = request.getfixturevalue(layout)
    events = nemo_reco.simulate(25, detector=detector, settings={"source": source})
    counts, edges = np.histogram(signal_residuals_ns(events), np.arange(-40, 41, 4))
    assert edges[counts.argmax()] == 0  # scattering and showers only ever delay the light
    assert np.all((events.truth["dir_z"] > 0) == (kind == "muons"))
    assert np.all(events.truth["energy"] < events.truth["generated_energy"])


def test_a_bright_muon_has_the_geometric_area():
    detector = nemo_reco.tower_detector(towers_x=5, towers_y=5)
    area, error = checks.effective_areas(detector, 1e5, 600).crossing
    assert error < 0.1 * area
    assert area == pytest.approx(checks.geometric_area_km2(detector), abs=3 * error)


compiled_digitise = kernel(digitise)


def test_the_trigger_sees_only_hits(nemo):
    simulator = Simulator(nemo, SimulationSettings(), 0)
    readout, event = simulator.readout, simulator.simulate(0, 1)
    hits = Hits(event.pmt, event.time, event.charge.astype(float), event.hit_columns["signal"])
    for disguised in (hits._replace(signal=~hits.signal), hits._replace(time=hits.time + 1e6)):
        rows, _ = kernel(triggered_hits)(disguised, readout.modules, readout.criteria)
        assert set(rows) == set(np.flatnonzero(event.hit_columns["triggered"]))


@pytest.mark.parametrize(
    ("storeys", "ns_per_m", "triggers"), [(4, 3.34, True), (3, 3.34, False), (4, 6.0, False)]
)
def test_the_trigger_wants_four_modules_at_a_muons_speed(storeys, ns_per_m, triggers):
    height_m = 40.0 * np.arange(8)
    string = Detector.from_arrays(np.outer(height_m, [0, 0, 1]))
    readout = Simulator(string, SimulationSettings(), 0).readout
    pmt = np.arange(storeys, dtype=np.int32)
    hits = Hits(pmt, height_m[pmt] * ns_per_m, np.full(storeys, 5.0), np.zeros(storeys, bool))
    assert (readout.snapshot(hits, (-1e4, 1e4), (-1e4, 1e4)) is not None) == triggers


@given(st.lists(st.tuples(st.integers(0, 2), st.floats(0, 300)), max_size=40))
def test_merging_keeps_the_charge_and_the_first_time(photons):
    pmt, time = np.array(photons, float).reshape(-1, 2).T
    sensor = OpticalModule(like="pmt10", gain_spread=0.0, transit_time_spread_ns=0.0)
    light = Photons(pmt.astype(np.int32), time, np.ones(len(time)))
    hits = compiled_digitise(
        light, (np.empty(0, np.int32), np.empty(0)), Tube.of(sensor), np.random.default_rng(0)
    )
    assert hits.charge.sum() == len(photons)
    for tube in set(pmt):
        times = hits.time[hits.pmt == tube]
        assert times[0] == time[pmt == tube].min()
        assert np.all(np.diff(times) >= sensor.integration_ns)


def test_without_noise_every_hit_is_signal():
    source = {"zenith_min_deg": 180, "energy_min_gev": 1e4, "energy_max_gev": 1e4}
    events = nemo_reco.simulate(10, settings=NO_NOISE | {"source": source})
    assert events.hit_columns["signal"].all()
    assert np.all(events.truth["generated_energy"] == 1e4)
    assert events.truth["dir_z"] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("kind", ["muons", "bundles"])
@pytest.mark.parametrize("sensor", ["pmt10", "km3net"])
def test_without_a_trigger_even_empty_events_are_kept(kind, sensor):
    source = {"kind": kind, "energy_min_gev": 1, "energy_max_gev": 2, "bundle_radius_m": 200}
    settings = NO_NOISE | {"sensor": sensor, "source": source, "trigger": {"min_modules": 0}}
    events = nemo_reco.simulate(50, settings=settings)
    assert np.all(events.table["n_thrown"] == 1)
    assert np.median(events.n_hits) == 0
    assert all(np.isfinite(column).all() for column in events.truth.values())


@pytest.mark.parametrize(("energy_gev", "z_m"), [(0.0, 0.0), (1e3, 5000.0)])
def test_a_muon_without_energy_or_path_gives_no_light(nemo, energy_gev, z_m):
    simulator = Simulator(nemo, SimulationSettings.of({"trigger": {"min_modules": 0}}), 0)
    muon = Muon(np.array([0.0, 0.0, z_m]), np.array([0.0, 0.0, 1.0]), energy_gev, 0.0)
    events = simulator.batch([simulator.observe(Primary([muon]), np.random.default_rng(0))])
    assert not events.hit_columns["signal"].any()
    assert events.truth["pos_z"] == z_m


@pytest.mark.parametrize("kind", ["muons", "noise"])
def test_one_module_can_trigger(spheres, kind):
    settings = {"source": {"kind": kind}, "trigger": {"min_modules": 1}}
    events = nemo_reco.simulate(10, detector=spheres, settings=settings)
    assert np.add.reduceat(events.hit_columns["triggered"], events.offsets[:-1]).all()


def test_dead_pmts_are_silent_whether_marked_or_not():
    marked = nemo_reco.simulate(10, settings={"dead_fraction": 0.25, "mark_dead": True})
    hidden = nemo_reco.simulate(10, settings={"dead_fraction": 0.25})
    assert marked.detector.enabled.mean() == 0.75
    assert marked.detector.enabled[marked.pmt].all()
    assert hidden.detector.enabled.all()
    assert_same(marked, hidden)


def test_sensors_without_orientation(nemo):
    detector = Detector.from_arrays(nemo.position[::4], medium="ice")
    with pytest.raises(nemo_reco.InputError, match="in ice, which cannot be simulated"):
        nemo_reco.simulate(10, detector=detector)
    events = nemo_reco.simulate(10, detector=Detector.from_arrays(detector.position))
    assert np.percentile(signal_residuals_ns(events), 2) == pytest.approx(0, abs=6)
    with pytest.raises(nemo_reco.InputError, match="modules of 2 or more"):
        nemo_reco.simulate(1, detector=events.detector, settings={"sensor": "km3net"})
