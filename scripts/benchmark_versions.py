"""This version against the one that another interpreter has installed: file to file, in turns."""

import shutil
import sys
from itertools import product
from pathlib import Path
from subprocess import check_output
from typing import Any

import numpy as np
import pandas
from accuracy import angles_deg, median, percent
from benchmark_timing import command, process
from known_files import ORCA_6, locate

import nemo_reco

_ORCA_NEUTRINOS = {
    "source": {"kind": "neutrinos", "energy_min_gev": 10, "energy_max_gev": 1e3, "margin_m": 40},
    "noise_rate_hz": 7500,
    "trigger": {"road_width_m": 43, "snapshot_margin_ns": 1000},
}
_SAMPLES: dict[str, tuple[int, str | Path, dict[str, Any]]] = {
    "muons in NEMO": (10_000, "nemo", {}),
    "atmospheric muons in ARCA": (4000, "arca", {"source": {"kind": "atmospheric-muons"}}),
    "bright muons in NEMO": (4000, "nemo", {"source": {"energy_min_gev": 1e5}}),
    "neutrinos in ORCA": (3000, locate(ORCA_6), _ORCA_NEUTRINOS),
    "muons in a file of their own": (10, "nemo", {}),
}


def _compare(
    name: str, python: str, folder: Path, turns: int, *line: Any, is_cold: bool = False
) -> list[Path]:
    """Print the least processor time of a command in each version, and return their outputs."""
    versions = [(sys.executable, folder / "ours"), (python, folder / "theirs")]
    costs = np.empty((turns + (not is_cold), len(versions), 3))  # one more turn, which compiles
    for turn, (column, (one, own)) in product(range(len(costs)), enumerate(versions)):
        if is_cold:
            shutil.rmtree(own, ignore_errors=True)
        own.mkdir(exist_ok=True)
        (own / "out.h5").unlink(missing_ok=True)
        options = "-o", own / "out.h5", "-j", 1, "--quiet"
        costs[turn, column] = command(*line, *options, python=one, NEMO_RECO_CACHE=str(own))
    (_, our_mb, ours), (_, their_mb, theirs) = costs.min(axis=0)
    print(
        f"{name}: {ours:.2f} s and {our_mb:.0f} MB, the other {theirs:.2f} s and {their_mb:.0f} MB;"
        f" {theirs / ours:.2f} times as fast",
        flush=True,
    )
    return [own / "out.h5" for _, own in versions]


def _written(name: str, folder: Path) -> Path:
    (count, geometry, settings), path = _SAMPLES[name], folder / f"{name}.h5"
    if not path.exists():
        detector = nemo_reco.read_detector(geometry)
        events = nemo_reco.simulate(count, seed=8, detector=detector, settings=settings)
        nemo_reco.write_events(events, path)
    return path


def run_against(python: str, folder: Path, turns: int) -> None:
    for name, (count, *_) in _SAMPLES.items():
        line = "run", _written(name, folder)
        for output in _compare(f"{count:,} {name}", python, folder, turns, *line):
            angles = angles_deg(nemo_reco.read_results(output))
            print(f"  {output.parent.name}: {median(angles, 4)}°, {percent(angles < 1)} within 1°")


def first_run_against(python: str, folder: Path, turns: int) -> None:
    line = "run", _written("muons in a file of their own", folder)
    _compare("the first run", python, folder, turns, *line, is_cold=True)


def fits_against(python: str, folder: Path, turns: int) -> None:
    """The fits alone, by each run's own record of its stages."""
    count, path = 2000, _written("muons in NEMO", folder)
    code = "import nemo_reco, sys; print(nemo_reco.reconstruct(nemo_reco.read_events(sys.argv[1])"
    code += f"[:{count}], sys.argv[2], jobs=1).seconds[sys.argv[2]])"
    for method in ("gsf-paper", "gsf", "likelihood"):
        seconds = [
            [
                float(check_output([one, "-Pc", code, path, method]))
                for one in (sys.executable, python)
            ]
            for _ in range(turns)
        ]
        ours, theirs = 1e6 * np.min(seconds, axis=0) / count
        print(f"{method}: {ours:.0f} µs, the other {theirs:.0f}; {theirs / ours:.2f} times as fast")


def simulation_against(python: str, folder: Path, turns: int) -> None:
    (layout := folder / "16.toml").write_text("strings = 16\n")
    for name, geometry, keys in [
        ("atmospheric muons in ARCA", "arca", ["kind=atmospheric-muons"]),
        ("neutrinos with the index 2 in 16 strings", layout, ["kind=neutrinos", "index=2"]),
    ]:
        sources = (f"--set=source.{key}" for key in keys)
        line = "simulate", "-n", 10_000, "--geometry", geometry, *sources
        for output in _compare(f"10,000 {name}", python, folder, turns, *line):
            events = nemo_reco.read_events(output)
            weight = events.table["weight"] / events.truth.get("neutrino_energy", 1.0) ** 2
            error = np.linalg.norm(weight) / weight.sum()
            print(f"  {output.parent.name}: the rate has a statistical error of {error:.2%}")


def csv_against(python: str, folder: Path, turns: int) -> None:
    """From a CSV file of 5 million hits with positions to `Events`, imports included."""
    path, n_hits, rng = folder / "hits.csv", 5_000_000, np.random.default_rng(0)
    places = nemo_reco.read_detector("nemo").position.round(3)
    columns = {
        "event_id": np.arange(n_hits) // 500,
        "time": rng.uniform(0, 6000, n_hits).round(2),
        **dict(zip("xyz", rng.choice(places, n_hits).T, strict=True)),
        "charge": rng.gamma(9, 1 / 9, n_hits).round(2),
    }
    pandas.DataFrame(columns).to_csv(path, index=False)
    code = "import nemo_reco, sys; nemo_reco.read_events(sys.argv[1])"
    costs = [
        [process(interpreter, "-c", code, path) for interpreter in (sys.executable, python)]
        for _ in range(turns)
    ]
    for name, cost in zip(("ours", "the other"), np.min(costs, axis=0), strict=True):
        print(
            "CSV, {}: {:.1f} s, {:.0f} MB, processor time {:.1f} s".format(name, *cost), flush=True
        )


COMPARISONS = {
    "run": run_against,
    "first-run": first_run_against,
    "fits": fits_against,
    "simulate": simulation_against,
    "csv": csv_against,
}
