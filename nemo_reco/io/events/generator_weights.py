"""The weights of gSeaGen and GENHEN, and the live time of MUPAGE, as our columns.

Their weight w2 times the flux of the event's own type, over the header's number of generated
events, is a rate. That number is shared out among the events as ``n_thrown``, and a live time as
``livetime_s``, so that sums hold for any set of files; see `trials`. What was generated is read
from the header, so that a job counts though few of its events survive, or none.
"""

import hashlib
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.events.reader import RawEvents
from nemo_reco.tables.events import concatenate_columns
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS, Generation, spectrum_integral
from nemo_reco.tables.origin import Generated, Origin

GENERATOR_COLUMNS = ("w2", "phase_space", "normalisation")
"""What a reader adds to its truth for `Weights`. The second is the first entry of w2list, and the
third KM3NeT's w[3]: one over the trials of the event's own production."""
Header = Mapping[str, str]

_YEAR_S = 31_556_926.0
_SAMPLE_EVENTS = 500
_USUAL_PHASE_SPACE, _SURELY_A_YEAR = 10.0, 1e4
_NEUTRINO_TYPES = {"12", "14", "16", "-12", "-14", "-16"}
_OF_THE_SETUP = re.compile(r"cut_nu|spectrum|model|primary|(fixed)?can|flux(_\d+)?")


class Weights:
    """A header maps a tag to its text; `merged` are those of the productions that a file joins.
    `truth_of` reads a range of rows."""

    def __init__(
        self,
        header: Header,
        n_events: int,
        truth_of: Callable[[int, int], Columns],
        merged: Sequence[Header] = (),
    ) -> None:
        self._header, self._n_events = merged[0] if merged else header, n_events
        self._per_s, self._n_thrown, self._livetime_s, self._normalised_to = 0.0, 0, 0.0, 0
        self.origin = Origin()
        self.notes: list[str] = []
        # Some generators make all neutrinos first, and then the antineutrinos.
        count = min(n_events, _SAMPLE_EVENTS)
        sample = concatenate_columns([truth_of(0, count), truth_of(n_events - count, n_events)])
        is_weighted = np.any(sample.get("w2", np.zeros(0)) > 0)
        if (is_weighted and "neutrino_type" in sample) or (not n_events and _ranges(self._header)):
            self._learn_of_neutrinos(sample, merged)
        elif is_weighted:
            self.notes.append("the weights are not read: they are not those of neutrinos")
        elif (sample or not n_events) and _number(header, "livetime", 0) > 0:
            self._livetime_s = _number(header, "livetime", 0)
            self.origin = Origin(generation=Generation(primary=ATMOSPHERIC_MUONS))
        if trials := self._n_thrown or self._livetime_s:
            generated = Generated(n_events=n_events, trials=trials)
            self.origin = self.origin.changed(generated=generated)
            if not n_events:
                self.origin = self.origin.changed(spare_trials=trials)

    def applied(self, raw: RawEvents, start: int) -> RawEvents:
        """To the events from row `start`."""
        count, table, n_events = len(raw.n_hits), dict(raw.table), max(self._n_events, 1)
        if self._per_s:
            table["weight"] = raw.truth.get("w2", np.zeros(count)) * self._per_s
        if self._normalised_to:
            table["weight"] *= raw.truth["normalisation"] * self._normalised_to
        if self._n_thrown:
            each, extra = divmod(self._n_thrown, n_events)
            shares = np.arange(start, start + count + 1) * extra // n_events
            table["n_thrown"] = each + np.diff(shares)
        if self._livetime_s:
            table["weight"] = np.ones(count)
            table["livetime_s"] = np.full(count, self._livetime_s / n_events)
        unused = [*GENERATOR_COLUMNS, *["bundle_energy"] * (not self._livetime_s)]
        truth = {name: column for name, column in raw.truth.items() if name not in unused}
        return replace(raw, table=table, truth=truth)

    def _learn_of_neutrinos(self, sample: Columns, merged: Sequence[Header]) -> None:
        header, phase_space = self._header, np.nan
        if ranges := _ranges(header):
            over_energy = spectrum_integral(*ranges[0], -_number(header, "spectrum", 0))
            phase_space = over_energy * 2 * np.pi * (ranges[1][1] - ranges[1][0])
        is_yearly = self._is_yearly(sample.get("phase_space", np.zeros(0)), phase_space)
        year_s = _number(header, "tgen", 0) if _number(header, "tgen", 0) > 0 else _YEAR_S
        self._per_s = 1 / year_s if is_yearly else 1.0
        self.notes.append(f"the generator's w2 is taken as per {'year' if is_yearly else 'second'}")

        trials, normalisation = (
            _number(header, "genvol", 4),
            sample.get("normalisation", np.zeros(0)),
        )
        if len(normalisation) and np.all((normalisation > 0) & (normalisation <= 1)):
            trials = self._normalised_to = round(1 / np.median(normalisation))
            self.notes.append("the weights hold w[3], one over the trials of each production")
        elif len(merged) > 1:
            self.notes.append("the weights give no rates: the merged productions lack w[3]")
            return
        generations = [_generation(header, sample) for header in merged or [header]]
        if not (generations[0] and all(generations) and trials > 0):
            lacking = (
                "MultiHead has no cut_nu to read" if merged else "header lacks genvol or cut_nu"
            )
            self.notes.append(f"the weights give no rates: the {lacking}")
            return
        self._n_thrown = round(trials) * max(len(generations[0].pdg_types), 1)
        self.origin = Origin(generation=generations[0])
        if len(merged) > 1:
            productions = [Origin(generation=generation) for generation in generations]
            self.origin = self.origin.changed(merged=productions)

    def _is_yearly(self, stored: Array, phase_space: float) -> bool:
        """Old files fold a year into w2, whatever the definitions say. The stored phase space
        shows it. Without one: only gSeaGen ever stopped, and it then dropped the tag tgen."""
        if np.any(stored > 0):
            expected = phase_space if phase_space > 0 else _USUAL_PHASE_SPACE
            return bool(np.median(stored[stored > 0]) > _SURELY_A_YEAR * expected)
        programs = f"{self._header.get('simul')} {self._header.get('physics')}".lower()
        return "tgen" in self._header or not ("gseagen" in programs or "genie" in programs)


