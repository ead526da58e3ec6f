"""A *stretch* is the events that are calibrated together: some thousands in a row, of one detector.

A long input is cut into several, and small inputs are joined into one. That depends only on the
inputs themselves, and not on their order, on the chunks, or on which events are to be fitted.
Within a stretch, events are counted through all its parts, and that number is their *moment*.
"""

import math
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.folders import natural_order
from nemo_reco.tables.events import offsets_of
from nemo_reco.tables.provenance import IN_MEMORY
from nemo_reco.tables.sources import Source
from nemo_reco.telescope.dates import are_in_order, dates_of
from nemo_reco.telescope.layout import Layout

MOST_EVENTS = 25_000
ENOUGH_EVENTS = 4_000
"""A smaller input is joined with its neighbours."""
_DATED_EVENTS = 16  # at an input's start, show whether its dates mean anything


class Member(NamedTuple):
    """An input, as far as it decides the stretches."""

    input_index: int
    name: str
    content: str
    n_events: int
    n_hits: int
    start_s: float
    """NaN unless it has dates, and they are in order."""
    layout: Layout
    kind: Hashable
    """Only inputs that agree in this are joined."""

    @classmethod
    def of(cls, index: int, source: Source, content: str = "", kind: Hashable = None) -> "Member":
        detector, counts, start_s = source.detector, source.hit_counts(), math.nan
        with suppress(InputError):  # the run will meet the damage in its turn
            dates_s = dates_of(source.read(0, min(_DATED_EVENTS, len(counts))).table)
            start_s = dates_s[0] if len(dates_s) and are_in_order(dates_s) else math.nan
        ids = [detector.pmt_id, detector.module_id] if detector.is_complete else []
        kind = kind, detector.sensor, *(hash(column.tobytes()) for column in ids)
        name = "" if source.path == IN_MEMORY else Path(str(source.path)).name
        sizes = len(counts), int(counts.sum())
        return cls(index, name, content, *sizes, start_s, Layout.of(detector), kind)


class Part(NamedTuple):
    """Consecutive events of one input."""

    input_index: int
    name: str
    content: str
    start: int
    stop: int
    n_hits: int


class Stretch(NamedTuple):
    parts: tuple[Part, ...]
    layout: Layout

    @property
    def first_moments(self) -> Array:
        """Of each part, and then the number of events."""
        return offsets_of(np.array([part.stop - part.start for part in self.parts]))

    def place_of(self, moment: int) -> tuple[Part, int]:
        """The part, and the row in its input."""
        number = int(np.searchsorted(self.first_moments, moment, "right")) - 1
        part = self.parts[number]
        return part, part.start + int(moment - self.first_moments[number])


def stretches_of(members: Iterable[Member], most_events: int = MOST_EVENTS) -> list[Stretch]:
    """Inputs follow each other by their dates if all have them, and else by their names."""
    members = [member for member in members if member.n_events and len(member.layout.module_id)]
    are_dated = not any(math.isnan(member.start_s) for member in members)
    members.sort(
        key=lambda member: (
            are_dated and member.start_s,
            natural_order(member.name),
            member.content,
        )
    )
    return [
        stretch
        for layout, of_detector in _by_detector(members)
        for stretch in _cut(of_detector, layout, most_events)
    ]


def _by_detector(members: list[Member]) -> list[tuple[Layout, list[Member]]]:
    groups: list[tuple[Layout, list[Member]]] = []
    for member in members:
        for number, (layout, joined) in enumerate(groups):
            with suppress(InputError):  # it is another detector
                if joined[0].kind == member.kind:
                    groups[number] = layout.joined(member.layout), [*joined, member]
                    break
        else:
            groups.append((member.layout, [member]))
    return groups


def _cut(members: list[Member], layout: Layout, most_events: int) -> Iterator[Stretch]:
    small: list[Member] = []
    for member in [*members, None]:
        if member and member.n_events < ENOUGH_EVENTS:
            small.append(member)
            continue
        yield from (Stretch(parts, layout) for parts in _joined(small))
        small = []
        if member:
            edges = np.linspace(0, member.n_events, -(-member.n_events // most_events) + 1)
            for start, stop in pairwise(edges.astype(int).tolist()):
                yield Stretch((_part(member, start, stop),), layout)


def _joined(small: list[Member]) -> Iterator[tuple[Part, ...]]:
    parts, held, left = [], 0, sum(member.n_events for member in small)
    for member in small:
        parts.append(_part(member, 0, member.n_events))
        held, left = held + member.n_events, left - member.n_events
        if not left or min(held, left) >= ENOUGH_EVENTS:
            yield tuple(parts)
            parts, held = [], 0


def _part(member: Member, start: int, stop: int) -> Part:
    n_hits = member.n_hits * (stop - start) // member.n_events
    return Part(member.input_index, member.name, member.content, start, stop, n_hits)
