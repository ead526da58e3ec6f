"""A user's table of a flux, as CSV."""

import re
from pathlib import Path

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.io.containers.csv_table import CsvTable, find_header
from nemo_reco.io.containers.headings import FLUX_COLUMNS, known_columns
from nemo_reco.io.faults import first_bytes, reading

_PER_M2 = {"": 1.0, "m": 1.0, "cm": 1e4}


def read_flux_table(path: Path) -> Array:
    """Rows of energy (GeV), cos_zenith if it is there, and flux (per GeV m² s sr)."""
    with reading(path):
        first_bytes(path)
        header = find_header(path, of_flux=True)
        if header is None or not {"energy", "flux"} <= known_columns(header.headings, True):
            cure = "Head the columns energy and flux, and cos_zenith if there is one."
            raise InputError("there is no header that names an energy and a flux", cure)
        table = CsvTable(path, header, FLUX_COLUMNS)
        blocks = [np.column_stack(list(block.values())) for block in table.blocks()]
        rows = np.concatenate(blocks)
        rows[:, -1] *= _area_factor(table.headings["flux"].unit)
    return rows


def _area_factor(unit: str) -> float:
    """Most published fluxes are per cm², so a heading may say that."""
    words = set(re.findall("[a-z]+", unit)) - {"per", "gev", "s", "sr"}
    length = words.pop() if words else ""
    if words or length not in _PER_M2:
        cure = "Give it per GeV, second, steradian, and m² or cm²."
        raise InputError(f"the flux's unit '{unit}' is not known", cure)
    return _PER_M2[length]
