"""Pick one track an event from a file's lists: the true muon, and Jpp's best fit."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.events import vector_columns, vectors
from nemo_reco.io.reader import DIRECTION, POSITION, event_of_row

TRACK_FIELDS = (*POSITION, *DIRECTION, "time", "energy")

_PDG_MUONS = (13, -13)
_GEANT3_MUONS = (5, 6)
_AT_THE_DETECTOR = 1
_AT_BIRTH = 1001
_JPP_TYPE = 4000
_JPP_MUON_STAGES = range(100)
_FRAME_NS = 1e8
# Jpp's beta0 adds the two angles' errors in quadrature; 68% of a round Gaussian is within 1.51 σ.
_RADIUS_68_PER_BETA0 = 1.5096 / np.sqrt(2)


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
        births = _best(counts, fields, is_newborn, [particles["energy"]])
        fields["time"] = _arrival_times_ns(fields, vectors(births, "pos")[event])
        is_muon &= has_arrived | ~np.isin(event, event[has_arrived])
    truth = _best(counts, fields, is_muon, [particles["energy"]])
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


def is_jpp_muon(rec_type: Array, track_of_stage: Array, stages: Array) -> tuple[Array, Array]:
    """Which fits come from Jpp's muon chain, and how many stages each has passed."""
    n_stages = np.bincount(track_of_stage, minlength=len(rec_type))
    is_foreign = (stages < _JPP_MUON_STAGES.start) | (stages >= _JPP_MUON_STAGES.stop)
    is_muon = (rec_type == _JPP_TYPE) & (n_stages > 0)
    is_muon[track_of_stage[is_foreign]] = False
    return is_muon, n_stages


def best_fits(counts: Array, fits: Columns, is_muon: Array, n_stages: Array) -> Columns:
    """Each event's muon fit with the most stages, and then the highest ``quality``.

    `fits` has `TRACK_FIELDS`, ``quality``, and ``beta0`` and ``n_hits_used`` if they are known.
    """
    best = _best(counts, fits, is_muon, [n_stages, fits["quality"]])
    if "beta0" in best:
        best["angular_error"] = _RADIUS_68_PER_BETA0 * best.pop("beta0")
    if "n_hits_used" in best:
        best["n_hits_used"] = np.nan_to_num(best["n_hits_used"]).clip(0, 2**30).astype(np.int32)
    return best


def _best(counts: Array, tracks: Columns, is_candidate: Array, ranks: list[Array]) -> Columns:
    """One row an event, NaN where it has no candidate. Of equals, the first listed wins."""
    rows = np.flatnonzero(is_candidate)
    event = event_of_row(counts)[rows]
    order = np.lexsort([*(-rank[rows].astype(np.float64) for rank in reversed(ranks)), event])
    events, first = np.unique(event[order], return_index=True)
    best = {name: np.full(len(counts), np.nan) for name in tracks}
    for name, column in best.items():
        column[events] = tracks[name][rows[order[first]]]
    direction = vectors(best, "dir")
    length = np.linalg.norm(direction, axis=1, keepdims=True)
    return best | vector_columns("dir", direction / np.where(length > 0, length, np.nan))


def stated_origins(coord_origin: str) -> list[Array]:
    """A header's ``coord_origin`` is added to the truth, unless a converter has done so."""
    try:
        x, y, z = map(float, coord_origin.split())
    except ValueError:
        return [np.zeros(3)]
    return [np.array([x, y, z]), np.zeros(3)] if x or y or z else [np.zeros(3)]
