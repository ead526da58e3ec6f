"""This version against the one that another interpreter has installed: file to file, in turns."""

import shutil
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from accuracy import angles_deg, median, percent
from benchmark_timing import command, process
from known_files import ARCA_115, ORCA_6, locate

import nemo_reco
from nemo_reco.conditions.calibration_errors import DESIGN_GOALS

_ORCA_NEUTRINOS = {
    "source": {"kind": "neutrinos", "energy_min_gev": 10, "energy_max_gev": 1e3, "margin_m": 40},
    "noise_rate_hz": 7500,
    "trigger": {"road_width_m": 43, "snapshot_margin_ns": 1000},
}


def against(python: str, folder: Path, turns: int) -> None:
    versions = [(sys.executable, folder / "ours"), (python, folder / "theirs")]

    def compare(name: str, turns: int, path: Path, *options: Any, is_cold: bool = False) -> None:
        costs = np.empty((turns, len(versions), 3))
        for turn, (column, (one, own)) in product(range(turns), enumerate(versions)):
            if is_cold:
                shutil.rmtree(own, ignore_errors=True)
                own.mkdir()
            line = "run", path, *options, "-o", own / "tracks.h5", "--overwrite", "--quiet"
            costs[turn, column] = command(*line, python=one, NEMO_RECO_CACHE=str(own / "cache"))
        (ours, _, our_cpu), (theirs, _, their_cpu) = costs.min(axis=0)
        print(
            f"{name}: {ours:.2f} s, the other {theirs:.2f} s, or {theirs / ours:.2f} of ours; "
            f"processor time {our_cpu:.1f} s, or {our_cpu / their_cpu:.2f} of the other's",
            flush=True,
        )

    for index, (name, path, is_miscalibrated) in enumerate(_samples(folder)):
        if index == 0:
            compare("first run, on all cores", 1, path, "--max-events", 200, is_cold=True)
            compare("later run, of 10 events", 3, path, "--max-events", 10)
        compare(name, turns, path, "-j", 1)
        for _, own in versions:
            angles = angles_deg(nemo_reco.read_results(own / "tracks.h5"))
            print(f"  {own.name}: {median(angles, 4)}°, and {percent(angles < 1)} within 1°")
        if is_miscalibrated:
            errors = [f"--set=calibration_error.{key}={one}" for key, one in DESIGN_GOALS.items()]
            compare("the same with the default calibration errors", turns, path, "-j", 1, *errors)


def simulation_against(python: str, folder: Path, turns: int) -> None:
    layout = folder / "70.toml"
    layout.write_text("strings = 70\n")
    for geometry, kind in product(("arca", str(layout)), ("neutrinos", "atmospheric-muons")):
        line = (
            "simulate",
            "-o",
            folder / "e.h5",
            "--geometry",
            geometry,
            f"--set=source.kind={kind}",
        )
        seconds = np.empty((turns, 2, 2))
        for turn, (row, count), (column, one) in product(
            range(turns), enumerate((1, 1500)), enumerate((sys.executable, python))
        ):
            options = "-n", count, "-j", 1, "--overwrite", "--quiet"
            seconds[turn, row, column] = command(*line, *options, python=one)[0]
        start_up, whole = seconds.min(axis=0)
        ours, theirs = 1500 / (whole - start_up)
        print(
            f"{kind} in {Path(geometry).name}: {ours:.0f} a second, the other {theirs:.0f}",
            flush=True,
        )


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


COMPARISONS = {"run": against, "simulate": simulation_against, "csv": csv_against}


def _samples(folder: Path) -> Iterator[tuple[str, Path, bool]]:
    """And whether each is also timed with calibration errors."""
    samples: list[tuple[str, int, str | Path, dict[str, Any]]] = [
        ("muons in NEMO", 10_000, "nemo", {}),
        ("muons in ARCA", 4000, locate(ARCA_115), {}),
        ("bright muons in NEMO", 4000, "nemo", {"source": {"energy_min_gev": 1e5}}),
        ("neutrinos in ORCA", 3000, locate(ORCA_6), _ORCA_NEUTRINOS),
    ]
    for name, count, geometry, settings in samples:
        path, detector = folder / f"{name}.h5", nemo_reco.read_detector(geometry)
        nemo_reco.write_events(
            nemo_reco.simulate(count, seed=8, detector=detector, settings=settings), path
        )
        yield f"{count:,} {name}", path, not settings
