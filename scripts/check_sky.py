"""Check ``point-source`` and ``pointing`` with pseudo-experiments in one block of ARCA.

python scripts/check_sky.py FOLDER [CHECK...]

The folder keeps the simulations. The checks are p-values, sources, discovery, speed and moon.
"""

import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from resource import RUSAGE_CHILDREN, getrusage
from typing import Any

import erfa
import numpy as np

import nemo_reco
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.tables.results import Results, taken
from nemo_reco.telescope.coordinates import angle_between

START_S = 1_767_225_600  # 2026-01-01, as the simulator's period
NOON_S = START_S + 43_200
FROM_BELOW = {"kind": "neutrinos", "zenith_min_deg": 85}
PLACES = {"south pole": (0.0, -90.0), "RA 0": (0.0, -30.0), "near the edge": (150.0, 45.0)}


def fitted(folder: Path, name: str, count: int, seed: int, **settings: Any) -> Results:
    path, arca = folder / f"{name}.reco.h5", nemo_reco.read_detector("arca")
    if not path.exists():
        events = nemo_reco.simulate(count, seed=seed, detector=arca, settings=settings)
        nemo_reco.write_results(nemo_reco.reconstruct(events), path)
    return nemo_reco.read_results(path)


def recorded(pool: Results, rows: Array, rng: np.random.Generator, days: float = 365.25) -> Results:
    """These events as data: without truth, and each at a new date."""
    data = taken(pool, rows)
    fraction, whole = np.modf(START_S + 86400 * days * rng.random(len(rows)))
    events = {"event_id": np.arange(len(rows)), "n_hits": data.events["n_hits"]}
    events |= {"utc_s": whole.astype(int), "utc_ns": (1e9 * fraction).astype(int)}
    return replace(data, events=events, truth={}, read_from=())


class Experiments:
    """Years of atmospheric neutrinos, and sources. The expected events are others."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.rng = folder, np.random.default_rng(1)
        self.expected = fitted(folder, "exp", 30_000, 1, source=FROM_BELOW)
        self.atmosphere = fitted(folder, "bkg", 40_000, 2, source=FROM_BELOW | {"index": 2})
        self._rates_hz = nemo_reco.event_rates(self.atmosphere, "atmospheric")

    def background(self, years: float = 1.0) -> Results:
        counts = self.rng.poisson(self._rates_hz * years * YEAR_S)
        data = recorded(self.atmosphere, np.repeat(np.arange(len(counts)), counts), self.rng)
        # An event is drawn several times, and each copy gets an azimuth of its own.
        tracks, turn = data.tracks["gsf"], np.exp(2j * np.pi * self.rng.random(len(data)))
        turns = turn, turn, np.repeat(turn, tracks["n_hypotheses"])
        for table, by in zip((tracks, data.neutrinos, data.hypotheses["gsf"]), turns, strict=True):
            flat = by * (table["dir_x"] + 1j * table["dir_y"])
            table["dir_x"], table["dir_y"] = flat.real, flat.imag
        return data

    def source(self, name: str, index: float) -> tuple[Results, Array]:
        """Its events, and how many a year each stands for at E²Φ = 1 GeV/(cm² s) and 100 TeV."""
        place = dict(zip(("ra_deg", "dec_deg"), PLACES[name], strict=True))
        events = fitted(
            self.folder, name, 10_000, 3 + [*PLACES].index(name), source=place | FROM_BELOW
        )
        return events, YEAR_S * nemo_reco.event_rates(
            events, lambda gev, _: 1e-6 * (gev / 1e5) ** -index
        )

    def injected(self, events: Results, means: Array) -> Results:
        return taken(events, np.flatnonzero(self.rng.random(len(means)) < means))


def passes(results: Results) -> Array:
    is_neutrino = (results.neutrinos["neutrino_score"] > 0.5) | results.tracks["gsf"][
        "neutrino_candidate"
    ]
    return np.asarray(is_neutrino & (results.neutrinos["dir_z"] > 0))


def steady_places(rng: np.random.Generator) -> dict[str, Array]:
    """New ones for each sky, since the skies share their events, and so their declinations."""
    ra, dec = rng.uniform(0, 360, 40), np.degrees(np.arcsin(rng.uniform(-1, 0.78, (2, 40))))
    groups = {"anywhere": (ra, dec[0]), "RA 0°": (0 * ra, dec[1])}
    groups["the edge of the sky"] = ra, rng.uniform(51, 53.5, 40)
    return {name: np.transpose(places) for name, places in groups.items()}


def places_at_noon(rng: np.random.Generator) -> dict[str, Array]:
    azimuth, groups = rng.uniform(0, 2 * np.pi, 40), {}
    for name, limits_deg in {"1000 s, the horizon": (90, 91), "1000 s, below": (91, 170)}.items():
        zenith = np.radians(rng.uniform(*limits_deg, 40))
        groups[name] = np.degrees(nemo_reco.sky_coordinates(zenith, azimuth, NOON_S, "arca")).T
    return groups


def p_values(experiments: Experiments, n_skies: int = 200, n_poles: int = 3000) -> None:
    """On events with their own azimuths, so that the detector's pattern is in the data."""
    pool, rng, path = experiments.atmosphere, experiments.rng, experiments.folder / "places.csv"
    window: dict[str, Any] = {"start": "2026-01-01T11:51:40", "end": "2026-01-01T12:08:20"}
    for places, options, days in [(steady_places, {}, 365.25), (places_at_noon, window, 1.0)]:
        found, after = [], []
        for sky in range(n_skies):
            groups = places(rng)
            np.savetxt(path, np.concatenate([*groups.values()]), header="ra dec")
            data = recorded(pool, rng.choice(len(pool), 15_000, replace=False), rng, days)
            options |= {"expected": [experiments.expected] * (sky % 2), "scrambles": 999}
            summary = nemo_reco.point_source(data, catalogue=path, **options)
            found.append([source["p_value"] for source in summary["sources"]])
            after.append(summary["post_trial_p_value"])
        for name, p in zip(groups, np.split(np.array(found), len(groups), 1), strict=True):
            print_shares(name, p)
        print_shares("after trials", np.array(after))
    at_poles = []
    for _ in range(n_poles):  # a pole stands still, so the detector is moved and turned
        data, latitude = (
            recorded(pool, rng.choice(len(pool), 2000, replace=False), rng),
            rng.uniform(-70, 70),
        )
        options = {"site": (latitude, 0), "rotation_deg": rng.uniform(0, 360), "scrambles": 999}
        summary = nemo_reco.point_source(data, at=(0, -90 * np.sign(latitude)), **options)
        at_poles.append(summary["post_trial_p_value"] or np.nan)
    print_shares("the poles", np.array(at_poles))


