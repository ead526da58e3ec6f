"""The result file's tables, and reading them; docs/results.md describes the format."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, Columns, as_columns, take
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.hdf5 import (
    Table,
    attribute,
    is_hdf5,
    read_table,
)
from nemo_reco.io.faults import COPY_AGAIN, check_format_version, first_bytes, reading
from nemo_reco.io.folders import files_of
from nemo_reco.tables.columns import (
    ALL_LAYOUTS,
    LAYOUTS,
    check_has_fits,
    has_neutrinos,
    track_table,
)
from nemo_reco.tables.cuts import as_mask
from nemo_reco.tables.provenance import Provenance
from nemo_reco.tables.results import WHOLE_TABLES, Results

Source = Results | str | os.PathLike[str]

FORMAT = "nemo-reco-tracks"
FORMAT_VERSION = 1

_ROWS_PER_PART = 16_384
_PLAIN_TABLES = ("events", "truth", "loss_profile", *WHOLE_TABLES)
TEXT_ATTRIBUTES = ("version", "command")


def tables_of(results: Results) -> dict[str, Array]:
    """The datasets of a result file, by path."""
    tables = {
        f"{group}/{method}": table
        for group in (*LAYOUTS, "covariance", "residuals")
        for method, table in getattr(results, group).items()
    }
    if results.tracks and len(results.neutrinos) == len(results):
        tables["neutrinos"] = results.neutrinos
    return tables | {
        name: compound(columns) for name in _PLAIN_TABLES if (columns := getattr(results, name))
    }


def results_of(tables: dict[str, Array], **others: Any) -> Results:
    """The inverse of `tables_of`."""
    groups: dict[str, Any] = {"tracks": {}, "covariance": {}, "events": {}}
    for path, table in tables.items():
        group, _, method = path.partition("/")
        if method:
            groups.setdefault(group, {})[method] = table
        else:
            groups[group] = table if group == "neutrinos" else as_columns(table)
    return Results(**groups, **others)


def is_result_file(path: Path) -> bool:
    if not is_hdf5(first_bytes(path)):
        return False
    with reading(path), h5py.File(path) as file:
        return bool(attribute(file, "format") == FORMAT)


def result_name(events: Path) -> Path:
    return events.with_name(Path(events.name.removesuffix(".gz")).stem + ".reco.h5")


def result_files(paths: Iterable[Path]) -> list[Path]:
    """With each folder or pattern replaced by its result files."""
    files = []
    for path in paths:
        found = files_of(path)
        results = [path] if found is None else list(filter(is_result_file, found))
        if not results:
            raise InputError("there is no result file here", "Check the path.", path)
        files += results
    return files


def read_results(path: str | os.PathLike[str]) -> Results:
    """Read a whole result file.

    Parameters
    ----------
    path : str or path
        From `write_results`, ``nemo-reco run`` or ``nemo-reco merge``.

    Returns
    -------
    Results
        In metres, nanoseconds, radians and GeV.

    Raises
    ------
    InputError
        If the file is missing, damaged or of no known format.

    Examples
    --------
    >>> import nemo_reco
    >>> events = nemo_reco.simulate(3, seed=1)
    >>> nemo_reco.write_results(nemo_reco.reconstruct(events), "tracks.h5")
    >>> nemo_reco.read_results("tracks.h5")
    <Results: 3 events, methods gsf>
    """
    check_arguments(read_results, locals())
    with _opened(Path(path)) as file:
        tables: dict[str, Any] = {group: _fits(file, group) for group in LAYOUTS}
        tables |= {name: read_table(file, name) for name in _PLAIN_TABLES if name in file}
        for group in ("covariance", "residuals"):
            tables[group] = {method: dataset[:] for method, dataset in file.get(group, {}).items()}
        if "events" not in tables:
            tables["events"] = {"event_id": next(iter(tables["tracks"].values()))["event_id"]}
        by_event = ("tracks", "showers", "covariance", "events", "truth")
        lengths = {len(rows) for name in by_event for rows in tables.get(name, {}).values()}
        if "neutrinos" in file:
            tables["neutrinos"] = _table(read_table(file, "neutrinos"), "neutrinos")
            lengths.add(len(tables["neutrinos"]))
        if len(lengths) > 1:
            raise InputError("the tables differ in length", COPY_AGAIN)
        seconds = json.loads(attribute(file, "seconds", "{}"))
        metadata, read_from = _provenance(file).as_json(), (Path(path).resolve(),)
        return Results(**tables, seconds=seconds, metadata=metadata, read_from=read_from)


def listed(results: Source | Sequence[Source]) -> list[Source]:
    sources = [results] if isinstance(results, Results | str | os.PathLike) else list(results)
    if not sources:
        raise InputError("there are no results", "Give at least one.")
    return sources


def each_result(results: Source | Sequence[Source]) -> list[Source]:
    """With each folder or pattern replaced by its result files."""
    found: list[Source] = []
    for source in listed(results):
        found += [source] if isinstance(source, Results) else result_files([Path(source)])
    return found


def folder_of(results: Results) -> Path:
    """That from which the paths in their provenance count."""
    return results.read_from[0].parent if results.read_from else Path()


def files_behind(sources: Iterable[Source]) -> list[Path]:
    """Those that are named, and those that results in memory were read from."""
    return [
        path
        for source in sources
        for path in (source.read_from if isinstance(source, Results) else [Path(source)])
    ]


def provenance_of(source: Source) -> Provenance:
    if isinstance(source, Results):
        return source.provenance
    with _opened(Path(source)) as file:
        return _provenance(file)


def has_table_of_neutrinos(source: Source) -> bool:
    """For all its events: those that were merged in from an earlier release have no scores."""
    if isinstance(source, Results):
        return not len(source) or has_neutrinos(source.neutrinos)
    with _opened(Path(source)) as file:
        return "neutrinos" in file and bool(np.isfinite(file["neutrinos"]["neutrino_score"]).all())


def with_mask_applied(
    sources: list[Source], selection: Any, default: str = "all"
) -> tuple[list[Source], str]:
    """What is left of the sources, and the named selection that is still to be made. A mask runs
    through all of them in turn, or else applies to each."""
    if selection is None or isinstance(selection, str):
        return sources, default if selection is None else selection
    parts = [source if isinstance(source, Results) else read_results(source) for source in sources]
    lengths = [len(part) for part in parts]
    if set(lengths) == {np.size(selection)}:
        return [part[as_mask(selection, len(part))] for part in parts], "all"
    masks = np.split(as_mask(selection, sum(lengths)), np.cumsum(lengths)[:-1])
    return [part[mask] for part, mask in zip(parts, masks, strict=True)], "all"


def read_in_parts(
    source: Source, group: str, method: str
) -> Iterator[tuple[Array, Columns, Columns]]:
    """One table of fits with the events and the truth, some rows at a time. The first part is
    empty, and shows the columns."""
    if isinstance(source, Results):
        whole = source.table_of(group, method)
        for rows in (slice(0), slice(None)):
            yield whole[rows], take(source.events, rows), take(source.truth, rows)
        return
    with _opened(Path(source)) as file:
        if group == "neutrinos":
            check_has_fits(["gsf"] * (group in file), group, method)
        else:
            check_has_fits(list(file.get(group, ())), group, method)
        fits = Table(file, group if group == "neutrinos" else f"{group}/{method}")
        others = {name: Table(file, name) for name in ("events", "truth") if name in file}
        if any(other.n_rows != fits.n_rows for other in others.values()):
            raise InputError("the tables differ in length", COPY_AGAIN)
        for start, stop in pairwise([0, *range(0, fits.n_rows, _ROWS_PER_PART), fits.n_rows]):
            plain = {name: other.read(start, stop) for name, other in others.items()}
            table = _table(fits.read(start, stop), group)
            yield table, plain.get("events", {}), plain.get("truth", {})


@contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    if not is_result_file(path):
        raise InputError("this is not a result file", "Make one with nemo-reco run.", path)
    with reading(path), h5py.File(path) as file:
        check_format_version(attribute(file, "format_version", 0), FORMAT_VERSION)
        yield file


def _fits(file: h5py.File, group: str) -> dict[str, Array]:
    return {
        name: _table(read_table(file, f"{group}/{name}"), group) for name in file.get(group, ())
    }


def _table(columns: Columns, group: str) -> Array:
    """Columns that an earlier release lacked are NaN, or zero."""
    return track_table(columns["event_id"], columns, ALL_LAYOUTS[group])


def _provenance(file: h5py.File) -> Provenance:
    keys = (key for key in file.attrs if key not in ("format", "format_version", "seconds"))
    return Provenance.of({key: _decoded(key, attribute(file, key)) for key in keys})


def _decoded(key: str, value: Any) -> Any:
    try:
        return value if key in TEXT_ATTRIBUTES else json.loads(value)
    except (TypeError, ValueError):
        return str(value)


def compound(columns: Columns) -> Array:
    length = len(next(iter(columns.values())))
    rows = np.empty(length, [(name, column.dtype) for name, column in columns.items()])
    for name, column in columns.items():
        rows[name] = column
    return rows
