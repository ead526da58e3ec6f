"""Prometheus's Parquet files: one row per event, with the photons that reach each sensor."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_event_count, check_hit_counts
from nemo_reco.events import concatenate_columns, offsets_of
from nemo_reco.io.containers.parquet import empty_column, is_parquet, open_parquet, plain
from nemo_reco.io.events.reader import RawEvents, Reader, rows_of
from nemo_reco.io.events.spool import Spool
from nemo_reco.io.events.true_muon import leading_muons
from nemo_reco.io.ids import as_ids

_PHOTON_FIELDS = {"time": "t", **{f"pos_{axis}": f"sensor_pos_{axis}" for axis in "xyz"}}
_PARTICLE_FIELDS = ("energy", "type", "zenith", "azimuth", "x", "y", "z")
_EVENTS_PER_BATCH = 16  # a bright event has millions of photons
_ICE_DETECTORS = {"icecube", "deepcore", "upgrade", "gen2", "ice"}


class PrometheusReader(Reader):
    format_name = "Prometheus Parquet"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if not is_parquet(head):
            return False
        with ExitStack() as resources:
            schema = open_parquet(path, resources).schema_arrow
        return "mc_truth" in schema.names or _photon_column(schema) is not None

    def __init__(self, path: Path, resources: ExitStack) -> None:
        super().__init__(path, resources)
        file = open_parquet(path, resources)
        check_event_count(file.metadata.num_rows)
        schema = file.schema_arrow
        photons = _photon_column(schema)
        if photons is None:
            raise InputError("this Prometheus file holds no photons", "Did any event make light?")
        self.medium = "ice" if _is_ice(file.metadata.metadata or {}) else "water"
        has_truth = "mc_truth" in schema.names and _has_fields(
            schema.field("mc_truth"), [f"final_state_{name}" for name in _PARTICLE_FIELDS]
        )
        counts, hits = _photons(empty_column(file, photons))
        self._spool, n_hits = Spool(resources, hits), [counts]
        truth = [_truth(empty_column(file, "mc_truth")) if has_truth else {}]
        columns = [photons, "mc_truth"] if has_truth else [photons]
        for batch in file.iter_batches(_EVENTS_PER_BATCH, columns=columns, use_threads=False):
            counts, hits = _photons(batch[photons])
            check_hit_counts(counts, first_row=_EVENTS_PER_BATCH * (len(n_hits) - 1))
            self._spool.append(hits)
            n_hits.append(counts)
            truth.append(_truth(batch["mc_truth"]) if has_truth else {})
        self.n_hits, self._truth = np.concatenate(n_hits), concatenate_columns(truth)
        self._offsets = offsets_of(self.n_hits)

    def read(self, start: int, stop: int) -> RawEvents:
        hits = self._spool.read(self._offsets[start], self._offsets[stop])
        table, truth = {"event_id": np.arange(start, stop)}, rows_of(self._truth, start, stop)
        return RawEvents(self.n_hits[start:stop], hits, table, truth)


def _has_fields(column: Any, names: list[str]) -> bool:
    kind = plain(column.type)
    return set(names) <= {kind.field(index).name for index in range(kind.num_fields)}


def _photon_column(schema: Any) -> str | None:
    """The column's name is a setting of Prometheus, so it is known by its fields."""
    fields = list(_PHOTON_FIELDS.values())
    return next((column.name for column in schema if _has_fields(column, fields)), None)


def _is_ice(metadata: dict[bytes, bytes]) -> bool:
    config = json.loads(metadata.get(b"config_prometheus", b"{}"))
    geo_file = Path(str(config.get("detector", {}).get("geo file", ""))).stem.lower()
    propagator = str(config.get("photon propagator", {}).get("name", "")).lower()
    # PPC is the propagator for ice.
    return propagator.startswith("ppc") or bool(_ICE_DETECTORS & set(geo_file.split("_")))


def _lists(records: Any, name: str) -> tuple[Array, Array]:
    """The lengths and the joined values of a field that holds a list for each event."""
    import pyarrow.compute as pc

    lists = plain(pc.struct_field(plain(records), name))
    lengths = np.asarray(pc.list_value_length(lists).fill_null(0), np.int64)
    return lengths, np.asarray(plain(pc.list_flatten(lists)).cast("float64", safe=False))


def _photons(records: Any) -> tuple[Array, Columns]:
    counts, hits = _lists(records, "t")[0], {}
    has_strings = plain(records.type).get_field_index("string_id") >= 0
    for column, name in (
        _PHOTON_FIELDS | ({"string_id": "string_id"} if has_strings else {})
    ).items():
        lengths, hits[column] = _lists(records, name)
        if not np.array_equal(lengths, counts):
            raise InputError(f"the photons' {name} and t differ in length", "Make the file again.")
    if has_strings:
        hits["string_id"] = as_ids(hits["string_id"], "string_id", may_be_missing=True)
    return counts, hits


def _truth(records: Any) -> Columns:
    counts = _lists(records, "final_state_type")[0]
    fields = {name: _lists(records, f"final_state_{name}")[1] for name in _PARTICLE_FIELDS}
    # The angles are those of travel, and the photons' clock starts at the interaction.
    polar, azimuth = fields["zenith"], fields["azimuth"]
    particles = fields | {f"pos_{axis}": fields[axis] for axis in "xyz"}
    particles |= {
        "dir_x": np.sin(polar) * np.cos(azimuth),
        "dir_y": np.sin(polar) * np.sin(azimuth),
        "dir_z": np.cos(polar),
        "time": np.zeros(len(polar)),
    }
    return leading_muons(counts, particles)
