"""The unit of a column in the files that we write."""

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
