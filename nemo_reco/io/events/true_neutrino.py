"""Each event's neutrino, from a file's particles or from the generator's own record of it."""

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns, vectors
from nemo_reco.io.events.reader import event_of_row
from nemo_reco.io.events.track_lists import TRACK_FIELDS, best_of_each_event
from nemo_reco.tables.events import offsets_of

_PDG_NEUTRINOS = (12, 14, 16)
_GEANT3_LEPTONS = {2: 11, 3: 11, 4: 12, 5: 13, 6: 13, 33: 15, 34: 15}
_CC, _NC = 2, 3
"""As gSeaGen and GENHEN number the currents."""
_IN_THE_AIR_M = 5000.0
_SAME_PLACE_M = 0.01


def has_neutrinos(counts: Array, particles: Columns) -> bool:
    """A neutrino is listed first. So is CORSIKA's proton, whose code 14 is that of a muon
    neutrino, but that lies high in the air."""
    first = offsets_of(counts)[:-1][counts > 0]
    first = first[np.isin(abs(particles["type"][first]), _PDG_NEUTRINOS)]
    return bool(len(first) and np.median(particles["pos_z"][first]) < _IN_THE_AIR_M)


def listed_neutrinos(counts: Array, particles: Columns, stated: Columns, geant3: bool) -> Columns:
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
