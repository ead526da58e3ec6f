"""What KM3NeT's offline and online ROOT files both hold: the header and the simulated particles."""

import re
from abc import abstractmethod
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, take
from nemo_reco.io.containers.root import Branches, list_lengths, n_entries, open_root
from nemo_reco.io.events.formats.root_vetoes import Vetoes
from nemo_reco.io.events.generator_weights import Weights
from nemo_reco.io.events.reader import RawEvents, Reader, sample_range
from nemo_reco.io.events.true_particles import ParticleLists, stated_origins, uses_geant3
from nemo_reco.telescope.geometry import Detector

PLACE_BRANCHES = {
    f"{vector}_{axis}": f"{vector}.{axis}" for vector in ("pos", "dir") for axis in "xyz"
}
TRACK_BRANCHES = PLACE_BRANCHES | {"time": "t", "energy": "E"}
ONLY_SLICES = "the file holds time slices, which are not read, and no triggered events"
TRIGGER_THEM = "Run KM3NeT's trigger over them first"
_GENERATOR_ENTRIES = {
    "w2": ("w", 1),
    "normalisation": ("w", 3),
    "phase_space": ("w2list", 0),
    "inelasticity": ("w2list", 8),
    "current": ("w2list", 10),
}
_HEADER_START = re.compile(rb"(\x00\x00..)@...\x00.", re.S)
"""A count, and then the size and the version of the list of tags. The version is ROOT's own."""
_LIST_START_BYTES, _LONG_STRING = 6, 255


class RootReader(Reader):
    """A subclass reads the hits and the table of events, from its own tree."""

    sensor = "km3net"

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        file = open_root(path, resources)
        self._open_events(file)
        if not len(self.n_hits) and has_time_slices(file):
            self.notes.append(f"{ONLY_SLICES}. {TRIGGER_THEM}")
        head = file["Head"].all_members.get("map<string,string>", {}) if "Head" in file else {}
        self._header = {str(tag): str(text) for tag, text in dict(head).items()}
        has_truth = n_entries(file, "E") and list_lengths(file["E"], "mc_trks").any()
        self._truth = Truth(file["E"]) if has_truth else None
        self._vetoes = Vetoes(file)
        self._weights = Weights(
            self._header,
            len(self.n_hits),
            lambda start, stop: self._truth_of(start, stop, None)[0],
            _merged_headers(file),
        )
        self.origin = self._weights.origin
        self.notes += self._vetoes.notes + self._weights.notes

    def expect_modules(self, module_ids: Array) -> None:
        self._vetoes.module_ids = module_ids

    def read(self, start: int, stop: int) -> RawEvents:
        hits, table = self.read_hits(start, stop), self._table(start, stop)
        truth, stamps = self._truth_of(start, stop, table.get("frame_index"))
        raw = RawEvents(self.n_hits[start:stop], hits, table, truth, stamps=stamps)
        return self._weights.applied(self._vetoes.added_to(raw), start)

    def truth_origins(self, detector: Detector) -> list[Array]:
        return stated_origins(self._header.get("coord_origin", ""))

    @abstractmethod
    def _open_events(self, file: Any) -> None:
        """It sets `n_hits`."""

    @abstractmethod
    def _table(self, start: int, stop: int) -> Columns: ...

    def _entries(self, start: int, stop: int) -> Array:
        """Where the tree E has the truth of these events."""
        return np.arange(start, stop)

    def _truth_of(self, start: int, stop: int, frames: Array | None) -> tuple[Columns, Columns]:
        return self._truth.read(self._entries(start, stop), frames) if self._truth else ({}, {})


def has_time_slices(file: Any) -> bool:
    return any(file[tree].num_entries for tree in file.keys(filter_name="KM3NET_TIMESLICE*"))


def _merged_headers(file: Any) -> list[dict[str, str]]:
    """Those of the productions that a file joins. Uproot cannot read a ``MultiHead``: in its bytes,
    each is a count, and then that many tags and that many texts. If none is found, one is empty."""
    if "MultiHead" not in file:
        return []
    content = bytes(file.key("MultiHead").get_uncompressed_chunk_cursor()[0].raw_data)
    headers, found = [], _HEADER_START.search(content)
    while found:
        count = int.from_bytes(found[1], "big")
        tags, at = _strings(content, found.end(), count)
        texts, at = _strings(content, at + _LIST_START_BYTES, count)
        headers.append(dict(zip(tags, texts, strict=True)))
        found = _HEADER_START.search(content, at)
    return headers or [{}]


def _strings(content: bytes, at: int, count: int) -> tuple[list[str], int]:
    """And where they end."""
    strings = []
    for _ in range(count):
        size, at = content[at], at + 1
        if size == _LONG_STRING:
            size, at = int.from_bytes(content[at : at + 4], "big"), at + 4
        strings.append(content[at : at + size].decode(errors="replace"))
        at += size
    return strings, at


class Truth:
    """The simulated muons and neutrinos of the tree E."""

    def __init__(self, tree: Any) -> None:
        self._counts = list_lengths(tree, "mc_trks")
        members = TRACK_BRANCHES | {"type": "type", "status": "status"}
        self._particles = Branches(tree, "mc_trks.", members)
        self._stamps = Branches(tree, "", {"mc_time": "mc_t"})
        first = sample_range(self._counts)
        counts, particles = self._counts[slice(*first)], self._particles.read(*first)
        self._rules = ParticleLists(counts, particles, uses_geant3(particles))
        self._lists = Branches(tree, "", {"w": "w", "w2list": "w2list"}).branches

    def read(self, entries: Array, frame_index: Array | None) -> tuple[Columns, Columns]:
        """The truth of the given entries, NaN for one that is not there, and its stamps."""
        is_there = (entries >= 0) & (entries < len(self._counts))
        wanted = entries[is_there]
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if len(wanted) else (0, 0)
        # One more event, without particles, stands for the entries that are not there.
        counts = np.append(self._counts[start:stop], 0)
        particles, stated = self._particles.read(start, stop), self._stated(start, stop)
        truth = self._rules.truth(counts, particles, stated)
        rows = np.where(is_there, entries - start, -1)
        stored = self._stamps.read(start, stop)
        stamps = {name: np.append(column, np.nan)[rows] for name, column in stored.items()}
        stamps |= {} if frame_index is None else {"frame_index": frame_index}
        return take(truth, rows), stamps

    def _stated(self, start: int, stop: int) -> Columns:
        """With one more row, of NaN."""
        return {
            name: np.append(self._lists[branch].elements(start, stop, place), np.nan)
            for name, (branch, place) in _GENERATOR_ENTRIES.items()
            if branch in self._lists
        }
