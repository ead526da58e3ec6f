"""The figures of docs/performance.md on how a run calibrates itself."""

import argparse
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from panel_samples import samples

import nemo_reco
from nemo_reco import Detector, Results
from nemo_reco._support.arrays import median_and_rank_error
from nemo_reco.analysis.accuracy import misses
from nemo_reco.conditions.verdict import corrections, problems
from nemo_reco.tables.events import Events, offsets_of
from nemo_reco.telescope.geometry import module_of

SEED = 81
POOR = {"string_ns": 3, "module_ns": 1, "lean_m": 1}
ATMOSPHERIC = {"kind": "atmospheric-muons"}
FOUR_HOURS = {"days": 1 / 6}
UNCHECKED = {"self_check": False}
_ENERGETIC_GEV = 1e4


@cache
def detector(name: str) -> Detector:
    if name.endswith(" strings"):
        return nemo_reco.string_detector(strings=int(name.split()[0]), string_spacing_m=90)
    if name == "25 towers":
        return nemo_reco.tower_detector(towers_x=5, towers_y=5, tower_spacing_m=100)
    return nemo_reco.read_detector(name)


def simulated(name: str, count: int, **settings: Any) -> Events:
    return nemo_reco.simulate(count, seed=SEED, detector=detector(name), settings=settings)


def as_recorded(events: Events) -> Events:
    """Without the simulator's record, so that nothing is stated."""
    return replace(events, metadata={})


def without_hits(events: Events, is_dropped: Any) -> Events:
    """`is_dropped` is by PMT. The detector does not know."""
    return with_hits(events, ~is_dropped[events.pmt])


def with_hits(events: Events, kept: Any) -> Events:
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


def row(name: str, results: Results) -> None:
    """Every event counts for the angle and the coverage, a failed fit as 180°."""
    tracks, truth = results.tracks["gsf"], results.truth
    angle = np.nan_to_num(misses(tracks, truth).angle, nan=np.pi)
    is_judged = (
        tracks["selected"] & (truth["energy"] > _ENERGETIC_GEV) & (truth.get("n_muons", 1) == 1)
    )
    decades = np.log10(tracks["energy"] / truth["energy"])[is_judged]
    cells = [
        "{:.3f} ± {:.3f}".format(*median_and_rank_error(np.degrees(angle))),
        f"{np.mean(angle < tracks['angular_error']):.0%}",
        f"{tracks['selected'].sum():,}",
        "{:+.2f} ± {:.2f}".format(*median_and_rank_error(decades)) if len(decades) > 30 else "",
    ]
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def compare(name: str, events: Events) -> None:
    row(f"{name}, unchecked", nemo_reco.reconstruct(events, settings=UNCHECKED))
    row(name, results := nemo_reco.reconstruct(events))
    health = results.provenance.health
    for line in problems(health) + corrections(health) if health else ():
        print(f"    {line}")


def geometry() -> None:
    row("4,000 muons, perfect", nemo_reco.reconstruct(simulated("nemo", 4000), settings=UNCHECKED))
    poor = simulated("nemo", 4000, miscalibration={"string_ns": 4, "lean_m": 1.5})
    compare("strings 4 ns and 1.5 m off", as_recorded(poor))
    row("2,400 muons, perfect", nemo_reco.reconstruct(simulated("nemo", 2400), settings=UNCHECKED))
    for curvature in (-1, 0, 1):
        current = {"bend_m": [0, 8], "bend_deg": [0, 180], "bend_curvature": curvature}
        events = simulated("nemo", 2400, period=FOUR_HOURS, conditions=current)
        compare(f"a current that grows to 8 m, curvature {curvature}", as_recorded(events))
    perfect = simulated("arca", 2000, source=ATMOSPHERIC)
    row(
        "2,000 atmospheric muons in ARCA, perfect",
        nemo_reco.reconstruct(perfect, settings=UNCHECKED),
    )
    bent = simulated("arca", 2000, source=ATMOSPHERIC, conditions={"bend_m": 4})
    compare("a steady 4 m", as_recorded(bent))


