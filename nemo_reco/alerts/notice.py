"""An event's alert: its map, and its notice in GCN's schema for neutrino alerts."""

import json
import time
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.options import Options, option
from nemo_reco._support.version import __version__
from nemo_reco.alerts.expected import Expected
from nemo_reco.alerts.selection import alert_energy_gev, is_eligible
from nemo_reco.alerts.sky_map import SkyMap
from nemo_reco.alerts.sky_posterior import NO_BLUR, Blur, peaks_of
from nemo_reco.tables.results import RADIUS_68_SIGMA
from nemo_reco.telescope.site import Site
from nemo_reco.telescope.sky import UNIX_EPOCH_MJD, equatorial

SCHEMA = "https://gcn.nasa.gov/schema/v7.2.1/gcn/notices/neutrino/Alert.schema.json"
_CONTAINMENT = 0.9


class AlertSettings(Options):
    min_energy_gev: float = option(5e4, "of the muon, where there is no far", low=0, high=1e12)
    max_far_hz: float = option(3.9e-7, "false-alarm rate; once a month", low=0, high=1e9)
    pointing_error_deg: float = option(0.0, "of the detector; holds 68%", low=0, high=30)
    tense: str = option("test", "as GCN has it", choices=("test", "current", "archival"))
    mission: str = option("", "who reports")


@dataclass(frozen=True, eq=False)
class Alert:
    track: Array
    """One row of a table of tracks."""
    hypotheses: Array
    site: Site
    utc_s: float
    instrument: str
    expected: Expected | None
    settings: AlertSettings

    @property
    def name(self) -> str:
        """The same whenever this event is fitted."""
        date = _iso(self.utc_s)[:19].replace("-", "").replace(":", "")
        return f"{date}_{self.track['event_id']}"

    @cached_property
    def rating(self) -> dict[str, Any]:
        if self.expected is None:
            return {"remarks": []}
        if not is_eligible(np.atleast_1d(self.track))[0]:
            return {"remarks": ["It does not pass the selection of alerts, so it is not rated."]}
        zenith, azimuth = (np.atleast_1d(self.track[name]) for name in ("zenith", "azimuth"))
        _, (dec,) = equatorial(self.site, zenith, azimuth, np.array([self.utc_s]))
        return self.expected.rating(float(self.track["energy"]), dec, np.cos(zenith[0]))

    @property
    def is_worthwhile(self) -> bool:
        """By its false-alarm rate, and by its energy where that is not known."""
        if self.rating.get("far", np.inf) <= self.settings.max_far_hz:
            return True
        is_untold = self.rating.get("is_bound", True)
        return bool(is_untold and alert_energy_gev(self.track) >= self.settings.min_energy_gev)

    @cached_property
    def deflection(self) -> Blur | None:
        return self.expected.deflection(float(self.track["energy"])) if self.expected else None

    @property
    def particle(self) -> str:
        return "muon" if self.deflection is None else "neutrino"

    @cached_property
    def sky_map(self) -> SkyMap:
        weight, variance = self.deflection or NO_BLUR
        variance = variance + (np.radians(self.settings.pointing_error_deg) / RADIUS_68_SIGMA) ** 2
        blur = Blur(weight, variance)
        return SkyMap.of(peaks_of(self.track, self.hypotheses, self.site, self.utc_s, blur))

    def map_file(self) -> bytes:
        keywords: dict[str, str | float] = {
            "OBJECT": self.name,
            "DATE-OBS": _iso(self.utc_s)[:-1],
            "PARTICLE": self.particle,
            "MJD-OBS": UNIX_EPOCH_MJD + self.utc_s / 86400,
            "CREATOR": f"nemo-reco {__version__}",
        }
        return self.sky_map.as_fits(keywords)

    def notice_file(self) -> bytes:
        track, settings, rating = self.track, self.settings, dict(self.rating)
        ra, dec = self.sky_map.likeliest_deg
        remarks = [f"The map is of the {self.particle}'s direction.", *rating.pop("remarks")]
        notice = {
            "$schema": SCHEMA,
            "mission": settings.mission or None,
            "instrument": self.instrument,
            "messenger": "Neutrino",
            "pipeline": f"nemo-reco {__version__}",
            "record_number": 1,
            "alert_tense": settings.tense,
            "alert_type": "initial",
            "alert_datetime": _iso(time.time()),
            "id": [str(track["event_id"])],
            "event_name": [self.name],
            "trigger_time": _iso(self.utc_s),
            "number_of_events": 1,
            "alert_topology": "Track",
            "ra": round(ra, 5) % 360,
            "dec": round(dec, 5),
            "ra_dec_error": round(np.degrees(self.sky_map.radius(_CONTAINMENT)), 5),
            "containment_probability": _CONTAINMENT,
            "systematic_included": settings.pointing_error_deg > 0,
            "healpix_url": f"{self.name}.fits",
            "direction_of": self.particle,
            "muon_energy_gev": float(track["energy"]) if track["energy"] > 0 else None,
            "zenith_deg": round(np.degrees(track["zenith"]), 3),
            **rating,
            "additional_info": " ".join(remarks),
        }
        stated = {key: value for key, value in notice.items() if value is not None}
        return (json.dumps(stated, indent=1, allow_nan=False) + "\n").encode()


def _iso(utc_s: float) -> str:
    return str(np.datetime_as_string(np.datetime64(round(1e6 * utc_s), "us"), timezone="UTC"))
