"""The units of our columns, and users' arrays in those units."""

from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError

_UNITS = {"pos": "m", "shift": "m", "distance": "m", "length": "m", "time": "ns", "energy": "GeV"}
_UNITS |= {
    "loss": "GeV/m",
    "vertex": "m",
    "charge": "photoelectron",
    "zenith": "rad",
    "azimuth": "rad",
    "angular": "rad",
}
_SUFFIX_UNITS = {"m": "m", "s": "s", "ns": "ns", "gev": "GeV", "hz": "Hz", "rad": "rad"}


def unit_of(column: str) -> str:
    """The unit that a column's name implies, as in ``pos_x``, ``entry_energy`` or ``rate_hz``."""
    words = column.split("_")
    named = [_UNITS[word] for word in words if word in _UNITS and column != "energy_error"]
    return _SUFFIX_UNITS.get(words[-1], named[-1] if named else "")


def in_unit(values: Any, ours: str, what: str) -> Any:
    """Values with one of Astropy's units are converted. Others are taken to be in ours."""
    if (unit := getattr(values, "unit", None)) is None or isinstance(unit, str):  # a date's "ns"
        return values
    try:
        factor = unit.to(ours)
        return values.value if factor == 1 else values.value * factor  # whole numbers stay exact
    except (TypeError, ValueError):
        cure = f"It should be in {ours}." if ours else "It should have none."
        raise InputError(f"{what} has the unit {unit}", cure) from None


def as_numbers(values: Any, ours: str, what: str) -> Array:
    """As floats in our unit. Masked values are NaN."""
    values = in_unit(values, ours, what)
    try:
        return np.asarray(np.ma.filled(np.ma.asarray(values, float), np.nan))
    except (TypeError, ValueError):
        raise InputError(f"{what} does not hold numbers") from None
