"""Do what a user does with the installed program, and check what comes out.

    python scripts/main_job.py

It needs the extra `all` and km3net-testdata, and uses every dependency. `make test-lowest` runs it
with the lowest allowed versions.
"""

import csv
import json
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
from astropy.table import Table
from distributed import LocalCluster
from known_files import ARCA_21, locate
from pyarrow import csv as arrow_csv
from pyarrow import parquet

import nemo_reco

N_MUONS = 300
MOST_MEDIAN_DEG = 0.09
"""For so many muons in NEMO it is 0.07 ± 0.007°."""
MOST_ORCA_MEDIAN_DEG = 1.64 + 0.27
"""The panel's `gseagen-orca`, plus its error."""
N_COPIED = 20
"""Events that are fitted again from other formats."""


def command(line: str, *more: object) -> str:
    """What it prints."""
    print("nemo-reco", line, *more, flush=True)
    program = Path(sys.executable).with_name("nemo-reco")
    done = subprocess.run([program, *line.split(), *map(str, more)], capture_output=True, text=True)
    check(done.returncode == 0, f"it failed:\n{done.stdout}{done.stderr}")
    check("Warning:" not in done.stderr, f"a library warned:\n{done.stderr}")
    return done.stdout


def check(is_right: object, fault: str) -> None:
    if not is_right:
        raise SystemExit(f"FAILED: {fault}")


def check_resolution(path: str, most_deg: float) -> None:
    median_deg = np.degrees(nemo_reco.angular_resolution(nemo_reco.read_results(path), "gsf")[0])
    print(f"    median angle {median_deg:.3f}°")
    check(median_deg < most_deg, f"that is over {most_deg:.3f}°")


def check_same_tracks(path: str) -> None:
    """A table of hits lacks the PMTs that saw nothing, so its tracks differ a little."""
    tracks, wanted = (
        nemo_reco.read_results(name).tracks["gsf"] for name in (path, "muons.reco.h5")
    )
    errors = abs(tracks["zenith"] - wanted["zenith"][:N_COPIED]) / tracks["angular_error"]
    check(np.median(errors) < 1, f"the tracks of {path} are not those of the same hits in HDF5")


def ask_for_help() -> None:
    listed = command("--help")
    for name in ("simulate", "run", "study", "export", "alert"):
        check(name in listed and "--output" in command(f"{name} --help"), f"no help for {name}")


def simulate_and_run() -> None:
    Path("run.toml").write_text("[gsf]\ncomponents = 4\n", encoding="utf-8")
    command(f"simulate -n {N_MUONS} --seed 1 -o muons.h5")
    command("run muons.h5 --config run.toml --set max_hits=2000")
    check_resolution("muons.reco.h5", MOST_MEDIAN_DEG)


def run_on_tables() -> None:
    events = nemo_reco.read_events("muons.h5", max_events=N_COPIED)
    ids, position = events.event_id.repeat(events.n_hits), events.hit_position
    rows = list(zip(ids, events.time, *position.T, events.charge, strict=True))
    for name, encoding in (("hits", "utf-8"), ("wide", "utf-16")):
        with Path(f"{name}.csv").open("w", encoding=encoding, newline="") as file:
            csv.writer(file).writerows([("event_id", "time", "x", "y", "z", "charge"), *rows])
    parquet.write_table(arrow_csv.read_csv("hits.csv"), "columns.parquet")
    for name in ("hits.csv", "wide.csv", "columns.parquet"):
        command(f"run {name}")
        check_same_tracks(f"{Path(name).stem}.reco.h5")


def run_on_blosc_with_dask() -> None:
    command(f"convert muons.h5 --max-events {N_COPIED} -o blosc.h5")
    with h5py.File("blosc.h5", "r+") as file:
        times = file.pop("hits/time")[:]
        file.create_dataset("hits/time", data=times, **hdf5plugin.Blosc())
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
        command("run blosc.h5 --scheduler", cluster.scheduler_address)
    check_same_tracks("blosc.reco.h5")


def run_on_root() -> None:
    command("run -o offline.reco.h5", locate("offline/mcv6.0.gsg_muon_highE-CC*"))
    check_resolution("offline.reco.h5", MOST_ORCA_MEDIAN_DEG)
    events = locate("online/KM3NeT_00000133_JDAQEvent.root")
    command("run -o online.reco.h5", events, "--geometry", locate(ARCA_21))
    zeniths = nemo_reco.read_results("online.reco.h5").tracks["gsf"]["zenith"]
    check(np.isfinite(zeniths).sum() == 10, "raw hits got no tracks")


def study_and_show() -> None:
    command("study muons.reco.h5 -o report --title Muons")
    page = Path("report/index.html").read_text(encoding="utf-8")
    check("Muons" in page and "<img" in page, "the report lacks its title or its figures")
    command("show muons.h5 --tracks muons.reco.h5 --row 0 -o event.html")
    check("plotly" in Path("event.html").read_text(encoding="utf-8"), "the display is empty")


def export() -> None:
    wanted = nemo_reco.read_results("muons.reco.h5").tracks["gsf"]["dir_z"]
    readers = {"csv": arrow_csv.read_csv, "parquet": parquet.read_table, "fits": Table.read}
    for suffix, read in readers.items():
        command(f"export muons.reco.h5 -o tracks.{suffix}")
        found = np.array(read(f"tracks.{suffix}")["dir_z"])
        check(np.allclose(found, wanted, equal_nan=True), f"tracks.{suffix} has other directions")


def alert() -> None:
    tracks = nemo_reco.read_results("muons.reco.h5").tracks["gsf"]
    best = tracks[np.nanargmax(tracks["quality"])]
    command(f"alert muons.reco.h5 --event {best['event_id']} -o alerts")
    (path,) = Path("alerts").glob("*.json")
    notice = json.loads(path.read_text(encoding="utf-8"))
    check(abs(notice["dec"] - np.degrees(best["dec"])) < 0.01, "the notice points elsewhere")
    sky = Table.read(path.with_suffix(".fits"))
    order = np.log2(np.array(sky["UNIQ"]) // 4).astype(int) // 2
    probability = np.array(sky["PROBDENSITY"]) @ (np.pi / 3 / 4.0**order)
    check(abs(probability - 1) < 0.01, f"the sky map sums to {probability}")


def calibrate() -> None:
    command("calibrate muons.h5 --method gsf -o model.json")
    command("run muons.h5 --model model.json -o calibrated.reco.h5")
    check_resolution("calibrated.reco.h5", MOST_MEDIAN_DEG)


def main() -> None:
    print(f"Python {sys.version.split()[0]}, {Path(nemo_reco.__file__).parent}")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        ask_for_help()
        simulate_and_run()
        run_on_tables()
        run_on_blosc_with_dask()
        run_on_root()
        study_and_show()
        export()
        alert()
        calibrate()
    print("The main job works.")


if __name__ == "__main__":
    main()
