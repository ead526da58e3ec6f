"""Find each event's true muon among a file's particles, and put it on the hits' clock."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.events import vectors
from nemo_reco.io.events.reader import event_of_row
from nemo_reco.io.events.track_lists import TRACK_FIELDS, best_of_each_event

_PDG_MUONS = (13, -13)
_GEANT3_MUONS = (5, 6)
_AT_THE_DETECTOR = 1
_AT_BIRTH = 1001
_FRAME_NS = 1e8


def uses_geant3(types: Array) -> bool:
    """Whether particle types are GEANT3's, in which 13 is a neutron and not a muon.

    Its codes 1 to 10 are the commonest particles; in PDG's scheme they are quarks or unused.
    """
    return bool(np.any((types >= 1) & (types <= 10)))


def leading_muons(counts: Array, particles: Columns, *, geant3: bool = False) -> Columns:
    """Each event's most energetic muon and ``n_muons``, from `TRACK_FIELDS` and ``type``."""
    event = event_of_row(counts)
    is_muon = np.isin(particles["type"], _GEANT3_MUONS if geant3 else _PDG_MUONS)
    fields = {name: particles[name] for name in TRACK_FIELDS}
    if "status" in particles:
        # A muon may be listed both where it was born and where it reaches the detector.
        has_arrived = is_muon & (particles["status"] == _AT_THE_DETECTOR)
        is_newborn = is_muon & (abs(particles["status"]) == _AT_BIRTH)
        births = best_of_each_event(counts, fields, is_newborn, [particles["energy"]])
        fields["time"] = _arrival_times_ns(fields, vectors(births, "pos")[event])
        is_muon &= has_arrived | ~np.isin(event, event[has_arrived])
    truth = best_of_each_event(counts, fields, is_muon, [particles["energy"]])
    return truth | {"n_muons": np.bincount(event[is_muon], minlength=len(counts)).astype(np.int32)}


def _arrival_times_ns(muons: Columns, birthplace: Array) -> Array:
    """Some versions of gSeaGen give the time at the detector in seconds, which shows as a time
    of flight from the birthplace that is 10⁹ times too short."""
    flight_ns = np.linalg.norm(vectors(muons, "pos") - birthplace, axis=1) * NS_PER_M
    is_in_seconds = abs(1e9 * muons["time"] - flight_ns) < 0.1 * flight_ns
    return np.where(is_in_seconds, 1e9 * muons["time"], muons["time"])


def on_daq_clock(truth: Columns, mc_time_ns: Array, frame_index: Array) -> Columns:
    """KM3NeT's hits count from the start of their 100 ms frame, and its truth from the event."""
    frame_start_ns = (frame_index.astype(np.float64) - 1) * _FRAME_NS
    return truth | {"time": truth["time"] + (mc_time_ns - frame_start_ns)}


def stated_origins(coord_origin: str) -> list[Array]:
    """A header's ``coord_origin`` is added to the truth, unless a converter has done so."""
    try:
        x, y, z = map(float, coord_origin.split())
    except ValueError:
        return [np.zeros(3)]
    return [np.array([x, y, z]), np.zeros(3)] if x or y or z else [np.zeros(3)]
