"""Measure the accuracy figures of docs/performance.md, with default settings and shipped models.

Every event counts, a failed fit as 180°. Takes about ten minutes on two cores. The other
simulator's sample is included if NEMO_RECO_TEST_DATA names its folder.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
from known_files import ARCA_115, KNOWN_FILES, is_at_hand, locate

import nemo_reco
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics
from nemo_reco.analysis.accuracy import misses
from nemo_reco.calibration.true_tracks import true_muons
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.fit.registry import fit_hypotheses
from nemo_reco.tables.events import Events
from nemo_reco.tables.results import Results
from nemo_reco.telescope.coordinates import angle_between

DECADES = [(10.0**power, 10.0 ** (power + 1)) for power in range(2, 7)]


def angles_deg(results: Results, method: str = "gsf") -> Array:
    return np.degrees(misses(results.tracks[method], results.truth).angle)


def median(values: Array, digits: int = 3) -> str:
    return "{0:.{2}f} ± {1:.{2}f}".format(*statistics.median_with_error(values), digits)


def percent(passes: Array) -> str:
    value, error = statistics.share(passes)
    return f"{100 * value:.1f} ± {100 * error:.1f}%"


def difference(first: Array, second: Array) -> str:
    return "{:+.4f} [{:+.4f}, {:+.4f}]".format(*statistics.paired_median_difference(first, second))


def from_truth_deg(events: Events) -> Array:
    """The likelihood fit, which forgets its start as a filter does not, started at the truth."""
    settings = nemo_reco.ReconstructionSettings.of({"likelihood": {"starts": 1}, "passes": 4})
    chain = Reconstructor(events.detector, default_model(events.detector.sensor), settings)
    batch = chain.prepare(events)
    true = true_muons(events.truth, batch, chain.frame)
    fits = fit_hypotheses(batch, true, "likelihood", chain.model, settings).hypotheses
    angles, rows = np.full(len(events), np.pi), fits["event"]
    angles[rows] = angle_between(vectors(fits, "dir"), vectors(events.truth, "dir")[rows])
    return np.degrees(angles)


def compare_methods(results: Results) -> None:
    high = results.truth["energy"] > 1e4
    print("| Method | Median angle (°) | Above 10 TeV (°) | Within 1° | Position (m) |")
    for method, tracks in results.tracks.items():
        angles, distances = angles_deg(results, method), misses(tracks, results.truth).distance_m
        print(
            f"| `{method}` | {median(angles)} | {median(angles[high])} | {percent(angles < 1)} | "
            f"{median(distances)} |"
        )
    ours = angles_deg(results)
    for method in ("likelihood", "gsf-paper"):
        other = angles_deg(results, method)
        print(
            f"gsf over {method}: {np.median(ours) / np.median(other):.3f}; "
            f"difference {difference(ours, other)}°"
        )
    pair = (misses(results.tracks[m], results.truth).distance_m for m in ("gsf", "likelihood"))
    print(f"position, gsf − likelihood: {difference(*pair)} m")


def judge_search(events: Events, results: Results) -> None:
    ours, ideal = angles_deg(results), from_truth_deg(events)
    is_findable, is_faint = ideal < 1, results.truth["energy"] < 1e3
    print(
        f"search finds {percent(ours[is_findable] < 1)}; "
        f"below 1 TeV {percent(ours[is_findable & is_faint] < 1)}"
    )
    print(
        f"fit from the truth: {median(ideal)}°; gsf over it: "
        f"{np.median(ours) / np.median(ideal):.3f}"
    )


def judge_errors(results: Results) -> None:
    tracks, true_gev = results.tracks["gsf"], results.truth["energy"]
    missed = misses(tracks, results.truth)
    by_count = statistics.energy_from_hit_count(tracks["n_hits_used"], true_gev)
    print(
        "| Energy (GeV) | Events | Median (°) | Coverage | Pull widths | Energy bias, spread | "
        "Hit count's |"
    )
    for low, high in [*DECADES, (0, np.inf)]:
        rows = (true_gev >= low) & (true_gev < high)
        pulls = statistics.pull_widths(missed.offsets[rows], results.covariance["gsf"][rows])
        energies = (
            statistics.energy_bias_and_spread(gev[rows], true_gev[rows])
            for gev in (tracks["energy"], by_count)
        )
        cells = [
            f"{low:g} to {high:g}",
            str(rows.sum()),
            median(np.degrees(missed.angle[rows])),
            percent((missed.angle <= tracks["angular_error"])[rows]),
            " ".join(f"{width:.2f}" for width in pulls),
            *(f"{bias.value:+.2f}, {spread:.2f}" for bias, spread in energies),
        ]
        print(f"| {' | '.join(cells)} |")
    print(
        f"90% error holds {percent(missed.angle <= tracks['angular_error_90'])}; "
        f"starting: {percent(tracks['is_starting'])}"
    )
    is_good = missed.angle < np.radians(1)
    print(
        f"selection keeps {percent(tracks['selected'][is_good])} of those within 1°, "
        f"and {percent(is_good[tracks['selected']])} of its tracks are"
    )


def nemo(scale: float) -> None:
    events = nemo_reco.simulate(round(5000 * scale), seed=1)
    results = nemo_reco.reconstruct(events, "all")
    compare_methods(results)
    judge_search(events, results)
    judge_errors(results)
    fewer = nemo_reco.reconstruct(events, "gsf-paper", settings={"max_hits": 40})
    print(f"gsf-paper on the best 40 hits only: {median(angles_deg(fewer, 'gsf-paper'))}°")

    harsh = {"noise_rate_hz": 1e5, "dead_fraction": 0.1}
    other = nemo_reco.reconstruct(nemo_reco.simulate(len(events), seed=1, settings=harsh))
    usual, worse = (angles_deg(sample)[sample.truth["energy"] > 1e4] for sample in (results, other))
    print(
        f"100 kHz and 10% dead, above 10 TeV: {median(worse)}°, "
        f"{np.median(worse) / np.median(usual):.2f} times worse"
    )


def faint(scale: float) -> None:
    settings = {"source": {"energy_max_gev": 1e3, "margin_m": 150}}
    events = nemo_reco.simulate(round(2000 * scale), seed=2, settings=settings)
    straight = nemo_reco.reconstruct(events, "gsf,broken-line")
    followed = nemo_reco.reconstruct(events, settings={"gsf": {"follow_scattering": True}})
    judge_search(events, straight)
    is_covered = angles_deg(straight) <= np.degrees(straight.tracks["gsf"]["angular_error"])
    print(f"gsf: {median(angles_deg(straight))}°, coverage {percent(is_covered)}")
    for name, angles in [
        ("following the scattering", angles_deg(followed)),
        ("broken-line", angles_deg(straight, "broken-line")),
    ]:
        print(f"{name}: {median(angles)}°, difference {difference(angles, angles_deg(straight))}°")


def background(scale: float) -> None:
    def tracks_of(kind: str, count: int, seed: int) -> Array:
        events = nemo_reco.simulate(
            round(count * scale), seed=seed, settings={"source": {"kind": kind}}
        )
        return nemo_reco.reconstruct(events).tracks["gsf"]

    noise, from_above = tracks_of("noise", 1000, 3), tracks_of("atmospheric-muons", 3000, 4)
    print(f"triggered noise selected: {noise['selected'].sum()} of {len(noise)}")
    is_up = from_above["dir_z"] > 0
    print(
        f"bundles fitted as up-going: {is_up.sum()} of {len(from_above)}; selected: "
        f"{(is_up & from_above['selected']).sum()}"
    )


def bundles(scale: float) -> None:
    settings = {"source": {"kind": "atmospheric-muons"}}
    print("| Muons | Selected | Median (°) | 68% error | 90% error | Multiplicity over true |")
    for name, detector, count in [
        ("ARCA", nemo_reco.read_detector("arca"), 5000),
        ("NEMO", nemo_reco.read_detector("nemo"), 4000),
        ("30 strings", nemo_reco.string_detector(strings=30), 6000),
    ]:
        events = nemo_reco.simulate(
            round(count * scale), seed=9, detector=detector, settings=settings
        )
        judge_bundles(name, nemo_reco.reconstruct(events))
    judge_bundles("KM3NeT's", nemo_reco.reconstruct(read_known("hdf5/mupage_ARCA.h5", ARCA_115)))


def judge_bundles(name: str, results: Results) -> None:
    n_muons, is_selected = results.truth["n_muons"], results.tracks["gsf"]["selected"]
    for label, rows in {"1": n_muons == 1, "2+": n_muons > 1, "4+": n_muons > 3}.items():
        if (kept := rows & is_selected).sum() < 2:
            continue
        tracks, angles = results.tracks["gsf"][kept], angles_deg(results)[kept]
        ratio = np.nanquantile(tracks["multiplicity"] / n_muons[kept], [0.16, 0.5, 0.84])
        errors = (np.degrees(tracks[error]) for error in ("angular_error", "angular_error_90"))
        covered = " | ".join(percent(angles <= error) for error in errors)
        counts = f"{kept.sum()} of {rows.sum()}"
        print(f"| {name}, {label} | {counts} | {median(angles)} | {covered} | {ratio.round(2)} |")


def km3net(scale: float) -> None:
    for name, detector in [
        ("hdf5/mupage_ARCA.h5", ARCA_115),
        ("offline/mcv6.0.gsg_muon_highE-CC*", None),
    ]:
        results = nemo_reco.reconstruct(read_known(name, detector), "gsf,likelihood")
        print(f"{name}, {len(results)} events")
        for method in results.tracks:
            angles = angles_deg(results, method)
            is_covered = angles <= np.degrees(results.tracks[method]["angular_error"])
            print(
                f"  {method}: {median(angles)}°, {percent(angles < 1)} within 1°, "
                f"coverage {percent(is_covered)}"
            )
        print(f"  gsf − jpp: {difference(angles_deg(results), angles_deg(results, 'jpp'))}°")
    if is_at_hand("outside/nemo_sample.h5"):
        other = nemo_reco.reconstruct(read_known("outside/nemo_sample.h5"))
        bias, _ = statistics.energy_bias_and_spread(
            other.tracks["gsf"]["energy"], other.truth["energy"]
        )
        print(f"another simulator: {median(angles_deg(other))}°, energy bias {bias.value:+.2f}")


def files(scale: float) -> None:
    print("| File | Detector file | Content | Events | Fitted |")
    for known in KNOWN_FILES:
        if known.events_path:
            tracks = nemo_reco.reconstruct(read_known(known.events, known.detector)).tracks["gsf"]
            cells: list[Any] = [
                f"`{known.events}`",
                f"`{known.detector}`" if known.detector else "none",
                known.content,
            ]
            print(
                "|", " | ".join(map(str, [*cells, len(tracks), (tracks["status"] == 0).sum()])), "|"
            )


def read_known(events: str, detector: str | None = None) -> Events:
    return nemo_reco.read_events(locate(events), locate(detector) if detector else None)


PARTS: dict[str, Callable[[float], None]] = {
    part.__name__: part for part in (nemo, faint, background, bundles, km3net, files)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the simulated events")
    arguments = parser.parse_args()
    for name in arguments.only:
        print(f"\n## {name}", flush=True)
        PARTS[name](arguments.scale)
