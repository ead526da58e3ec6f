"""The simulator's neutrinos and atmospheric muons, beside values that come from elsewhere."""

import math

import h5py
import numpy as np
import pandas as pd
from known_files import locate

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import kernel
from nemo_reco.settings.simulation import Source
from nemo_reco.simulation.atmospheric_muons import AtmosphericMuonSource, next_bundle
from nemo_reco.simulation.earth import COLUMN_COSINES, Sea, earth_columns
from nemo_reco.simulation.neutrinos import (
    Beam,
    NeutrinoSource,
    inject,
    is_not_worth_following,
    primary_of,
    products_of,
    transmission,
)
from nemo_reco.simulation.primaries import Primary
from nemo_reco.simulation.trial import Scene, observe
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.volume import Cylinder

# Charged currents in the splines of Prometheus; the second row is for antineutrinos. They lack
# Q² < 1 GeV², and so do not hold at lower energies.
ENERGIES_GEV = np.logspace(3, 7, 5)
MEAN_INELASTICITY = np.array(
    [
        [0.471, 0.424, 0.338, 0.276, 0.243],
        [0.364, 0.350, 0.309, 0.271, 0.242],
    ]
)
MEDIAN_ANGLE_DEG = np.array(
    [
        [0.85, 0.186, 0.027, 0.0032, 0.0004],
        [0.56, 0.135, 0.024, 0.0031, 0.0004],
    ]
)
# The Preliminary Reference Earth Model from 3 km deep, for neutrinos of 10 TeV, 100 TeV and 1 PeV.
CROSS_SECTIONS_M2 = 1e-40 * np.array([62, 285, 950])
COSINES = np.array([0, -0.1, -0.2, -0.4, -0.6, -0.8, -0.9, -1])
TRANSMISSION = np.array(
    [
        [0.999, 0.985, 0.969, 0.933, 0.885, 0.833, 0.745, 0.665],
        [0.997, 0.934, 0.865, 0.729, 0.570, 0.432, 0.259, 0.153],
        [0.989, 0.796, 0.616, 0.348, 0.153, 0.061, 0.011, 0.0019],
    ]
)
# Becherini et al.'s formulas, integrated: by depth in km of water, bundles per m² s and their
# share of single muons.
BUNDLES = {2.5: (5.64e-4, 0.87), 3.5: (1.37e-4, 0.90)}


_next_bundle = kernel(next_bundle)


@kernel
def next_neutrino(beam: Beam, rng: np.random.Generator) -> Primary:
    """Whatever it brings."""
    return primary_of(inject(beam, rng), beam, 1)


@kernel
def dropped_and_triggered(
    beam: Beam, scene: Scene, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """For each of so many trials, all of which are followed."""
    is_dropped, triggers = np.zeros(count, np.bool_), np.zeros(count, np.bool_)
    for row in range(count):
        trial = inject(beam, rng)
        muons, showers = products_of(trial)
        is_dropped[row] = is_not_worth_following(trial, scene)
        triggers[row] = len(observe(muons, showers, scene, rng).snapshots)
    return is_dropped, triggers


def kinematics(energy_gev: float, count: int) -> tuple[Array, Array]:
    """The mean inelasticity and the median angle (degrees), of neutrinos and of antineutrinos."""
    energies = {"energy_min_gev": energy_gev, "energy_max_gev": energy_gev}
    source = Source(kind="neutrinos", contained=True).updated(energies).resolved()
    beam = NeutrinoSource(
        source, Cylinder(np.zeros(3), 500.0, 500.0), Sea((0.0, 0.0, -250.0), 3500.0)
    ).beam
    rng, rows = np.random.default_rng(1), []
    for primary in (next_neutrino(beam, rng) for _ in range(count)):
        assert primary.neutrino
        angle = angle_between(*np.array([primary.neutrino.direction, primary.muons[0].direction]))
        rows.append((primary.neutrino.pdg_type, primary.neutrino.inelasticity, math.degrees(angle)))
    pdg_type, inelasticity, angle_deg = np.transpose(rows)
    kinds = pdg_type > 0, pdg_type < 0
    means = [inelasticity[kind].mean() for kind in kinds]
    return np.array(means), np.array([np.median(angle_deg[kind]) for kind in kinds])


def km3net_kinematics() -> pd.DataFrame:
    """Of KM3NeT's 3,484 triggered νμ of 3 to 100 GeV in ORCA: the neutrino's `energy` and `type`,
    and its `angle_deg` to the muon."""
    with h5py.File(locate("hdf5/basic_analysis_sample.h5")) as file:
        particles = pd.DataFrame(file["mc_tracks"][:])
    neutrinos = particles.groupby("event_id").first()
    muons = particles[abs(particles["type"]) == 13].sort_values("energy").groupby("event_id").last()
    directions = (one[["dir_x", "dir_y", "dir_z"]].to_numpy(float) for one in (neutrinos, muons))
    return neutrinos[["energy", "type"]].assign(angle_deg=np.degrees(angle_between(*directions)))


def earth_transmission() -> Array:
    columns = np.interp(COSINES, COLUMN_COSINES, earth_columns(3000.0, 3000.0))
    return np.array([[transmission(m2, one) for one in columns] for m2 in CROSS_SECTIONS_M2])


def bundle_flux(depth_km: float, count: int) -> tuple[float, float]:
    """Through a small cylinder, each bundle counted against the area that it saw."""
    surface, sea = Cylinder(np.zeros(3), 1.0, 2.0), Sea((0.0, 0.0, -1.0), depth_km / 1.03e-3 + 1)
    source = AtmosphericMuonSource(
        Source(kind="atmospheric-muons", energy_min_gev=1).resolved(), surface, sea
    )
    rng = np.random.default_rng(2)
    bundles, trials = zip(*(_next_bundle(source.envelope, rng) for _ in range(count)), strict=True)
    per_m2 = np.array([1 / surface.projected_area_m2(-muons[0].direction[2]) for muons in bundles])
    livetime_s = source.trial_s(source.envelope.ranges) * sum(trials)
    singles = np.average([len(muons) == 1 for muons in bundles], weights=per_m2)
    return per_m2.sum() / livetime_s, float(singles)
