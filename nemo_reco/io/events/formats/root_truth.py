"""The simulated particles that KM3NeT's offline and online ROOT files both hold."""

import re
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.io.containers.root import Branches, list_lengths
from nemo_reco.io.events.generator_weights import GENERATOR_COLUMNS
from nemo_reco.io.events.reader import sample_range
from nemo_reco.io.events.true_muon import leading_muons, stated_origins, uses_geant3
from nemo_reco.io.events.true_neutrino import has_neutrinos, listed_neutrinos

PLACE_BRANCHES = {
    f"{vector}_{axis}": f"{vector}.{axis}" for vector in ("pos", "dir") for axis in "xyz"
}
TRACK_BRANCHES = PLACE_BRANCHES | {"time": "t", "energy": "E"}
_GENERATOR_ENTRIES = {
    "w2": ("w", 1),
    "normalisation": ("w", 3),
    "phase_space": ("w2list", 0),
    "inelasticity": ("w2list", 8),
    "current": ("w2list", 10),
}
_HEADER_START = re.compile(rb"(\x00\x00..)@...\x00\t", re.S)
_LIST_START_BYTES, _LONG_STRING = 6, 255


def header_of(file: Any) -> dict[str, str]:
    header = file["Head"].all_members.get("map<string,string>", {}) if "Head" in file else {}
    return {str(tag): str(text) for tag, text in dict(header).items()}


def merged_headers_of(file: Any) -> list[dict[str, str]]:
    """Those of the productions that a file joins. Uproot cannot read a ``MultiHead``: in its bytes,
    each is a count, and then that many tags and that many texts."""
    if "MultiHead" not in file:
        return []
    content = bytes(file.key("MultiHead").get_uncompressed_chunk_cursor()[0].raw_data)
    headers, found = [], _HEADER_START.search(content)
    while found:
        count = int.from_bytes(found[1], "big")
        tags, at = _strings(content, found.end(), count)
        texts, at = _strings(content, at + _LIST_START_BYTES, count)
        headers.append(dict(zip(tags, texts, strict=True)))
        found = _HEADER_START.match(content, at)
    return headers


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


def origins_in_header(file: Any) -> list[Array]:
    return stated_origins(header_of(file).get("coord_origin", ""))


class Truth:
    """The simulated muons and neutrinos of the tree E."""

    def __init__(self, tree: Any) -> None:
        self._counts = list_lengths(tree, "mc_trks")
        members = TRACK_BRANCHES | {"type": "type", "status": "status"}
        self._particles = Branches(tree, "mc_trks.", members)
        self._stamps = Branches(tree, "", {"mc_time": "mc_t"})
        self.exists = bool(self._counts.any())
        first = sample_range(self._counts)
        particles = self._particles.read(*first)
        self._is_geant3 = self.exists and uses_geant3(particles)
        self._has_neutrinos = self.exists and has_neutrinos(self._counts[slice(*first)], particles)
        self._lists = Branches(tree, "", {"w": "w", "w2list": "w2list"}).branches

    def read(self, entries: Array, frame_index: Array | None) -> tuple[Columns, Columns]:
        """The truth of the given entries, NaN for one that is not there, and its stamps."""
        is_there = (entries >= 0) & (entries < len(self._counts))
        wanted = entries[is_there]
        start, stop = (int(wanted.min()), int(wanted.max()) + 1) if len(wanted) else (0, 0)
        # One more event, without particles, stands for the entries that are not there.
        counts = np.append(self._counts[start:stop], 0)
        particles, stated = self._particles.read(start, stop), self._stated(start, stop)
        truth = leading_muons(counts, particles, geant3=self._is_geant3)
        if self._has_neutrinos:
            truth |= listed_neutrinos(counts, particles, stated, self._is_geant3)
        truth |= {name: stated[name] for name in GENERATOR_COLUMNS if name in stated}
        rows = np.where(is_there, entries - start, -1)
        stored = self._stamps.read(start, stop)
        stamps = {name: np.append(column, np.nan)[rows] for name, column in stored.items()}
        stamps |= {} if frame_index is None else {"frame_index": frame_index}
        return {name: column[rows] for name, column in truth.items()}, stamps

    def _stated(self, start: int, stop: int) -> Columns:
        """With one more row, of NaN."""
        return {
            name: np.append(self._lists[branch].elements(start, stop, place), np.nan)
            for name, (branch, place) in _GENERATOR_ENTRIES.items()
            if branch in self._lists
        }
