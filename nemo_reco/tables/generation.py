"""How a weighted sample was generated, by this program or another, and so what its weights mean."""

import math

from nemo_reco._support.stored import Listed, Stored

NEUTRINOS, MUONS, ATMOSPHERIC_MUONS = "neutrinos", "muons", "atmospheric-muons"


class Generation(Stored):
    primary: str
    pdg_types: Listed[int] = ()
    """Of the neutrinos, which share the trials equally."""
    currents: Listed[str] = ()
    energy_gev: Listed[float] = ()
    cos_zenith: Listed[float] = ()
    """Each range has its lowest value first."""
    surface_m: Listed[float] = ()
    """The centre, radius and height of the cylinder at which our neutrinos are aimed."""
    is_contained: bool = False
    """Whether all vertices lie within it."""
    aimed_at: str = ""
    """The place on the sky, or the body, from which all primaries come."""
    unstated: Listed[str] = ()
    """The fields that a generator's header leaves open. Types and currents are then those seen."""
    setup: str = ""
    """Jobs that have the same were run alike, as far as their headers show."""


def spectrum_integral(low_gev: float, high_gev: float, index: float) -> float:
    """∫ E^−index dE. A single energy has no width, in the weights or here."""
    span, power = math.log(high_gev / low_gev), 1 - index
    if not span:
        return float(low_gev**-index)
    return float(low_gev**power * (math.expm1(power * span) / power if power else span))
