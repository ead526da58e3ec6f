"""Simulated neutrinos and their background as the learners see them, each with its rate."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.conditions.calibration_errors import with_errors
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.findings import Findings
from nemo_reco.reconstruction.neutrinos.traits import Traits
from nemo_reco.tables.columns import NEUTRINO_INDEX
from nemo_reco.tables.events import Events, concatenate_columns
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.telescope.coordinates import angle_between

NOISE = "noise"
_CHANNELS = {(14, "cc"), (12, "cc"), (0, "nc")}
_WIDE_DECADES = 3.0


class Seen(NamedTuple):
    """What is kept of a batch."""

    events: Events
    """Without their hits."""
    traits: Traits
    rows: Columns
    """Of those that have a fit."""


class Simulated(NamedTuple):
    """All that was seen of one telescope."""

    traits: Traits
    rows: Columns
    has_all_neutrinos: bool
    """νμ and νe, both currents and a wide range of energy, as the estimate of the energy needs."""


def kind_of(events: Events) -> str | None:
    """Neutrinos, atmospheric muons or noise; or None for events that tell no rate of those."""
    origin = events.origin
    if origin.simulation and origin.simulation.trial_ns:
        return NOISE
    generation = origin.each_job[0].generation
    is_weighted = generation and events.truth and "weight" in events.table
    kind = generation.primary if generation and is_weighted else None
    return kind if kind in (NEUTRINOS, ATMOSPHERIC_MUONS) else None


def seen_by(chain: Reconstructor, events: Events, is_as_stated: bool = True) -> Seen:
    """`is_as_stated` unless their detector was made to differ from its description."""
    chain = chain.under(chain.model, with_errors(chain.settings, events.origin))
    fits = chain.described(Findings(chain.prepare(events), chain.model, chain.settings))
    unknown, columns = np.full(len(fits.event), np.nan), fits.columns
    angle = true_gev = unknown
    if kind_of(events) == NEUTRINOS:
        true = vectors(events.truth, "neutrino_dir")[fits.event]
        angle = angle_between(vectors(columns, "dir"), true)
        true_gev = events.truth["neutrino_energy"][fits.event]
    rows = {
        "event": fits.event,
        "features": fits.energy_features,
        "quality": columns["quality"],
        "is_real": fits.is_real,
        "neutrino_gev": np.nan_to_num(true_gev),
        "is_as_stated": np.full(len(fits.event), is_as_stated),
        "energy_decades": np.log10(true_gev / columns["energy"]),
        "angle_decades": np.log10(np.maximum(angle, 1e-9) / columns["angular_error"]),
    }
    no_hits = {name: getattr(events, name)[:0].copy() for name in ("pmt", "time", "charge")}
    bare = replace(events, offsets=0 * events.offsets, hit_columns={}, losses={}, **no_hits)
    return Seen(bare, chain.traits, rows)


def by_telescope(batches: Iterable[Seen]) -> list[Simulated]:
    groups: list[list[Seen]] = []
    for batch in batches:
        alike = (group for group in groups if batch.traits.is_like(group[0].traits))
        if (group := next(alike, None)) is None:
            groups.append(group := [])
        group.append(batch)
    return [_with_rates(group) for group in groups]


def _with_rates(batches: Sequence[Seen]) -> Simulated:
    """``rate_hz`` is that in the atmosphere's flux, and a neutrino's ``weight`` that in the
    spectrum for which its energy is stated."""
    tables, channels = [], set()
    for kind in (NEUTRINOS, ATMOSPHERIC_MUONS, NOISE):
        if not (parts := [batch for batch in batches if kind_of(batch.events) == kind]):
            continue
        if kind == NOISE:
            rate_hz = weight = _noise_hz([part.events for part in parts])
        else:
            exposure = Exposure.of([part.events for part in parts])
            rate_hz = weight = exposure.atmospheric_hz()
        if kind == NEUTRINOS:
            weight = np.nan_to_num(exposure.weight * exposure.energy_gev**-NEUTRINO_INDEX)
            channels = {
                (abs(pdg_type) * (current == "cc"), current)
                for thrown in exposure.generations
                for pdg_type in thrown.pdg_types
                for current in thrown.currents
                if np.ptp(np.log10(thrown.energy_gev)) >= _WIDE_DECADES and not thrown.is_contained
            }
        firsts = np.cumsum([0, *(len(part.events) for part in parts[:-1])])
        row = np.concatenate([at + p.rows["event"] for at, p in zip(firsts, parts, strict=True)])
        added = {"rate_hz": rate_hz[row], "weight": weight[row]}
        added["is_neutrino"] = np.full(len(row), kind == NEUTRINOS)
        tables.append(concatenate_columns([part.rows for part in parts]) | added)
    return Simulated(batches[0].traits, concatenate_columns(tables), channels >= _CHANNELS)


def _noise_hz(parts: list[Events]) -> Array:
    livetime_s = sum(
        1e-9 * (part.origin.simulation.trial_ns or 0) * part.table["n_thrown"].sum()
        for part in parts
        if part.origin.simulation
    )
    return np.full(sum(map(len, parts)), 1 / livetime_s)