def faults() -> None:
    """A run that is told has the faulty parts disabled while they are so, and no slip."""
    events = simulated("nemo", 3000)
    stated, is_late = events.detector, (np.arange(len(events)) >= 1200).repeat(events.n_hits)
    is_dead = np.isin(stated.string_id, range(27, 45))
    told = replace(events, detector=replace(stated, enabled=~is_dead))
    row(
        "the last 1,800 of 3,000 muons, told",
        nemo_reco.reconstruct(told[1200:], settings=UNCHECKED),
    )
    dying = with_hits(events, ~(is_dead[events.pmt] & is_late))
    row("18 strings die, unchecked", nemo_reco.reconstruct(dying[1200:], settings=UNCHECKED))
    row("18 strings die", nemo_reco.reconstruct(as_recorded(dying))[1200:])
    row("the same muons, perfect", nemo_reco.reconstruct(events[1200:], settings=UNCHECKED))
    late_ns = np.bincount([11, 40, 41, 70], [25, -40, 300, 5000], 81)[stated.string_id[events.pmt]]
    slipping = as_recorded(replace(events, time=events.time + is_late * late_ns))
    row("four clocks slip, unchecked", nemo_reco.reconstruct(slipping[1200:], settings=UNCHECKED))
    row("four clocks slip", nemo_reco.reconstruct(slipping)[1200:])
    arca = detector("arca")
    middle = arca.module_id[np.linalg.norm(arca.position - arca.position.mean(0), axis=1).argmin()]
    flashing = {"flashing_modules": int(middle), "flashing_h": 2}
    events = simulated("arca", 2000, source=ATMOSPHERIC, period=FOUR_HOURS, conditions=flashing)
    compare("a module flashes in half of the atmospheric muons", as_recorded(events))


def light() -> None:
    for name in ("nemo", "arca"):
        row(f"1,000 muons in {name}, as stated", nemo_reco.reconstruct(simulated(name, 1000)))
        for scale in (0.5, 0.7, 0.9, 1.2, 1.4):
            events = simulated(name, 1000, water={"absorption_scale": scale})
            compare(f"absorption length × {scale}", as_recorded(events))
        compare(
            "efficiency × 0.65", as_recorded(simulated(name, 1000, conditions={"efficiency": 0.65}))
        )
        glow = {
            "noise_rate_hz": 3 * module_of(detector(name)).singles_rate_hz,
            "bursts": {"share": 0.01},
        }
        compare("three times the noise, and bursts", as_recorded(simulated(name, 1000, **glow)))


def timing() -> None:
    outside = samples(SEED)
    for name in (
        "jpp-light",
        "jpp-light-first-photon",
        "prometheus-water-arca",
        "prometheus-water-baikal",
    ):
        compare(name, outside[name]())
    events = as_recorded(simulated("nemo", 1000))
    compare("3 ns more jitter", jittered(events, 3))
    walked = replace(events, time=events.time + 6 / np.sqrt(events.charge))
    compare("a time walk of 6 ns/√charge", walked)
    scattering = simulated("nemo", 1000, water={"scattering_scale": 0.4})
    compare("scattering length × 0.4", as_recorded(scattering))


def false_findings() -> None:
    """Anything that is named, and anything that is corrected."""
    neutrinos = {"kind": "neutrinos", "index": 1.2, "energy_min_gev": 1e3}
    showers = neutrinos | {"flavour": "nue", "contained": True, "margin_m": 0}
    for name, size, count, source in [
        ("nemo", 1000, 12, {}),
        ("nemo", 100, 20, {}),
        ("25 towers", 500, 10, {"energy_min_gev": _ENERGETIC_GEV}),
        ("6 strings", 500, 10, {}),
        ("19 strings", 500, 16, {}),
        ("28 strings", 500, 16, ATMOSPHERIC),
        ("28 strings", 400, 10, {"kind": "bundles"}),
        ("arca", 1000, 4, ATMOSPHERIC),
        ("19 strings", 400, 10, neutrinos),
        ("19 strings", 200, 6, showers),
        ("nemo", 200, 6, {"kind": "noise"}),
    ]:
        events = as_recorded(simulated(name, size * count, source=source))
        lines, n_runs = list[str](), 0
        for start in range(0, len(events), size):
            health = nemo_reco.reconstruct(events[start : start + size]).provenance.health
            found = problems(health) + corrections(health) if health else []
            lines, n_runs = lines + found, n_runs + bool(found)
        print(
            f"{name}, {source}: {n_runs} of {count} runs of {size}",
            *lines,
            sep="\n    ",
            flush=True,
        )


def main() -> None:
    every = [geometry, faults, light, timing, false_findings]
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", nemo_reco.InputWarning)
    for name in parser.parse_args().only:
        parts[name]()


if __name__ == "__main__":
    main()
