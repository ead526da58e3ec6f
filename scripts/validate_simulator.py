"""Check the simulator against closed forms and against KM3NeT's simulations.

Prints the figures of docs/simulation.md and remakes its plots. Takes two minutes on one core.
"""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import simulator_checks as checks
import simulator_comparison as comparison
from known_files import ARCA_115, locate
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import nemo_reco
from nemo_reco._support.arrays import Array
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.light_tables import light_tables
from nemo_reco.simulation.simulator import Simulator
from nemo_reco.telescope.geometry import SENSORS
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water

IMAGES = Path(__file__).resolve().parent.parent / "docs" / "images"


def show(label: str, values: Iterable[float], form: str = ".3g") -> None:
    print(f"  {label:<34}" + "".join(f"{value:>10{form}}" for value in values))


def energy_loss(axes: Axes) -> None:
    energies, table = checks.tabulated_loss_gev_per_m()
    rng = np.random.default_rng(1)
    mean, error = np.transpose([checks.mean_loss_gev_per_m(e, 100_000, rng) for e in energies])
    print("Mean energy loss")
    show("energy (GeV)", energies)
    show("simulated / table", mean / table, ".3f")
    show("error", error / table, ".3f")
    axes.loglog(energies, table, label="table")
    axes.errorbar(energies, mean, error, fmt="o", label="simulated")
    axes.set(xlabel="muon energy (GeV)", ylabel="mean loss (GeV/m)")


def unscattered_light(axes: Axes) -> None:
    distances_m, rng = [5.0, 10.0, 20.0, 35.0, 50.0], np.random.default_rng(2)
    print("Unscattered light of a bare muon on a head-on PMT")
    show("distance (m)", distances_m)
    for name in SENSORS:
        sensor, tables = OpticalModule(like=name), light_tables(OpticalModule(like=name), Water())
        exact = [checks.closed_form_pe(sensor, d, with_scattering=True) for d in distances_m]
        drawn = [checks.unscattered_pe(sensor, tables, d, rng) for d in distances_m]
        show(f"{name}: closed form (p.e.)", exact)
        show(f"{name}: simulated / closed form", np.divide(drawn, exact), ".3f")
        (line,) = axes.semilogy(distances_m, exact, label=f"{name}, closed form")
        axes.plot(distances_m, drawn, "o", color=line.get_color(), label="simulated")
    axes.set(xlabel="distance (m)", ylabel="unscattered light (p.e.)")


def effective_area(axes: Axes) -> None:
    detector, energies = nemo_reco.tower_detector(), np.logspace(3, 7, 5)
    areas = np.array([checks.effective_areas(detector, energy, 500) for energy in energies])
    geometric = checks.geometric_area_km2(detector)
    print(f"Effective area of NEMO (km²); the box around its PMTs has {geometric:.3f}")
    show("energy (GeV)", energies)
    for label, (area, error) in zip(checks.Areas._fields, areas.transpose(1, 2, 0), strict=True):
        show(label, area, ".3f")
        show("error", error, ".3f")
        axes.errorbar(energies, area, error, fmt="o-", label=label)
    axes.axhline(geometric, color="grey", label="box around the PMTs")
    axes.set(xscale="log", xlabel="generated energy (GeV)", ylabel="effective area (km²)")


def noise_rates() -> None:
    print("Noise (Hz): singles per PMT, genuine pairs per module, triggers")
    arca = nemo_reco.read_detector(locate(ARCA_115))
    for name, detector in [("NEMO", nemo_reco.tower_detector()), ("ARCA", arca)]:
        simulator = Simulator(detector, SimulationSettings.of({"source": {"kind": "noise"}}), 3)
        pmts_per_module = len(detector) / len(np.unique(detector.module_id))
        show(f"{name}: set", checks.set_noise_rates(simulator.sensor, pmts_per_module), ".1f")
        events = simulator.simulate(0, 200)
        live_s = events.table["n_thrown"].sum() * events.metadata["simulation"]["trial_ns"] * 1e-9
        rates = checks.measured_noise_rates(simulator, 100)
        show(f"{name}: simulated", [*rates, len(events) / live_s], ".5g")


