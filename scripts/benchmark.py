"""Measure the speed and memory figures of docs/performance.md. Run it on an idle machine.

Ratios within one run are the results; the times themselves only describe the machine.
All parts take about an hour on two cores, and 4 GB of temporary disk.
"""

import argparse
import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import angles_deg, difference, median, percent
from benchmark_files import ORCA_MUONS, orca_hits, write_root, write_sqlite
from benchmark_peers import fit_with_filterpy, fit_with_iminuit
from benchmark_timing import Cost, command, locked_share, run, seconds_of
from benchmark_versions import COMPARISONS
from known_files import ARCA_115, locate

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.analysis.statistics import median_with_error
from nemo_reco.io.conversion import batches_of, write_batches
from nemo_reco.io.events.registry import Opener
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.fit.problem import apply_fits, pose_problem
from nemo_reco.reconstruction.fit.registry import FITTERS, Fitter
from nemo_reco.run.files import run as run_here
from nemo_reco.run.job import RunJob
from nemo_reco.tables.events import Events, concatenate_events
from nemo_reco.telescope.coordinates import angle_between

N_EVENTS = 2000


def repeated(events: Events, times: int, folder: Path) -> Path:
    path = folder / f"events_x{times}.h5"
    if not path.exists():
        ids = np.arange(times * len(events)).reshape(times, -1)  # or they would count as repeats
        batches = [replace(events, table=events.table | {"event_id": own}) for own in ids]
        write_batches(batches, ids.size, path)
    return path


def stages(events: Events, folder: Path) -> None:
    seconds = nemo_reco.reconstruct(events, "all", jobs=1).seconds
    seconds["energy"] /= len(FITTERS)
    for stage, total in seconds.items():
        print(f"{stage:12} {1e3 * total / len(events):7.3f} ms an event")
    print(f"energy adds {seconds['energy'] / (seconds['search'] + seconds['gsf']):.0%}")


def simulation(events: Events, folder: Path) -> None:
    """On one core; first in this process, and then as a command, for its memory."""
    arca = nemo_reco.read_detector(locate(ARCA_115))
    middle = {"energy_min_gev": 1e3, "energy_max_gev": 1e6}
    sources: list[dict[str, Any]] = [
        {},
        {"kind": "neutrinos", **middle},
        {"kind": "atmospheric-muons"},
    ]
    for (name, detector), source in product([("NEMO", events.detector), ("ARCA", arca)], sources):
        work = partial(nemo_reco.simulate, detector=detector, settings={"source": source}, jobs=1)
        work(1)
        print(f"{name}, {source}: {400 / seconds_of(partial(work, 400), 1):.0f} events/s")
    shower = [
        "kind=neutrinos",
        "flavour=nue",
        "energy_min_gev=1e8",
        "energy_max_gev=1e8",
        "margin_m=0",
    ]
    for name, count, geometry, keys in [
        ("muons of 10 PeV in NEMO", 300, "nemo", ["energy_min_gev=1e7"]),
        ("showers of 100 PeV in ARCA", 50, locate(ARCA_115), shower),
    ]:
        options = [word for key in keys for word in ("--set", f"source.{key}")]
        options += [
            "--geometry",
            str(geometry),
            "-o",
            str(folder / "bright.h5"),
            "--overwrite",
            "--quiet",
        ]
        cost = command("simulate", "-n", count, "-j", 1, *options)
        print(
            f"{name}: {cost.seconds / count:.3f} s each, start-up included; {cost.megabytes:.0f} MB"
        )


