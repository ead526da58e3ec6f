"""How a weighted sample was generated, by this program or another, and so what its weights mean."""

import math
from typing import Any, NamedTuple

NEUTRINOS, MUONS, ATMOSPHERIC_MUONS = "neutrinos", "muons", "atmospheric-muons"


class Generation(NamedTuple):
    """It is stored as ``metadata["generation"]``."""

    primary: str
    pdg_types: tuple[int, ...] = ()
    """Of the neutrinos, which share the trials equally."""
    currents: tuple[str, ...] = ()
    energy_gev: tuple[float, ...] = ()
    cos_zenith: tuple[float, ...] = ()
    """Each range has its lowest value first."""
    surface_m: tuple[float, ...] = ()
    """The centre, radius and height of the cylinder at which our neutrinos are aimed."""
    is_contained: bool = False
    """Whether all vertices lie within it."""
    unstated: tuple[str, ...] = ()
    """The fields that a generator's header leaves open. Types and currents are then those seen."""
    setup: str = ""
    """Jobs that have the same were run alike, as far as their headers show."""

    @classmethod
    def of(cls, metadata: dict[str, Any]) -> "Generation | None":
        simulation = metadata.get("simulation", {})
        source = simulation.get("settings", {}).get("source", {})
        if stored := metadata.get("generation"):
            fields: dict[str, Any] = {
                k: tuple(v) if isinstance(v, list) else v for k, v in stored.items()
            }
            found = cls(**{name: fields[name] for name in cls._fields if name in fields})
            if found.primary == NEUTRINOS and (surface := simulation.get("generation_surface")):
                size = (*surface["centre"], surface["radius_m"], surface["height_m"])
                found = found._replace(surface_m=size, is_contained=source.get("contained", False))
            return found
        if source.get("kind") != MUONS:
            return None
        zeniths = source["zenith_max_deg"], source["zenith_min_deg"]
        cosines = tuple(round(math.cos(math.radians(zenith)), 15) for zenith in zeniths)
        return cls(MUONS, (), (), (source["energy_min_gev"], source["energy_max_gev"]), cosines)

    def record(self) -> dict[str, Any]:
        """As JSON gives it back."""
        values = self._asdict().items()
        return {"generation": {k: list(v) if isinstance(v, tuple) else v for k, v in values if v}}


def spectrum_integral(low_gev: float, high_gev: float, index: float) -> float:
    """∫ E^−index dE. A single energy has no width, in the weights or here."""
    span, power = math.log(high_gev / low_gev), 1 - index
    if not span:
        return float(low_gev**-index)
    return float(low_gev**power * (math.expm1(power * span) / power if power else span))
