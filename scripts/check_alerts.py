"""Check alerts on simulated neutrinos, and time a watcher.

    NU="--geometry arca --set source.kind=neutrinos --set source.index=1.4"
    nemo-reco simulate -n 20000 -o expected.h5 --seed 1 $NU && nemo-reco run expected.h5
    nemo-reco simulate -n 40000 -o year.h5 --seed 2 $NU && nemo-reco run year.h5
    python scripts/check_alerts.py expected.reco.h5 year.reco.h5

The first sample gives the ratings. The second is rated, and its weights make it a year of data.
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
from dataclasses import replace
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
from nemo_reco.analysis.fluxes import YEAR_S, atmospheric
from nemo_reco.analysis.statistics import share
from nemo_reco.telescope.coordinates import source_angles
from nemo_reco.telescope.sky import GivenSite, equatorial

EVERYTHING = AlertSettings(min_energy_gev=0, max_far_hz=1e9)


def alerts_by_row(
    judged: nemo_reco.Results, alerter: Alerter, site: GivenSite = None
) -> dict[int, Alert]:
    alerts = filter(None, alerter.fits(judged, "", site=site).values())
    return {alert.row: alert for alert in sorted(alerts, key=lambda alert: alert.row)}


def credible_level(alert: Alert, direction: Array) -> float:
    """That of the smallest region of the map which holds a direction of travel."""
    place = equatorial(alert.site, *source_angles(direction[None]), np.array([alert.utc_s]))
    sky_map = alert.sky_map()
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


def ratings(year: nemo_reco.Results, alerter: Alerter, latitude_deg: float) -> None:
    site, exposure = (latitude_deg, 0.0), Exposure.of(year)
    alerts = alerts_by_row(year, alerter, site)
    rows = [row for row, alert in alerts.items() if "far" in alert.rating]
    cosmic, background = (YEAR_S * exposure.rates_hz(f)[rows] for f in (cosmic_flux, atmospheric))
    p_astro, far = (np.array([alerts[k].rating[name] for k in rows]) for name in ("p_astro", "far"))
    tracks, utc_s = year.tracks["gsf"][rows], year.events["utc_s"][rows]
    sines = np.sin(nemo_reco.sky_coordinates(tracks["zenith"], tracks["azimuth"], utc_s, site)[1])
    energy = tracks["energy"]
    print(f"latitude {latitude_deg:g}°: {len(rows):,} of {len(alerts):,} events are rated")
    for stated in (1, 12, 100, 1000):
        counts = background[far * YEAR_S <= stated]
        print(
            f"  far under {stated} a year: {counts.sum():.3g} ± {np.linalg.norm(counts):.2g} pass"
        )
    is_alert = far <= AlertSettings().max_far_hz
    print(f"  the faintest alert has {energy[is_alert].min(initial=np.inf) / 1e3:.0f} TeV")
    for low, high in pairwise(np.linspace(-1, 1, 6)):
        is_in, found = (sines >= low) & (sines < high), []
        for least_gev in (1e4, 3e4, 1e5):
            is_near = is_in & (abs(np.log10(energy / least_gev)) < 0.1)
            is_above, total = is_in & (energy > least_gev), cosmic + background
            if is_near.any():
                counted = cosmic[is_above].sum() / total[is_above].sum()
                error = np.linalg.norm((cosmic - counted * total)[is_above]) / total[is_above].sum()
                found.append(f"{np.median(p_astro[is_near]):.3f} for {counted:.3f} ± {error:.3f}")
        print(
            f"  p_astro at sin(dec) {low:+.1f} to {high:+.1f}, at 10, 30 and 100 TeV:",
            *found,
            sep="  ",
        )


def wait_for(condition: Callable[[], object]) -> float:
    start = time.perf_counter()
    while not condition():
        time.sleep(0.01)
    return time.perf_counter() - start


def watcher(folder: Path, expected: str, n_files: int = 100) -> None:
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
    for start, stop in pairwise([5, n_files // 5, n_files]):
        for k in range(start, stop):
            small = replace(events[:5], metadata=events.metadata | {"number": k})  # and so no copy
            nemo_reco.write_events(small, incoming / f"small{k}.h5")
        wait_for(lambda: f"small{stop - 1}.h5: 5" in log.read_text())  # noqa: B023
        pages = int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
        print(f"after {stop} files: {pages * os.sysconf('SC_PAGE_SIZE') / 1e6:.0f} MB")
    process.send_signal(signal.SIGTERM)
    process.wait()
    shutil.rmtree(output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("expected")
    parser.add_argument("year")
    parser.add_argument(
        "--watcher", action="store_true", help="time a watcher instead; needs Linux"
    )
    given = parser.parse_args()
    if given.watcher:
        with tempfile.TemporaryDirectory() as scratch:
            watcher(Path(scratch), given.expected)
    else:
        judged, rater = nemo_reco.read_results(given.year), Alerter(given.expected, EVERYTHING)
        coverage(judged, Alerter((), EVERYTHING), "dir")
        coverage(judged, rater, "neutrino_dir")
        for latitude in (-89.0, 0.0, 36.3, 42.8, 51.8):
            ratings(judged, rater, latitude)
