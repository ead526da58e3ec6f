"""Our own event file: HDF5 groups of plain columns, described in docs/formats.md."""

import json
import os
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import h5py
import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import MAX_PMTS, MAX_TRACKS_PER_EVENT
from nemo_reco.detector.geometry import Detector
from nemo_reco.events import Events, offsets_of, vector_columns, vectors
from nemo_reco.io.calibration import Calibration
from nemo_reco.io.faults import COPY_AGAIN, reading
from nemo_reco.io.hdf5 import NewHdf5, Table, attribute, is_hdf5, open_hdf5
from nemo_reco.io.reader import (
    DIRECTION,
    POSITION,
    RawEvents,
    Reader,
    as_ids,
    check_event_count,
    check_hit_counts,
)

FORMAT = "nemo-reco-events"
FORMAT_VERSION = 1

_UNITS = {"pos": "m", "shift": "m", "distance": "m", "length": "m", "time": "ns", "energy": "GeV"}
_UNITS |= {
    "loss": "GeV/m",
    "charge": "photoelectron",
    "zenith": "rad",
    "azimuth": "rad",
    "angular": "rad",
}
_SUFFIX_UNITS = {"m": "m", "ns": "ns", "gev": "GeV", "hz": "Hz", "rad": "rad"}
_HITS_PER_CHUNK = 16_384
_ROWS_PER_CHUNK = 1_024


class EventFileReader(Reader):
    format_name = "nemo-reco events"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if not is_hdf5(head):
            return False
        with open_hdf5(path) as file:
            # A file with our tables and no attributes is told what it lacks.
            has_tables = "geometry" in file and "events" in file
            return has_tables or str(attribute(file, "format")).startswith("nemo-reco")

    def __init__(self, path: Path, resources: ExitStack) -> None:
        super().__init__(path, resources)
        file = resources.enter_context(open_hdf5(path))
        _check_format(file)
        self.detector = _detector(file)
        self.metadata = json.loads(attribute(file, "metadata", "{}"))
        self._events = _table(file, "events", ("event_id", "n_hits"), ("run_id", "weight"))
        n_events = self._events.n_rows
        check_event_count(n_events)
        self.n_hits = _counts(file, "events", "n_hits")
        check_hit_counts(self.n_hits)
        self._offsets = offsets_of(self.n_hits)
        self._hits = _table(file, "hits", ("pmt_id", "time"), ("charge", "triggered", "signal"))
        _check_rows("hits", self._hits, self._offsets[-1], "the sum of events/n_hits")

        self._per_event = {
            f"tracks/{name}": _table(file, f"tracks/{name}", (), ())
            for name in file.get("tracks", ())
        }
        if "truth" in file:
            required = (*POSITION, *DIRECTION, "time")
            self._per_event["truth"] = _table(file, "truth", required, ("energy", "n_muons"))
        for name, table in self._per_event.items():
            _check_rows(name, table, n_events, "the number of events")

        self._losses = _table(file, "losses", (), ()) if "losses" in file else None
        if self._losses and self._losses.names:
            n_losses = _counts(file, "truth", "n_losses")
            if np.any((n_losses < 0) | (n_losses > MAX_TRACKS_PER_EVENT)):
                raise InputError("a count is out of range", COPY_AGAIN, place="truth/n_losses")
            self._loss_offsets = offsets_of(n_losses)
            _check_rows("losses", self._losses, n_losses.sum(), "the sum of truth/n_losses")

    def read(self, start: int, stop: int) -> RawEvents:
        table = self._events.read(start, stop)
        del table["n_hits"]
        hits = self._hits.read(self._offsets[start], self._offsets[stop])
        hits["pmt_id"] = as_ids(hits["pmt_id"], "hits/pmt_id", may_be_missing=True)
        tracks = {name: rows.read(start, stop) for name, rows in self._per_event.items()}
        truth, losses = tracks.pop("truth", {}), {}
        if self._losses and self._losses.names:
            losses = self._losses.read(self._loss_offsets[start], self._loss_offsets[stop])
        others = {name.removeprefix("tracks/"): columns for name, columns in tracks.items()}
        return RawEvents(self.n_hits[start:stop], hits, table, truth, losses, others)


def read_geometry(path: Path) -> Calibration:
    with open_hdf5(path) as file:
        _check_format(file)
        return Calibration(_detector(file))


def _check_format(file: h5py.File) -> None:
    name, version = attribute(file, "format"), attribute(file, "format_version")
    if name == "nemo-reco-tracks":
        cure = "Give the event file that it was made from."
        raise InputError("this is a result file, which holds tracks and no hits", cure)
    if name != FORMAT or not str(version).replace(".", "", 1).isdecimal():
        raise InputError(
            f"the root attributes are format = {name!r} and format_version = {version!r}",
            f"Set them to '{FORMAT}' and {FORMAT_VERSION}.",
        )
    if float(version) > FORMAT_VERSION:
        cause = f"the file has format version {version}, newer than this program's {FORMAT_VERSION}"
        raise InputError(cause, "Upgrade nemo-reco.")


def _table(
    file: h5py.File, name: str, required: tuple[str, ...], optional: tuple[str, ...]
) -> Table:
    """Beyond the documented columns, only those that `EventWriter` listed are read."""
    listed = attribute(file[name], "nemo_reco_columns", "") if name in file else ""
    return Table(file, name, required, (*listed.split(), *optional))


