"""Remake data/response_<sensor>.json from our own simulation, with fixed seeds.

The KM3NeT model takes its detectors from km3net-testdata, but none of that package's events.
A sensor needs about twenty minutes on one core, and up to 7 GB.
"""

import argparse
import logging
from dataclasses import replace
from typing import Any, NamedTuple

from known_files import ARCA_21, ARCA_115, ORCA_115, locate

import nemo_reco
from nemo_reco._support.resources import bundled
from nemo_reco.events import Events
from nemo_reco.pipeline.description import describe_model
from nemo_reco.response.first_guess import first_guess

FIRST_SEED = 1000
"""Seeds from here on are kept for calibration; nothing is evaluated on them."""


class Sample(NamedTuple):
    detector: str
    n_events: int
    source: dict[str, Any]
    settings: dict[str, Any]


FAINT = {"energy_max_gev": 1e4, "margin_m": 150}
BUNDLES = {"kind": "bundles", "margin_m": 150}
ALL_SKY = {"zenith_min_deg": 0}
ARCA = {"trigger": {"min_modules": 5}}
ORCA = {"noise_rate_hz": 7500, "trigger": {"road_width_m": 43, "snapshot_margin_ns": 1000}}
ORCA_MUONS = {**ALL_SKY, "energy_min_gev": 30, "energy_max_gev": 1e4, "margin_m": 60}
NUMU = {"kind": "neutrinos", "margin_m": 150}
STARTING = {"kind": "neutrinos", "contained": True, "margin_m": 30, "energy_max_gev": 2e6}
NUE = {"kind": "neutrinos", "flavour": "nue", "margin_m": 80, "energy_max_gev": 3e6}
NC = {**NUE, "current": "nc"}
LOW = {"energy_min_gev": 10, "energy_max_gev": 1e3, "margin_m": 40}
ORCA_6 = "detx/D_ORCA006*"

SAMPLES = {
    "pmt10": [
        Sample("nemo", 20_000, {}, {}),
        Sample("nemo", 3500, FAINT, {}),
        Sample("nemo", 1500, FAINT, {"trigger": {"min_modules": 2}}),
        Sample("nemo", 1500, BUNDLES, {}),
        Sample("nemo", 1500, NUMU, {}),
        Sample("nemo", 2500, STARTING, {}),
        Sample("nemo", 2000, NUE, {}),
        Sample("nemo", 1000, NC, {}),
        Sample("nemo", 1500, ALL_SKY, {}),
    ],
    "km3net": [
        Sample(ARCA_115, 3500, ALL_SKY, ARCA),
        Sample(ARCA_115, 1500, {**ALL_SKY, **FAINT}, {}),
        Sample(ARCA_115, 3000, BUNDLES, ARCA),
        Sample(ARCA_21, 400, {**ALL_SKY, "energy_min_gev": 1e6, "energy_max_gev": 1e9}, ARCA),
        Sample(ORCA_6, 1500, ORCA_MUONS, ORCA),
        Sample(ORCA_115, 500, {**ORCA_MUONS, "energy_max_gev": 1e3}, ORCA),
        Sample(ARCA_115, 1200, STARTING, {}),
        Sample(ARCA_115, 1000, {**NUMU, "energy_max_gev": 1e4, "index": 2}, {}),
        Sample(ARCA_115, 900, NUE, {}),
        Sample(ARCA_115, 400, NC, {}),
        Sample(ARCA_21, 1200, {**NUMU, "index": 1.4}, {}),
        Sample(ARCA_21, 400, NUE, {}),
        Sample(ORCA_6, 2000, {**NUMU, **LOW}, ORCA),
        Sample(ORCA_6, 700, {**NUE, **LOW}, ORCA),
        Sample(ORCA_115, 400, {**NUMU, **LOW, "energy_max_gev": 100}, ORCA),
        Sample(ORCA_115, 300, {**NC, **LOW}, ORCA),
    ],
}


def simulate(sample: Sample, seed: int, jobs: int | None) -> Events:
    detector = nemo_reco.read_detector(
        "nemo" if sample.detector == "nemo" else locate(sample.detector)
    )
    settings = {**sample.settings, "source": sample.source}
    return nemo_reco.simulate(
        sample.n_events, seed=seed, detector=detector, settings=settings, jobs=jobs
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sensor", choices=SAMPLES)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(message)s")

    numbered = enumerate(SAMPLES[arguments.sensor], FIRST_SEED)
    remake(
        [simulate(sample, seed, arguments.jobs) for seed, sample in numbered],
        arguments.sensor,
        arguments.jobs,
    )


def remake(batches: list[Events], sensor: str, jobs: int | None) -> None:
    # The first guess is too rough to find the lit stretch of a track well, so calibrate twice.
    few = [events[: len(events) // 5] for events in batches]
    rough = nemo_reco.calibrate(few, base=first_guess(sensor), methods="gsf", jobs=jobs)
    rough = replace(rough, network=None)  # or the final one would be held near it
    model = nemo_reco.calibrate(batches, base=rough, methods="all", jobs=jobs)
    nemo_reco.write_model(model, bundled(f"data/response_{sensor}.json"))
    print(describe_model(model))


if __name__ == "__main__":
    main()
