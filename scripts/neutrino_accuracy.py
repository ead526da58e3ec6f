"""Measure the neutrinos' figures of docs/performance.md, with default settings and models.

Every event counts, a failed fit as 180°. All parts take some minutes on two cores.
"""

import argparse
import subprocess
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from accuracy import difference, median, percent
from known_files import ARCA_21, ARCA_115, ARCA_2013, locate, online_arca_with_truth

import nemo_reco
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.calibration.true_tracks import path_inside_m, visible_energy_gev
from nemo_reco.reconstruction.columns.frame import Frame
from nemo_reco.reconstruction.hits.detector_tables import DetectorIndex
from nemo_reco.tables.events import Events, offsets_of
from nemo_reco.tables.results import Results
from nemo_reco.telescope.cherenkov import SEA_WATER
from nemo_reco.telescope.coordinates import angle_between

CONTAINED = {"kind": "neutrinos", "contained": True, "margin_m": 0, "energy_max_gev": 1e6}
ARCA_TRIGGER = {"trigger": {"min_modules": 5}}
ORCA = {"noise_rate_hz": 7500, "trigger": {"road_width_m": 43, "snapshot_margin_ns": 1000}}


def simulated(
    count: int, seed: int, detector: str, source: dict[str, Any], **settings: Any
) -> Events:
    geometry = nemo_reco.read_detector("nemo" if detector == "nemo" else locate(detector))
    return nemo_reco.simulate(
        count, seed=seed, detector=geometry, settings={"source": source, **settings}
    )


def frame_of(events: Events) -> Frame:
    return Frame.of(events.detector, DetectorIndex.of(events.detector, SEA_WATER))


def starts_inside(events: Events) -> Array:
    """Within the outline of the strings, which is narrower than the cylinder around them."""
    frame = frame_of(events)
    return frame.instrumented.holds(vectors(events.truth, "vertex") - frame.origin, -5.0)


def angles_deg(fits: Array, truth: dict[str, Array], name: str = "dir") -> Array:
    return np.degrees(angle_between(vectors(fits, "dir"), vectors(truth, name)))


def coverages(fits: Array, angle_deg: Array) -> str:
    return " | ".join(
        percent(angle_deg < np.degrees(fits[k])) for k in ("angular_error", "angular_error_90")
    )


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def track_row(name: str, events: Events, results: Results, method: str = "gsf") -> Array:
    tracks, angle = results.tracks[method], angles_deg(results.tracks[method], events.truth)
    decades = np.log10(tracks["energy"] / events.truth["energy"])
    is_long = path_inside_m(events.truth, frame_of(events)) > 200
    print_row(
        f"{name}, {method}",
        len(events),
        median(angle),
        percent(angle > 10),
        coverages(tracks, angle),
        median(decades[np.isfinite(decades)], 2),
        f"{percent(tracks['selected'])}, at {median(angle[tracks['selected']], 2)}°",
        percent(tracks["track_score"][is_long] > 0.5),
    )
    return angle


def heading() -> None:
    names = "Sample, Events, Median (°), Over 10°, 68%, 90%, log₁₀E, Selected, 200 m is a track"
    print_row(*names.split(", "))


def outside_tracks() -> list[tuple[str, Events]]:
    return [
        ("ORCA", nemo_reco.read_events(locate("offline/mcv6.0.gsg_muon*"))),
        ("ARCA .evt", nemo_reco.read_events(locate("evt/example_numuCC.evt"), locate(ARCA_2013))),
        ("ARCA online", online_arca_with_truth()),
    ]


def outside() -> None:
    heading()
    for name, events in outside_tracks():
        results = nemo_reco.reconstruct(events, "gsf,likelihood")
        ours = track_row(name, events, results)
        baseline = track_row(name, events, results, "likelihood")
        print(f"  gsf − likelihood: {difference(ours, baseline)}")
        if "jpp" in results.tracks:
            theirs = angles_deg(results.tracks["jpp"], events.truth)
            print(f"  Jpp: {median(theirs)}; gsf − Jpp: {difference(ours, theirs)}")
    events = nemo_reco.read_events(locate("offline/mcv6.gsg_nue*"), locate(ARCA_115))
    shower_row("JSirene, all", events)
    shower_row("JSirene, contained", events[starts_inside(events)])


def starting_in_nemo() -> Events:
    events = simulated(4000, 21, "nemo", CONTAINED | {"energy_min_gev": 1e3})
    return events[starts_inside(events)]


def entering_nemo() -> Events:
    return simulated(5000, 1, "nemo", {})


def against(python: str) -> None:
    """The same events in the version that another interpreter has installed."""
    print_row("Sample", "This version (°)", "The other (°)", "Difference (°)")
    for name, events in [
        ("NEMO, starting", starting_in_nemo()),
        ("NEMO, muons from outside", entering_nemo()),
        *outside_tracks(),
    ]:
        with TemporaryDirectory() as folder:
            nemo_reco.write_events(events, f"{folder}/events.h5")
            line = [python, "-P", "-m", "nemo_reco", "run", f"{folder}/events.h5", "--quiet"]
            subprocess.run(line, check=True, stdout=subprocess.DEVNULL)
            both = nemo_reco.reconstruct(events), nemo_reco.read_results(f"{folder}/events.reco.h5")
        ours, theirs = (angles_deg(one.tracks["gsf"], events.truth) for one in both)
        print_row(name, median(ours), median(theirs), difference(ours, theirs))