def _generation(header: Header, sample: Columns) -> Generation | None:
    """Of neutrinos; None without its ranges. Kinds that the header leaves open are the events'."""
    if not (ranges := _ranges(header)):
        return None
    is_there = sample.get("neutrino_type", np.zeros(0)) != 0
    types, is_cc = (sample.get(name, np.zeros(0))[is_there] for name in ("neutrino_type", "is_cc"))
    kinds: dict[str, Any] = {
        "pdg_types": _stated_types(header),
        "currents": _stated_currents(header),
    }
    unstated = tuple(name for name, stated in kinds.items() if not stated)
    seen = {"pdg_types": types.tolist(), "currents": np.where(is_cc, "cc", "nc").tolist()}
    kinds |= {name: set(seen[name]) for name in unstated}
    setup = sorted((k, text.split()) for k, text in header.items() if _OF_THE_SETUP.fullmatch(k))
    return Generation(
        primary=NEUTRINOS,
        pdg_types=tuple(sorted(kinds["pdg_types"])),
        currents=tuple(sorted(kinds["currents"])),
        energy_gev=ranges[0],
        cos_zenith=ranges[1],
        unstated=unstated,
        setup=hashlib.sha256(repr(setup).encode()).hexdigest()[:16] if unstated else "",
    )


def _stated_types(header: Header) -> set[int]:
    """gSeaGen has a line ``flux`` for each."""
    lines = [text for tag, text in header.items() if re.fullmatch(r"flux(_\d+)?", tag)]
    words = [word for line in "\n".join(lines).split("\n") for word in line.split()[:1]]
    words = words or header.get("primary", "").split()
    return {int(word) for word in words if word in _NEUTRINO_TYPES}


def _stated_currents(header: Header) -> set[str]:
    """After the name of GENIE's tune, as in ``CC``, ``CCHEDIS`` or ``CC+NC``."""
    physics = "\n".join(text for tag, text in header.items() if tag.startswith("physics"))
    lists = re.findall(r"genie_tune +\S+ +(\S+)", physics.lower())
    return {current for current in ("cc", "nc") if any(current in listed for listed in lists)}


def _ranges(header: Header) -> tuple[tuple[float, float], tuple[float, float]] | None:
    low, high, lowest, highest = (_number(header, "cut_nu", place) for place in range(4))
    return ((low, high), (lowest, highest)) if 0 < low <= high and lowest <= highest else None


def _number(header: Header, tag: str, place: int) -> float:
    try:
        return float(header[tag].split()[place])
    except (KeyError, IndexError, ValueError):
        return np.nan
