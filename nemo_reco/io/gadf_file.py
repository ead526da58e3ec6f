"""Instrument responses in the FITS form of the "Data formats for gamma-ray astronomy", version 0.3.

As in KM3NeT's files, THETA holds the zenith angle, where GADF has the offset in the field of view.
"""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.version import __version__

Quantities = Mapping[str, tuple[Array, str]]
"""By column: values and their unit."""

_CLASSES = {
    "EFFECTIVE AREA": ("EFF_AREA", "AEFF_2D"),
    "PSF_2D_TABLE": ("RPSF", "PSF_TABLE"),
    "ENERGY DISPERSION": ("EDISP", "EDISP_2D"),
    "BACKGROUND": ("BKG", "BKG_2D"),
}


class Response(NamedTuple):
    name: str
    edges: Quantities
    columns: Quantities
    """The first has all the axes, in their order. The others have energy and zenith."""


def write_gadf(path: Path, responses: list[Response], keywords: Mapping[str, str | float]) -> None:
    from astropy.io import fits
    from astropy.table import Column, Table

    tables = []
    for response in responses:
        columns = [
            Column(ends[None], f"{axis}_{end}", unit=unit)
            for axis, (edges, unit) in response.edges.items()
            for end, ends in [("LO", edges[:-1]), ("HI", edges[1:])]
        ]
        columns += [
            Column(np.ascontiguousarray(values.T)[None], name, unit=unit or None)
            for name, (values, unit) in response.columns.items()
        ]
        table, (kind, layout) = (
            fits.BinTableHDU(Table(columns), name=response.name),
            _CLASSES[response.name],
        )
        table.header.update(HDUCLASS="GADF", HDUVERS="0.3", HDUCLAS1="RESPONSE", HDUCLAS2=kind)
        table.header.update(HDUCLAS3="FULL-ENCLOSURE", HDUCLAS4=layout)
        table.header["HDUDOC"] = "https://gamma-astro-data-formats.readthedocs.io"
        table.header["CREATOR"] = f"nemo-reco {__version__}"
        for key, value in keywords.items():
            table.header[key] = ascii(value)[1:-1] if isinstance(value, str) else value
        table.header["COMMENT"] = "THETA is the zenith angle; above 90 degrees is up-going."
        tables.append(table)
    content = io.BytesIO()  # Astropy would hide the cause of a write that fails.
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(content)
    path.write_bytes(content.getvalue())