def _counts(file: h5py.File, table_name: str, column: str) -> Array:
    table = Table(file, table_name, [column])
    return as_ids(table.read(0, table.n_rows)[column], f"{table_name}/{column}")


def _check_rows(name: str, table: Table, expected: int, meaning: str) -> None:
    if table.names and table.n_rows != expected:
        cause = f"the table has {table.n_rows:,} rows, but {meaning} is {expected:,}"
        raise InputError(cause, "Write the file again, with the two in step.", place=name)


def _detector(file: h5py.File) -> Detector:
    optional = (*DIRECTION, "module_id", "string_id", "enabled")
    table = Table(file, "geometry", ("pmt_id", *POSITION), optional)
    with reading(Path(file.filename), "geometry"):
        if table.n_rows > MAX_PMTS:
            raise InputError(f"{table.n_rows:,} PMTs are more than the limit of {MAX_PMTS:,}")
        columns, group = table.read(0, table.n_rows), file["geometry"]
        if 0 < sum(name in columns for name in DIRECTION) < 3:
            raise InputError("a direction column is missing", "Give dir_x, dir_y and dir_z.")
        return Detector.from_arrays(
            vectors(columns, "pos"),
            direction=vectors(columns, "dir") if "dir_x" in columns else None,
            pmt_id=columns["pmt_id"],
            module_id=columns.get("module_id"),
            string_id=columns.get("string_id"),
            enabled=columns.get("enabled"),
            sensor=attribute(group, "sensor"),
            is_complete=bool(attribute(group, "is_complete", True)),
            medium=attribute(group, "medium", "water"),
        )


class EventWriter:
    """Writes batches of events of one detector to a new file, as they come."""

    def __init__(self, path: str | os.PathLike[str], detector: Detector) -> None:
        self._output = NewHdf5(path)
        self._file = self._output.file
        self._file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        self._datasets: dict[str, dict[str, h5py.Dataset]] = {}
        fits_int32 = np.all(abs(detector.pmt_id) < 2**31)
        self._pmt_id = detector.pmt_id.astype(np.int32 if fits_int32 else np.int64)
        self._write_detector(detector)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def append(self, events: Events) -> None:
        if not np.array_equal(events.detector.pmt_id, self._pmt_id):
            raise ValueError("these events are of another detector than the file")
        hits = {"pmt_id": self._pmt_id[events.pmt], "time": events.time, "charge": events.charge}
        tables = {
            "events": events.table | {"n_hits": events.n_hits},
            "hits": hits | events.hit_columns,
            "truth": events.truth,
            "losses": events.losses,
            **{f"tracks/{name}": columns for name, columns in events.other_tracks.items()},
        }
        if not self._datasets:
            self._file.attrs["metadata"] = json.dumps(events.metadata)
        self._extend({name: columns for name, columns in tables.items() if columns})

    def close(self) -> None:
        if self._file and not self._datasets:
            no_ids = np.zeros(0, np.int64)
            events = {"event_id": no_ids, "n_hits": no_ids}
            self._extend({"events": events, "hits": {"pmt_id": no_ids, "time": np.zeros(0)}})
        self._output.close()

    def _extend(self, tables: dict[str, Columns]) -> None:
        if not self._datasets:
            self._datasets = {name: self._create(name, table) for name, table in tables.items()}
        layout = {name: set(table) for name, table in self._datasets.items()}
        if layout != {name: set(table) for name, table in tables.items()}:
            raise ValueError("these events have other columns than those already in the file")
        for name, datasets in self._datasets.items():
            for column, dataset in datasets.items():
                values, end = tables[name][column], len(dataset)
                dataset.resize((end + len(values),))
                dataset[end:] = values
        self._output.check()

    def _create(self, name: str, columns: Columns) -> dict[str, h5py.Dataset]:
        group = self._file.create_group(name)
        group.attrs["nemo_reco_columns"] = " ".join(columns)
        chunks = (_HITS_PER_CHUNK if name == "hits" else _ROWS_PER_CHUNK,)
        for column, values in columns.items():
            # Times of noise hits hardly compress, so there is only a checksum.
            group.create_dataset(
                column, (0,), values.dtype, maxshape=(None,), chunks=chunks, fletcher32=True
            ).attrs["unit"] = unit_of(column)
        return dict(group)

    def _write_detector(self, detector: Detector) -> None:
        group = self._file.create_group("geometry")
        group.attrs.update(medium=detector.medium, is_complete=int(detector.is_complete))
        if not detector.sensor_is_inferred:
            group.attrs["sensor"] = detector.sensor
        columns = {
            "pmt_id": self._pmt_id,
            **vector_columns("pos", detector.position),
            **vector_columns("dir", detector.direction),
            "module_id": detector.module_id,
            "string_id": detector.string_id,
            "enabled": detector.enabled.astype(np.uint8),
        }
        for name, values in columns.items():
            group.create_dataset(name, data=values).attrs["unit"] = unit_of(name)


def unit_of(column: str) -> str:
    """The unit that a column's name implies, as in ``pos_x``, ``entry_energy`` or ``rate_hz``."""
    words = column.split("_")
    named = [_UNITS[word] for word in words if word in _UNITS and column != "energy_error"]
    return _SUFFIX_UNITS.get(words[-1], named[0] if named else "")
