"""What is recorded of a simulated primary: its leading muon, where that enters the detector."""

import numpy as np

from nemo_reco._support.arrays import Columns
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.detector.volume import Cylinder
from nemo_reco.simulation.emitters import STEP_M
from nemo_reco.simulation.muon import Trajectory
from nemo_reco.simulation.primaries import Primary
from nemo_reco.tracks import Tracks


def true_muon(primary: Primary, leading: Trajectory, instrumented: Cylinder) -> Columns:
    """One row."""
    path, entry_m = leading.emitter, _entry_m(primary, leading, instrumented)
    step = [min(int(entry_m / STEP_M), len(path.position) - 1)]
    position = path.position[step] + (entry_m - step[0] * STEP_M) * path.direction[step]
    time = np.array([path.time + entry_m * NS_PER_M])
    return {
        **Tracks(position, path.direction[step], time).columns(),
        "energy": leading.energy_gev[step],
        "generated_energy": np.array([primary.muons[0].energy_gev]),
        "n_muons": np.array([len(primary.muons)]),
        "n_losses": np.array([len(path.shower_energy_gev)]),
    }


def true_losses(primary: Primary, leading: Trajectory, instrumented: Cylinder) -> Columns:
    """A row for each of its showers."""
    path = leading.emitter
    order = np.argsort(path.shower_distance_m)
    return {
        "distance": path.shower_distance_m[order] - _entry_m(primary, leading, instrumented),
        "energy": path.shower_energy_gev[order],
        "process": leading.shower_process[order].astype(np.int8),
    }


def _entry_m(primary: Primary, leading: Trajectory, instrumented: Cylinder) -> float:
    """How far the leading muon goes to the PMTs' cylinder, or to its closest approach."""
    entry, _ = instrumented.crossing(primary.muons[0].position, primary.muons[0].direction)
    return float(np.clip(entry, 0.0, leading.emitter.length_m))