def tracks() -> None:
    heading()
    starting = starting_in_nemo()
    low = {
        "kind": "neutrinos",
        "energy_min_gev": 50,
        "energy_max_gev": 500,
        "index": 2,
        "margin_m": 80,
    }
    pairs = []
    for name, events in [
        ("NEMO, starting", starting),
        ("NEMO, muons from outside", entering_nemo()),
        ("ARCA, νμ", simulated(2500, 23, ARCA_115, {"kind": "neutrinos", "index": 1.4})),
        (
            "ARCA of 21 strings, νμ",
            simulated(2000, 24, ARCA_21, {"kind": "neutrinos", "index": 1.4}),
        ),
        ("ORCA of 6 strings, νμ", simulated(2500, 25, "detx/D_ORCA006*", low, **ORCA)),
    ]:
        results = nemo_reco.reconstruct(events, "gsf,likelihood" if events is starting else "gsf")
        for method in results.tracks:
            track_row(name, events, results, method)
        fits = results.tracks["gsf"]
        pairs.append(competing(results))
        if events is starting:
            judge_starts(fits, events.truth)
        elif "vertex_x" not in events.truth:
            print(f"  starting: {percent(fits['is_starting'])}")
    share, is_right = np.concatenate(pairs, axis=1)
    print_row("Weight of the second of two hypotheses", "Events", "Mean weight", "Right")
    for least, most in [(0, 0.02), (0.02, 0.1), (0.1, 0.25), (0.25, 0.5)]:
        rows = (share >= least) & (share <= most)
        mean = f"{share[rows].mean():.1%}"
        print_row(f"{least} to {most}", rows.sum(), mean, percent(is_right[rows]))


def vertex_miss_m(fits: Array, name: str, truth: dict[str, Array]) -> Array:
    miss_m = np.linalg.norm(vectors(fits, name) - vectors(truth, "vertex"), axis=1)
    return np.nan_to_num(miss_m, nan=np.inf)


def judge_starts(fits: Array, truth: dict[str, Array]) -> None:
    ratio = fits["vertex_energy"] / (truth["inelasticity"] * truth["neutrino_energy"])
    quantiles = np.nanquantile(ratio, [0.16, 0.5, 0.84]).round(2)
    print(f"  start within {median(vertex_miss_m(fits, 'start', truth), 1)} m")
    print(f"  starting: {percent(fits['is_starting'])}")
    print(f"  vertex energy over true, 16, 50 and 84%: {quantiles}")


def competing(results: Results) -> Array:
    """Where the truth is by one of the best two: the second's share of them, and whether it is."""
    counts, rows = results.tracks["gsf"]["n_hypotheses"], results.hypotheses["gsf"]
    first, true = offsets_of(counts)[:-1][counts > 1], vectors(results.truth, "dir")[counts > 1]
    one, other = vectors(rows[first], "dir"), vectors(rows[first + 1], "dir")
    to_one, to_other = angle_between(one, true), angle_between(other, true)
    is_clear = np.minimum(to_one, to_other) < angle_between(one, other) / 3
    share = rows["weight"][first + 1] / (rows["weight"][first] + rows["weight"][first + 1])
    return np.array([share, to_other < to_one])[:, is_clear]


def shower_row(name: str, events: Events) -> None:
    results, truth = nemo_reco.reconstruct(events, settings={"showers": True}), events.truth
    fits = results.showers["gsf"]
    angle = angles_deg(fits, truth, "neutrino_dir")
    ratio = fits["energy"] / visible_energy_gev(truth)
    miss_m, as_tracks = vertex_miss_m(fits, "pos", truth), results.tracks["gsf"]
    low, middle, high = np.quantile(np.nan_to_num(ratio), [0.16, 0.5, 0.84])
    print_row(
        name,
        len(events),
        f"{median(angle, 2)}°",
        coverages(fits, angle),
        f"{median(miss_m, 2)} m, covered {percent(miss_m < fits['position_error'])}",
        f"energy ratio {middle:.2f} ± {(high - low) / 2:.2f}",
        f"covered {percent(abs(np.log10(ratio)) < fits['energy_error'])}",
        f"taken for tracks {percent(as_tracks['track_score'] > 0.5)}",
        f"selected as tracks {percent(as_tracks['selected'])}",
    )


def showers() -> None:
    for name, detector, count, source in [
        ("ARCA, νe CC above 10 TeV", ARCA_115, 1500, {"flavour": "nue", "energy_min_gev": 1e4}),
        ("ARCA, NC above 10 TeV", ARCA_115, 500, {"current": "nc", "energy_min_gev": 1e4}),
        ("NEMO, νe CC above 3 TeV", "nemo", 3000, {"flavour": "nue", "energy_min_gev": 3e3}),
    ]:
        events = simulated(count, 26, detector, CONTAINED | source)
        shower_row(name, events[starts_inside(events)])


PARTS = {part.__name__: part for part in (outside, tracks, showers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another version")
    chosen = parser.parse_args()
    for part_name in chosen.only:
        print(f"\n## {part_name}", flush=True)
        PARTS[part_name]()
    if chosen.against:
        against(chosen.against)
