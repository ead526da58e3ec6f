"""The truth tables of GraphNeT, whose names and angles depend on the program behind them."""

from collections.abc import Iterable

import numpy as np

from nemo_reco._support.arrays import Array, Columns, KeyLookup, vector_columns, vectors
from nemo_reco.io.ids import as_floats, as_ids
from nemo_reco.telescope.coordinates import direction_of

TRUTH_TABLES = ("truth", "mc_truth")
ID_NAMES = ("event_no", "event_id")
_PADDING = 99_999_999
_CHARGED_CURRENT = 1
_LEPTON = "primary_lepton_1_"
# The first of each that a table has is used. A ? stands for x, y and z.
_NAMES = {
    "type": f"{_LEPTON}type pid true_pdgid pdgid injection_type",
    "energy": f"{_LEPTON}energy energy_track true_E Energy energy injection_energy",
    "current": "is_cc_flag interaction_type injection_interaction_type",
    "pos_?": f"{_LEPTON}position_? true_pos_? position_? pos_? injection_position_?",
    "dir_?": "true_dir_? part_dir_? dir_?",
    "travel_polar": f"{_LEPTON}direction_theta injection_zenith",
    "travel_azimuth": f"{_LEPTON}direction_phi injection_azimuth",
    "zenith": "zenith true_zenith",
    "azimuth": "azimuth true_azimuth",
}
_CHOICES = {
    ours.replace("?", axis): theirs.replace("?", axis).split()
    for ours, theirs in _NAMES.items()
    for axis in "xyz"
}


def truth_columns(headings: Iterable[str]) -> list[str]:
    """Those that are worth reading."""
    known = {name for names in _CHOICES.values() for name in names} | {*ID_NAMES, "run_id"}
    return [name for name in headings if name in known]


def truth_by_id(stored: Columns, event_id: Array, hits: list[str]) -> tuple[Columns, list[str]]:
    """As `truth_by_row`, for the events with these ids."""
    key = next((name for name in ID_NAMES if name in stored), None)
    ids = as_ids(stored[key], key) if key else np.zeros(2, np.int64)
    if len(np.unique(ids)) < len(ids):
        return {}, ["the truth is not read: its event_no is missing, or not unique"]
    rows = KeyLookup(ids).rows(event_id)
    ordered = {name: np.append(as_floats(stored[name]), np.nan)[rows] for name in stored}
    return truth_by_row(ordered, hits)


def truth_by_row(stored: Columns, hit_headings: list[str]) -> tuple[Columns, list[str]]:
    """Our truth, and notes on it. The names of the hits' columns tell the experiment."""
    found = {
        ours: np.where(stored[name] == _PADDING, np.nan, as_floats(stored[name]))
        for ours, names in _CHOICES.items()
        if (name := next((name for name in names if name in stored), None))
    }
    for angle in {"zenith", "travel_polar"} & set(found):
        found[angle] = np.where(found[angle] < 0, np.nan, found[angle])
    direction, convention = _direction(found, hit_headings)
    if direction is None:
        has_angles = "zenith" in found
        return {}, ["the truth is not read: its angles' convention is not known"] * has_angles
    unknown = np.full(len(direction), np.nan)
    flavour = abs(found.get("type", unknown))
    flavour = np.where(flavour == 1, np.nan, flavour)  # GraphNeT's −1 for what it does not know
    is_neutrino = np.isnan(flavour) | (flavour == 14)
    has_muon = (flavour == 13) | (is_neutrino & _may_be_charged(found, "is_cc_flag" in stored))
    has_muon &= np.isfinite(direction).all(axis=1)
    truth = {name: found.get(name, unknown) for name in ("pos_x", "pos_y", "pos_z", "energy")}
    # Only Prometheus's hits count from the interaction.
    truth["time"] = np.zeros(len(direction)) if "travel_polar" in found else unknown
    truth |= vector_columns("dir", direction)
    notes = [f"the truth's direction is from {convention}"]
    if np.any(has_muon & is_neutrino):
        notes.append("the truth describes the primary: a neutrino stands in for its muon")
    return {name: np.where(has_muon, column, np.nan) for name, column in truth.items()}, notes


def _may_be_charged(found: Columns, is_flag: bool) -> Array | bool:
    current = found.get("current")
    if current is None:
        return True
    return np.asarray((current == _CHARGED_CURRENT) | ~(current >= (0 if is_flag else 1)))


def _direction(found: Columns, hit_headings: list[str]) -> tuple[Array | None, str]:
    if {"travel_polar", "travel_azimuth"} <= set(found):
        polar, azimuth = found["travel_polar"], found["travel_azimuth"]
        return direction_of(polar, azimuth), "Prometheus's angles of travel"
    if {"dir_x", "dir_y", "dir_z"} <= set(found):
        return vectors(found, "dir"), "its vector of travel"
    if {"zenith", "azimuth"} <= set(found):
        zenith, azimuth = found["zenith"], found["azimuth"]
        if "dom_x" in hit_headings:
            return -direction_of(zenith, azimuth), "IceCube's angles, which point to the origin"
        if {"pos_x", "tot"} <= set(hit_headings):
            direction = direction_of(zenith, azimuth - np.pi)
            return direction, "KM3NeT's zenith of travel and azimuth of origin"
    return None, ""
