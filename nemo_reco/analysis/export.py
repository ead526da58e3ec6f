"""One flat table of results, for people and programs that do not read HDF5."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from nemo_reco._support.arguments import check_arguments
from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import printable
from nemo_reco._support.units import unit_of
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.folders import distinct_names
from nemo_reco.io.ids import MISSING_ID
from nemo_reco.io.result_file import (
    Source,
    each_result,
    files_behind,
    provenance_of,
    read_in_parts,
    with_mask_applied,
)
from nemo_reco.io.table_files import Labels, writer_for_table
from nemo_reco.tables.columns import ALL_LAYOUTS, group_of, passes
from nemo_reco.tables.cuts import Cut
from nemo_reco.tables.provenance import known_site
from nemo_reco.tables.repeats import INSIST_ON_RESULTS, Repeats
from nemo_reco.tables.results import Results
from nemo_reco.telescope.dates import utc_of
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import UNIX_EPOCH_MJD, equatorial, galactic

_ADDED: Labels = {
    "gal_lon": ("rad", "galactic longitude"),
    "gal_lat": ("rad", "galactic latitude"),
    "utc": ("", "date and time, in ISO 8601"),
    "mjd": ("d", "the same as a modified Julian date"),
    "input_file": ("", "the file of hits"),
}
_WHEN_MISSING = {"b": False, "i": MISSING_ID, "f": np.nan}


def export_table(
    results: Source | Sequence[Source],
    path: str | os.PathLike[str],
    *,
    method: str | None = None,
    selection: str | ArrayLike = "all",
    degrees: bool = False,
    site: str | tuple[float, float] | None = None,
    rotation_deg: float | None = None,
    where: str | None = None,
    overwrite: bool | None = None,
) -> int:
    """Write one method's fits as a flat table with units, as ``nemo-reco export`` does.

    It also has galactic coordinates, dates, the events' columns, and any truth as ``true_*``.

    Parameters
    ----------
    results : Results, str or path, or a sequence of them
        Files are read part by part, so their size does not matter.
    path : str or path
        A ``.csv``, ``.parquet`` or ``.fits`` file.
    method : str, optional
        By default ``gsf``, or else the first.
    selection : str or array_like of bool
        Of the tracks, ``"all"``, the ``"selected"`` or the neutrino ``"candidates"``. Or the
        selected ``"showers"``, or ``"all-showers"``. Or the ``"neutrinos"`` with a score over 0.5,
        or ``"all-neutrinos"``. Or, for each event, whether to keep its track.
    degrees : bool
        Angles are in degrees and not in radians, in the table and in `where`.
    site : str or (float, float), optional
        Work out ``ra`` and ``dec`` anew; see `sky_coordinates`.
    rotation_deg : float, optional
        The same. Each of the two replaces that of the run, and leaves the other.
    where : str, optional
        A further cut, such as ``"quality > 80 and angular_error < 0.01"``.
    overwrite : bool, optional
        As for `write_results`.

    Returns
    -------
    int
        The number of rows.

    Examples
    --------
    >>> import nemo_reco
    >>> results = nemo_reco.reconstruct(nemo_reco.simulate(3, seed=1))
    >>> nemo_reco.export_table(results, "tracks.csv", degrees=True)
    3
    """
    check_arguments(export_table, locals())
    write = writer_for_table(Path(path))
    sources, selection = with_mask_applied(each_result(results), selection)
    group, cut = group_of(selection), None if where is None else Cut(where, degrees)
    repeats = Repeats()
    readers = [
        _reader(source, method, selection, site, rotation_deg, repeats) for source in sources
    ]
    empty = _common([next(reader()) for reader in readers])
    known = {k: (unit, text) for k, (_, unit, text) in ALL_LAYOUTS[group].items()}
    labels = {name: (known | _ADDED).get(name, (unit_of(name), "")) for name in empty}
    angles = [name for name, (unit, _) in labels.items() if degrees and unit == "rad"]
    labels |= {name: ("deg", labels[name][1]) for name in angles}
    counts = []

    def parts() -> Iterator[Columns]:
        for part in (part for reader in readers for part in reader()):
            part = _conformed(part, empty)
            part |= {name: np.degrees(part[name]) for name in angles}
            rows = cut.keeps(_with_nan(part)) if cut else slice(None)
            part = {name: column[rows] for name, column in part.items()}
            if count := len(part["event_id"]):
                counts.append(count)
                yield part
        repeats.check(INSIST_ON_RESULTS)

    with written_aside(path, Kind.TABLE, overwrite, files_behind(sources)) as aside:
        write(aside, empty, labels, parts())
    return sum(counts)


def _reader(
    source: Source,
    method: str | None,
    selection: str,
    site: str | tuple[float, float] | None,
    rotation_deg: float | None,
    repeats: Repeats,
) -> Callable[[], Iterator[Columns]]:
    """It gives the selected rows of one result, part by part. The first part is empty."""
    provenance, group = provenance_of(source), group_of(selection)
    inputs, methods = provenance.inputs, provenance.methods or ["gsf"]
    usual = "gsf" if "gsf" in methods or group != "tracks" else methods[0]
    method = method if method and method in methods else (method or usual).strip().lower()
    names = [*map(printable, distinct_names(record.path for record in inputs))]
    width = max(len(name.encode("ascii", "backslashreplace")) for name in names)
    file_names, sites = np.array(names, f"U{width + 1}"), []
    if site is not None or rotation_deg is not None:
        sites = [known_site(provenance.site_of(r, site, rotation_deg), r.path) for r in inputs]

    def parts() -> Iterator[Columns]:
        for fits, events, truth in read_in_parts(source, group, method):
            repeats.add(
                events, truth, "" if isinstance(source, Results) else source, fits, provenance
            )
            rows = passes(fits, selection, method)
            columns = _columns(fits, events, file_names, sites)
            columns |= {f"true_{name}": column for name, column in truth.items()}
            yield {name: column[rows] for name, column in columns.items()}

    return parts


def _columns(fits: Array, events: Columns, file_names: Array, sites: list[Site]) -> Columns:
    """The last two are by input. There are `sites` only if the sky is worked out anew."""
    columns = {name: fits[name].copy() for name in fits.dtype.names or ()}
    utc_s = utc_of(events, fits["time"])
    index = events.get("input_index", np.zeros(len(fits), int))
    for number in np.unique(index) if sites else ():
        rows = index == number
        sky = equatorial(sites[number], fits["zenith"][rows], fits["azimuth"][rows], utc_s[rows])
        columns["ra"][rows], columns["dec"][rows] = sky
    columns["gal_lon"], columns["gal_lat"] = galactic(columns["ra"], columns["dec"])
    dates = np.round(1e6 * np.nan_to_num(utc_s)).astype("datetime64[us]")
    text = np.where(np.isnan(utc_s), "", np.datetime_as_string(dates, timezone="UTC"))
    columns |= {"utc": text.astype("U27"), "mjd": UNIX_EPOCH_MJD + utc_s / 86400}
    others = {name: column for name, column in events.items() if name not in columns}
    return columns | {"input_file": file_names[index]} | others


def _with_nan(part: Columns) -> Columns:
    """A whole number that is missing is to fail a cut too."""
    return part | {
        name: np.where(column == MISSING_ID, np.nan, column)
        for name, column in part.items()
        if column.dtype.kind == "i" and MISSING_ID in column
    }


def _common(tables: list[Columns]) -> Columns:
    """All their columns, without rows, in types that hold each value exactly."""
    kinds: dict[str, np.dtype[np.generic]] = {}
    for name, column in (pair for table in tables for pair in table.items()):
        wide = np.dtype({"i": "i8", "u": "i8", "f": "f8"}.get(column.dtype.kind, column.dtype))
        kinds[name] = np.promote_types(kinds.get(name, wide), wide)
    return {name: np.zeros(0, kind) for name, kind in kinds.items()}


def _conformed(part: Columns, empty: Columns) -> Columns:
    count = len(part["event_id"])
    return {
        name: part[name].astype(like.dtype)
        if name in part
        else np.full(count, _WHEN_MISSING[like.dtype.kind], like.dtype)
        for name, like in empty.items()
    }
