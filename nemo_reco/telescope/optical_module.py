"""The optical module: its PMTs, where they look, and how they are read out."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Numbers, documented, option, series
from nemo_reco.telescope.part import PRESETS, Part, Values, curves, preset_keys

SENSORS = ("pmt10", "km3net")
"""The 10-inch PMT that measures charge, and KM3NeT's module of 31 three-inch PMTs."""
MOST_PMTS = 100
_PEAK_NM = 400.0


@documented
class OpticalModule(Part):
    """An optical module, as in the ``[module]`` of a telescope file.

    What is not given comes from `like`. A table is linear between its nodes, and constant beyond.

    Examples
    --------
    >>> import nemo_reco
    >>> module = nemo_reco.OpticalModule(like="pmt10", pmt_directions_deg=[[180, 0]])
    >>> module.area_m2, len(nemo_reco.string_detector(strings=1, modules=5, module=module))
    (0.0438, 5)
    """

    _SECTION = "module"
    _TABLE = "sensors"

    like: str = option("km3net", "the source of what is not given", choices=(*SENSORS, *PRESETS))
    pmt_directions_deg: Numbers = series(
        "the zenith and azimuth that each PMT looks at; 180 is down",
        low=-360,
        high=360,
        are_pairs=True,
    )
    radius_m: float = option(None, "from its centre to its PMTs", low=0, high=0.75)
    area_m2: float = option(None, "of one PMT, seen head-on", low=1e-5, high=1)
    wavelength_nm: Numbers = series("of the efficiencies", low=200, high=1000)
    efficiency: Numbers = series("with glass and gel; a single one is at 400 nm", low=0, high=1)
    incidence_cosine: Numbers = series("of the acceptances; 1 is head-on", low=-1, high=1)
    acceptance: Numbers = series("the share of the area that light meets", low=0, high=1)
    transit_time_spread_ns: float = option(None, "a standard deviation", low=0, high=30)
    gain_spread: float = option(None, "of one photoelectron's charge", low=0, high=1)
    threshold_pe: float = option(None, "the least charge of a hit", low=0.01, high=1)
    integration_ns: float = option(
        None, "photons within it make one hit; 0 for time over threshold", low=0, high=500
    )
    singles_rate_hz: float = option(None, "noise on each PMT", low=0, high=1e7)
    coincidence_rates_hz: Numbers = series(
        "of ⁴⁰K in a module: two-fold, three-fold, and so on", low=0, high=1e5
    )
    coincidence_window_ns: float = option(None, "of the trigger's coincidences", low=0, high=250)
    large_hit_pe: float = option(
        None, "a larger hit counts for the trigger as a coincidence does", low=0, high=math.inf
    )

    def _check(self) -> None:
        if not np.any(self.efficiency_at(np.linspace(300, 600, 301))):
            raise InputError("'efficiency' is 0 from 300 to 600 nm", "The module must see light.")
        if not np.any(self.acceptance):
            raise InputError("'acceptance' is 0 throughout", "The module must see light.")
        directions = np.reshape(self.pmt_directions_deg or [], (-1, 2))
        if np.any(abs(directions[:, 0] - 90) > 90):
            cure = "Give [zenith, azimuth] in degrees, with a zenith from 0 (up) to 180 (down)."
            raise InputError("'pmt_directions_deg' has a zenith outside 0 to 180", cure)
        if self.pmt_directions_deg is not None and not 0 < len(directions) <= MOST_PMTS:
            cause = f"'pmt_directions_deg' has {len(directions)} PMTs"
            raise InputError(cause, f"Give 1 to {MOST_PMTS}.")

    def efficiency_at(self, wavelength_nm: Array) -> Array:
        """The probability that a photon which meets a PMT's area gives a photoelectron."""
        return np.interp(wavelength_nm, self.wavelength_nm, self.efficiency)

    def acceptance_at(self, cosine: Array) -> Array:
        """The share of that area which light meets at this cosine of incidence."""
        return np.interp(cosine, self.incidence_cosine, self.acceptance)

    def _curves(self, stated: Values, known: Values) -> Values:
        rates_hz = np.atleast_1d((known | stated)["coincidence_rates_hz"])
        return {
            **curves(stated, known, "wavelength_nm", ["efficiency"], _PEAK_NM),
            **curves(stated, known, "incidence_cosine", ["acceptance"], 1.0),
            "coincidence_rates_hz": tuple(rates_hz.tolist()),
        }


def sensor_of(module: OpticalModule) -> str:
    """The one of `SENSORS` that it descends from."""
    return module.like if module.like in SENSORS else preset_keys(module.like)["module"]["like"]
