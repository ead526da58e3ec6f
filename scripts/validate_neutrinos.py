"""Check simulated neutrinos and atmospheric muons against tables and KM3NeT's effective area.

Prints the figures of docs/simulation.md and remakes their plot, in five minutes on two cores.
NEMO_RECO_TEST_DATA must name a folder that holds km3irf's aeff_nocuts.fits, as `AREA_FILE`.
"""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import neutrino_checks as checks
import numpy as np
from astropy.io import fits
from known_files import ARCA_115, locate
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from validate_simulator import save, show

import nemo_reco
from nemo_reco._support.arrays import Array, median_and_rank_error, vectors
from nemo_reco.tables.events import Events, concatenate_events
from nemo_reco.telescope.coordinates import angle_between

AREA_FILE = "outside/km3net-responses/km3net-cta-gadf/aeff_nocuts.fits"
BLOCKS = 2
EDGES_GEV = np.logspace(3, 6, 7)
ZENITH_EDGES = np.linspace(-1, 1, 7)


def tables() -> None:
    print("Charged currents: neutrinos, and then antineutrinos")
    show("energy (GeV)", checks.ENERGIES_GEV)
    found = np.array([checks.kinematics(energy, 40_000) for energy in checks.ENERGIES_GEV])
    inelasticity, angle_deg = found.transpose(1, 2, 0)
    for row in inelasticity - checks.MEAN_INELASTICITY:
        show("mean inelasticity − table", row, ".3f")
    for row in angle_deg / checks.MEDIAN_ANGLE_DEG:
        show("median angle / table", row, ".2f")
    print("Transmission of the Earth over the table's, at 10 TeV, 100 TeV and 1 PeV")
    show("cos(zenith)", checks.COSINES)
    for row in checks.earth_transmission() / checks.TRANSMISSION:
        show("", row, ".3f")
    print("Atmospheric bundles: flux and share of single muons, over the formulas' integrals")
    for depth_km, expected in checks.BUNDLES.items():
        show(f"{depth_km} km", np.divide(checks.bundle_flux(depth_km, 50_000), expected), ".3f")


def in_orca() -> None:
    print("Median angle (°) between neutrino and muon, of triggered νμ in ORCA: ours, KM3NeT's, ±")
    theirs, orca = checks.km3net_kinematics(), nemo_reco.read_detector("orca")
    for low, high in [(10, 20), (20, 60)]:
        source = {"kind": "neutrinos", "energy_min_gev": low, "energy_max_gev": high}
        settings = {"source": source | {"index": 2, "margin_m": 50}}
        events = nemo_reco.simulate(1500, seed=low, detector=orca, settings=settings)
        ours = angle_between(vectors(events.truth, "dir"), vectors(events.truth, "neutrino_dir"))
        weight = events.table["weight"] * events.truth["neutrino_energy"] ** -3  # as theirs
        median = np.quantile(np.degrees(ours), 0.5, weights=weight, method="inverted_cdf")
        angles = theirs["angle_deg"][theirs["energy"].between(low, high)].to_numpy()
        show(f"{low} to {high} GeV", [median, *median_and_rank_error(angles)], ".2f")


def in_arca(count: int, seed: int, **source: Any) -> Events:
    """With KM3NeT's five modules in the trigger. The hits are dropped, to save memory."""
    detector, batches = nemo_reco.read_detector(locate(ARCA_115)), []
    source = {"kind": "neutrinos", "energy_min_gev": 1e3, "energy_max_gev": 1e6} | source
    for part in range(count // 500):
        settings = {"source": source, "trigger": {"min_modules": 5}}
        events = nemo_reco.simulate(
            500, seed=100 * seed + part, detector=detector, settings=settings
        )
        none = np.zeros(0)
        batches.append(
            replace(
                events, offsets=0 * events.offsets, pmt=none, time=none, charge=none, hit_columns={}
            )
        )
    return concatenate_events(batches)


def their_area_m2(energy_gev: tuple[float, float], cos_zenith: tuple[float, float]) -> float:
    """The mean over their bins, which are even in log E and in the cosine."""
    with fits.open(locate(AREA_FILE)) as file:
        table = file[1].data[0]
        energy = np.sqrt(table["ENERG_LO"] * table["ENERG_HI"])
        cosine = (np.cos(table["THETA_LO"]) + np.cos(table["THETA_HI"])) / 2
        rows = (cosine > cos_zenith[0]) & (cosine < cos_zenith[1])
        columns = (energy > energy_gev[0]) & (energy < energy_gev[1])
        return float(table["EFFAREA"][np.ix_(rows, columns)].mean())


def against_km3net(events: Events) -> None:
    print("Effective area of two ARCA blocks for muon neutrinos, at the trigger")
    figure = Figure((10, 4), layout="constrained")
    by_energy, by_zenith = figure.subplots(1, 2)
    show("energy (GeV), up to", EDGES_GEV[1:])
    for name, band, colour in [("up-going", (-1, 0), "C0"), ("down-going", (0, 1), "C1")]:
        ours = BLOCKS * np.array(nemo_reco.effective_area(events, EDGES_GEV, band))
        theirs = [their_area_m2(pair, band) for pair in pairwise(EDGES_GEV)]
        overlay(by_energy, EDGES_GEV, ours, theirs, name, colour)
    show("cos(zenith), up to", ZENITH_EDGES[1:])
    for decade, name in enumerate(["1 to 10 TeV", "10 to 100 TeV", "0.1 to 1 PeV"]):
        energies, bands = (10.0 ** (3 + decade), 10.0 ** (4 + decade)), list(pairwise(ZENITH_EDGES))
        ours = BLOCKS * np.hstack(
            [nemo_reco.effective_area(events, energies, one) for one in bands]
        )
        theirs = [their_area_m2(energies, band) for band in bands]
        overlay(by_zenith, ZENITH_EDGES, ours, theirs, name, f"C{2 + decade}")
    by_energy.set(xscale="log", xlabel="neutrino energy (GeV)")
    by_zenith.set(xlabel="cos(zenith)")
    figure.suptitle(
        "Two ARCA blocks, νμ CC at the trigger. Points: ours. Steps: KM3NeT, without cuts"
    )
    save(figure, "effective_area")


def overlay(
    axes: Axes, edges: Array, ours: Array, theirs: list[float], name: str, colour: str
) -> None:
    show(f"{name}: ours / theirs", ours[0] / theirs, ".2f")
    show("error", ours[1] / theirs, ".2f")
    centres = np.sqrt(edges[1:] * edges[:-1]) if edges[0] > 0 else (edges[1:] + edges[:-1]) / 2
    axes.errorbar(centres, ours[0], ours[1], fmt="o", color=colour, label=name)
    axes.stairs(theirs, edges, baseline=None, color=colour)
    axes.set(yscale="log", ylabel="effective area (m²)")


def independence(usual: Events) -> None:
    print("The area over that with the usual margin of 250 m and E⁻¹, by decade from 1 TeV")
    area, error = nemo_reco.effective_area(usual, EDGES_GEV[::2])
    changes: list[dict[str, float]] = [{"margin_m": 500}, {"index": 1.4}]
    for seed, change in enumerate(changes, start=2):
        other, its_error = nemo_reco.effective_area(in_arca(10_000, seed, **change), EDGES_GEV[::2])
        show(str(change), other / area, ".3f")
        show("error", other / area * np.hypot(error / area, its_error / other), ".3f")


def main() -> None:
    tables()
    in_orca()
    usual = in_arca(20_000, seed=1)
    against_km3net(usual)
    independence(usual)


if __name__ == "__main__":
    main()
