"""Atmospheric muons as parallel lines, and muons too faint for an energy."""

import numpy as np
import pytest

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.telescope.coordinates import angle_between


@pytest.fixture(scope="module")
def fitted():
    source = {"kind": "atmospheric-muons", "energy_min_gev": 2e3, "margin_m": 100}
    detector = nemo_reco.string_detector(strings_x=7, strings_y=7)
    events = nemo_reco.simulate(250, seed=3, detector=detector, settings={"source": source})
    settings = ({"resolve_bundles": one} for one in (True, False))
    return events, *(nemo_reco.reconstruct(events, settings=one).tracks["gsf"] for one in settings)


def test_parallel_lines_beat_one_and_their_errors_hold(fitted):
    events, *both = fitted
    several, one = (angle_between(vectors(k, "dir"), vectors(events.truth, "dir")) for k in both)
    assert np.median(several) < 0.95 * np.median(one)
    assert np.mean(several < both[0]["angular_error"]) == pytest.approx(0.68, abs=0.09)


def test_the_multiplicity_follows_the_truth(fitted):
    events, tracks, _ = fitted
    logs = np.log([tracks["multiplicity"], events.truth["n_muons"]])[:, tracks["selected"]]
    assert np.corrcoef(logs)[0, 1] > 0.6 and abs(np.median(logs[0] - logs[1])) < 0.35


def test_a_faint_muon_gets_an_upper_limit():
    source = {"energy_min_gev": 100, "energy_max_gev": 300, "margin_m": 50}
    events = nemo_reco.simulate(120, seed=4, settings={"source": source})
    tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    is_limit = tracks["energy_is_upper_limit"]
    assert (
        is_limit.sum() > 10 and np.mean((tracks["energy"] > events.truth["energy"])[is_limit]) > 0.8
    )


def test_the_errors_hold_for_bundles_and_for_single_muons_alike():
    settings = {"source": {"kind": "atmospheric-muons"}}
    detector = nemo_reco.string_detector(strings=30)
    events = nemo_reco.simulate(2500, seed=5, detector=detector, settings=settings)
    tracks, n_muons = nemo_reco.reconstruct(events).tracks["gsf"], events.truth["n_muons"]
    angle = angle_between(vectors(tracks, "dir"), vectors(events.truth, "dir"))

    def coverage(error, rows):
        return np.mean((angle < tracks[error])[rows & tracks["selected"]])

    assert coverage("angular_error_90", n_muons > 1) > 0.87
    assert 0.88 < coverage("angular_error_90", n_muons == 1) < 0.95
    assert coverage("angular_error", n_muons > 3) == pytest.approx(0.68, abs=0.1)
