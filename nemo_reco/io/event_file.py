"""Our own event file: HDF5 groups of plain columns, described in docs/formats.md."""

import json
import os
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from nemo_reco._support.arrays import Columns, take
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_pmt_count
from nemo_reco._support.units import unit_of
from nemo_reco.io.containers.hdf5 import NewHdf5, Table, attribute, is_hdf5
from nemo_reco.io.faults import check_format_version, reading
from nemo_reco.tables.events import DIRECTION, POSITION, Events
from nemo_reco.telescope.geometry import Detector, detector_of, pmt_columns
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.statement import PARTS, Parts, parts_of, with_parts

FORMAT = "nemo-reco-events"
FORMAT_VERSION = 1

_HITS_PER_CHUNK = 16_384
_ROWS_PER_CHUNK = 1_024
_ROWS_PER_COPY = 32 * _HITS_PER_CHUNK


def is_event_file(path: Path, head: bytes) -> bool:
    if not is_hdf5(head):
        return False
    with h5py.File(path) as file:
        # A file with our tables and no attributes is told what it lacks.
        has_tables = "geometry" in file and "events" in file
        return has_tables or str(attribute(file, "format")).startswith("nemo-reco")


def check_format(file: h5py.File) -> None:
    name, version = attribute(file, "format"), attribute(file, "format_version")
    if name == "nemo-reco-tracks":
        cure = "Give the event file that it was made from."
        raise InputError("this is a result file, which holds tracks and no hits", cure)
    if name != FORMAT or not str(version).replace(".", "", 1).isdecimal():
        raise InputError(
            f"the root attributes are format = {name!r} and format_version = {version!r}",
            f"Set them to '{FORMAT}' and {FORMAT_VERSION}.",
        )
    check_format_version(float(version), FORMAT_VERSION)


def stored_detector(file: h5py.File) -> Detector:
    optional = (*DIRECTION, "module_id", "string_id", "enabled")
    table = Table(file, "geometry", ("pmt_id", *POSITION), optional)
    with reading(Path(file.filename), "geometry"):
        check_pmt_count(table.n_rows)
        columns, group = table.read(0, table.n_rows), file["geometry"]
        if 0 < sum(name in columns for name in DIRECTION) < 3:
            raise InputError("a direction column is missing", "Give dir_x, dir_y and dir_z.")
        detector = detector_of(
            columns,
            sensor=attribute(group, "sensor"),
            is_complete=bool(attribute(group, "is_complete", True)),
            medium=attribute(group, "medium", "water"),
        )
        site = None
        if set(Site._fields) <= set(group.attrs):
            site = Site(*(float(attribute(group, name)) for name in Site._fields))
        known_share, name = attribute(group, "known_share", 1.0), attribute(group, "name", "")
        record = {part: json.loads(attribute(group, part)) for part in PARTS if part in group.attrs}
        detector = replace(detector, known_share=float(known_share), site=site, name=str(name))
        detector = with_parts(detector, **parts_of(Parts.of(record)))
        return replace(detector, read_from=(Path(file.filename).resolve(),))


def stored_totals(path: Path) -> tuple[int, float]:
    """The number of hits; and the live time, which is 0 for events without one."""
    with h5py.File(path) as file:
        livetime_s = file["events/livetime_s"][:].sum() if "events/livetime_s" in file else 0.0
        return len(file["hits/time"]), float(livetime_s)


