"""The weights of gSeaGen and GENHEN, and the live time of MUPAGE, as our columns.

Their weight w2 times the flux of the event's own type, over the header's number of generated
events, is a rate. That number is shared out among the events as ``n_thrown``, and a live time as
``livetime_s``, so that sums hold for any set of files.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.events import concatenate_columns
from nemo_reco.generation import ATMOSPHERIC_MUONS, NEUTRINOS, Generation, spectrum_integral
from nemo_reco.io.events.reader import RawEvents

GENERATOR_COLUMNS = ("w2", "phase_space")
"""What a reader adds to its truth for `Weights`. The second is the first entry of w2list."""
_YEAR_S = 31_556_926.0
_SAMPLE_EVENTS = 500
_USUAL_PHASE_SPACE, _SURELY_A_YEAR = 10.0, 1e4


class Weights:
    """`header` maps a tag to its text. `truth_of` reads a range of rows."""

    def __init__(
        self, header: Mapping[str, str], n_events: int, truth_of: Callable[[int, int], Columns]
    ) -> None:
        self._header, self._n_events = header, n_events
        self._per_s, self._n_thrown, self._livetime_s = 0.0, 0, 0.0
        self.metadata: dict[str, object] = {}
        self.notes: list[str] = []
        # Some generators make all neutrinos first, and then the antineutrinos.
        count = min(n_events, _SAMPLE_EVENTS)
        sample = concatenate_columns([truth_of(0, count), truth_of(n_events - count, n_events)])
        is_weighted = np.any(sample.get("w2", np.zeros(0)) > 0)
        if is_weighted and "neutrino_type" in sample:
            self._learn_of_neutrinos(sample)
        elif is_weighted:
            self.notes.append("the weights are not read: they are not those of neutrinos")
        elif sample and self._number("livetime", 0) > 0:
            self._livetime_s = self._number("livetime", 0)
            self.metadata = Generation(ATMOSPHERIC_MUONS).record()

    def applied(self, raw: RawEvents, start: int) -> RawEvents:
        """To the events from row `start`."""
        count, table = len(raw.n_hits), dict(raw.table)
        if self._per_s:
            table["weight"] = raw.truth["w2"] * self._per_s
        if self._n_thrown:
            each, extra = divmod(self._n_thrown, self._n_events)
            shares = np.arange(start, start + count + 1) * extra // self._n_events
            table["n_thrown"] = each + np.diff(shares)
        if self._livetime_s:
            table["weight"] = np.ones(count)
            table["livetime_s"] = np.full(count, self._livetime_s / self._n_events)
        truth = {name: one for name, one in raw.truth.items() if name not in GENERATOR_COLUMNS}
        return replace(raw, table=table, truth=truth)

    def _learn_of_neutrinos(self, sample: Columns) -> None:
        is_there = sample["neutrino_type"] != 0
        types = tuple(np.unique(sample["neutrino_type"][is_there]).tolist())
        currents = tuple(np.unique(np.where(sample["is_cc"][is_there], "cc", "nc")).tolist())
        low, high, lowest, highest = (self._number("cut_nu", place) for place in range(4))
        has_ranges = 0 < low <= high and lowest <= highest
        phase_space = np.nan
        if has_ranges:
            over_energy = spectrum_integral(low, high, -self._number("spectrum", 0))
            phase_space = over_energy * 2 * np.pi * (highest - lowest)
        is_yearly = self._is_yearly(sample.get("phase_space", np.zeros(0)), phase_space)
        year_s = self._number("tgen", 0) if self._number("tgen", 0) > 0 else _YEAR_S
        self._per_s = 1 / year_s if is_yearly else 1.0
        self.notes.append(f"the generator's w2 is taken as per {'year' if is_yearly else 'second'}")
        if has_ranges and self._number("genvol", 4) > 0:
            self._n_thrown = round(self._number("genvol", 4)) * len(types)
            ranges = (low, high), (lowest, highest)
            self.metadata = Generation(NEUTRINOS, types, currents, *ranges).record()
        else:
            self.notes.append("the weights give no rates: the header lacks genvol or cut_nu")

    def _is_yearly(self, stored: Array, phase_space: float) -> bool:
        """Old files fold a year into w2, whatever the definitions say. The stored phase space
        shows it. Without one: only gSeaGen ever stopped, and it then dropped the tag tgen."""
        if np.any(stored > 0):
            expected = phase_space if phase_space > 0 else _USUAL_PHASE_SPACE
            return bool(np.median(stored[stored > 0]) > _SURELY_A_YEAR * expected)
        programs = f"{self._header.get('simul')} {self._header.get('physics')}".lower()
        return "tgen" in self._header or not ("gseagen" in programs or "genie" in programs)

    def _number(self, tag: str, place: int) -> float:
        try:
            return float(self._header[tag].split()[place])
        except (KeyError, IndexError, ValueError):
            return np.nan
