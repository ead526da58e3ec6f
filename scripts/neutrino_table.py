"""Measure the table of neutrinos for docs/performance.md, with default settings and models.

No learner was trained on these seeds. All parts take about 20 minutes on two cores.
"""

import argparse
from typing import Any

import numpy as np
from accuracy import percent
from known_files import ARCA_115, is_at_hand, locate
from neutrino_accuracy import ORCA, print_row, starts_inside
from panel_samples import samples
from scipy.special import gammaincinv

import nemo_reco
from nemo_reco import Detector, Results
from nemo_reco._support.arrays import Array, vectors
from nemo_reco.analysis import statistics as stats
from nemo_reco.analysis.fluxes import YEAR_S
from nemo_reco.tables.columns import NEUTRINO_INDEX
from nemo_reco.telescope.coordinates import angle_between

MUONS = {"kind": "atmospheric-muons"}
NEUTRINOS = {"kind": "neutrinos", "index": 2, "energy_min_gev": 10}
CONTAINED = {"kind": "neutrinos", "contained": True, "margin_m": 0}
CHANNELS = [{}, {"flavour": "nue"}, {"current": "nc"}, {"current": "nc", "flavour": "nue"}]
_PART = 10_000
_seeds = iter(range(5000, 6000))


def fitted(count: int, detector: Detector, source: dict[str, Any], **others: Any) -> list[Results]:
    """In parts. Each notes in its ``events`` whether the vertex is among the PMTs."""
    parts, settings = [], {"source": source, **others}
    for start in range(0, count, _PART):
        size = min(_PART, count - start)
        events = nemo_reco.simulate(size, seed=next(_seeds), detector=detector, settings=settings)
        parts.append(results := nemo_reco.reconstruct(events))
        if source["kind"] == "neutrinos":
            results.events["is_inside"] = starts_inside(events)
    return parts


def column(parts: list[Results], table: str, name: str) -> Array:
    tables = [part.tracks["gsf"] if table == "gsf" else getattr(part, table) for part in parts]
    return np.concatenate([one[name] for one in tables])


def passing(parts: list[Results]) -> Array:
    return column(parts, "neutrinos", "neutrino_score") > 0.5


def candidates(parts: list[Results]) -> Array:
    return column(parts, "gsf", "neutrino_candidate")


