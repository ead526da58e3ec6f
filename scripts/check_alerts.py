"""Check alerts on simulated neutrinos, and time a watcher.

    nemo-reco simulate -n 30000 -o numu.h5 --geometry arca --set source.kind=neutrinos
    nemo-reco run numu.h5
    python scripts/check_alerts.py numu.reco.h5

One half of the events is what is expected, and the other is judged by it.
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path

import erfa
import numpy as np

import nemo_reco
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.alerts.alerting import Alerter
from nemo_reco.alerts.expected import cosmic_flux
from nemo_reco.alerts.notice import Alert, AlertSettings
from nemo_reco.alerts.sky_map import density_of
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.fluxes import atmospheric
from nemo_reco.analysis.statistics import share
from nemo_reco.telescope.coordinates import source_angles
from nemo_reco.telescope.sky import equatorial

EVERYTHING = AlertSettings(min_energy_gev=0, max_far_hz=1e9)


def alerts_by_row(judged: nemo_reco.Results, alerter: Alerter) -> dict[int, Alert]:
    row_of = {one: row for row, one in enumerate(judged.events["event_id"])}
    return dict(sorted((row_of[one.track["event_id"]], one) for one in alerter.alerts(judged, "")))


def credible_level(alert: Alert, direction: Array) -> float:
    """That of the smallest region of the map which holds a direction of travel."""
    place = equatorial(alert.site, *source_angles(direction[None]), np.array([alert.utc_s]))
    sky_map = alert.sky_map
    densities = density_of(sky_map.peaks, np.vstack([erfa.s2c(*place), sky_map.centre]))
    return float(sky_map.probability[densities[1:] > densities[0]].sum())


def coverage(judged: nemo_reco.Results, alerter: Alerter, truth: str, count: int = 1000) -> None:
    alerts, directions = alerts_by_row(judged, alerter), vectors(judged.truth, truth)
    rows = np.array([row for row in alerts if np.isfinite(directions[row, 0])][:count])
    levels = np.array([credible_level(alerts.pop(row), directions[row]) for row in rows])
    cosmic, energy = Exposure.of(judged).rates_hz(cosmic_flux), judged.tracks["gsf"]["energy"]
    weightings = {
        "as thrown": None,
        "cosmic": cosmic[rows],
        "over 50 TeV": 1.0 * (energy[rows] > 5e4),
    }
    for name, weights in weightings.items():
        found = (share(levels < level, weights) for level in (0.5, 0.9, 0.99))
        print(
            f"{truth}, {len(rows)} {name}:", *(f"{one:.1%} ± {error:.1%}" for one, error in found)
        )


def calibration(judged: nemo_reco.Results, alerter: Alerter) -> None:
    alerts, exposure = alerts_by_row(judged, alerter), Exposure.of(judged)
    rows = [row for row, one in alerts.items() if "far" in one.rating]
    cosmic, background = (exposure.rates_hz(flux)[rows] for flux in (cosmic_flux, atmospheric))
    p_astro, at_energy, far = (
        np.array([alerts[row].rating[name] for row in rows])
        for name in ("p_astro", "p_astro_at_energy", "far")
    )

    def cosmic_share(is_in: Array) -> str:
        ours, total = cosmic[is_in], (cosmic + background)[is_in]
        found = ours.sum() / total.sum()
        return f"{found:.3f} ± {np.linalg.norm(ours - found * total) / total.sum():.3f}"

    for least in (0.1, 0.3, 0.5, 0.7):
        print(f"p_astro over {least}: the cosmic share is {cosmic_share(p_astro >= least)}")
    for low, high in pairwise([0.01, 0.1, 0.3, 0.5, 0.7, 1]):
        is_in = (at_energy > low) & (at_energy <= high)
        stated = np.average(at_energy[is_in], weights=(cosmic + background)[is_in])
        print(f"p_astro_at_energy {stated:.3f}: the cosmic share is {cosmic_share(is_in)}")
    for most_hz in (3.9e-7, 1e-5):
        own = background[far <= most_hz] / most_hz
        print(f"far under {most_hz:g} Hz: {own.sum():.2f} ± {np.linalg.norm(own):.2f} times that")


def wait_for(condition: Callable[[], object]) -> float:
    start = time.perf_counter()
    while not condition():
        time.sleep(0.01)
    return time.perf_counter() - start


def watcher(folder: Path, expected: str, n_files: int = 1000) -> None:
    """The seconds to an alert, and the memory."""
    incoming, output, source = folder / "in", folder / "out", {"source": {"kind": "neutrinos"}}
    incoming.mkdir()
    events = nemo_reco.simulate(500, detector=nemo_reco.read_detector("arca"), settings=source)
    command = [sys.executable, "-m", "nemo_reco", "watch", str(incoming), "-o", str(output)]
    with (log := folder / "log").open("w") as file:
        process = subprocess.Popen([*command, "--expected", expected], stdout=file, stderr=file)
    wait_for(lambda: "watching" in log.read_text())
    for k in range(5):
        nemo_reco.write_events(events[100 * k : 100 * k + 100], incoming / f"large{k}.h5")
        before = len([*output.glob("alerts/*.json")])
        first_s = wait_for(lambda: len([*output.glob("alerts/*.json")]) > before)  # noqa: B023
        done_s = first_s + wait_for(lambda: f"large{k}.h5: 100" in log.read_text())  # noqa: B023
        count = len([*output.glob("alerts/*.json")]) - before
        print(
            f"the first of {count} alerts after {first_s:.2f} s; all pictures after {done_s:.2f} s"
        )
    nemo_reco.write_events(events[:5], folder / "small.h5")
    for start, stop in pairwise([5, n_files // 10, n_files]):
        for k in range(start, stop):
            os.link(folder / "small.h5", incoming / f"small{k}.h5")
        wait_for(lambda: f"small{stop - 1}.h5: 5" in log.read_text())  # noqa: B023
        pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
        print(f"after {stop} files: {pages * os.sysconf('SC_PAGE_SIZE') / 1e6:.0f} MB")
    process.send_signal(signal.SIGTERM)
    process.wait()
    shutil.rmtree(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("results")
    parser.add_argument(
        "--watcher", action="store_true", help="time a watcher instead; needs Linux"
    )
    given = parser.parse_args()
    if given.watcher:
        with tempfile.TemporaryDirectory() as scratch:
            watcher(Path(scratch), given.results)
    else:
        results = nemo_reco.read_results(given.results)
        first, second = results[: len(results) // 2], results[len(results) // 2 :]
        coverage(second, Alerter((), EVERYTHING), "dir")
        coverage(second, Alerter(first, EVERYTHING), "neutrino_dir")
        calibration(second, Alerter(first, EVERYTHING))
