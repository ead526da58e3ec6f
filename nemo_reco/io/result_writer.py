"""Write a result file, at once or batch by batch."""

import json
import os
from collections import Counter
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nemo_reco._support.arguments import Name, check_arguments, loaded
from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import printable
from nemo_reco._support.units import unit_of
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.containers.hdf5 import (
    NewHdf5,
)
from nemo_reco.io.recorded_paths import relocated
from nemo_reco.io.result_file import (
    FORMAT,
    FORMAT_VERSION,
    TEXT_ATTRIBUTES,
    compound,
    folder_of,
    read_results,
    tables_of,
)
from nemo_reco.tables.columns import (
    ALL_LAYOUTS,
    LAYOUTS,
    RESIDUAL_EDGES_NS,
    Status,
    no_neutrinos,
    track_table,
)
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.provenance import Provenance
from nemo_reco.tables.results import WHOLE_TABLES, Results

_ROWS_PER_CHUNK = 512
_RAGGED_TABLES = ("loss_profile", "hypotheses")
_COVARIANCE_FRAME = (
    "(x1, x2, time, tilt1, tilt2) at pos; axes 1 and 2: polar angle and azimuth of travel"
)


def layout_of(results: Results) -> dict[str, Array]:
    """Its tables without their rows."""
    return {path: table[:0].copy() for path, table in tables_of(results).items()}


class ResultWriter(NewHdf5):
    """Appends batches of results to a new file. A table or column that only some batches have is
    filled with NaN, or zero, for the others; `layouts` must show each."""

    def __init__(
        self,
        path: Path,
        layouts: list[dict[str, Array]],
        provenance: Provenance,
        modules: Columns,
        periods: Periods,
    ) -> None:
        """The last two are those of all batches, whose own are passed over."""
        super().__init__(path, FORMAT, FORMAT_VERSION)
        self._seconds: Counter[str] = Counter()
        for key, value in provenance.as_json().items():
            self.file.attrs[key] = printable(value) if key in TEXT_ATTRIBUTES else json.dumps(value)
        names = [printable(record.path) for record in provenance.inputs]
        self.file["inputs"] = np.array(names, h5py.string_dtype())
        paths = dict.fromkeys(
            name for layout in layouts for name in layout if name not in WHOLE_TABLES
        )
        for name, columns in zip(WHOLE_TABLES, (modules, *periods), strict=True):
            if columns:
                _describe_columns(self.file.create_dataset(name, data=compound(columns)), {})
        groups = [name.partition("/")[0] for name in paths if "/" in name]
        for group in dict.fromkeys(["tracks", "covariance", *groups]):
            self.file.create_group(group, track_order=True)
        self._datasets = {
            name: self._create(name, [layout[name] for layout in layouts if name in layout])
            for name in paths
        }

    def close(self) -> None:
        self.file.attrs["seconds"] = json.dumps(self._seconds)
        super().close()

    def append(self, results: Results) -> None:
        tables = tables_of(results)
        self._seconds.update(results.seconds)
        for name, dataset in self._datasets.items():
            self.extend(dataset, _conformed(name, tables, dataset))

    def _create(self, name: str, examples: list[Array]) -> h5py.Dataset:
        dtype, tail = _common_dtype(examples), examples[0].shape[1:]
        dataset = self.file.create_dataset(
            name,
            (0, *tail),
            dtype,
            maxshape=(None, *tail),
            chunks=(_ROWS_PER_CHUNK, *tail),
            fletcher32=True,
        )
        if dtype.names:
            _describe_columns(dataset, ALL_LAYOUTS.get(name.partition("/")[0], {}))
        elif name.startswith("residuals/"):
            dataset.attrs["edges_ns"] = RESIDUAL_EDGES_NS
        else:
            dataset.attrs["frame"] = _COVARIANCE_FRAME
        return dataset


def write_results(
    results: Results | Name, path: str | os.PathLike[str], *, overwrite: bool | None = None
) -> None:
    """Store results in HDF5, as ``nemo-reco run`` does.

    Parameters
    ----------
    results : Results, str or path
        What to store.
    path : str or path
        The file to write.
    overwrite : bool, optional
        By default only an earlier output of this kind is replaced. False refuses that too, and True
        also replaces a damaged one. An input, or a file of another kind, is always refused.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> nemo_reco.write_results(nemo_reco.reconstruct(events), "tracks.h5")
    """
    check_arguments(write_results, locals())
    results = loaded(results, read_results)
    provenance = relocated(results.provenance, folder_of(results), Path(path))
    with (
        written_aside(path, Kind.RESULTS, overwrite, results.read_from) as aside,
        ResultWriter(
            aside, [layout_of(results)], provenance, results.modules, results.periods
        ) as writer,
    ):
        writer.append(results)


def _describe_columns(dataset: h5py.Dataset, known: dict[str, tuple[str, str, str]]) -> None:
    """Units as JSON for any reader, and with descriptions in the YAML that Astropy looks for."""
    units, lines = {}, ["datatype:"]
    for name in dataset.dtype.names:
        _, units[name], meaning = known.get(name, ("", unit_of(name), ""))
        entry = {"name": name, "unit": units[name], "description": meaning}
        lines.append("- " + json.dumps({key: text for key, text in entry.items() if text}))
    dataset.attrs["units"] = json.dumps(units)
    dataset.attrs["__table_column_meta__"] = np.array(lines, "S")


def _common_dtype(examples: list[Array]) -> np.dtype[Any]:
    if not examples[0].dtype.names:
        return examples[0].dtype
    kinds: dict[str, np.dtype[Any]] = {}
    for example in examples:
        for name in example.dtype.names or ():
            kinds[name] = np.promote_types(
                kinds.get(name, example.dtype[name]), example.dtype[name]
            )
    return np.dtype(list(kinds.items()))


def _conformed(name: str, tables: dict[str, Array], dataset: h5py.Dataset) -> Array:
    given, events = tables.get(name), tables["events"]
    if given is not None and given.dtype == dataset.dtype:
        return given
    group = name.partition("/")[0]
    count = len(given) if given is not None else 0 if group in _RAGGED_TABLES else len(events)
    if given is None and group == "neutrinos":
        return no_neutrinos(events["event_id"])
    if given is None and group in ("tracks", "showers"):
        missing = {"status": np.full(count, Status.NO_TRACK_FOUND)}
        return track_table(events["event_id"], missing, LAYOUTS[group])
    if not dataset.dtype.names:
        if given is not None:
            return given
        return np.full((count, *dataset.shape[1:]), np.nan if dataset.dtype.kind == "f" else 0)
    rows = np.zeros(count, dataset.dtype)
    for column in rows.dtype.names or ():
        if given is not None and column in (given.dtype.names or ()):
            rows[column] = given[column]
        elif rows.dtype[column].kind == "f":
            rows[column] = np.nan
    return rows
