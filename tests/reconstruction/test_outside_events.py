"""Events that we did not simulate.

Each limit is about the figure in the docs, plus its statistical error.
"""

import numpy as np
import pytest
from helpers import angles_deg
from known_files import ARCA_21, ARCA_115, locate, online_arca_with_truth

import nemo_reco

PUBLISHED = {"dir_x": [0.986470], "dir_y": [0.163564], "dir_z": [-0.011099]}


@pytest.mark.parametrize(
    ("events", "detector", "limit_deg", "least_within_1_deg"),
    [
        ("hdf5/mupage_ARCA.h5", ARCA_115, 0.146 + 0.020, 0.893 - 0.025),
        ("offline/mcv6.0.gsg_muon_highE-CC*", None, 1.64 + 0.27, 0.357 - 0.040),
    ],
)
def test_km3net_simulation_beats_the_stored_tracks(events, detector, limit_deg, least_within_1_deg):
    results = nemo_reco.reconstruct(
        nemo_reco.read_events(locate(events), detector and locate(detector))
    )
    ours, theirs = (angles_deg(results.tracks[name], results.truth) for name in ("gsf", "jpp"))
    assert np.median(ours) < min(np.median(theirs), limit_deg)
    assert np.mean(ours < 1) > least_within_1_deg


def test_km3nets_neutrinos_in_arca():
    events = online_arca_with_truth()
    tracks = nemo_reco.reconstruct(events).tracks["gsf"]
    angles = angles_deg(tracks, events.truth)
    assert np.median(angles) < 0.54 + 0.11
    assert np.mean(angles > 10) < 0.136 + 0.022
    assert np.mean(angles < np.degrees(tracks["angular_error"])) == pytest.approx(0.68, abs=0.06)


def test_another_simulator_of_nemo(outside_data):
    results = nemo_reco.reconstruct(nemo_reco.read_events(outside_data / "nemo_sample.h5"))
    angles = angles_deg(results.tracks["gsf"], results.truth)
    assert np.median(angles) < 0.028 + 0.004
    assert np.mean(angles < 1) >= 39 / 40


@pytest.fixture(scope="module")
def km3_230213a(outside_data):
    """One event has no statistical error, and a jackknife over its strings moves it by 0.3°."""
    events = nemo_reco.read_events(outside_data / "km3-230213a/KM3-230213A_allhits.root")
    return nemo_reco.reconstruct(events, "gsf,likelihood").tracks


def test_km3_230213a_has_one_peak_near_the_published_track(km3_230213a):
    ours = km3_230213a["gsf"]
    assert angles_deg(ours, PUBLISHED) < 0.33 + 0.05
    assert angles_deg(ours, km3_230213a["likelihood"]) < 0.3 * np.degrees(ours["angular_error"])


@pytest.mark.xfail(strict=True, reason="that peak is four stated errors from the published track")
def test_km3_230213a_is_within_the_scatter_of_its_strings(km3_230213a):
    assert angles_deg(km3_230213a["likelihood"], PUBLISHED) < 0.21 + 0.11


def test_km3_230213a_gets_an_energy_from_a_detector_of_the_same_ids(outside_data):
    """KM3NeT published 120 PeV, and 35 to 380 PeV at 90% confidence."""
    with pytest.warns(nemo_reco.InputWarning, match="matched by id"):
        path = outside_data / "km3-230213a/KM3-230213A_allhits.root"
        events = nemo_reco.read_events(path, locate(ARCA_21))
    assert 3.5e7 < nemo_reco.reconstruct(events).tracks["gsf"]["energy"] < 3.8e8
