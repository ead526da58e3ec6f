"""Events far from the usual: the brightest muons, and KM3NeT's muons in four strings of ORCA."""

import argparse

import numpy as np
from accuracy import angles_deg, percent, read_known
from known_files import ARCA_21
from real_detectors import ORCA_DETECTOR, ORCA_MUONS, PUBLISHED_KM3_230213A

import nemo_reco
from nemo_reco._support.arrays import vectors
from nemo_reco.tables.events import Events
from nemo_reco.telescope.coordinates import angle_between


def brightest() -> None:
    source, arca = {"energy_min_gev": 1e7, "energy_max_gev": 1e9}, nemo_reco.read_detector("arca")
    events = nemo_reco.simulate(1000, seed=61, detector=arca, settings={"source": source})
    results = nemo_reco.reconstruct(events)
    tracks, angles = results.tracks["gsf"], angles_deg(results)
    is_wrong = (angles > 1) & (angles > 5 * np.degrees(tracks["angular_error"]))
    kept, decades = tracks["selected"], np.log10(tracks["energy"] / events.truth["energy"])
    print(
        f"{kept.sum()} selected, {np.sum(kept & is_wrong)} of them over 1° and five errors off; "
        f"energy bias {np.nanmedian(decades[kept]):.2f}, within its error "
        f"{percent((abs(decades) < tracks['energy_error'])[kept])}"
    )


def km3_230213a() -> None:
    event = read_known("outside/km3-230213a/KM3-230213A_allhits.root", ARCA_21)
    for method, track in nemo_reco.reconstruct(event, "gsf,likelihood").tracks.items():
        miss = angle_between(vectors(track, "dir"), PUBLISHED_KM3_230213A)[0]
        print(
            f"{method}: {np.degrees(miss):.2f}° from the published track; 90% error "
            f"{np.degrees(track['angular_error_90'][0]):.2f}°; {track['energy'][0] / 1e6:.0f} PeV, "
            f"± {track['energy_error'][0]:.2f} in log₁₀E"
        )


def orca() -> None:
    """From the simulator's defaults to that run's trigger and PMTs. The noise is nearly all ⁴⁰K, so
    its rate over the usual one measures how many PMTs work, and how well."""
    theirs = read_known(ORCA_MUONS, ORCA_DETECTOR)
    noise_hz = _stage("KM3NeT's", theirs)
    usual_hz, source = 7000.0, {"kind": "atmospheric-muons", "margin_m": 100}
    ours = {"source": source, "noise_rate_hz": usual_hz}
    trigger = {"min_modules": 3, "road_width_m": 43, "snapshot_margin_ns": 1000}
    working = {"dead_fraction": 1 - noise_hz / usual_hz}
    for name, settings in {
        "ours": ours,
        "with their trigger": ours | {"trigger": trigger},
        "and as few working PMTs as their noise shows": ours | {"trigger": trigger} | working,
    }.items():
        _stage(name, nemo_reco.simulate(1000, detector=theirs.detector, settings=settings))


def _stage(name: str, events: Events) -> float:
    settings = {"self_check": False}
    tracks = nemo_reco.reconstruct(events, settings=settings).tracks["gsf"]
    hits, brightness, noise_hz = (
        float(np.nanmedian(tracks[k])) for k in ("n_hits_used", "brightness", "noise_rate")
    )
    print(
        f"{name}: {hits:.0f} hits used, brightness {brightness:.2f}, noise {noise_hz:.0f} Hz; "
        f"{tracks['neutrino_candidate'].sum()} neutrino candidates in {len(events)}; "
        f"{percent(tracks['energy_is_upper_limit'])} of the energies are limits"
    )
    return noise_hz


if __name__ == "__main__":
    parts = {part.__name__: part for part in (brightest, km3_230213a, orca)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    for chosen in parser.parse_args().only:
        print(f"\n## {chosen}", flush=True)
        parts[chosen]()