def peers(events: Events, folder: Path) -> None:
    """One pass of each fitter over the same problem: the search's best start and its hits."""
    model, defaults = default_model("pmt10"), nemo_reco.ReconstructionSettings()
    chain = Reconstructor(events.detector, model, defaults)
    batch = chain.prepare(events)
    starts = Findings(batch, model, defaults).posterior("prefit").best
    problem, true = pose_problem(batch, starts, defaults), vectors(events.truth, "dir")

    def measure(name: str, fit: Fitter, repeats: int = 5, **changes: Any) -> tuple[float, float]:
        settings, fits, angles = defaults.updated(changes), [], np.full(len(events), np.pi)
        time_s = seconds_of(lambda: fits.append(fit(problem, model, settings)), repeats)
        moved, rows = starts.copy(), starts["event"]
        apply_fits(moved, problem.setups, fits[0], np.zeros(len(rows), bool))
        angles[rows] = angle_between(vectors(moved, "dir"), true[rows])
        middle, error = np.degrees(median_with_error(angles))
        print(f"| {name} | {1e6 * time_s / len(events):.1f} µs | {middle:.4f}° ± {error:.4f}° |")
        return time_s, middle

    measure("prefit", FITTERS["prefit"])
    gsf, ekf = measure("gsf", FITTERS["gsf"]), measure("ekf", FITTERS["ekf"])
    measure("gsf without branching", FITTERS["gsf"], gsf={"branching_hits": 0})
    full = measure("likelihood, nine starts", FITTERS["likelihood"])
    lean = [
        measure(
            f"likelihood, one start, {steps} steps",
            FITTERS["likelihood"],
            likelihood={"starts": 1, "iterations": steps},
        )
        for steps in (1, 2, 3, 5, 20)
    ]
    leanest = next((cost for cost in lean if cost[1] <= 1.02 * full[1]), full)
    iminuit = measure("NumPy and iminuit", fit_with_iminuit, 1)
    filterpy = measure("FilterPy", fit_with_filterpy, 1)
    print(
        f"likelihood over gsf: {full[0] / gsf[0]:.1f} with nine starts; "
        f"{leanest[0] / gsf[0]:.2f} when leanest within 2%"
    )
    print(f"gsf's median over that of the leanest likelihood: {gsf[1] / leanest[1]:.3f}")
    print(
        f"iminuit over gsf: {iminuit[0] / gsf[0]:.0f}; FilterPy over ekf: "
        f"{filterpy[0] / ekf[0]:.0f}"
    )


def chains(events: Events, folder: Path) -> None:
    """From hits to tracks on one core, taking turns."""
    events = nemo_reco.simulate(3 * len(events), seed=7)
    kinds: dict[str, tuple[str, dict[str, Any]]] = {
        "gsf": ("gsf", {}),
        "gsf without branching": ("gsf", {"gsf": {"branching_hits": 0}}),
        "likelihood, nine starts": ("likelihood", {}),
    }
    for steps in (2, 3, 5, 20):
        lean = {"likelihood": {"starts": 1, "iterations": steps}}
        kinds[f"likelihood, one start, {steps} steps"] = "likelihood", lean
    times, angles = dict.fromkeys(kinds, np.inf), {}
    for _, (name, (method, settings)) in product(range(3), kinds.items()):
        start = time.process_time()
        results = nemo_reco.reconstruct(events, method, settings=settings, jobs=1)
        times[name] = min(times[name], time.process_time() - start)
        angles[name] = angles_deg(results, method)
    for name, own in angles.items():
        cells = f"{times[name] / times['gsf']:.2f}", median(own, 4), difference(own, angles["gsf"])
        print(f"| {name} | {' | '.join(cells)} | {percent(own < 1)} |")


def whole(events: Events, folder: Path) -> None:
    path, count = repeated(events, 50, folder), 50 * len(events)

    def read() -> None:
        with Opener().open(path) as source:
            for _ in batches_of(source, count):
                pass

    def side_by_side() -> Cost:
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(lambda name: run(path, folder / name, "-j", 1), "ab"))

    for name in "ab":
        (folder / name).mkdir()
    # In turns, since a shared machine's speed drifts.
    turns = [
        (run(path, folder, "-j", 1), run(path, folder, "-j", 2), side_by_side()) for _ in range(2)
    ]
    one, two, pair = map(min, zip(*turns, strict=True))
    print(f"{count:,} events, one core: {count / one.seconds:.0f} events/s, {one.megabytes:.0f} MB")
    print(f"that over only reading the file: {one.seconds / seconds_of(read):.1f}")
    print(f"two cores over one: {one.seconds / two.seconds:.2f}, {two.megabytes:.0f} MB")
    idle_s = run(path, folder, "--max-events", 1, repeats=2).seconds
    print(f"the same without the start-up: {(one.seconds - idle_s) / (two.seconds - idle_s):.2f}")
    share = locked_share(partial(run_here, RunJob((path,)), folder / "own.h5", command="", jobs=1))
    print(f"Python's lock is held for {share:.1%} of a run, without its start-up")
    print(f"--help: {command('--help', repeats=5).seconds:.2f} s")
    print(f"two separate runs at once, the machine's limit: {2 * one.seconds / pair.seconds:.2f}")


def scaling(events: Events, folder: Path) -> None:
    few, many = (run(repeated(events, times, folder), folder) for times in (5, 50))
    print_scaling(f"HDF5, {5 * len(events):,} events", few, many)
    # Enough events that chunks have their full size in both files.
    for name, write, sample, times in [
        ("ROOT", write_root, orca_hits(), 50),
        ("SQLite", write_sqlite, nemo_reco.read_events(locate(ORCA_MUONS)), 50),
    ]:
        paths = [folder / f"{name}_x{factor}" for factor in (1, 10)]
        counts = [write(sample, k * times, path) for k, path in zip((1, 10), paths, strict=True)]
        few, many = (run(path, folder, "-j", 1) for path in paths)
        print_scaling(f"{name}, {counts[0]:,} events", few, many)
        paths[1].unlink()

    some = events[:200]
    usual = seconds_of(lambda: nemo_reco.reconstruct(some, jobs=1))
    for name, larger in [
        ("a longer window", with_noise(some, 10, 1)),
        ("a higher rate", with_noise(some, 1, 10)),
    ]:
        time_s = seconds_of(partial(nemo_reco.reconstruct, larger, jobs=1), 2)
        print(f"ten times the hits, by {name} of noise: {time_s / usual:.1f} times the time")


