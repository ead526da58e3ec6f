"""Events that we did not simulate."""

import numpy as np
import pytest
from helpers import angles_deg
from known_files import ARCA_115, locate

import nemo_reco


@pytest.mark.parametrize(
    ("events", "detector", "limit_deg"),
    [("hdf5/mupage_ARCA.h5", ARCA_115, 0.233), ("offline/mcv6.0.gsg_muon_highE-CC*", None, 3.13)],
)
def test_km3net_simulation_beats_the_stored_tracks(events, detector, limit_deg):
    results = nemo_reco.reconstruct(
        nemo_reco.read_events(locate(events), detector and locate(detector))
    )
    ours, theirs = (
        np.median(angles_deg(results.tracks[name], results.truth)) for name in ("gsf", "jpp")
    )
    assert ours < min(theirs, limit_deg)


def test_another_simulator_of_nemo(outside_data):
    results = nemo_reco.reconstruct(nemo_reco.read_events(outside_data / "nemo_sample.h5"))
    angles = angles_deg(results.tracks["gsf"], results.truth)
    assert np.median(angles) < 0.06
    assert np.mean(angles < 1) > 0.9


def test_km3_230213a(outside_data):
    """Guards the 0.29° of docs/performance.md."""
    events = nemo_reco.read_events(outside_data / "km3-230213a/KM3-230213A_allhits.root")
    published = {"dir_x": [0.986470], "dir_y": [0.163564], "dir_z": [-0.011099]}
    assert angles_deg(nemo_reco.reconstruct(events).tracks["gsf"], published) < 0.4
