"""The estimators of a run's conditions, each against an independent answer."""

from itertools import product

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm

from nemo_reco.conditions.changes import Level, faulty_runs, level_starts, likeliest_path
from nemo_reco.conditions.clocks import slips_of
from nemo_reco.conditions.current import N_BENDS, Current, _courses
from nemo_reco.conditions.faults import are_silent
from nemo_reco.conditions.light import Sea, in_water
from nemo_reco.conditions.livetime import livetime_s
from nemo_reco.conditions.stretch import Member, stretches_of
from nemo_reco.estimation.kalman_alignment import posterior
from nemo_reco.io.model_file import default_model
from nemo_reco.response.classes import LIGHT_DISTANCES_M
from nemo_reco.tables.provenance import InputRecord
from nemo_reco.telescope.layout import Layout
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water


@given(st.integers(0, 10**6), st.floats(0, 3))
def test_the_likeliest_path_is_the_best_of_all_paths(seed, cost):
    rng = np.random.default_rng(seed)
    logs, first = rng.normal(size=(6, 3)), rng.random(3)

    def total(path):
        return logs[range(6), path].sum() - cost * np.count_nonzero(np.diff(path)) - first[path[0]]

    best = max(map(total, product(range(3), repeat=6)))
    assert total(likeliest_path(logs, cost, first)) == pytest.approx(best)


def test_a_fault_needs_its_odds_and_outlasts_a_doubt():
    log_odds = np.full((60, 2), -1.0)
    log_odds[10:19, 0] = log_odds[20:30, 1] = log_odds[32:40, 1] = 1
    assert faulty_runs(log_odds, 10) == [(1, 20, 40)]


def test_steps_are_found_where_they_are_and_seldom_by_chance():
    rng, information, sizes = np.random.default_rng(0), np.full((100, 1), 4.0), np.array([1.0, 3])
    levels = np.repeat([0.0, 2, -1], [30, 45, 25])[:, None]
    found = level_starts(information, information * rng.normal(levels, 0.5), sizes)
    assert found == pytest.approx([0, 30, 75], abs=1)
    steady = (information * rng.normal(1, 0.5, (100, 1)) for _ in range(300))
    assert sum(len(level_starts(information, weighted, sizes)) > 1 for weighted in steady) <= 1


@pytest.mark.parametrize(("true", "corrected"), [(0.94, 1.0), (0.8, 0.8)])
def test_a_level_is_corrected_only_beyond_its_errors(true, corrected):
    information = np.full(25, 100.0)
    level = Level.of(information, information * true, systematic=0.015, least=0)
    np.testing.assert_allclose([*level], np.outer([corrected, 0.025, true], np.ones(25)))


def test_the_current_is_a_kalman_filter_and_a_smoother():
    """On the value and the rate of a Matérn process, at uneven times."""
    rng, memory, sigma = np.random.default_rng(0), 7.0, 0.3
    time, measured = np.cumsum(rng.uniform(0.5, 2, 30)), rng.normal(size=30)
    rate = np.sqrt(3) / memory
    steady = np.diag([1, rate**2])
    steps = [expm(np.array([[0, 1], [-(rate**2), -2 * rate]]) * gap) for gap in np.diff([0, *time])]
    noises = [steady - step @ steady @ step.T for step in steps]
    reference = KalmanFilter(2, 1)
    reference.P, reference.H, reference.R = steady, np.array([[1.0, 0]]), np.array([[sigma**2]])
    filtered = reference.batch_filter(measured, steps, noises)[:2]
    means, covariances, *_ = reference.rts_smoother(*filtered, steps, noises)

    basis = _courses(time, memory)
    found = posterior(
        basis.T @ basis / sigma**2, measured @ basis / sigma**2, np.ones(len(basis.T))
    )
    np.testing.assert_allclose(basis @ found.mean, means[:, 0, 0], atol=0.01)
    variances = np.diagonal(basis @ found.covariance @ basis.T)
    np.testing.assert_allclose(variances, covariances[:, 0, 0], rtol=0.02)