def print_shares(name: str, p: Array) -> None:
    shares = (f"{np.sum(p <= level)} for {level * p.size:g}" for level in (0.5, 0.1, 0.01, 0.001))
    print(f"{name:20} at most 0.5, 0.1, 0.01, 0.001:", ", ".join(shares), flush=True)


def sources(experiments: Experiments, count: int = 150) -> None:
    for name, index, n_signal in [
        *((name, 2.0, 15) for name in PLACES),
        ("RA 0", 2.0, 5),
        ("RA 0", 2.0, 50),
        ("RA 0", 2.6, 50),
    ]:
        events, means = experiments.source(name, index)
        flux, rows = n_signal / means[passes(events)].sum(), []
        for _ in range(count):
            data = [experiments.background(), experiments.injected(events, flux * means)]
            without, found = (
                nemo_reco.point_source(
                    data, at=PLACES[name], expected=expected, spectral_index=index, scrambles=10
                )["sources"][0]
                for expected in ([], [experiments.expected])
            )
            true = passes(data[1]).sum()
            rows.append(
                [without["n_signal"] - true, found["n_signal"] - true, found["flux_limit"] > flux]
            )
        mean, error = np.mean(rows, axis=0), np.std(rows, axis=0) / np.sqrt(count)
        biases = (f"{mean[k] / n_signal:+.0%} ± {error[k] / n_signal:.0%}" for k in (0, 1))
        print(
            f"{name}, E^-{index}, {n_signal} events: bias",
            " and with energies ".join(biases),
            end="; ",
        )
        print(f"limits cover {mean[2]:.0%} ± {error[2]:.0%}", flush=True)


def discovery(experiments: Experiments, count: int = 40) -> None:
    """The flux whose median test statistic is 25, in one year."""
    with tempfile.TemporaryDirectory() as folder:
        nemo_reco.write_report(experiments.expected, folder, years=1)
        bands = json.loads(Path(folder, "summary.json").read_text())["tables"]["sensitivity"]
    for name, place in PLACES.items():
        sine = np.sin(np.radians(place[1]))
        stated = next(band for band in bands if sine <= band["high"])["discovery_gev_per_cm2_s"]
        (events, means), factors, medians = experiments.source(name, 2.0), (0.6, 0.9, 1.35), []
        for factor in factors:
            statistics = []
            for _ in range(count):
                data = [
                    experiments.background(),
                    experiments.injected(events, factor * stated * means),
                ]
                found = nemo_reco.point_source(
                    data, at=place, expected=experiments.expected, scrambles=10
                )
                statistics.append(found["sources"][0]["test_statistic"])
            medians.append(np.median(statistics))
        slope, intercept = np.polyfit(np.log(factors), np.log(medians), 1)
        ratio = np.exp((np.log(25) - intercept) / slope)
        print(f"{name}: {ratio:.2f} times the report's {stated:.2g} GeV/(cm² s)", flush=True)


def speed(experiments: Experiments) -> None:
    data, path = experiments.background(2.0), experiments.folder / "data.reco.h5"
    nemo_reco.write_results(taken(data, np.flatnonzero(passes(data))[:100_000]), path)
    command = ["nemo-reco", "point-source", str(path), "-o", f"{path}.page", "--overwrite", "-q"]
    for options in (["--at", "0,-30"], ["--scan"]):
        start = time.perf_counter()
        subprocess.run(
            [*command, *options, "--expected", str(path.with_name("exp.reco.h5"))], check=True
        )
        megabytes = getrusage(RUSAGE_CHILDREN).ru_maxrss / 1024
        print(f"{options[0]}: {time.perf_counter() - start:.0f} s, {megabytes:.0f} MB", flush=True)


def moon(experiments: Experiments, count: int = 8) -> None:
    settings = {"source": {"around": "moon"}, "miscalibration": {"rotation_deg": 1.0}}
    for seed in range(1, count + 1):
        muons = fitted(experiments.folder, f"moon{seed}", 20_000, seed, **settings)
        tracks, found = muons.tracks["gsf"], nemo_reco.pointing(muons)
        true = vectors(muons.truth, "dir") @ erfa.rz(np.radians(1.0), np.eye(3)).T
        median = np.median(angle_between(vectors(tracks, "dir"), true)[tracks["selected"]])
        print(f"{found['verdict']} By the truth it is {np.degrees(median):.2f}°.", flush=True)


if __name__ == "__main__":
    CHECKS: dict[str, Any] = {
        "p-values": p_values,
        "sources": sources,
        "discovery": discovery,
        "speed": speed,
        "moon": moon,
    }
    Path(sys.argv[1]).mkdir(exist_ok=True)
    of_folder = Experiments(Path(sys.argv[1]))
    for check in sys.argv[2:] or CHECKS:
        CHECKS[check](of_folder)
