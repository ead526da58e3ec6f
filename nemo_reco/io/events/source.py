"""An open file of events, checked and joined to its detector."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.limits import check_hit_counts
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.io.events import checks
from nemo_reco.io.events.placement import Placement, placements
from nemo_reco.io.events.reader import RawEvents, Reader, sample_range
from nemo_reco.io.events.truth_clock import TruthClock
from nemo_reco.io.faults import reading
from nemo_reco.io.placeholders import empty_among, known_truth, notes_on_empty
from nemo_reco.parallel.chunks import chunk_ranges
from nemo_reco.tables.alignment import Alignment, correction_by, noting_alignment
from nemo_reco.tables.events import DIRECTION, Events, concatenate_events
from nemo_reco.telescope.cherenkov import SEA_WATER, Medium
from nemo_reco.telescope.geometry import Detector, knows_dark_pmts
from nemo_reco.telescope.statement import PARTS, with_parts
from nemo_reco.telescope.water import medium_of


class EventSource(ExitStack):
    """Events by row, from `Opener`. One thread at a time may read. It closes its files."""

    detector: Detector

    def __init__(
        self,
        path: Path,
        reader: Reader,
        given: ChannelMap | None,
        medium: Medium = SEA_WATER,
        alignment: Alignment | None = None,
    ) -> None:
        super().__init__()
        self.path, self.format_name, self._reader = path, reader.format_name, reader
        check_hit_counts(reader.n_hits)
        reader.empty_columns = _empty_columns(reader)
        raw = self._raw(*sample_range(reader.n_hits))
        checks.check_time_precision(raw.hits["time"])
        # Hits that were left out when the file was written are not this detector's fault.
        raw = replace(raw, table={k: v for k, v in raw.table.items() if not k.endswith("_hits")})
        likeliest, *others = (
            _described(placement, reader, given) for placement in placements(reader, given, path)
        )
        medium = medium.laid_over(medium_of(likeliest.detector.water))
        sample = self._adopt(likeliest, raw, medium)
        if others and checks.timing_evidence(sample, medium)[0] is False:
            sample = self._adopt(others[0], raw, medium)
            if not checks.timing_evidence(sample, medium)[0]:
                sample = self._adopt(likeliest, raw, medium)
        reader.expect_modules(np.unique(self.detector.module_id[self.detector.enabled]))
        is_given = given is not None and self.detector.position is given.detector.position
        self._correction = alignment and correction_by(alignment, self.detector)
        if self._correction:
            sample, self.detector = self._correction.applied(sample), self._correction.detector
        checks.check_sample(
            sample, path, medium, detector_is_given=is_given, stored=reader.detector
        )
        self.notes = list(dict.fromkeys([*(given.notes if given else ()), *self._own_notes()]))
        """What was assumed or left out."""
        self.origin = reader.origin.changed(notes=self.notes) if self.notes else reader.origin
        if raw.truth and not reader.has_own_record:
            self.origin = self.origin.changed(is_simulated=True)
        if alignment:
            self.origin = noting_alignment(self.origin, alignment)

    def __len__(self) -> int:
        return len(self._reader.n_hits)

    def hit_counts(self) -> Array:
        """The hits of each event in the file, those that `read` leaves out included."""
        return self._reader.n_hits

    def read(self, start: int, stop: int) -> Events:
        """The events of rows ``start:stop``, with their usable hits."""
        start, stop, _ = slice(start, stop).indices(len(self))
        stop = max(start, stop)
        with reading(self.path, f"event rows {start} to {stop - 1}"):
            raw = self._raw(start, stop)
            events = self._placement.events(raw, self.origin.as_json())
            events = self._with_truth_in_place(events, raw)
        if len(self._reader.detector_truth.get("pmt_id", ())) == len(self.detector):
            events = replace(events, detector_truth=self._reader.detector_truth)
        return self._correction.applied(events) if self._correction else events

    def read_first(self, count: int) -> Events:
        """Hits that are yet to be placed take far more memory, and so are read in parts."""
        parts = chunk_ranges(self.hit_counts(), 0, count, count)
        if self._reader.detector is not None or len(parts) < 2:
            return self.read(0, count)
        return concatenate_events([self.read(*rows) for rows in parts])

    def _raw(self, start: int, stop: int) -> RawEvents:
        raw = self._reader.read(start, stop)
        truth = raw.truth if self._reader.has_own_record else known_truth(raw.truth)
        return replace(raw, hits=self._reader.without_empty(raw.hits), truth=truth)

    def _adopt(self, placement: Placement, raw: RawEvents, medium: Medium) -> Events:
        """Put a sample of events on the detector, and learn from it where the truth belongs."""
        self._placement, self.detector = placement, placement.detector
        sample = placement.events(raw, {})
        self._clock = TruthClock(sample, raw.stamps) if raw.stamps else None
        self._truth_origin = np.zeros(3)
        origins = self._reader.truth_origins(self.detector)
        on_clock = self._with_truth_in_place(sample, raw)
        self._truth_origin = checks.best_origin(on_clock, origins, medium)
        return self._with_truth_in_place(sample, raw)

    def _with_truth_in_place(self, events: Events, raw: RawEvents) -> Events:
        if self._clock:
            events = self._clock.applied(events, raw.stamps)
        return replace(events, truth=checks.shifted_columns(events.truth, self._truth_origin))

    def _own_notes(self) -> Iterator[str]:
        yield from self._reader.notes
        yield from notes_on_empty(self._reader.empty_columns)
        if self._reader.detector is None:
            yield self._placement.times.value
        yield from self._placement.notes
        yield from self._clock.notes if self._clock else ()
        if self._truth_origin.any():
            yield "the truth is moved by ({:.1f}, {:.1f}, {:.1f}) m".format(*self._truth_origin)
        if len(self.detector) and not knows_dark_pmts(self.detector):
            share = f"only about {self.detector.known_share:.0%}" if len(self) > 1 else "only some"
            yield (
                f"energies are NaN: the hits show {share} of the PMTs, and an energy needs the "
                "dark ones too. Give --geometry"
            )


def _described(placement: Placement, reader: Reader, given: ChannelMap | None) -> Placement:
    """Whichever PMTs are used, the module and the water are those given, or else the file's.
    Hits from ice stay so."""
    detector = placement.detector
    for known in (reader.detector, given.detector if given else None):
        parts = {name: getattr(known, name, None) for name in PARTS}
        if any(part and part is not getattr(detector, name) for name, part in parts.items()):
            detector = with_parts(detector, **parts)
    if "ice" in (reader.medium, getattr(reader.detector, "medium", "")):
        detector = replace(detector, medium="ice")
    return replace(placement, detector=detector)


def _empty_columns(reader: Reader) -> set[str]:
    """The optional columns of the hits that hold no value. Most show one in the first event."""
    columns = set(reader.read_hits(0, 0))
    empty = columns & {"charge", "tot", "tdc", "t0", "triggered", "string_id", *DIRECTION}
    if "pos_x" in columns:
        empty |= columns & {"pmt_id", "module_id", "channel"}
    elif {"module_id", "channel"} <= columns:
        empty |= columns & {"pmt_id"}
    first = sample_range(reader.n_hits)[0]
    for rows in chain([(first, first + 1)], reader.blocks()):
        if not empty or not reader.n_hits.any():
            return set()
        empty = empty_among(reader.read_hits(*rows), empty)
    return empty
