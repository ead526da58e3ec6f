"""The figures of docs/performance.md on the checks that every run makes."""

import argparse
import os
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_timing import seconds_of

import nemo_reco
from nemo_reco.analysis.accuracy import misses
from nemo_reco.calibration.validation import trial_figures
from nemo_reco.conditions.verdict import problems
from nemo_reco.tables.events import Events, concatenate_events, offsets_of
from nemo_reco.tables.health import Health

SEED, RUN = 81, 500
POOR = {"string_ns": 3, "module_ns": 1, "lean_m": 1}
GOALS = {"string_ns": 1, "module_ns": 1, "lean_m": 0.2}
ATMOSPHERIC = {"source": {"kind": "atmospheric-muons"}}


def simulated(name: str, count: int, **settings: Any) -> Events:
    return nemo_reco.simulate(
        count, seed=SEED, detector=nemo_reco.read_detector(name), settings=settings
    )


@cache
def sound_muons() -> Events:
    return simulated("nemo", 20 * RUN)


def runs_of(events: Events) -> Iterator[Events]:
    return (events[start : start + RUN] for start in range(0, len(events), RUN))


def without_hits(events: Events, is_dropped: Any) -> Events:
    """`is_dropped` is by PMT. The detector does not know."""
    kept = ~is_dropped[events.pmt]
    event = np.arange(len(events)).repeat(events.n_hits)
    return replace(
        events,
        offsets=offsets_of(np.bincount(event[kept], minlength=len(events))),
        pmt=events.pmt[kept],
        time=events.time[kept],
        charge=events.charge[kept],
        hit_columns={},
    )


def delayed(events: Events, string_id: int, late_ns: float) -> Events:
    is_late = events.detector.string_id[events.pmt] == string_id
    return replace(events, time=events.time + late_ns * is_late)


def jittered(events: Events, jitter_ns: float) -> Events:
    extra_ns = jitter_ns * np.random.default_rng(0).normal(size=len(events.time))
    return replace(events, time=events.time + extra_ns)


def orca_muons(folder: Path) -> Events:
    """KM3NeT's simulation of four strings."""
    own = folder / "orca-muons"
    return nemo_reco.read_events(next(own.glob("*.root")), next(own.glob("*.detx")))


def health(events: Events) -> dict[str, Any]:
    return dict(nemo_reco.reconstruct(events).metadata["health"])


def sick_strings() -> None:
    orca = orca_muons(Path(os.environ["NEMO_RECO_TEST_DATA"]))
    in_nemo = zip(runs_of(sound_muons()), [0, 8, 4, 20, 40], strict=False)
    for name, cases in [("NEMO", [*in_nemo]), ("ORCA", [(orca, one) for one in range(2, 6)])]:
        named: dict[Any, int] = {}
        for events, string in cases:
            found = health(without_hits(events, events.detector.string_id == string))
            named["dead"] = named.get("dead", 0) + (found["silent_strings"] == [string])
            for late_ns in (15, -15, 300, 1000):
                found = health(delayed(events, string, late_ns))
                named[late_ns] = named.get(late_ns, 0) + (found["mistimed_strings"] == [string])
        print(f"{name}: of {len(cases)} strings, named alone: {named}", flush=True)


def false_alarms() -> None:
    for name, events in [
        ("NEMO", sound_muons()),
        ("ARCA", simulated("arca", 6 * RUN)),
        ("atmospheric muons in ARCA", simulated("arca", 12 * RUN, **ATMOSPHERIC)),
        (
            "neutrinos in NEMO",
            simulated("nemo", 12 * RUN, source={"kind": "neutrinos", "index": 1.4}),
        ),
    ]:
        found = [problems(Health.of(health(one))) for one in runs_of(events)]
        print(
            f"{name}: {sum(map(bool, found))} of {len(found)} runs",
            *filter(None, found),
            flush=True,
        )


def silent_quarter() -> None:
    events = sound_muons()[:2000]
    is_silent = (np.random.default_rng(0).random(len(events.detector)) < 0.25)[
        events.detector.module_id
    ]
    for is_checked in (False, True):
        results = nemo_reco.reconstruct(
            without_hits(events, is_silent), settings={"self_check": is_checked}
        )
        print(
            "checked: {}, energy bias {:+.3f} ± {:.3f}".format(
                is_checked, *trial_figures([results])["energy_bias"]
            )
        )


def unstated_errors() -> None:
    events = simulated("nemo", 3000, miscalibration=POOR)
    for name, one in [("stated", events), ("not stated", replace(events, metadata={}))]:
        results = nemo_reco.reconstruct(one)
        tracks = results.tracks["gsf"]
        angle = misses(tracks, events.truth).angle
        covered = np.mean(angle < tracks["angular_error"])
        print(
            name,
            f"{np.degrees(np.median(angle)):.3f}°, {covered:.1%}",
            results.metadata.get("measured_errors"),
        )


def wrong_model() -> None:
    cases = {
        "absorption × 0.7": simulated("nemo", 3 * RUN, water={"absorption_scale": 0.7}),
        "absorption × 1.3": simulated("nemo", 3 * RUN, water={"absorption_scale": 1.3}),
        "absorption × 0.7, atmospheric muons in ARCA": simulated(
            "arca", 3 * RUN, water={"absorption_scale": 0.7}, **ATMOSPHERIC
        ),
        "3 ns more jitter": jittered(sound_muons()[: 3 * RUN], 3),
        "the same, taken as recorded": replace(jittered(sound_muons()[: 3 * RUN], 3), metadata={}),
    }
    for name, events in cases.items():
        found = [health(one) for one in runs_of(events)]
        print(
            name, [(one["model_fits"], one["model"]["extra_fading"]) for one in found], flush=True
        )


def resolution() -> None:
    detector = orca_muons(Path(os.environ["NEMO_RECO_TEST_DATA"])).detector
    small = {"source": {"kind": "atmospheric-muons", "energy_min_gev": 20, "margin_m": 50}}
    for name, events in [
        ("NEMO", sound_muons()[:2100]),
        ("NEMO, 1 ns, 1 ns, 0.2 m", simulated("nemo", 2100, miscalibration=GOALS)),
        (
            "NEMO, 3 ns, 1 ns, 1 m",
            replace(simulated("nemo", 2100, miscalibration=POOR), metadata={}),
        ),
        ("ARCA", simulated("arca", 2100)),
        ("atmospheric muons in ARCA", simulated("arca", 2100, **ATMOSPHERIC)),
        (
            "and in four ORCA strings",
            nemo_reco.simulate(2100, seed=SEED, detector=detector, settings=small),
        ),
    ]:
        ratios = []
        for start in range(0, 2100, 700):
            results = nemo_reco.reconstruct(events[start : start + 700])
            ratios.append(
                results.metadata["health"]["resolution_deg"]
                / trial_figures([results])["angle_deg"][0]
            )
        print(name, np.round(ratios, 2), flush=True)


def cost() -> None:
    events = concatenate_events([sound_muons()] * 2)
    on, off = (
        seconds_of(lambda own=own: nemo_reco.reconstruct(events, settings=own, jobs=1), 2)  # type: ignore[misc]
        for own in ({}, {"self_check": False})
    )
    print(f"the checks take {1 - off / on:.1%} of the time for {len(events):,} events")


def main() -> None:
    every = [
        sick_strings,
        false_alarms,
        silent_quarter,
        unstated_errors,
        wrong_model,
        resolution,
        cost,
    ]
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", nemo_reco.InputWarning)
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
