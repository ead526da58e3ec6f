"""The real files that the readers are checked on, each with the detector file that it needs.

Names are paths or patterns within the package km3net-testdata. Those that start with ``outside/``
are in the folder that the environment variable NEMO_RECO_TEST_DATA names.
"""

import os
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

import numpy as np

import nemo_reco
from nemo_reco import Events
from nemo_reco.io.events.formats.root_reader import Truth
from nemo_reco.io.events.truth_clock import TruthClock


def locate(name: str) -> Path:
    if name.startswith("outside/"):
        return Path(os.environ["NEMO_RECO_TEST_DATA"], name.removeprefix("outside/"))
    return min(Path(str(files("km3net_testdata") / "data")).glob(name))


def is_at_hand(name: str) -> bool:
    return not name.startswith("outside/") or bool(os.environ.get("NEMO_RECO_TEST_DATA"))


@dataclass(frozen=True)
class KnownFile:
    events: str
    detector: str | None
    n_events: int
    content: str
    witness: str | None = None
    """The tracks against which the residuals peak near zero: ``truth`` or ``jpp``."""

    @property
    def events_path(self) -> Path | None:
        return locate(self.events) if is_at_hand(self.events) else None

    @property
    def detector_path(self) -> Path | None:
        return locate(self.detector) if self.detector else None


ARCA_115 = "detx/KM3NeT_-00000001_20171212.detx"
ARCA_21 = "detx/KM3NeT_00000133_20221025.detx"
ARCA_2013 = "detx/km3net_jul13_90m_r1494_corrected.detx"
ORCA_4 = "detx/km3net_offline.detx"
ORCA_6 = "detx/D_ORCA006*"
ORCA_115 = "detx/orca_115strings_av23min20m*_v1.detx"

KNOWN_FILES = (
    KnownFile("hdf5/mupage_ARCA.h5", ARCA_115, 150, "muon bundles", "truth"),
    KnownFile("hdf5/mcv5.40.mupage_10G*", ORCA_4, 10, "muon bundles", "truth"),
    KnownFile("hdf5/numu_cc_test.h5", ORCA_115, 2, "muon neutrinos", "truth"),
    KnownFile("offline/mcv6.0.gsg_muon_highE-CC*", None, 140, "muon neutrinos", "truth"),
    KnownFile("offline/mcv5.0.gsg_elec-CC*", None, 10, "showers", "jpp"),
    KnownFile("offline/mcv5.1.genhen*", None, 10, "showers", "jpp"),
    KnownFile("offline/mcv6.gsg_nue*", None, 31, "showers", "jpp"),
    KnownFile("mupage/mcv8.1*", ARCA_21, 10, "muon bundles", "truth"),
    KnownFile("online/muon_cc_daqevents.root", ARCA_21, 250, "muon neutrinos"),
    KnownFile("online/KM3NeT_00000133_JDAQEvent.root", ARCA_21, 10, "events without truth"),
    KnownFile("online/km3net_online.root", ORCA_4, 3, "recorded events"),
    KnownFile("online/events_sample.root", ORCA_4, 10, "recorded events"),
    KnownFile("online/events_sample.h5", ORCA_4, 10, "recorded events"),
    KnownFile("evt/example_numuCC.evt", ARCA_2013, 109, "muon neutrinos", "truth"),
    KnownFile("outside/nemo_sample.h5", None, 40, "single muons", "truth"),
    KnownFile("outside/km3-230213a/KM3-230213A_allhits.root", None, 1, "a recorded muon", "jpp"),
    KnownFile("outside/prometheus/example_photons.parquet", None, 10, "showers in ice"),
)


def jpp_light_showers() -> Events:
    """Their truth is in a table beside them: an electron's vertex, direction and energy."""
    events = nemo_reco.read_events(locate("outside/jpp-light/showers.h5"))
    table = np.genfromtxt(locate("outside/jpp-light/showers.truth.csv"), delimiter=",", names=True)
    truth = {
        **{f"vertex_{axis}": table[f"pos_{axis}"] for axis in "xyz"},
        **{f"neutrino_dir_{axis}": table[f"dir_{axis}"] for axis in "xyz"},
        "neutrino_energy": table["energy"],
        "neutrino_type": np.full(len(table), 12),
        "is_cc": np.ones(len(table), bool),
        "inelasticity": np.zeros(len(table)),
    }
    return replace(events, truth=truth, metadata={"is_simulated": True})


def online_arca_with_truth() -> Events:
    """These hits and their truth are in two files, joined by the trigger counter."""
    import uproot

    events = nemo_reco.read_events(locate("online/muon_cc_daqevents.root"), locate(ARCA_21))
    with uproot.open(locate("offline/muon_cc_events.root")) as file:
        keys = events.table["trigger_counter"], events.table["frame_index"]
        truth, stamps = Truth(file["E"]).read(*keys)
    events = replace(events, truth=truth)
    return TruthClock(events, stamps).applied(events, stamps)
