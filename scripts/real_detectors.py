"""For docs/performance.md, measure miscalibrated detectors, bursts, small calibrations.

Every event counts, and no test sample is aligned or calibrated on. Takes about 40 minutes on two
cores, most of it to simulate bundles. The ORCA muons and KM3-230213A are included if
NEMO_RECO_TEST_DATA names their folder. If KEEP_SAMPLES_IN names one, simulations are kept there.
"""

import argparse
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import angles_deg, median, percent, read_known
from known_files import ARCA_115, is_at_hand, locate

import nemo_reco
from nemo_reco import Alignment, Detector, Events, Results
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.tables.alignment import STRING_ERRORS, STRING_VALUES, string_values
from nemo_reco.telescope.coordinates import angle_between

DESIGN = {"string_ns": 1, "module_ns": 1, "lean_m": 0.2}
POOR = {"string_ns": 3, "module_ns": 1, "lean_m": 1}
UNCHECKED = {"self_check": False}
UNSTATED = UNCHECKED | {"calibration_error": dict.fromkeys(DESIGN, 0)}
PUBLISHED_KM3_230213A = np.array([0.986470, 0.163564, -0.011099])
ORCA_MUONS = "outside/orca-muons/mcv6.1.mupage_10G.sirene.jterbr00007209.2548_0-499_JDAQEvent.root"
ORCA_DETECTOR = "outside/orca-muons/KM3NeT_00000044_00007209.detx"
N_TEST, N_ALIGN = 4000, 20_000


def sample(
    count: int, seed: int, errors: Any = None, detector: Detector | None = None, **settings: Any
) -> Events:
    settings["miscalibration"] = {**(errors or {}), "seed": 2}
    if not (folder := os.environ.get("KEEP_SAMPLES_IN")):
        return nemo_reco.simulate(count, seed=seed, detector=detector, settings=settings)
    path = Path(folder, f"{zlib.crc32(repr((count, seed, detector, settings)).encode())}.h5")
    if not path.exists():
        nemo_reco.write_events(
            nemo_reco.simulate(count, seed=seed, detector=detector, settings=settings), path
        )
    return nemo_reco.read_events(path)


def accuracy_of(results: Results, method: str = "gsf") -> str:
    angles = angles_deg(results, method)
    is_covered = angles <= np.degrees(results.tracks[method]["angular_error"])
    return f"{median(angles)}°, {percent(angles < 1)} within 1°, coverage {percent(is_covered)}"


def with_late_strings(events: Events, offsets_ns: Array) -> Events:
    string = np.unique(events.detector.string_id, return_inverse=True)[1]
    return replace(events, time=events.time + offsets_ns[string[events.pmt]])


def judge(
    name: str, events: Events, test: Events, perfect: Results, late_ns: Array | None = None
) -> None:
    first = np.unique(events.detector.string_id, return_index=True)[1]
    true = np.zeros((len(first), 3))
    if stored := events.detector_truth:
        true = np.column_stack([stored[c][first] for c in ("string_offset_ns", *STRING_VALUES[1:])])
    if late_ns is not None:
        events, test = with_late_strings(events, late_ns), with_late_strings(test, late_ns)
        true[:, 0] += late_ns
    alignment = nemo_reco.align(events)
    misses = string_values(alignment) - true
    misses[:, 0] -= misses[:, 0].mean()
    pulls = misses / errors_of(alignment)
    results = nemo_reco.reconstruct(test, alignment=alignment, settings=UNCHECKED)
    print(
        f"{name}: {rms(misses[:, 0]):.2f} ns and {rms(misses[:, 1:]):.2f} m, pulls "
        f"{rms(pulls[:, 0]):.2f} and {rms(pulls[:, 1:]):.2f}; {accuracy_of(results)}; "
        f"{np.median(angles_deg(results)) / np.median(angles_deg(perfect)):.3f} of perfect",
        flush=True,
    )


def errors_of(alignment: Alignment) -> Array:
    return np.column_stack([alignment.strings[name] for name in STRING_ERRORS])


def rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def stated() -> None:
    for errors in ({}, DESIGN, POOR):
        events = sample(N_TEST, 21, errors)
        print(errors, "unstated:", accuracy_of(nemo_reco.reconstruct(events, settings=UNSTATED)))
        results = nemo_reco.reconstruct(events, "gsf,likelihood", settings=UNCHECKED)
        for method in results.tracks:
            print(f"  stated, {method}: {accuracy_of(results, method)}")
        print("  corrected by the run:", accuracy_of(nemo_reco.reconstruct(events)), flush=True)


def aligned() -> None:
    bundles, test = {"kind": "bundles"}, sample(N_TEST, 21, POOR)
    perfect_test = sample(N_TEST, 21)
    perfect = nemo_reco.reconstruct(perfect_test)
    events, rng = sample(N_ALIGN, 22, POOR, source=bundles), np.random.default_rng(0)
    judge("bundles", events, test, perfect)
    late_ns = rng.uniform(30, 120, 81) * rng.choice([-1, 1], 81) * (rng.permutation(81) < 16)
    judge("a fifth far off", events, test, perfect, late_ns)
    judge("up-going", sample(N_ALIGN, 23, POOR), test, perfect)
    judge("perfect", sample(N_ALIGN, 22, source=bundles), perfect_test, perfect)


