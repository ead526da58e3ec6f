"""A detector with an alignment worked in, as a .detx or CSV file for other programs."""

import csv
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from nemo_reco._support.arrays import places_in_groups, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.io.atomic import Kind, written_aside
from nemo_reco.io.detectors.channel_map import ChannelMap
from nemo_reco.tables.alignment import Alignment, correction_by
from nemo_reco.telescope.geometry import pmt_columns
from nemo_reco.telescope.site import Site, site_of_utm, utm_of

_EPOCH = datetime(1970, 1, 1)


def check_name(path: Path) -> None:
    if path.suffix.lower() not in (".detx", ".csv"):
        raise InputError(
            "a detector cannot be written as this kind of file", "End it in .detx or .csv.", path
        )


def write_corrected(stated: ChannelMap, alignment: Alignment, path: Path) -> None:
    """The positions lean, and each t0, which is added to a raw time, loses its PMT's offset."""
    check_name(path)
    detector, offset_ns, _ = correction_by(alignment, stated.detector)
    t0_ns = (0.0 if stated.t0_ns is None else stated.t0_ns) - offset_ns
    channel = places_in_groups(detector.module_id) if stated.channel is None else stated.channel
    corrected = ChannelMap(detector, channel, t0_ns)
    with (
        written_aside(path, Kind.DETECTOR, overwrite=True) as aside,
        aside.open("w", encoding="utf-8", newline="") as file,
    ):
        if path.suffix.lower() == ".csv":
            csv.writer(file).writerows(_table_rows(corrected))
        else:
            file.writelines(f"{line}\n" for line in _detx_lines(corrected, stated))


def _table_rows(corrected: ChannelMap) -> Iterator[Any]:
    detector = corrected.detector
    columns = pmt_columns(detector) | {
        "channel": corrected.channel,
        "t0": corrected.t0_ns,
        "enabled": detector.enabled.astype(int),
    }
    yield list(columns)
    yield from zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True)


def _detx_lines(corrected: ChannelMap, stated: ChannelMap) -> Iterator[str]:
    """A KM3NeT file keeps its version, header, modules and status words."""
    detector, detx = corrected.detector, stated.detx or _as_detx(corrected)
    version, modules, pmts = detx["version"], detx["modules"], detx["pmts"]
    rows = np.arange(len(pmts)) if stated.detx else detx["rows"]
    shift_m, t0_ns = detector.position - stated.detector.position, np.asarray(corrected.t0_ns)
    if version == 1:
        yield f"{detx['detid']} {len(modules)}"
    else:
        yield from ["# Aligned with nemo-reco"] if version >= 3 else []
        yield from detx.get("header") or _header_lines(detx)
        yield str(len(modules))
    by_module = np.split(np.arange(len(pmts)), np.cumsum(modules["n_pmts"]))
    for module, members in zip(modules, by_module, strict=False):
        words = [module["module_id"], module["du"], module["floor"]]
        if version >= 4:
            position = vectors(module, "pos") + shift_m[rows[members[:1]]].sum(axis=0)
            words.append(
                _numbers([*position, *(module[name] for name in ("qa", "qb", "qc", "qd", "t0"))])
            )
        words += [module["status"]] if version >= 5 else []
        yield " ".join(map(str, [*words, len(members)]))
        for pmt, row in zip(pmts[members], rows[members], strict=True):
            values = _numbers([*detector.position[row], *detector.direction[row], t0_ns[row]])
            yield f" {pmt['pmt_id']} {values}" + (f" {pmt['status']}" if version >= 3 else "")


def _header_lines(detx: dict[str, Any]) -> Iterator[str]:
    yield from (f"# {line}" for text in detx.get("comments") or [] for line in text.splitlines())
    yield f"{detx['detid']} v{detx['version']}"
    yield " ".join(f"{_unix_seconds(date):.1f}" for date in detx["validity"])
    yield f"UTM {detx['utm_ref_grid']} {_numbers(detx['utm_position'])}"


def _place_on_earth(site: Site | None) -> dict[str, Any]:
    """The axes of a .detx follow the UTM grid. Others get no place, rather than a turned sky."""
    if site and -80 < site.latitude_deg < 84:
        grid, *place_m = utm_of(site)
        written = site_of_utm(grid, place_m[0], place_m[1], 0.0)
        if written and abs(written.grid_bearing_deg - site.grid_bearing_deg) <= 0.01:
            return {"utm_ref_grid": f"WGS84 {grid}", "utm_position": [*place_m, -site.depth_m]}
    return {"utm_ref_grid": "WGS84 33N", "utm_position": np.zeros(3)}


def _as_detx(corrected: ChannelMap) -> dict[str, Any]:
    """Version 3, the first that can mark a PMT as disabled."""
    detector = corrected.detector
    rows = np.lexsort([np.asarray(corrected.channel), detector.module_id])
    if np.any(np.asarray(corrected.channel)[rows] != places_in_groups(detector.module_id[rows])):
        raise InputError("a .detx file needs every channel of a module", "Write a .csv file.")
    ids, first, sizes = np.unique(detector.module_id, return_index=True, return_counts=True)
    floor = 1 + places_in_groups(detector.string_id[first], detector.position[first, 2])
    modules = [ids, detector.string_id[first], floor, sizes]
    pmts = [detector.pmt_id[rows], (~detector.enabled[rows]).astype(int)]
    return {
        "version": 3,
        "detid": 1,
        "validity": (_EPOCH, datetime.max),
        **_place_on_earth(detector.site),
        "modules": np.rec.fromarrays(modules, formats=None, names="module_id,du,floor,n_pmts"),
        "pmts": np.rec.fromarrays(pmts, formats=None, names="pmt_id,status"),
        "rows": rows,
    }


def _unix_seconds(date: datetime) -> float:
    return (date.replace(tzinfo=None) - _EPOCH).total_seconds()


def _numbers(values: Any) -> str:
    return " ".join(f"{value:.6f}" for value in values)
