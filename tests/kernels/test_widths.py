"""A processor with narrower lanes, and without fused multiplication, than most that run this."""

import os

import numpy as np
import pytest
from helpers import nemo_reco_command

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.telescope.coordinates import angle_between


@pytest.mark.slow
def test_the_plainest_processor_gives_the_same_tracks(event_file, muons, tmp_path):
    plain = os.environ | {"NUMBA_CPU_NAME": "generic", "NEMO_RECO_CACHE": str(tmp_path)}
    methods, output = "gsf,gsf-paper", tmp_path / "a.h5"
    done = nemo_reco_command("run", event_file, "-o", output, "--method", methods, env=plain)
    assert done.returncode == 0, done.stderr
    there = nemo_reco.read_results(output)
    for method, here in nemo_reco.reconstruct(muons, methods).tracks.items():
        apart = angle_between(vectors(here, "dir"), vectors(there.tracks[method], "dir"))
        assert np.mean(apart < 0.1 * here["angular_error"]) > 0.9
