"""Prometheus's Parquet files: one row per event, with the photons that reach each sensor."""

import json
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vector_columns
from nemo_reco._support.errors import InputError
from nemo_reco._support.limits import check_event_count, check_hit_counts
from nemo_reco.io.containers import arrow
from nemo_reco.io.events.spool import SpooledReader
from nemo_reco.io.events.true_particles import leading_muons
from nemo_reco.io.ids import as_ids
from nemo_reco.tables.events import concatenate_columns
from nemo_reco.telescope.coordinates import direction_of

_PHOTON_FIELDS = {"time": "t", **{f"pos_{axis}": f"sensor_pos_{axis}" for axis in "xyz"}}
_PARTICLE_FIELDS = ("energy", "type", "zenith", "azimuth", "x", "y", "z")
_EVENTS_PER_BATCH = 16  # a bright event has millions of photons
_ICE_DETECTORS = {"icecube", "deepcore", "upgrade", "gen2", "ice"}


class PrometheusReader(SpooledReader):
    format_name = "Prometheus Parquet"

    @staticmethod
    def recognises(path: Path, head: bytes) -> bool:
        if (schema := arrow.schema_of(path, head)) is None:
            return False
        if "mc_truth" in schema.names:  # GraphNeT's has other fields
            return _has_fields(schema.field("mc_truth"), ["final_state_type"])
        return _photon_column(schema) is not None

    def __init__(self, path: Path, resources: ExitStack, table: str | None) -> None:
        super().__init__(path, resources, table)
        file = arrow.ArrowFile(path, resources)
        photons = _photon_column(file.schema)
        if photons is None:
            self.notes.append("no event made light, so the file has no photons")
        self.medium = "ice" if _is_ice(file.metadata) else "water"
        has_truth = "mc_truth" in file.schema.names and _has_fields(
            file.schema.field("mc_truth"), [f"final_state_{name}" for name in _PARTICLE_FIELDS]
        )
        n_hits: list[Array] = []
        truth, n_events = [], 0
        columns = [name for name in file.schema.names if name in (photons, "mc_truth")]
        for batch in file.batches(columns, _EVENTS_PER_BATCH):
            counts, hits = (
                _photons(batch[photons]) if photons else _darkness(len(batch["mc_truth"]))
            )
            check_hit_counts(counts, first_row=n_events)
            check_event_count(n_events := n_events + len(counts))
            self._spool.append(hits)
            n_hits.append(counts)
            truth.append(_truth(batch["mc_truth"]) if has_truth else {})
        self.n_hits, self._truth = np.concatenate(n_hits), concatenate_columns(truth)
        self._table = {"event_id": np.arange(n_events)}


def _has_fields(column: Any, names: list[str]) -> bool:
    return set(names) <= set(arrow.fields_of(column.type))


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
    lengths, values = arrow.unnested(arrow.field_of(records, name))
    return lengths, np.asarray(values.cast("float64", safe=False))


def _darkness(n_events: int) -> tuple[Array, Columns]:
    return np.zeros(n_events, np.int64), {name: np.zeros(0) for name in _PHOTON_FIELDS}


def _photons(records: Any) -> tuple[Array, Columns]:
    counts, hits = _lists(records, "t")[0], {}
    has_strings = "string_id" in arrow.fields_of(records.type)
    fields = _PHOTON_FIELDS | ({"string_id": "string_id"} if has_strings else {})
    for column, name in fields.items():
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
    direction = direction_of(fields["zenith"], fields["azimuth"])
    particles = fields | {f"pos_{axis}": fields[axis] for axis in "xyz"}
    particles |= vector_columns("dir", direction) | {"time": np.zeros(len(direction))}
    truth = leading_muons(counts, particles)
    del truth["bundle_energy"]
    return truth
