"""The panel's samples: our own simulation of many kinds of event, and other people's with truth."""

import hashlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from known_files import (
    ARCA_21,
    ARCA_115,
    ARCA_2013,
    ORCA_4,
    ORCA_6,
    ORCA_115,
    is_at_hand,
    jpp_light_showers,
    locate,
    online_arca_with_truth,
)

import nemo_reco
from nemo_reco import Detector, Events
from nemo_reco._support.resources import cache_dir


class Simulated(NamedTuple):
    n_events: int
    detector: str
    source: dict[str, Any]
    settings: dict[str, Any] = {}  # noqa: RUF012


ALL_SKY = {"zenith_min_deg": 0}
NEUTRINOS = {"kind": "neutrinos"}
CONTAINED = {**NEUTRINOS, "contained": True, "margin_m": 0, "energy_max_gev": 1e6}
SUB_TEV = {"energy_min_gev": 300, "energy_max_gev": 1e3}
ARCA_TRIGGER = {"trigger": {"min_modules": 5}}
ORCA = {"noise_rate_hz": 7500, "trigger": {"road_width_m": 43, "snapshot_margin_ns": 1000}}

SIMULATED = {
    "nemo": Simulated(3000, "nemo", {}),
    "nemo-bright": Simulated(1000, "nemo", {"energy_min_gev": 1e4, "margin_m": 0}),
    "nemo-faint": Simulated(1500, "nemo", {"energy_max_gev": 1e3, "margin_m": 150}),
    "nemo-starting": Simulated(1000, "nemo", {**CONTAINED, "energy_min_gev": 1e3}),
    "nemo-design-goals": Simulated(
        1500, "nemo", {}, {"miscalibration": {"string_ns": 1, "module_ns": 1, "lean_m": 0.2}}
    ),
    "nemo-miscalibrated": Simulated(
        1500, "nemo", {}, {"miscalibration": {"string_ns": 3, "module_ns": 1, "lean_m": 1}}
    ),
    "nemo-other-water": Simulated(
        1000, "nemo", {}, {"water": {"site": "antares", "scattering_scale": 0.6}}
    ),
    "nemo-showers": Simulated(500, "nemo", {**CONTAINED, "flavour": "nue", "energy_min_gev": 3e3}),
    "arca": Simulated(1000, ARCA_115, {}),
    "arca-brightest": Simulated(200, "arca", {"energy_min_gev": 1e7, "energy_max_gev": 1e9}),
    "arca-neutrinos": Simulated(1000, ARCA_115, {**NEUTRINOS, "index": 1.4}),
    "arca-atmospheric": Simulated(1000, ARCA_115, {"kind": "atmospheric-muons"}, ARCA_TRIGGER),
    "arca-showers": Simulated(
        300, ARCA_115, {**CONTAINED, "flavour": "nue", "energy_min_gev": 1e4}
    ),
    "orca-neutrinos": Simulated(
        1000,
        ORCA_6,
        {**NEUTRINOS, "energy_min_gev": 50, "energy_max_gev": 500, "index": 2, "margin_m": 80},
        ORCA,
    ),
    "orca-faint-showers": Simulated(
        400,
        "6 close strings",
        {**NEUTRINOS, "current": "nc", "energy_min_gev": 10, "energy_max_gev": 20, "margin_m": 20},
        {"noise_rate_hz": 7000, "trigger": {"min_modules": 3}},
    ),
    "115-strings-faint": Simulated(300, "115 strings", SUB_TEV),
    "1200-strings-faint": Simulated(300, "1200 strings", SUB_TEV),
}
_PROMETHEUS = "outside/prometheus-water/"
OUTSIDE = {
    "mupage-arca": ("hdf5/mupage_ARCA.h5", ARCA_115),
    "mupage-arca21": ("mupage/mcv8.1*", ARCA_21),
    "mupage-orca": ("hdf5/mcv5.40.mupage_10G*", ORCA_4),
    "gseagen-orca": ("offline/mcv6.0.gsg_muon_highE-CC*", None),
    "gseagen-orca115": ("hdf5/numu_cc_test.h5", ORCA_115),
    "evt-arca": ("evt/example_numuCC.evt", ARCA_2013),
    "gseagen-arca-showers": ("offline/mcv6.gsg_nue*", ARCA_115),
    "genhen-arca-showers": ("offline/mcv5.1.genhen*", ARCA_115),
    "gseagen-orca-showers": ("offline/mcv5.0.gsg_elec-CC*", None),
    "other-nemo": ("outside/nemo_sample.h5", None),
    "jpp-light": ("outside/jpp-light/muons.h5", None),
    "jpp-light-first-photon": ("outside/jpp-light/muons_first_photon.h5", None),
    "prometheus-water-arca": (_PROMETHEUS + "arca_muons.parquet", _PROMETHEUS + "arca.geo"),
    "prometheus-water-baikal": (_PROMETHEUS + "gvd_muons.parquet", _PROMETHEUS + "gvd.geo"),
    "orca-showers": ("outside/orca-showers/nc_89*.h5", "outside/orca-showers/orca6.detx"),
}


def samples(seed: int, from_cache: bool = True) -> dict[str, Callable[[], Events]]:
    """Each is made when it is called. A name that ends in ``showers`` is judged as such."""
    make = _cached if from_cache else _simulated
    ours = {name: partial(make, sample, seed) for name, sample in SIMULATED.items()}
    theirs = {name: partial(_read, *pair) for name, pair in OUTSIDE.items() if is_at_hand(pair[0])}
    if is_at_hand("outside/jpp-light"):
        theirs["jpp-light-showers"] = partial(jpp_light_showers)
    return {**ours, **theirs, "gseagen-arca21": online_arca_with_truth}


def _read(events: str, detector: str | None) -> Events:
    return nemo_reco.read_events(locate(events), locate(detector) if detector else None)


def _simulated(sample: Simulated, seed: int) -> Events:
    settings = {"source": sample.source, **sample.settings}
    detector = _detector(sample.detector)
    return nemo_reco.simulate(sample.n_events, seed=seed, detector=detector, settings=settings)


def _cached(sample: Simulated, seed: int) -> Events:
    """Whichever version of the program simulated them, so that two get the very same events."""
    name = hashlib.sha256(repr((sample, seed)).encode()).hexdigest()[:16]
    path = cache_dir() / "panel" / f"{name}.h5"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        nemo_reco.write_events(_simulated(sample, seed), path)
    return nemo_reco.read_events(path)


def _detector(name: str) -> Detector:
    if name == "6 close strings":
        return nemo_reco.string_detector(
            strings=6, string_spacing_m=20, module_spacing_m=9, lowest_module_m=30
        )
    if name.endswith(" strings"):
        return nemo_reco.string_detector(
            strings=int(name.split()[0]),
            modules=20,
            module_spacing_m=30,
            string_spacing_m=100,
            grid="hexagonal",
        )
    return nemo_reco.read_detector(locate(name) if "/" in name else name)