def arca() -> None:
    detector = nemo_reco.read_detector(locate(ARCA_115))
    perfect = nemo_reco.reconstruct(sample(N_TEST, 21, None, detector))
    print("perfect:", accuracy_of(perfect))
    events = sample(N_ALIGN, 22, POOR, detector, source={"kind": "bundles"})
    judge("bundles", events, sample(N_TEST, 21, POOR, detector), perfect)


def noise() -> None:
    for share in (0, 0.01):
        results = nemo_reco.reconstruct(sample(N_TEST, 21, bursts={"share": share}))
        print(f"{share:.0%} of the modules at 5 MHz: {accuracy_of(results)}")
    for rate_hz in (1e5, 3e5, 1e6, 3e6, 1e7):
        events = sample(100, 24, source={"kind": "noise"}, noise_rate_hz=rate_hz)
        tracks = nemo_reco.reconstruct(events).tracks["gsf"]
        most = np.nanmax(np.append(tracks["quality"], 0))
        print(
            f"noise at {rate_hz:.0e} Hz: {tracks['selected'].sum()} selected, quality to {most:.0f}"
        )


def unknown_detector() -> Detector:
    """Strings on a triangular grid, of modules with three PMTs that look 45° down."""
    row, column, floor, pmt = (index.ravel() for index in np.indices((8, 6, 20, 3)))
    position = np.column_stack([100.0 * (column + row % 2 / 2), 87.0 * row, 28.0 * floor])
    bearing = 2 * np.pi * pmt / 3 + floor
    direction = np.column_stack([np.cos(bearing), np.sin(bearing), -np.ones(len(pmt))])
    return Detector.from_arrays(position + 0.3 * direction, direction=direction)


def small_calibrations() -> None:
    """In water that scatters more than the shipped model's, and with 2 ns more jitter."""

    def events_of(count: int, seed: int) -> Events:
        events = sample(count, seed, None, unknown_detector(), water={"scattering_scale": 0.6})
        return replace(
            events, time=events.time + np.random.default_rng(seed).normal(0, 2, len(events.time))
        )

    test = events_of(2000, 30)
    print("shipped model:", accuracy_of(nemo_reco.reconstruct(test, settings=UNCHECKED)))
    for seed in (31, 32, 33, 34):
        for use_truth in (True, False):
            model = nemo_reco.calibrate(events_of(300, seed), use_truth=use_truth, methods="gsf")
            results = nemo_reco.reconstruct(test, model=model, settings=UNCHECKED)
            print(
                f"seed {seed}, {'with' if use_truth else 'no'} truth: {accuracy_of(results)}",
                flush=True,
            )


def outside() -> None:
    if not is_at_hand(ORCA_MUONS):
        return
    events = read_known(ORCA_MUONS, ORCA_DETECTOR)
    before = nemo_reco.align(events)
    for added_ns in ([10, 0, -6, 3], [-4, 9, 0, 7], [0, 0, 10, 0]):
        after = nemo_reco.align(with_late_strings(events, np.array(added_ns, float)))
        misses = after.strings["offset_ns"] - before.strings["offset_ns"] - added_ns
        errors = after.strings["offset_error_ns"]
        print(
            f"ORCA, {added_ns} ns more: misses {(misses - misses.mean()).round(2)}, errors {errors}"
        )
    judge_recorded_muon(read_known("outside/km3-230213a/KM3-230213A_allhits.root"))


def judge_recorded_muon(event: Events) -> None:
    """A jackknife over strings shows how much the fit owes to the calibration of each."""

    def direction(kept: Array) -> Array:
        hits = {name: getattr(event, name)[kept] for name in ("pmt", "time", "charge")}
        part = replace(event, offsets=np.array([0, kept.sum()]), hit_columns={}, **hits)
        return np.asarray(vectors(nemo_reco.reconstruct(part).tracks["gsf"], "dir")[0])

    string, track = event.detector.string_id[event.pmt], nemo_reco.reconstruct(event).tracks["gsf"]
    others = np.array([direction(string != left_out) for left_out in np.unique(string)])
    jackknife = np.sqrt((len(others) - 1) * others.var(axis=0).sum())
    angle = angle_between(vectors(track, "dir"), PUBLISHED_KM3_230213A)[0]
    degrees = np.degrees([angle, track["angular_error"][0], jackknife])
    print("KM3-230213A: {:.3f}° away; stated error {:.2f}°; jackknife {:.2f}°".format(*degrees))


PARTS = {
    part.__name__: part for part in (stated, aligned, arca, noise, small_calibrations, outside)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().only:
        print(f"\n## {name}", flush=True)
        PARTS[name]()
