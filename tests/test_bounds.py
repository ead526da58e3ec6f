"""Kernels do not check their indices, so they are run once in a process where they do."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
from dataclasses import replace
import numpy as np, pytest
import nemo_reco
from nemo_reco.simulation.light_tables import tabulate

muons = nemo_reco.simulate(60, seed=2)
with pytest.raises(IndexError):  # the checks are on
    beyond = replace(muons[0], pmt=muons[0].pmt + len(muons.detector))
    nemo_reco.reconstruct(beyond, settings={"self_check": False})

towers = nemo_reco.tower_detector(towers_x=2, towers_y=2, sensor="km3net")
few_modules = {"min_modules": 2}
samples = [
    muons,
    replace(muons[:2], offsets=np.array([0, 0, 3])),
    nemo_reco.simulate(5, settings={"source": {"kind": "bundles"}, "dead_fraction": 0.3}),
    nemo_reco.simulate(2, settings={"source": {"kind": "noise"}}),
    nemo_reco.simulate(2, settings={"source": {"energy_min_gev": 1e9, "energy_max_gev": 1e9}}),
    nemo_reco.simulate(5, detector=towers, settings={"trigger": few_modules}),
]
for source in [
    {"kind": "neutrinos", "energy_min_gev": 1e3, "energy_max_gev": 1e8},
    {"kind": "atmospheric-muons", "energy_min_gev": 3e3},
]:
    samples.append(nemo_reco.simulate(8, settings={"source": source}))
most = {
    "search": {"directions": 768, "fits": 100, "anchors": 2},
    "gsf": {"components": 16, "branching_hits": 1000},
    "gsf_paper": {"components": 7, "reduction": "kullback-leibler"},
    "likelihood": {"density": "smooth"},
}
least = {
    "max_hits": 5,
    "max_modules": 5,
    "search": {"directions": 1, "fits": 1},
    "gsf": {"components": 1},
    "gsf_paper": {"components": 2, "reduction": "resampling"},
}
for events in samples:
    for settings in (None, most, least):
        nemo_reco.reconstruct(events[:12], "gsf,gsf-paper,likelihood,trimmed", settings=settings)
for events in samples[-2:]:
    nemo_reco.reconstruct(events, "gsf,likelihood", settings={"showers": True})
off = {"miscalibration": {"string_ns": 3, "lean_m": 1, "efficiency": 0.1}, "bursts": {"share": 0.1}}
events = nemo_reco.simulate(60, settings=off)
nemo_reco.reconstruct(events[:12], "gsf,likelihood", alignment=nemo_reco.align(events))
results = nemo_reco.reconstruct(muons)
nemo_reco.point_source(results, scan=True, scrambles=20)
nemo_reco.point_source(results, at=(0, -90), end="2026-01-09", scrambles=20)
nemo_reco.simulate(2, settings={"source": {"around": "moon"}})
nemo_reco.calibrate(muons, methods="gsf")
nemo_reco.hit_residuals(muons[:5], muons[:5].truth)
nemo_reco.reconstruct(muons[:5], starts=muons[5:10].truth)
tabulate(nemo_reco.OpticalModule(), nemo_reco.Water(), 200)
"""


@pytest.mark.slow
def test_no_kernel_leaves_its_arrays(tmp_path):
    # Unoptimised code compiles in half the time.
    checked = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NEMO_RECO_CACHE": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], env=os.environ | checked, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]