def alignment(events: Events, folder: Path) -> None:
    poor = {"miscalibration": {"string_ns": 3, "module_ns": 1, "lean_m": 1}}
    sample = nemo_reco.simulate(len(events), seed=6, settings=poor)
    nemo_reco.align(sample[:100])  # compiles
    costs = []
    for times in (1, 3, 30):
        path = folder / f"poor_x{times}.h5"
        write_batches([sample] * times, times * len(sample), path)
        costs.append(command("align", path, "-o", folder / "a.json", "--overwrite", "--quiet"))
        ratio = costs[-1].seconds / run(path, folder).seconds
        print(
            f"align, {times * len(sample):,} events: {ratio:.1f} runs, {costs[-1].megabytes:.0f} MB"
        )


def conditions(_: Events, folder: Path) -> None:
    """What a run's calibration of itself costs, in turns with runs that have none. Events that are
    stated to be perfectly calibrated are fitted faster, so there it weighs more."""
    off = {
        "miscalibration": {"string_ns": 4, "lean_m": 1.5},
        "period": {"days": 1},
        "conditions": {"bend_m": [0, 8], "efficiency": 0.7, "silent_strings": 7, "silent_h": 9},
    }
    for name, settings in [("sound", {}), ("stated as perfect", None), ("unsound", off)]:
        events = nemo_reco.simulate(20_000, seed=6, settings=settings)
        if settings is not None:
            events = replace(events, metadata={})
        nemo_reco.write_events(events, path := folder / "sea.h5")
        del events
        os.sync()  # or the first runs share the machine with the writing
        options = ["--set", "self_check=true"], ["--set", "self_check=false"]
        turns = [[run(path, folder, *option) for option in options] for _ in range(5)]
        ratios = np.median([np.divide(checked, unchecked) for checked, unchecked in turns], axis=0)
        print(
            f"{name}: {ratios[0]:.2f} times the time, {ratios[2]:.2f} times the processor time, "
            f"and {max(checked.megabytes for checked, _ in turns):.0f} MB"
        )


def print_scaling(name: str, few: Cost, many: Cost) -> None:
    print(
        f"{name}: {few.seconds:.1f} s, {few.megabytes:.0f} MB; ten times as many take "
        f"{many.seconds / few.seconds:.1f} times the time, "
        f"{many.megabytes / few.megabytes:.2f} the memory"
    )


def with_noise(events: Events, longer: int, denser: int) -> Events:
    """The same muons, among as many more single photoelectrons as make ten times the hits."""
    rng, batches = np.random.default_rng(0), []
    for row in range(len(events)):
        event = events[row]
        extra, span = (longer * denser - 1) * len(event.time), np.ptp(event.time)
        time_ns = np.append(
            event.time, event.time.min() + span * rng.uniform(longer > 1, longer, extra)
        )
        pmt = np.append(event.pmt, rng.integers(len(event.detector), size=extra))
        charge = np.append(event.charge, rng.normal(1, 0.35, extra).clip(0.3))
        batches.append(
            replace(
                event,
                offsets=np.array([0, len(pmt)]),
                pmt=pmt,
                time=time_ns,
                charge=charge,
                hit_columns={},
            )
        )
    return concatenate_events(batches)


PARTS = {
    part.__name__: part
    for part in (stages, simulation, peers, chains, whole, scaling, alignment, conditions)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    parser.add_argument("--against", metavar="PYTHON", help="an interpreter with another version")
    parser.add_argument("--compare", nargs="+", choices=COMPARISONS, default=list(COMPARISONS))
    parser.add_argument("--turns", type=int, default=3, help="of each comparison with it")
    chosen, sample = parser.parse_args(), nemo_reco.simulate(N_EVENTS, seed=5)
    nemo_reco.reconstruct(sample[:10], "all")  # compiles
    with tempfile.TemporaryDirectory() as scratch:
        for part_name in chosen.only:
            print(f"\n## {part_name}", flush=True)
            PARTS[part_name](sample, Path(scratch))
        for name in chosen.compare if chosen.against else ():
            COMPARISONS[name](chosen.against, Path(scratch), chosen.turns)