@pytest.mark.parametrize("size_m", [0, 3])
def test_a_current_is_seen_only_if_there_is_one(size_m):
    time, rng = np.arange(40.0), np.random.default_rng(1)
    true = size_m * np.column_stack([np.sin(time / 8), np.cos(time / 8), 0 * time, 0 * time])
    measured = rng.normal(true).ravel()
    basis, is_seen = Current.of(np.eye(40 * N_BENDS), measured, time)
    found = basis @ posterior(basis.T @ basis, measured @ basis, np.ones(len(basis.T))).mean
    assert is_seen == bool(size_m)
    assert np.std(found - true.ravel()) < 0.4


@pytest.mark.parametrize("late_ns", [0, 35, -700, 2e6])
def test_a_slip_of_any_size_is_found_among_late_light_and_noise(late_ns):
    rng = np.random.default_rng(0)
    moment, unit = np.arange(2000), rng.integers(10, size=2000)
    delay_ns = rng.normal(0, 2, 2000) + (rng.random(2000) < 0.3) * rng.exponential(60, 2000)
    delay_ns += late_ns * ((unit == 3) & (moment >= 1200))
    delays = {"moment": moment, "unit": unit, "delay_ns": delay_ns, "applied_ns": np.zeros(2000)}
    slips = [slip[:4] for _, of_unit in slips_of(delays, range(2000)) for slip in of_unit]
    wanted = (3, pytest.approx(1200, abs=30), 2000, pytest.approx(late_ns, abs=1.5))
    assert slips == [wanted] * bool(late_ns)


def test_a_few_scattered_late_hits_are_no_slip():
    delay_ns = np.append(np.random.default_rng(0).normal(0, 1.5, 200), [158, 150, 646, 379, 519])
    unit = np.append(np.arange(200) % 9, [9] * 5)
    delays = {"moment": np.arange(205), "unit": unit, "delay_ns": delay_ns, "applied_ns": 0 * unit}
    assert slips_of(delays, range(205)) == []


def test_in_grey_water_the_light_changes_by_beers_law():
    water = Water(wavelength_nm=[300, 600], absorption_length_m=[50, 50])
    sea, path_m = Sea(OpticalModule(like="pmt10"), water), np.array([10.0, 100])
    np.testing.assert_allclose(sea.log_change(path_m, 0.5), path_m / 50 - path_m / 25)


def test_murkier_water_dims_the_far_light_and_keeps_the_times():
    model = default_model("pmt10")
    murky = in_water(model, Sea(OpticalModule(like="pmt10"), Water()), 0.5)
    change = (murky.log_light - model.log_light)[:, 0]
    assert np.all(np.diff(change) < 0) and np.interp(50, LIGHT_DISTANCES_M, change) < -1
    assert murky.mixtures is model.mixtures


def test_without_noise_a_dark_module_is_not_silent():
    rng = np.random.default_rng(0)
    assert not are_silent(rng.poisson(np.geomspace(0.1, 500, 3000))).any()
    assert are_silent(np.append(rng.poisson(30, 3000), 0)).tolist() == [False] * 3000 + [True]


def test_the_live_time_leaves_out_pauses():
    gaps_s = np.random.default_rng(0).exponential(0.25, 4000)
    gaps_s[2000] = 3600
    whole, fraction = np.divmod(1.7e9 + np.cumsum(gaps_s), 1)
    table = {"utc_s": whole.astype(int), "utc_ns": (1e9 * fraction).astype(int)}
    assert livetime_s(table, []) == pytest.approx(1000, rel=0.04)
    assert livetime_s(table, [InputRecord.of({"metadata": {"simulation": {}}})]) is None


@given(st.lists(st.integers(0, 70_000), max_size=12), st.randoms())
def test_stretches_hold_each_event_once_and_are_bounded_in_any_order(nemo, sizes, random):
    layout = Layout.of(nemo)
    members = [Member(k, f"run_{k}", "", n, n, np.nan, layout, None) for k, n in enumerate(sizes)]
    stretches = stretches_of(members)
    rows = [(part.input_index, part.start, part.stop) for one in stretches for part in one.parts]
    assert rows == sorted(rows) and sum(stop - start for _, start, stop in rows) == sum(sizes)
    assert all(one.first_moments[-1] <= 25_000 for one in stretches)
    random.shuffle(members)
    assert [one.parts for one in stretches_of(members)] == [one.parts for one in stretches]
