"""Λ, residuals and starts for tracks that the user gives."""

import numpy as np
import pandas as pd
import pytest
from astropy.table import Table
from helpers import angles_deg, shuffled

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import SEA_WATER, expected_time

LINE = [f"{vector}_{axis}" for vector in ("pos", "dir") for axis in "xyz"] + ["time"]


@pytest.fixture(scope="module")
def events(muons):
    return muons[:40]


@pytest.fixture(scope="module")
def tracks(events):
    return nemo_reco.reconstruct(events).tracks["gsf"]


def line_of(table, **changes):
    return {name: np.array(table[name]) for name in LINE} | changes


def test_the_ratio_of_a_fit_is_its_quality(events, tracks):
    misses = abs(nemo_reco.log_likelihood_ratio(events, tracks) / tracks["quality"] - 1)
    assert np.median(misses) < 0.002 and misses.max() < 0.05


def test_a_scan_peaks_at_the_fit(events, tracks):
    row, delays_ns = int(np.argmin(tracks["angular_error"])), np.arange(-30.0, 31.0)
    scan = {name: tracks[name][row] for name in LINE} | {"time": tracks["time"][row] + delays_ns}
    values = nemo_reco.log_likelihood_ratio(events[row], scan)
    assert abs(delays_ns[values.argmax()]) <= 2
    assert values.max() > max(values[0], values[-1]) + 20


def test_any_kind_of_table_and_any_length_of_direction_give_the_same(events):
    plain = nemo_reco.log_likelihood_ratio(events, events.truth)
    longer = {f"dir_{axis}": 3 * events.truth[f"dir_{axis}"] for axis in "xyz"}
    in_other_units = Table(
        line_of(events.truth, time=events.truth["time"] / 1e3), units={"time": "us"}
    )
    for table in (
        pd.DataFrame(line_of(events.truth)),
        line_of(events.truth, **longer),
        in_other_units,
    ):
        np.testing.assert_allclose(nemo_reco.log_likelihood_ratio(events, table), plain, 1e-4)


def test_residuals_are_those_of_the_cherenkov_cone_in_the_order_of_the_hits(events):
    events = shuffled(events)
    hits, true = nemo_reco.hit_residuals(events, events.truth), Tracks.of(events.truth)
    np.testing.assert_array_equal(hits["event_id"], events.event_id.repeat(events.n_hits))
    event, own = events[7], hits[hits["event_id"] == events.event_id[7]]
    position, direction, time = (one[7] for one in true)
    direct = expected_time(event.hit_position, position, direction, time, SEA_WATER)
    np.testing.assert_allclose(own["residual"], event.time - direct, atol=0.01)
    across = np.cross(event.hit_position - position, direction)
    np.testing.assert_allclose(own["distance"], np.linalg.norm(across, axis=1), atol=0.01)


LATER_HITS = pytest.mark.xfail(
    strict=True, reason="a PMT's later hits get the density of its first"
)


DOUBTFUL_HITS = pytest.mark.xfail(strict=True, reason="doubtful hits are signal more often")


@pytest.mark.parametrize(
    ("are_first", "limit"),
    [
        (True, 0.15),
        pytest.param(True, 0.1, marks=DOUBTFUL_HITS),
        pytest.param(False, 0.1, marks=LATER_HITS),
    ],
)
def test_a_hits_probability_is_the_chance_that_it_is_no_noise(muons, are_first, limit):
    hits = nemo_reco.hit_residuals(muons, muons.truth)
    table = pd.DataFrame(hits).assign(pmt=muons.pmt, is_signal=muons.hit_columns["signal"])
    table = table[table.residual > -20].sort_values("residual")
    table = table[table.duplicated(["event_id", "pmt"]) != are_first]
    for _, rows in table.groupby(pd.cut(table.probability, [0.2, 0.5, 0.9, 1]), observed=False):
        assert rows.is_signal.mean() == pytest.approx(rows.probability.mean(), abs=limit)


def test_a_track_that_is_no_number_gets_none(events):
    broken = line_of(events.truth)
    broken["pos_x"][1], broken["time"][2] = np.nan, np.inf
    for axis in "xyz":
        broken[f"dir_{axis}"][3] = 0
    is_bad = np.isin(np.arange(len(events)), [1, 2, 3])
    np.testing.assert_array_equal(np.isnan(nemo_reco.log_likelihood_ratio(events, broken)), is_bad)
    residuals = nemo_reco.hit_residuals(events, broken)["residual"]
    np.testing.assert_array_equal(np.isnan(residuals), is_bad.repeat(events.n_hits))
    fits = nemo_reco.reconstruct(events, starts=broken).tracks["gsf"]
    assert np.isnan(fits["dir_x"][is_bad]).all() and np.isfinite(fits["dir_x"]).sum() > 30


@pytest.mark.parametrize(
    "call",
    [
        nemo_reco.log_likelihood_ratio,
        nemo_reco.hit_residuals,
        lambda events, table: nemo_reco.reconstruct(events, starts=table),
    ],
)
def test_a_bad_table_is_refused_by_name(events, tracks, call):
    with pytest.raises(nemo_reco.InputError, match=r"\b39\b.*\b40\b"):
        call(events, tracks[1:])
    with pytest.raises(nemo_reco.InputError, match="time"):
        call(events, {name: tracks[name] for name in LINE[:-1]})
    with pytest.raises(nemo_reco.InputError, match="pos_x"):
        call(events, line_of(tracks, pos_x=["far"] * 40))


def test_a_start_that_is_degrees_off_is_refined_and_a_wrong_one_is_not_searched_from(
    events, tracks
):
    tilted = line_of(tracks, dir_x=tracks["dir_x"] + 0.03)
    refined = nemo_reco.reconstruct(events, starts=tilted).tracks["gsf"]
    assert np.median(angles_deg(refined, tracks)) < 0.02 < 1 < np.median(angles_deg(tilted, tracks))
    late = line_of(tracks, time=tracks["time"] + 1e5)
    assert not nemo_reco.reconstruct(events, starts=late).tracks["gsf"]["selected"].any()


def test_a_shower_is_likeliest_as_a_shower():
    source = {"kind": "neutrinos", "flavour": "nue", "contained": True, "energy_min_gev": 1e4}
    events = nemo_reco.simulate(12, seed=34, settings={"source": source | {"margin_m": 0}})
    fits = nemo_reco.reconstruct(events, settings={"showers": True}).showers["gsf"]
    as_shower = nemo_reco.log_likelihood_ratio(events, fits, showers=True)
    assert np.median(abs(as_shower / fits["quality"] - 1)) < 0.01
    assert np.mean(as_shower > nemo_reco.log_likelihood_ratio(events, line_of(fits))) > 0.9
    hits = nemo_reco.hit_residuals(events[0], fits[:1], showers=True)
    to_vertex_m = np.linalg.norm(events[0].hit_position - vectors(fits, "pos")[0], axis=1)
    np.testing.assert_allclose(hits["distance"], to_vertex_m, atol=8)