def resampled(statistic: Callable[[Array], Array], rows: list[Array], n_events: int) -> Array:
    """The statistic of all events, and then of resamplings that are the same for any rows."""
    per_event = np.reshape(rows, (n_events, -1, *rows[0].shape)).sum(axis=1)
    picks = np.random.default_rng(0).integers(n_events, size=(200, n_events))
    return np.array([statistic(per_event[pick].sum(axis=0)) for pick in [slice(None), *picks]])


def hit_probabilities(
    axes: Axes, sample: comparison.Sample, rows: dict[str, list[Array]], edges: Array
) -> None:
    values = {
        side: resampled(comparison.hit_probability, counts, len(sample.events))
        for side, counts in rows.items()
    }
    centres, theirs = (edges[1:] + edges[:-1]) / 2, values["theirs"]
    show(f"{axes.get_xlabel()}, up to", edges[1:])
    show("their hit probability", theirs[0])
    show("ours / theirs", values["ours"][0] / theirs[0], ".2f")
    show("error", (values["ours"] - theirs)[1:].std(axis=0) / abs(theirs[0]), ".2f")
    axes.errorbar(centres, theirs[0], theirs[1:].std(axis=0), fmt="ko", label=sample.name)
    axes.plot(centres, values["ours"][0], label="ours")
    axes.set(yscale="log", ylabel="hit probability")


def residuals(
    panels: list[Axes], sample: comparison.Sample, counts: dict[str, comparison.Counts]
) -> None:
    edges, bands = comparison.RESIDUAL_EDGES_NS, sample.binning.residual_bands_m
    show("distance (m), up to", bands[1:])
    for side, label, colour in [("theirs", sample.name, "k"), ("ours", "ours", "C0")]:
        shares = resampled(comparison.prompt_share, counts[side].residuals, len(sample.events))
        show(f"{side}: % within ±10 ns", 100 * shares[0], ".1f")
        show("error", 100 * shares[1:].std(axis=0), ".1f")
        for band, hits in enumerate(np.sum(counts[side].residuals, axis=0)):
            panels[band].stairs(hits / hits.sum(), edges, color=colour, label=label)
            panels[band].set(xlabel="residual (ns)", yscale="log", ylim=(3e-4, 0.7))
            panels[band].set(title=f"{bands[band]} to {bands[band + 1]} m", ylabel="share of hits")


def against(sample: comparison.Sample) -> None:
    print(f"Against {sample.name}: {len(sample.events)} events")
    distance_edges_m, angle, (near_m, far_m), _ = sample.binning
    show("ours / their p.e., by distance", comparison.light_ratios(sample), ".2f")
    show("their single p.e. that give a hit", [comparison.recorded_share(sample)])
    counts, figure = comparison.compare(sample), Figure((10, 6), layout="constrained")
    panels = figure.subplot_mosaic("dddiii;aabbcc")
    panels["d"].set(xlabel="distance (m)")
    by_distance = {side: tally.by_distance for side, tally in counts.items()}
    hit_probabilities(panels["d"], sample, by_distance, distance_edges_m)
    panels["i"].set(xlabel=f"{angle} cosine", title=f"{near_m:g} to {far_m:g} m")
    by_angle = {side: tally.by_angle for side, tally in counts.items()}
    hit_probabilities(panels["i"], sample, by_angle, comparison.COSINE_EDGES)
    residuals([panels[name] for name in "abc"], sample, counts)
    save(figure, sample.name.lower().replace(" ", "_"))


def save(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.legend(fontsize="small")
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"simulation_{name}.png", dpi=80)


def main() -> None:
    against(comparison.jsirene_sample())
    against(comparison.km3sim_sample())
    against(comparison.shower_sample())
    figure = Figure((11, 3.5), layout="constrained")
    for place, check in enumerate([energy_loss, unscattered_light, effective_area], start=1):
        check(figure.add_subplot(1, 3, place))
    save(figure, "closed_forms")
    noise_rates()


if __name__ == "__main__":
    main()