def every_channel(count: int, detector: Detector, margin_m: float) -> list[Results]:
    source = NEUTRINOS | {"margin_m": margin_m}
    shares = zip(CHANNELS, (1, 4, 8, 8), strict=True)
    return [part for kind, k in shares for part in fitted(count // k, detector, source | kind)]


def selection(name: str, muons: list[Results], neutrinos: list[Results]) -> None:
    """A bound is Poisson's at 90%, with the largest weight of a bundle that has that energy."""
    of_muons = YEAR_S * nemo_reco.event_rates(muons)
    of_neutrinos = YEAR_S * nemo_reco.event_rates(neutrinos, "atmospheric")
    for least_gev in (0, 1e4):
        false, true = (
            rates[passing(parts) & ~(column(parts, "neutrinos", "energy") < least_gev)]
            for rates, parts in [(of_muons, muons), (of_neutrinos, neutrinos)]
        )
        heaviest = of_muons[column(muons, "truth", "bundle_energy") > least_gev].max()
        bound = false.sum() + (gammaincinv(len(false) + 1, 0.9) - len(false)) * heaviest
        print_row(
            f"{name}, above {least_gev:g} GeV",
            f"{len(false)} of {len(of_muons):,} muons",
            f"{false.sum():,.0f} a year, under {bound:,.0f}",
            f"neutrinos {true.sum():,.0f} ± {np.linalg.norm(true):,.0f} a year",
        )
    has_muon = np.isfinite(column(neutrinos, "truth", "dir_x"))
    rising = of_neutrinos * has_muon * (column(neutrinos, "truth", "neutrino_dir_z") > 0)
    for label, kept_of in {"score": passing, "candidate": candidates}.items():
        kept = (
            f"{rising[kept_of(neutrinos)].sum():,.0f} of {rising.sum():,.0f} νμ from below a year"
        )
        print_row(f"{name}, {label}", kept, f"{kept_of(muons).sum()} muons")


def accuracy(name: str, parts: list[Results], rows: Array, weights: Array | None = None) -> None:
    fits = np.concatenate([part.neutrinos for part in parts])[rows]
    true_gev = column(parts, "truth", "neutrino_energy")[rows]
    weights = None if weights is None else weights[rows]
    true = np.concatenate([vectors(part.truth, "neutrino_dir") for part in parts])[rows]
    angle = angle_between(vectors(fits, "dir"), true)
    bias, spread = stats.energy_bias_and_spread(fits["energy"], true_gev, weights)
    is_within = [
        angle < fits["angular_error"],
        angle < fits["angular_error_90"],
        (fits["energy_low"] < true_gev) & (true_gev < fits["energy_high"]),
    ]
    print_row(
        name,
        f"{len(fits):,}",
        "{:.2f} ± {:.2f}°".format(*stats.median_with_error(np.degrees(angle), weights)),
        "{:+.2f} ± {:.2f}".format(*bias),
        f"{spread:.2f}",
        *("{:.1%} ± {:.1%}".format(*stats.share(one, weights)) for one in is_within),
    )


def coverage(name: str, parts: list[Results]) -> None:
    weights = nemo_reco.event_rates(parts, lambda gev, _: gev**-NEUTRINO_INDEX)
    is_track, passes = column(parts, "neutrinos", "is_track"), passing(parts)
    accuracy(f"{name}, all", parts, weights > 0, weights)
    for kind, rows in [("tracks", passes & is_track), ("showers", passes & ~is_track)]:
        if rows.sum() > 100:
            accuracy(f"{name}, {kind} that pass", parts, rows, weights)


def arca() -> None:
    detector = nemo_reco.read_detector("arca")
    muons = fitted(500_000, detector, MUONS)
    muons += fitted(60_000, detector, MUONS | {"energy_min_gev": 5e3})
    muons += fitted(20_000, detector, MUONS | {"energy_min_gev": 5e4})
    neutrinos = every_channel(30_000, detector, 250)
    selection("ARCA", muons, neutrinos)
    coverage("ARCA", neutrinos)


def contained() -> None:
    detector = nemo_reco.read_detector("arca")
    for name, kind in [("νe CC", CHANNELS[1]), ("NC", CHANNELS[2])]:
        parts = fitted(2000, detector, CONTAINED | kind | {"energy_min_gev": 1e4, "index": 2})
        print_row(f"{name} above 10 TeV", percent(passing(parts)[parts[0].events["is_inside"]]))
    low = {"energy_min_gev": 10, "energy_max_gev": 100, "index": 2}
    for name, layout, source in [
        ("ARCA, above 3 TeV", "arca", CONTAINED | {"energy_min_gev": 3e3, "index": 2}),
        ("ORCA, 10 to 100 GeV", "orca", CONTAINED | low),
        ("ORCA, the same from anywhere", "orca", NEUTRINOS | low | {"margin_m": 80}),
    ]:
        detector = nemo_reco.read_detector(layout)
        parts = [fitted(2000, detector, source | kind)[0] for kind in CHANNELS[:2]]
        is_inside = column(parts, "events", "is_inside") | (not source.get("contained"))
        is_numu = abs(column(parts, "truth", "neutrino_type")) == 14
        for flavour, rows in [("νμ", is_numu), ("νe", ~is_numu), ("both", is_numu | ~is_numu)]:
            accuracy(f"{name}, {flavour} CC", parts, is_inside & rows)


def layouts() -> None:
    """The last two are not among those that the score was trained for."""
    for name, detector, margin_m in [
        ("NEMO", nemo_reco.read_detector("nemo"), 250),
        ("6 strings of ORCA", nemo_reco.read_detector(locate("detx/D_ORCA006*")), 100),
        ("36 strings at 55 m", nemo_reco.string_detector(strings=36, string_spacing_m=55), 200),
        ("64 strings at 160 m", nemo_reco.string_detector(strings=64, string_spacing_m=160), 250),
    ]:
        neutrinos = every_channel(4000, detector, margin_m)
        selection(name, fitted(40_000, detector, MUONS), neutrinos)
        coverage(name, neutrinos)


def outside() -> None:
    """Each beside our own simulation of about the same."""
    theirs = samples(0)
    if is_at_hand("outside/orca-muons"):
        folder = locate("outside/orca-muons")
        files = (next(folder.glob(f"*.{ending}")) for ending in ("root", "detx"))
        theirs["orca-muons"] = lambda: nemo_reco.read_events(*files)
    for name in (name for name in theirs if name.startswith("mupage") or name == "orca-muons"):
        scores = nemo_reco.reconstruct(theirs[name]()).neutrinos["neutrino_score"]
        print_row(name, f"{np.sum(scores > 0.5)} of {len(scores)}", f"highest {scores.max():.1g}")
    muons = {"zenith_min_deg": 0, "energy_min_gev": 1e3, "energy_max_gev": 1e6, "margin_m": 0}
    for name in [*theirs]:
        if name.startswith(("jpp-light", "gseagen", "evt")) and len(events := theirs[name]()) > 30:
            results = nemo_reco.reconstruct(events)
            if "neutrino_energy" not in events.truth:
                ours = passing(
                    fitted(
                        2000, nemo_reco.read_detector(locate(ARCA_115)), muons | {"kind": "muons"}
                    )
                ).mean()
            else:
                ours = _like(events)
                accuracy(name, [results], np.ones(len(events), bool))
            print_row(name, f"{percent(passing([results]))} pass", f"ours {ours:.1%}")


def _like(events: nemo_reco.Events) -> float:
    """The share that passes of our neutrinos, weighted to the energies and zeniths of these."""
    truth, detector = events.truth, events.detector
    if not detector.is_complete:  # these are of ORCA's first six strings
        detector = nemo_reco.read_detector(locate("detx/D_ORCA006*"))
    gev, has_muons = truth["neutrino_energy"], np.isfinite(truth.get("dir_x", np.nan)).any()
    source = {"kind": "neutrinos", "index": 1.5, "flavour": "numu" if has_muons else "nue"}
    source |= {
        "energy_min_gev": max(np.nanmin(gev), 10),
        "energy_max_gev": min(np.nanmax(gev), 1e8),
    }
    is_orca = np.ptp(detector.position[:, 2]) < 300
    inside = 0 if has_muons else starts_inside(events).mean()
    source |= {"margin_m": 80 if is_orca else 250 if has_muons else 0 if inside > 0.8 else 100}
    parts = fitted(4000, detector, source, **(ORCA if is_orca else {}))
    edges = np.nanquantile(gev, [0.2, 0.4, 0.6, 0.8])

    def cell(truth: dict[str, Array]) -> Array:
        return 2 * np.digitize(truth["neutrino_energy"], edges) + (truth["neutrino_dir_z"] > 0)

    counts = np.bincount(cell(parts[0].truth), minlength=10)
    shares = np.bincount(cell(parts[0].truth), passing(parts), 10) / counts.clip(1)
    return float(shares[cell(truth)].mean())


def showers() -> None:
    detector = nemo_reco.read_detector("arca")
    n_selected = 0
    for _ in range(8):
        events = nemo_reco.simulate(
            _PART, seed=next(_seeds), detector=detector, settings={"source": MUONS}
        )
        results = nemo_reco.reconstruct(events, settings={"showers": True})
        n_selected += results.showers["gsf"]["selected"].sum()
    print_row("Selected showers among 80,000 muons", n_selected)


PARTS = {part.__name__: part for part in (arca, contained, outside, layouts, showers)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PARTS, default=list(PARTS))
    for part_name in parser.parse_args().only:
        print(f"\n## {part_name}", flush=True)
        _seeds = iter(range(5000 + 200 * list(PARTS).index(part_name), 6000))
        PARTS[part_name]()
