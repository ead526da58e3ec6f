import numpy as np
import pytest
import simulator_checks as checks
from scipy import stats

import nemo_reco
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation import noise_events
from nemo_reco.simulation.simulator import Simulator


def noise_simulator(detector, min_modules, **settings):
    settings |= {"source": {"kind": "noise"}, "trigger": {"min_modules": min_modules}}
    return Simulator(detector, SimulationSettings.of(settings), seed=1)


def triggered_spans_ns(events):
    times = np.split(np.where(events.hit_columns["triggered"], events.time, np.nan), events.offsets)
    return [np.nanmax(each) - np.nanmin(each) for each in times[1:-1]]


def test_rates_of_the_ten_inch_pmt(nemo):
    simulator = noise_simulator(nemo, 0, noise_rate_hz=10_000, coincidence_scale=5)
    singles_hz, pairs_hz = checks.measured_noise_rates(simulator, 20)
    assert singles_hz == pytest.approx(10_000 + 100, rel=0.005)
    assert pairs_hz == pytest.approx(100, rel=0.05)


@pytest.mark.parametrize("dead_fraction", [0.0, 0.3])
def test_rates_of_the_km3net_module(spheres, dead_fraction):
    simulator = noise_simulator(spheres, 0, dead_fraction=dead_fraction)
    singles_hz, pairs_hz = checks.measured_noise_rates(simulator, 400)
    assert singles_hz == pytest.approx(5000 + (1000 + 150 + 20 + 2.5) / 31, rel=0.005)
    assert pairs_hz == pytest.approx((500 + 150 + 30 + 5) * (1 - dead_fraction) ** 2, rel=0.06)


def test_without_a_trigger_the_number_of_hits_is_poissonian(nemo):
    events = noise_simulator(nemo, 0).simulate(0, 300)
    expected = 40e3 * 5832 * events.metadata["simulation"]["trial_ns"] * 1e-9
    assert events.n_hits.mean() == pytest.approx(expected, rel=0.01)
    assert events.n_hits.var() == pytest.approx(expected, rel=0.25)
    assert not events.hit_columns["signal"].any()
    assert not events.truth


def test_drawn_clusters_are_those_that_waiting_gives(spheres, monkeypatch):
    # Noise strong enough to wait for, though still far from two clusters in a trial.
    monkeypatch.setattr(noise_events, "_RARE_CANDIDATES_PER_TRIAL", np.inf)
    simulator = noise_simulator(
        spheres, 3, noise_rate_hz=0, coincidence_scale=22, dead_fraction=0.2
    )
    assert simulator.noise.clusters
    drawn = simulator.simulate(0, 500)
    simulator.noise.clusters = None
    awaited = simulator.simulate(0, 250)
    trials = [events.table["n_thrown"] for events in (drawn, awaited)]
    assert trials[0].mean() == pytest.approx(trials[1].mean(), rel=0.2)
    assert stats.ks_2samp(*trials).pvalue > 0.01
    assert stats.ks_2samp(drawn.n_hits, awaited.n_hits).pvalue > 0.01
    assert stats.ks_2samp(triggered_spans_ns(drawn), triggered_spans_ns(awaited)).pvalue > 0.01


def test_the_default_trigger_gives_whole_snapshots_however_they_are_split(nemo):
    simulator = noise_simulator(nemo, 4)
    events = simulator.simulate(0, 30)
    for event in (events[index] for index in range(30)):
        triggered = event.hit_columns["triggered"]
        assert len(set(nemo.module_id[event.pmt[triggered]])) >= 4
        assert event.time[triggered].min() - event.time.min() == pytest.approx(2200, abs=60)
    assert np.array_equal(simulator.simulate(20, 30).time, events[20:].time)


def test_silence_is_refused(nemo):
    with pytest.raises(nemo_reco.InputError, match="cannot trigger"):
        noise_simulator(nemo, 4, noise_rate_hz=0, coincidence_scale=0)
