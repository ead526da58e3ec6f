"""Each event's true muon and neutrino, among a file's particles, by one rule for all formats."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco.io.events.generator_weights import GENERATOR_COLUMNS
from nemo_reco.io.events.reader import TRACK_FIELDS, best_of_each_event, event_of_row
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
_PDG_NEUTRINOS = (12, 14, 16)
_GEANT3_LEPTONS = {2: 11, 3: 11, 4: 12, 5: 13, 6: 13, 33: 15, 34: 15}
_CC, _NC = 2, 3
"""As gSeaGen and GENHEN number the currents."""
_IN_THE_AIR_M = 5000.0


class ParticleLists:
    """The truth of a KM3NeT file, whose first events show what its particles are."""

    def __init__(self, counts: Array, first: Columns, is_geant3: bool) -> None:
        self._is_geant3 = is_geant3
        # A neutrino is listed first. So is CORSIKA's proton, whose code 14 is that of a muon
        # neutrino, but that lies high in the air.
        rows = offsets_of(counts)[:-1][counts > 0]
        rows = rows[np.isin(abs(first["type"][rows]), _PDG_NEUTRINOS)]
        self.has_neutrinos = bool(len(rows) and np.median(first["pos_z"][rows]) < _IN_THE_AIR_M)

    def truth(self, counts: Array, particles: Columns, stated: Columns) -> Columns:
        """`stated` is what the generator says of each event."""
        truth = leading_muons(counts, particles, geant3=self._is_geant3)
        if self.has_neutrinos:
            truth |= _listed_neutrinos(counts, particles, stated, self._is_geant3)
        return truth | {name: stated[name] for name in GENERATOR_COLUMNS if name in stated}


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


def _listed_neutrinos(counts: Array, particles: Columns, stated: Columns, geant3: bool) -> Columns:
    """`stated` may give each event's ``current`` and ``inelasticity``. Where it does not, they
    follow from the most energetic lepton that the neutrino can have turned into."""
    event, kind = event_of_row(counts), abs(particles["type"])
    is_first = np.arange(len(event)) == offsets_of(counts)[event]
    fields = {name: particles[name] for name in (*TRACK_FIELDS, "type")}
    neutrino = best_of_each_event(counts, fields, is_first & np.isin(kind, _PDG_NEUTRINOS), [])
    if geant3:
        kind = np.select([kind == code for code in _GEANT3_LEPTONS], list(_GEANT3_LEPTONS.values()))
    is_charged = kind == abs(neutrino["type"][event]) - 1
    # Some files list the neutrino itself a second time.
    is_new = np.isin(kind, _PDG_NEUTRINOS) & (particles["energy"] < neutrino["energy"][event])
    is_lepton = ~is_first & (is_charged | is_new)
    fields["is_charged"] = is_charged
    lepton = best_of_each_event(counts, fields, is_lepton, [particles["energy"]])
    flight_m = np.linalg.norm(vectors(lepton, "pos") - vectors(neutrino, "pos"), axis=1)
    inelasticity = np.where(
        flight_m < _SAME_PLACE_M, 1 - lepton["energy"] / neutrino["energy"], np.nan
    )
    current = np.where(lepton["is_charged"] == 1, _CC, _NC)
    stated_y, stated_current = (stated.get(name, np.nan) for name in ("inelasticity", "current"))
    neutrino["inelasticity"] = np.where((stated_y > 0) & (stated_y <= 1), stated_y, inelasticity)
    neutrino["current"] = np.where(np.isin(stated_current, (_CC, _NC)), stated_current, current)
    return neutrino_truth(neutrino)


def notes_on_currents(truth: Columns, stated: Columns) -> list[str]:
    """A tau that decays at once may not be listed, and then leaves a neutrino as NC does."""
    is_guessed = ~np.isin(stated.get("current", np.nan), (_CC, _NC)) & ~truth["is_cc"]
    if np.any(is_guessed & (abs(truth["neutrino_type"]) == 16)):
        return ["the current of tau neutrinos is not known where no tau is listed; is_cc is false"]
    return []


def neutrino_truth(neutrino: Columns) -> Columns:
    """From `TRACK_FIELDS`, ``type``, ``inelasticity`` and ``current``; NaN where there is none."""
    is_there = np.isfinite(neutrino["type"])
    return {
        "neutrino_type": np.nan_to_num(neutrino["type"]).astype(np.int32),
        "neutrino_energy": neutrino["energy"],
        **vector_columns("neutrino_dir", vectors(neutrino, "dir")),
        **vector_columns("vertex", vectors(neutrino, "pos")),
        "vertex_time": neutrino["time"],
        "inelasticity": np.where(is_there, neutrino["inelasticity"], np.nan),
        "is_cc": is_there & (neutrino["current"] == _CC),
    }
