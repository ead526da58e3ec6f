"""What is recorded of a primary: its neutrino, and its leading muon where that enters."""

from collections.abc import Sequence

import numpy as np

from nemo_reco._support.arrays import Columns, vector_columns
from nemo_reco.simulation.emitters import STEP_M
from nemo_reco.simulation.energy_loss import RADIATIVE_PROCESSES
from nemo_reco.simulation.muon import Trajectory
from nemo_reco.simulation.primaries import Neutrino, Primary
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.volume import Cylinder


def truth_of(
    primary: Primary, trajectories: Sequence[Trajectory], instrumented: Cylinder
) -> tuple[Columns, Columns]:
    """One row of truth, and a row for each radiative shower of the leading muon."""
    nowhere = np.full((1, 3), np.nan)
    track, energies = Tracks(nowhere, nowhere, np.full(1, np.nan)), np.full(2, np.nan)
    distance_m, loss_gev, process = np.zeros((3, 0))
    if trajectories:
        path, energy_gev, process = trajectories[0]
        # How far it goes to the PMTs' cylinder, or to its closest approach.
        entry_m = instrumented.crossing(path.position[0], path.direction[0])[0]
        entry_m = np.clip(entry_m, 0.0, path.length_m)
        step = [min(int(entry_m / STEP_M), len(path.position) - 1)]
        position = path.position[step] + (entry_m - step[0] * STEP_M) * path.direction[step]
        track = Tracks(position, path.direction[step], np.array([path.time + entry_m * NS_PER_M]))
        energies = energy_gev[[*step, 0]]
        showers = np.array([path.shower_distance_m - entry_m, path.shower_energy_gev, process])
        distance_m, loss_gev, process = showers[:, process < len(RADIATIVE_PROCESSES)]
    truth = {
        **track.columns(),
        "energy": energies[:1],
        "generated_energy": energies[1:],
        "n_muons": np.array([len(primary.muons)]),
        "n_losses": np.array([len(loss_gev)]),
    }
    losses: Columns = {
        "distance": distance_m,
        "energy": loss_gev,
        "process": process.astype(np.int8),
    }
    order = np.argsort(distance_m)
    truth |= _neutrino_columns(primary.neutrino) if primary.neutrino else {}
    return truth, {name: column[order] for name, column in losses.items()}


def _neutrino_columns(neutrino: Neutrino) -> Columns:
    return {
        "neutrino_type": np.array([neutrino.pdg_type], np.int32),
        "neutrino_energy": np.array([neutrino.energy_gev]),
        **vector_columns("neutrino_dir", neutrino.direction[None]),
        **vector_columns("vertex", neutrino.vertex[None]),
        "vertex_time": np.zeros(1),
        "inelasticity": np.array([neutrino.inelasticity]),
        "is_cc": np.array([neutrino.is_cc]),
    }
