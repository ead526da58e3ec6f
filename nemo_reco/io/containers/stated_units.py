"""The units that people state in their tables, in any letter case, as Astropy's."""

import re
from functools import cache
from typing import Any

_PREFIXES = {"pico": "p", "nano": "n", "micro": "u", "milli": "m", "centi": "c", "kilo": "k"}
_SPELT_OUT = re.compile(rf"({'|'.join(_PREFIXES)}|[pnuµμm]|)(?:(m)et(?:er|re)|(s)ec(?:ond)?)s?")
_ELECTRONVOLTS = {unit.lower(): unit for unit in ("eV", "keV", "MeV", "GeV", "TeV", "PeV")}
PLAIN_POWERS = str.maketrans("⁻−⁰¹²³⁴⁵⁶⁷⁸⁹", "--0123456789", "{}$^")
_TO_ASTROPY = (
    (r"\*\*|^\s*in\b", ""),
    (r"\(([^()]*)\) ?-1|\bper\b", r"/\1"),
    (r"[][()]|\s+(?=-?\d)", ""),
    (r"[*·.]|(?<=\d)(?=[a-z])", " "),
)


def symbol(word: str) -> str:
    """``us`` for ``microseconds``; a word that is not spelt out stays as it is."""
    spelt = _SPELT_OUT.fullmatch(word)
    return _PREFIXES.get(spelt[1], spelt[1]) + (spelt[2] or spelt[3]) if spelt else word


@cache
def size_in(stated: str, ours: str) -> float | None:
    """How many of our units the stated one is; None if it is not known, or of another kind."""
    if stated == ours.lower():
        return 1.0
    unit = parsed_unit(stated)
    if unit is None or not unit.is_equivalent(ours):
        return None
    return float(f"{unit.to(ours):.12g}")  # Astropy's microsecond is 999.9999999999999 ns


def parsed_unit(stated: str) -> Any:
    """None for one that is not known, or has a factor, which may multiply or divide the values."""
    from astropy.units import Unit

    text = stated.lower().translate(PLAIN_POWERS)
    for pattern, replacement in _TO_ASTROPY:
        text = re.sub(pattern, replacement, text)
    text = re.sub("[a-zµμ]+", lambda word: _ELECTRONVOLTS.get(word[0], symbol(word[0])), text)
    above, _, below = text.partition("/")
    try:
        unit = Unit(above.strip()) / Unit(below.replace("/", " ").strip())
    except ValueError:
        return None
    return unit if unit.scale == 1 else None
