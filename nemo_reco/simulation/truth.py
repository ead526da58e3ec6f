"""What is recorded of a primary: its neutrino, and its leading muon where that enters."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.kernels.vectors import Vector, moved
from nemo_reco.simulation.emitters import STEP_M
from nemo_reco.simulation.energy_loss import RADIATIVE_PROCESSES
from nemo_reco.simulation.muon import Trajectory
from nemo_reco.simulation.primaries import Neutrino, Primary
from nemo_reco.simulation.surface import entry_m
from nemo_reco.telescope.cherenkov import NS_PER_M
from nemo_reco.telescope.volume import Cylinder


def truth_of(
    primary: Primary, leading: Trajectory | None, instrumented: Cylinder
) -> tuple[dict[str, float], Columns]:
    """One row of truth, and a row for each radiative shower of the leading muon."""
    position = direction = (math.nan, math.nan, math.nan)
    time = energy_gev = generated_gev = math.nan
    distance_m, loss_gev, process = np.zeros((3, 0))
    if leading:
        path, energies_gev, process = leading
        # How far it goes to the PMTs' cylinder, or to its closest approach.
        gone_m = min(max(entry_m(instrumented, *primary.muons[0][:2]), 0.0), path.length_m)
        step = min(int(gone_m / STEP_M), len(path.position) - 1)
        direction, time = path.direction[step].tolist(), path.time + gone_m * NS_PER_M
        position = moved(path.position[step].tolist(), gone_m - step * STEP_M, direction)
        energy_gev, generated_gev = energies_gev[step], energies_gev[0]
        distance_m, loss_gev = path.shower_distance_m - gone_m, path.shower_energy_gev
    rows = distance_m.argsort()
    rows = rows[process[rows] < len(RADIATIVE_PROCESSES)]
    truth = {
        **_components("pos", position),
        **_components("dir", direction),
        "time": time,
        "energy": energy_gev,
        "generated_energy": generated_gev,
        "n_muons": len(primary.muons),
        "n_losses": len(rows),
    }
    losses: Columns = {
        "distance": distance_m,
        "energy": loss_gev,
        "process": process.astype(np.int8),
    }
    truth |= _of_neutrino(primary.neutrino) if primary.neutrino else {}
    return truth, {name: column[rows] for name, column in losses.items()}


def turned(truth: Columns, centre: Array, rotation_deg: float) -> Columns:
    """A detector that is turned about the vertical through its centre is simulated along its own
    axes. This is the truth along those that its file states."""
    turn, truth = np.exp(1j * math.radians(rotation_deg)), dict(truth)
    for name in ("pos", "vertex", "dir", "neutrino_dir"):
        if f"{name}_x" in truth:
            axis = 0 if name.endswith("dir") else complex(*centre[:2])
            flat = axis + turn * (truth[f"{name}_x"] + 1j * truth[f"{name}_y"] - axis)
            truth[f"{name}_x"], truth[f"{name}_y"] = flat.real.copy(), flat.imag.copy()
    return truth


def _of_neutrino(neutrino: Neutrino) -> dict[str, float]:
    return {
        "neutrino_type": np.int32(neutrino.pdg_type),  # type: ignore[dict-item]
        "neutrino_energy": neutrino.energy_gev,
        **_components("neutrino_dir", neutrino.direction),
        **_components("vertex", neutrino.vertex),
        "vertex_time": 0.0,
        "inelasticity": neutrino.inelasticity,
        "is_cc": neutrino.is_cc,
    }


def _components(prefix: str, vector: Vector) -> dict[str, float]:
    return {f"{prefix}_x": vector[0], f"{prefix}_y": vector[1], f"{prefix}_z": vector[2]}
