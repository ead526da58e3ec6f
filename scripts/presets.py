"""The figures of docs/telescopes.md: how the presets and a made-up telescope are reconstructed."""

import argparse
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_timing import command

import nemo_reco
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis.statistics import median_with_error
from nemo_reco.calibration.validation import trial_figures
from nemo_reco.telescope.coordinates import angle_between
from nemo_reco.telescope.part import PRESETS, preset_keys
from nemo_reco.telescope.telescope import Description

MADE_UP = Path(__file__).with_name("made_up.toml")
SEED, BATCH = 61, 500
UNCHECKED = {"self_check": False}
"""A run checks only its first events, and each batch here would be all of those."""
EDGES_GEV = 1e2, 1e3, 1e4, 1e5, 1e6
AS_IN_NUBENCH: dict[str, tuple[str, dict[str, Any]]] = {
    "one cluster of `baikal`": ("baikal", {"clusters_m": [[0, 0]]}),
}


def results_of(
    detector: nemo_reco.Detector, count: int, source: dict[str, Any], model: Any = None
) -> list[nemo_reco.Results]:
    """In batches, since a large detector's events would not fit in memory."""
    batches = (
        nemo_reco.simulate(
            BATCH, seed=SEED + 100 * k, detector=detector, settings={"source": source}
        )
        for k in range(count // BATCH)
    )
    return [nemo_reco.reconstruct(events, model=model, settings=UNCHECKED) for events in batches]


def honesty(label: str, detector: nemo_reco.Detector, model: Any = None) -> None:
    results = results_of(detector, 3000, {}, model)
    found = trial_figures(results)
    cells = [
        f"{found['n_selected'] / sum(map(len, results)):.0%}",
        "{:.3f} ± {:.3f}".format(*found["angle_deg"]),
        *("{:.1f} ± {:.1f}".format(*100 * np.array(found[f"coverage_{k}"])) for k in (68, 90)),
        "{:+.2f} ± {:.2f}".format(*found["energy_bias"]),
    ]
    print("| " + " | ".join([label, *cells]) + " |", flush=True)


def errors(names: list[str]) -> None:
    for name in names:
        honesty(f"`{name}`", nemo_reco.read_detector(name))


def made_up(_: list[str]) -> None:
    detector = nemo_reco.read_detector(MADE_UP)
    honesty("Made up, untrained", detector)
    with tempfile.TemporaryDirectory() as folder:
        cost = command("train", MADE_UP, "-o", path := Path(folder, "model.json"), "--quiet")
        honesty("Made up, after `train`", detector, nemo_reco.read_model(path))
    print(f"train took {cost.seconds:.0f} s and {cost.megabytes:,.0f} MB")


def neutrinos(names: list[str]) -> None:
    detectors = {f"`{name}`": nemo_reco.read_detector(name) for name in names}
    for label, (name, changes) in AS_IN_NUBENCH.items():
        if name in names:
            detectors[label] = Description.of(preset_keys(name) | changes).detector()
    source = {"kind": "neutrinos", "energy_max_gev": EDGES_GEV[-1], "index": 1.7, "margin_m": 120}
    for label, detector in detectors.items():
        gev, angle, selected = np.hstack([*map(_misses, results_of(detector, 3000, source))])
        bins = [np.digitize(gev, EDGES_GEV) == k for k in range(1, len(EDGES_GEV))]
        cells = [
            f"{_median(angle[rows])}; {_median(angle[rows & (selected > 0)])}" for rows in bins
        ]
        print("| " + " | ".join([label, *cells]) + " |", flush=True)


def _misses(results: nemo_reco.Results) -> Array:
    tracks, truth = results.tracks["gsf"], results.truth
    angle = angle_between(vectors(tracks, "dir"), vectors(truth, "neutrino_dir"))
    return np.array([truth["neutrino_energy"], np.degrees(angle), tracks["selected"]])


def _median(angles_deg: Array) -> str:
    if len(angles_deg) < 10:
        return "few"
    value, error = median_with_error(angles_deg)
    return f"{value:.{1 + (value < 2)}f} ± {max(error, 0.01):.{1 + (value < 2)}f}"


def speed(_: list[str]) -> None:
    costs = []
    for name in ("arca", "trident"):
        events = nemo_reco.simulate(600, seed=SEED, detector=nemo_reco.read_detector(name))
        seconds = []
        for part in (events[:1], events[:1], events):  # the first two tell the start-up
            start = time.process_time()
            nemo_reco.reconstruct(part, jobs=1, settings=UNCHECKED)
            seconds.append(time.process_time() - start)
        costs.append([1e3 * (seconds[2] - seconds[1]) / len(events), events.n_hits.mean()])
        print("{}: {:.1f} ms and {:,.0f} hits for each event".format(name, *costs[-1]))
    print(
        "trident over arca: {:.1f} in time, {:.1f} in hits".format(*np.array(costs[1]) / costs[0])
    )


def main() -> None:
    parts = {part.__name__: part for part in (errors, made_up, neutrinos, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=list(PRESETS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", nemo_reco.InputWarning)
    for name in arguments.only:
        parts[name](arguments.presets)


if __name__ == "__main__":
    main()
