"""An event's alert: its map, and its notice in GCN's schema for neutrino alerts."""

import base64
import posixpath
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Options, option
from nemo_reco._support.version import __version__
from nemo_reco.alerts.expected import Expected
from nemo_reco.alerts.selection import alert_energy_gev, is_eligible
from nemo_reco.alerts.sky_map import SkyMap
from nemo_reco.alerts.sky_posterior import NO_BLUR, Blur, peaks_of
from nemo_reco.tables.columns import RADIUS_68_SIGMA
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import UNIX_EPOCH_MJD, equatorial

Notice = dict[str, Any]
SCHEMA = "https://gcn.nasa.gov/schema/v7.2.3/gcn/notices/neutrino/Alert.schema.json"
USUAL_POINTING_ERROR_DEG = 1.5
"""KM3NeT, "Observation of an ultra-high-energy cosmic neutrino with KM3NeT"."""
_CONTAINMENT = 0.9


class AlertSettings(Options):
    min_energy_gev: float = option(5e4, "of the muon, where there is no far", low=0, high=1e12)
    max_far_hz: float = option(3.9e-7, "false-alarm rate; once a month", low=0, high=1e9)
    pointing_error_deg: float | None = option(
        None, "of the detector; holds 68%. 1.5 for recorded events, or else 0", low=0, high=30
    )
    tense: str = option("test", "as GCN has it", choices=("test", "current", "archival"))
    mission: str = option("", "who reports")
    neutrinos: bool = option(False, "take the events, directions and energies from that table")
    map_url: str = option("", "where you will publish the maps; without it a notice holds its map")

    def _check(self) -> None:
        if self.map_url and not re.fullmatch(r"https?://[^\s/]+\S*", self.map_url):
            cause = f"'{self.map_url}' is not an address from which a broker can fetch the maps"
            raise InputError(cause, "Give one that begins with https://.")


@dataclass(frozen=True, eq=False)
class Alert:
    name: str
    row: int
    """In its results."""
    n_hits: int
    track: Array
    """One row of a table of tracks."""
    hypotheses: Array
    site: Site
    utc_s: float
    instrument: str
    is_recorded: bool
    expected: Expected | None
    settings: AlertSettings
    neutrino: Array | None = None
    """Its row of that table, if the alert is made from it."""

    @property
    def is_shower(self) -> bool:
        return self.neutrino is not None and not self.neutrino["is_track"]

    @cached_property
    def rating(self) -> dict[str, Any]:
        if self.expected is None:
            return {"remarks": []}
        if not (is_eligible(np.atleast_1d(self.track))[0] and self.track["energy"] > 0):
            return {"remarks": ["It is not rated: it is no candidate with an energy."]}
        if self.is_shower:
            return {"remarks": ["It is not rated: it is a shower."]}
        zenith, azimuth = (np.atleast_1d(self.track[name]) for name in ("zenith", "azimuth"))
        _, (dec,) = equatorial(self.site, zenith, azimuth, np.array([self.utc_s]))
        return self.expected.rating(float(self.track["energy"]), dec, np.cos(zenith[0]))

    @property
    def is_worthwhile(self) -> bool:
        """By its false-alarm rate, and by its energy where that is not known."""
        if self.rating.get("far", np.inf) <= self.settings.max_far_hz:
            return True
        is_untold = self.rating.get("is_bound", True) and is_eligible(np.atleast_1d(self.track))[0]
        return bool(is_untold and alert_energy_gev(self.track) >= self.settings.min_energy_gev)

    @cached_property
    def deflection(self) -> Blur | None:
        if self.neutrino is not None:  # its errors hold the deflection already
            return NO_BLUR
        return self.expected.deflection(float(self.track["energy"])) if self.expected else None

    @property
    def particle(self) -> str:
        return "muon" if self.deflection is None else "neutrino"

    @property
    def pointing_error_deg(self) -> float:
        stated = self.settings.pointing_error_deg
        return USUAL_POINTING_ERROR_DEG * self.is_recorded if stated is None else stated

    @property
    def measured(self) -> Notice:
        """What a notice says of the fit alone."""
        energy_gev, zenith_deg = (
            float(self.track["energy"]),
            float(np.degrees(self.track["zenith"])),
        )
        energy = {"muon_energy_gev": energy_gev} if energy_gev > 0 else {}
        if (neutrino := self.neutrino) is not None:
            ends = ("", "_low", "_high") * (energy_gev > 0)
            energy = {f"neutrino_energy{end}_gev": float(neutrino[f"energy{end}"]) for end in ends}
            energy["neutrino_score"] = round(float(neutrino["neutrino_score"]), 6)
        return energy | {"zenith_deg": round(zenith_deg, 3), "n_hits": self.n_hits}

    def sky_map(self) -> SkyMap:
        """It takes megabytes, and so is not kept."""
        weight, variance = self.deflection or NO_BLUR
        blur = Blur(weight, variance + (np.radians(self.pointing_error_deg) / RADIUS_68_SIGMA) ** 2)
        return SkyMap.of(peaks_of(self.track, self.hypotheses, self.site, self.utc_s, blur))

    def picture(self) -> bytes:
        return self.sky_map().as_png(f"{self.name}: where the {self.particle} came from")

    def notice_and_map(self) -> tuple[Notice, bytes]:
        """The notice still lacks its place in the sequence of this event's notices."""
        settings, rating = self.settings, dict(self.rating)
        sky_map = self.sky_map()
        keywords: dict[str, str | float] = {
            "OBJECT": self.name,
            "DATE-OBS": iso_date(self.utc_s)[:-1],
            "PARTICLE": self.particle,
            "MJD-OBS": UNIX_EPOCH_MJD + self.utc_s / 86400,
            "CREATOR": f"nemo-reco {__version__}",
        }
        map_file, (ra, dec) = sky_map.as_fits(keywords), sky_map.likeliest_deg
        remarks = [f"The map is of the {self.particle}'s direction."]
        if self.pointing_error_deg:
            origin = "KM3NeT's" if settings.pointing_error_deg is None else "the stated"
            remarks.append(f"It includes {origin} pointing error, {self.pointing_error_deg:g} deg.")
        remarks += rating.pop("remarks")
        notice = {
            "$schema": SCHEMA,
            "mission": settings.mission or None,
            "instrument": self.instrument,
            "messenger": "Neutrino",
            "pipeline": f"nemo-reco {__version__}",
            "alert_tense": settings.tense,
            "id": [self.name],
            "event_name": [self.name],
            "trigger_time": iso_date(self.utc_s),
            "number_of_events": 1,
            "alert_topology": "Shower" if self.is_shower else "Track",
            "ra": round(ra, 5) % 360,
            "dec": round(dec, 5),
            "ra_dec_error": round(np.degrees(sky_map.radius(_CONTAINMENT)), 5),
            "containment_probability": _CONTAINMENT,
            "systematic_included": self.pointing_error_deg > 0,
            "healpix_url": posixpath.join(settings.map_url, f"{self.name}.fits"),
            "direction_of": self.particle,
            **self.measured,
            **rating,
            "additional_info": " ".join(remarks),
        }
        if not settings.map_url:
            notice["healpix_file"] = base64.b64encode(map_file).decode()
        return {key: value for key, value in notice.items() if value is not None}, map_file


def iso_date(utc_s: float) -> str:
    return str(np.datetime_as_string(np.datetime64(round(1e6 * utc_s), "us"), timezone="UTC"))