class EventWriter(NewHdf5):
    """Writes batches of events of one detector to a new file, as they come."""

    def __init__(self, path: str | os.PathLike[str], detector: Detector) -> None:
        super().__init__(path, FORMAT, FORMAT_VERSION)
        self._datasets: dict[str, dict[str, h5py.Dataset]] = {}
        self._waiting: list[dict[str, Columns]] = []
        """The tables beside the hits. They are small, and each write has a fixed cost."""
        fits_int32 = np.all(abs(detector.pmt_id) < 2**31)
        self._pmt_id = detector.pmt_id.astype(np.int32 if fits_int32 else np.int64)
        self._are_ids_rows = detector.are_ids_rows
        self._write_detector(detector)

    def append(self, events: Events) -> None:
        hits = {
            "pmt_id": events.pmt.astype(np.int32, copy=False)
            if self._are_ids_rows
            else self._pmt_id[events.pmt],
            "time": events.time,
            "charge": events.charge,
        }
        tables = {
            "events": events.table | {"n_hits": events.n_hits},
            "hits": hits | events.hit_columns,
            "truth": events.truth,
            "losses": events.losses,
            "vetoes": events.vetoes,
            **{f"tracks/{name}": columns for name, columns in events.other_tracks.items()},
            **{f"showers/{name}": columns for name, columns in events.other_showers.items()},
        }
        if not self._datasets:
            metadata = events.metadata
            if events.origin.jobs:
                metadata = events.origin.without_folders().as_json()
            self.file.attrs["metadata"] = json.dumps(metadata)
            for name, values in events.detector_truth.items():
                stored = self.file.create_dataset(f"detector_truth/{name}", data=values)
                stored.attrs["unit"] = unit_of(name)
        self._extend({name: columns for name, columns in tables.items() if columns})

    def append_stored(self, path: Path) -> None:
        """The events of another file that this class wrote, of the same detector."""
        with h5py.File(path) as file:
            if not self._datasets:
                self.file.attrs["metadata"] = file.attrs["metadata"]
                if "detector_truth" in file:
                    file.copy("detector_truth", self.file)
            order = {name: file[name].attrs.get("nemo_reco_columns", "").split() for name in file}
            tables = {
                name: {column: file[name][column] for column in columns}
                for name, columns in order.items()
                if columns
            }
            longest = max(len(values) for table in tables.values() for values in table.values())
            for first in range(0, longest, _ROWS_PER_COPY):
                rows = slice(first, first + _ROWS_PER_COPY)
                self._extend({name: take(table, rows) for name, table in tables.items()})

    def close(self) -> None:
        if self.file and not self._datasets:
            no_ids = np.zeros(0, np.int64)
            events = {"event_id": no_ids, "n_hits": no_ids}
            self._extend({"events": events, "hits": {"pmt_id": no_ids, "time": np.zeros(0)}})
        try:
            self._flush()
        finally:
            super().close()

    def _extend(self, tables: dict[str, Columns]) -> None:
        if not self._datasets:
            self._datasets = {name: self._create(name, table) for name, table in tables.items()}
        layout = {name: set(table) for name, table in self._datasets.items()}
        if layout != {name: set(table) for name, table in tables.items()}:
            raise ValueError("these events have other columns than those already in the file")
        for column, values in tables.pop("hits").items():
            self.extend(self._datasets["hits"][column], values)
        self._waiting.append(tables)
        if sum(len(waiting["events"]["n_hits"]) for waiting in self._waiting) >= _ROWS_PER_CHUNK:
            self._flush()

    def _flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        for name in waiting[0] if waiting else ():
            for column, dataset in self._datasets[name].items():
                self.extend(dataset, np.concatenate([tables[name][column] for tables in waiting]))

    def _create(self, name: str, columns: Columns) -> dict[str, h5py.Dataset]:
        group = self.file.create_group(name)
        group.attrs["nemo_reco_columns"] = " ".join(columns)
        chunks = (_HITS_PER_CHUNK if name == "hits" else _ROWS_PER_CHUNK,)
        for column, values in columns.items():
            # Times of noise hits hardly compress, so there is only a checksum.
            group.create_dataset(
                column, (0,), values.dtype, maxshape=(None,), chunks=chunks, fletcher32=True
            ).attrs["unit"] = unit_of(column)
        return dict(group)

    def _write_detector(self, detector: Detector) -> None:
        group = self.file.create_group("geometry")
        group.attrs.update(medium=detector.medium, is_complete=int(detector.is_complete))
        if not detector.is_complete:
            group.attrs["known_share"] = detector.known_share
        if detector.name:
            group.attrs["name"] = detector.name.replace("\0", "")
        if detector.site:
            group.attrs.update(detector.site._asdict())
        for part, record in Parts(**parts_of(detector)).as_json().items():
            group.attrs[part] = json.dumps(record)
        if not detector.sensor_is_inferred:
            group.attrs["sensor"] = detector.sensor
        stored = {"pmt_id": self._pmt_id, "enabled": detector.enabled.astype(np.uint8)}
        for name, values in (pmt_columns(detector) | stored).items():
            group.create_dataset(name, data=values).attrs["unit"] = unit_of(name)
