"""Find each event's true muon among a file's particles, by one rule for every format."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.io.events.reader import event_of_row
from nemo_reco.io.events.track_lists import TRACK_FIELDS, best_of_each_event
from nemo_reco.tables.events import offsets_of
from nemo_reco.telescope.cherenkov import NS_PER_M

_PDG_MUONS = (13, -13)
_GEANT3_MUONS = (5, 6)
_AT_THE_DETECTOR = 1
_AT_BIRTH = 1001
_ONLY_IN_PDG = (-11, -13, 111, 130, 211, -211, 310, 321, -321, 2112, 2212)
_ONLY_IN_GEANT3 = (7, 8, 9, 10)
_QUARKS = (1, 2, 3, 4, 5, 6)
_MOST_SCATTERING = 0.3
"""Radians, and metres aside for each metre of flight, between a muon's birth and the detector."""
_SAME_PLACE_M = 0.01


def uses_geant3(particles: Columns, *, is_usual: bool = False) -> bool:
    """Whether particle types are GEANT3's, whose 5 and 6 are muons and whose 13 is a neutron.

    In PDG's scheme 1 to 6 are quarks. Where no other code tells, and GEANT3's are not usual in
    the format, the muons are those that carry the more energy.
    """
    types, energy = particles["type"], np.nan_to_num(particles["energy"]).clip(0)
    if np.isin(types, _ONLY_IN_PDG).any():
        return False
    if np.isin(types, _ONLY_IN_GEANT3).any() or (is_usual and np.isin(types, _QUARKS).any()):
        return True
    geant3_gev, pdg_gev = (
        energy[np.isin(types, codes)].sum() for codes in (_GEANT3_MUONS, _PDG_MUONS)
    )
    return bool(geant3_gev > pdg_gev)


def leading_muons(counts: Array, particles: Columns, *, geant3: bool = False) -> Columns:
    """Each event's most energetic muon, ``n_muons`` and ``bundle_energy``.

    A muon may be listed both where it was born and where it reaches the detector, which counts.
    """
    event = event_of_row(counts)
    is_muon = np.isin(particles["type"], _GEANT3_MUONS if geant3 else _PDG_MUONS)
    fields = {name: particles[name] for name in TRACK_FIELDS}
    is_newborn = is_muon & (abs(particles.get("status", 0)) == _AT_BIRTH)
    has_arrived = is_muon & (particles.get("status", 0) == _AT_THE_DETECTOR)
    if not has_arrived.any():
        is_newborn = _seen_again(counts, particles, is_muon)
        has_arrived = is_muon & ~is_newborn
    births = best_of_each_event(counts, fields, is_newborn, [particles["energy"]])
    fields["time"] = _arrival_times_ns(fields, vectors(births, "pos")[event])
    is_muon &= has_arrived | ~np.isin(event, event[has_arrived])
    truth = best_of_each_event(counts, fields, is_muon, [particles["energy"]])
    total_gev = np.bincount(event[is_muon], fields["energy"][is_muon], len(counts))
    truth["bundle_energy"] = total_gev.astype(float)
    return truth | {"n_muons": np.bincount(event[is_muon], minlength=len(counts)).astype(np.int32)}


def _seen_again(counts: Array, particles: Columns, is_muon: Array) -> Array:
    """Without a status: the muons at a vertex from which one is listed again, farther on."""
    position, direction = vectors(particles, "pos"), vectors(particles, "dir")
    offsets, is_newborn = offsets_of(counts), np.full(len(is_muon), False)
    n_muons = np.bincount(event_of_row(counts)[is_muon], minlength=len(counts))
    for event in np.flatnonzero(n_muons > 1):
        rows = np.arange(offsets[event], offsets[event + 1])
        muons, others = rows[is_muon[rows]], rows[~is_muon[rows]]
        birth = muons[np.argmax(particles["energy"][muons])]
        flight = position[rows] - position[birth]
        is_at_birth = np.linalg.norm(flight, axis=1) < _SAME_PLACE_M
        ahead_m = flight @ direction[birth]
        aside_m = np.linalg.norm(np.cross(flight, direction[birth]), axis=1)
        turn = np.linalg.norm(direction[rows] - direction[birth], axis=1)
        # The muons of a bundle are parallel, and start at no vertex.
        is_vertex = is_at_birth[others - rows[0]].any()
        leeway = _MOST_SCATTERING * ((turn > 1e-7) & (is_vertex | (n_muons[event] == 2)))
        is_again = (aside_m < _SAME_PLACE_M + leeway * ahead_m) & (turn <= leeway + 1e-7)
        is_again &= (ahead_m > 0) & (particles["type"][rows] == particles["type"][birth])
        is_again &= particles["energy"][rows] < particles["energy"][birth]
        if is_again.any():
            is_newborn[rows] = is_muon[rows] & is_at_birth & ~is_again
    return is_newborn


def _arrival_times_ns(muons: Columns, birthplace: Array) -> Array:
    """Some versions of gSeaGen give the time at the detector in seconds, which shows as a time
    of flight from the birthplace that is 10⁹ times too short."""
    flight_ns = np.linalg.norm(vectors(muons, "pos") - birthplace, axis=1) * NS_PER_M
    is_in_seconds = abs(1e9 * muons["time"] - flight_ns) < 0.1 * flight_ns
    return np.where(is_in_seconds, 1e9 * muons["time"], muons["time"])


def stated_origins(coord_origin: str) -> list[Array]:
    """A header's ``coord_origin`` is added to the truth, unless a converter has done so."""
    try:
        x, y, z = map(float, coord_origin.split())
    except ValueError:
        return [np.zeros(3)]
    return [np.array([x, y, z]), np.zeros(3)] if x or y or z else [np.zeros(3)]
