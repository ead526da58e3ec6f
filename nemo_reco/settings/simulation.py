"""What can be set for a simulation."""

import math
from datetime import UTC, datetime
from typing import cast

import numpy as np

from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Numbers, Options, documented, option, series
from nemo_reco.telescope.dates import DATES_S
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.optical_module import SENSORS
from nemo_reco.telescope.trigger import Trigger
from nemo_reco.telescope.water import Water

_RANGES = ("zenith_min_deg", "zenith_max_deg", "energy_max_gev", "index")
_RANGES_BY_KIND = {
    "muons": (90, 180, 1e7, 1),
    "bundles": (0, 80, 1e5, 2),
    "noise": (90, 180, 1e7, 1),
    "neutrinos": (0, 180, 1e7, 1),
    "atmospheric-muons": (0, 85, 1e9, None),
}
_OF_ONE_KIND = dict.fromkeys(("flavour", "current", "contained", "ra_deg", "dec_deg"), "neutrinos")
_OF_ONE_KIND["around"] = "atmospheric-muons"
PDG_TYPES = {"nue": 12, "numu": 14}
NEUTRINO_RANGE_GEV = (10.0, 1e8)
_LARGEST_ATMOSPHERIC_ZENITH_DEG = 85.0


class Source(Options):
    """What is thrown. All but atmospheric muons are uniform in solid angle, with a power law."""

    kind: str = option("muons", "what makes the events", choices=tuple(_RANGES_BY_KIND))
    zenith_min_deg: float | None = option(None, "90 for muons, or else 0", low=0, high=180)
    zenith_max_deg: float | None = option(
        None, "180; 80 for bundles, 85 for atmospheric muons", low=0, high=180
    )
    energy_min_gev: float = option(
        100.0, "of a neutrino, a muon, or a whole atmospheric bundle", low=1, high=1e9
    )
    energy_max_gev: float | None = option(
        None, "1e7; 1e5 for bundles, 1e9 for atmospheric muons", low=1, high=1e9
    )
    index: float | None = option(None, "dN/dE ∝ E^−index; 1, or 2 for bundles", low=-2, high=6)
    margin_m: float = option(250.0, "from the PMTs to the generation surface", low=0, high=2000)
    bundle_max_muons: int = option(100, "the largest multiplicity", low=1, high=1000)
    bundle_index: float = option(2.0, "multiplicity m has probability ∝ m^−index", low=0, high=6)
    bundle_radius_m: float = option(12.0, "mean distance from the axis", low=0, high=200)
    flavour: str = option("numu", "of neutrinos", choices=("numu", "nue"))
    current: str = option("cc", "charged or neutral", choices=("cc", "nc"))
    contained: bool = option(False, "only vertices within the generation surface")
    depth_m: float | None = option(
        None, "of the sea floor; the detector file's, or 3500", low=100, high=11000
    )
    ra_deg: float | None = option(
        None, "of the one place that neutrinos come from", low=0, high=360
    )
    dec_deg: float | None = option(None, "of that place, in ICRS", low=-90, high=90)
    around: str = option(
        "", "atmospheric muons from within 3° of it, with its shadow", choices=("", "moon", "sun")
    )

    @property
    def is_aimed(self) -> bool:
        return bool(self.around) or self.ra_deg is not None

    def resolved(self) -> "Source":
        """With the defaults of its kind filled in."""
        kind = self.kind
        if self.is_aimed and "kind" not in self.model_fields_set:
            kind = "atmospheric-muons" if self.around else "neutrinos"
        defaults = zip(_RANGES, _RANGES_BY_KIND[kind], strict=True)
        source = self.updated({k: v for k, v in defaults if getattr(self, k) is None})
        source = source if kind == self.kind else source.updated({"kind": kind})
        for low, high in [
            ("zenith_min_deg", "zenith_max_deg"),
            ("energy_min_gev", "energy_max_gev"),
        ]:
            if getattr(source, low) > getattr(source, high):
                raise InputError(f"{low} is above {high} ({getattr(source, high):g})", "Set both.")
        source._check_for_its_kind()
        return source

    def _check_for_its_kind(self) -> None:
        for name, kind in _OF_ONE_KIND.items():
            if kind != self.kind and getattr(self, name) != Source.model_fields[name].default:
                cure = f"Set source.kind={kind}, or leave it out."
                raise InputError(f"source.{name} does not apply to {self.kind}", cure)
        if (self.ra_deg is None) != (self.dec_deg is None):
            raise InputError("the source has only one of ra_deg and dec_deg", "Give both.")
        lowest, highest = NEUTRINO_RANGE_GEV
        is_known = self.energy_min_gev >= lowest and self.energy_range_gev[1] <= highest
        if self.kind == "neutrinos" and not is_known:
            cause = f"neutrinos can be simulated only from {lowest:g} to {highest:g} GeV"
            raise InputError(cause, "Set source.energy_min_gev and source.energy_max_gev.")
        if self.kind == "atmospheric-muons":
            if cast(float, self.zenith_max_deg) > _LARGEST_ATMOSPHERIC_ZENITH_DEG:
                cause = "the flux of atmospheric muons is known only up to a zenith of 85°"
                raise InputError(cause, "Lower source.zenith_max_deg.")
            if self.zenith_min_deg == self.zenith_max_deg:
                raise InputError("one zenith has no flux, and so no live time", "Give a range.")
            if self.index is not None:
                cause = "atmospheric muons have a spectrum of their own"
                raise InputError(cause, "Leave out source.index.")

    @property
    def energy_range_gev(self) -> tuple[float, float]:
        """Of a resolved source."""
        return self.energy_min_gev, cast(float, self.energy_max_gev)

    @property
    def cos_zenith_range(self) -> tuple[float, float]:
        """Of a resolved source; the lowest first."""
        zeniths = cast(list[float], [self.zenith_max_deg, self.zenith_min_deg])
        lowest, highest = (math.cos(math.radians(zenith)) for zenith in zeniths)
        return round(lowest, 15), round(highest, 15)


class TrueWater(Options):
    """How the water differs from the one that the telescope states."""

    site: str = option(
        "capo-passero",
        "in place of the telescope's",
        choices=("detector", "capo-passero", "antares"),
    )
    absorption_scale: float = option(1.0, "multiplies the absorption length", low=0.1, high=2.0)
    scattering_scale: float = option(1.0, "multiplies the scattering length", low=0.1, high=1e6)

    def instead_of(self, stated: Water) -> Water:
        water = stated if self.site == "detector" else Water(like=self.site)
        return water.updated(
            {
                "absorption_length_m": self.absorption_scale * np.array(water.absorption_length_m),
                "scattering_length_m": self.scattering_scale * np.array(water.scattering_length_m),
            }
        )


class Miscalibration(Options):
    """Standard deviations of how the true detector differs from the one that the file states."""

    string_ns: float = option(0.0, "of a string's clock", low=0, high=200)
    module_ns: float = option(0.0, "of a module's clock, beyond its string's", low=0, high=200)
    lean_m: float = option(0.0, "of a string's top, along x and along y", low=0, high=50)
    efficiency: float = option(0.0, "of a PMT's efficiency, about 1", low=0, high=0.5)
    module_efficiency: float = option(0.0, "of a whole module's, about 1", low=0, high=0.3)
    rotation_deg: float = option(
        0.0, "by which all of it is turned about z; not drawn", low=-180, high=180
    )
    seed: int = option(0, "samples with the same one share a detector", low=0, high=2**53)


class Bursts(Options):
    """Bioluminescence: steady light on a few modules, which are drawn anew for each event."""

    share: float = option(0.0, "of the modules that are in a burst", low=0, high=1)
    rate_hz: float = option(5e6, "on each of their PMTs", low=0, high=1e7)


class Conditions(Options):
    """What changes during the period. Each of the first five is one value, or a list of values at
    even steps from its start to its end. A fault lasts from its first hour to its second."""

    bend_m: Numbers = series("by which a current moves the top of every string", low=0, high=100)
    bend_deg: Numbers = series("where it flows, from +x towards +y", low=-1e5, high=1e5)
    efficiency: Numbers = series("multiplies that of all PMTs", low=0.05, high=2)
    upward_efficiency: Numbers = series("and that of those that look up", low=0, high=2)
    absorption_scale: Numbers = series("multiplies the absorption length", low=0.2, high=2)
    bend_curvature: float = option(
        -1.0, "−1 is steepest at the foot, 0 straight, 1 steepest at the top", low=-1, high=1
    )
    silent_strings: Numbers = series("by id", low=0, high=2**53)
    silent_modules: Numbers = series("by id", low=0, high=2**53)
    silent_h: Numbers = series("when they fall silent, and when they return", low=0, high=1e6)
    noisy_strings: Numbers = series("by id", low=0, high=2**53)
    noisy_modules: Numbers = series("by id", low=0, high=2**53)
    noisy_h: Numbers = series("when their noise rises, and when it falls", low=0, high=1e6)
    noisy_factor: float = option(20.0, "on their noise rate", low=1, high=1000)
    flashing_strings: Numbers = series("by id", low=0, high=2**53)
    flashing_modules: Numbers = series("by id", low=0, high=2**53)
    flashing_h: Numbers = series(
        "when they begin to flash in every event, and stop", low=0, high=1e6
    )
    flash_pe: float = option(20.0, "on each of their PMTs", low=0, high=1000)
    slipped_strings: Numbers = series("by id", low=0, high=2**53)
    slipped_modules: Numbers = series("by id", low=0, high=2**53)
    slipped_h: Numbers = series("when their clocks slip, and when they are reset", low=0, high=1e6)
    slip_ns: float = option(50.0, "by which their hits are then late", low=-1e6, high=1e6)

    def _check(self) -> None:
        for name, value in self:
            if isinstance(value, tuple) and name.endswith("_h"):
                if len(value) > 2 or sorted(value) != list(value):
                    cure = "Give the hour at which it begins, or [begin, end]."
                    raise InputError(f"conditions.{name} cannot be {list(value)}", cure)
            elif value == () and not name.endswith(("_strings", "_modules")):
                raise InputError(f"conditions.{name} is an empty list", "Give it a value.")


class Period(Options):
    """The events' dates are uniform within it. It has no bearing on weights or live time."""

    start: str = option("2026-01-01", "a date, with a time in UTC if wanted")
    days: float = option(365.25, "its length", low=0, high=20_000)
    events: int | None = option(
        None, "so many fill it, in order of time; with conditions, all", low=1, high=2**53
    )

    def _check(self) -> None:
        if not DATES_S[0] <= self.start_s < DATES_S[1] - 86400 * self.days:
            raise InputError("the period is not within the years 1990 to 2099", "Move it.")

    @property
    def start_s(self) -> float:
        try:
            start = datetime.fromisoformat(self.start.strip())
        except ValueError:
            cure = "Write it as 2026-01-31 or 2026-01-31T12:00."
            raise InputError(f"the period cannot start at '{self.start}'", cure) from None
        return start.replace(tzinfo=start.tzinfo or UTC).timestamp()


@documented
class SimulationSettings(Options):
    """Settings of `simulate`. Sections may be given as dictionaries.

    ``nemo-reco settings simulate`` prints them all, and docs/simulation.md explains them.

    Examples
    --------
    >>> import nemo_reco
    >>> nemo_reco.SimulationSettings(source={"kind": "bundles"}).source.kind
    'bundles'
    """

    sensor: str = option("detector", "the kind of PMT", choices=("detector", *SENSORS))
    noise_rate_hz: float | None = option(None, "singles per PMT; the module's", low=0, high=1e7)
    coincidence_scale: float = option(1.0, "multiplies the ⁴⁰K coincidences", low=0, high=100)
    dead_fraction: float = option(0.0, "share of PMTs that are silent", low=0, high=0.99)
    mark_dead: bool = option(False, "record the silent PMTs as disabled")
    source: Source = Source()
    water: TrueWater = TrueWater()
    trigger: Trigger = Trigger()
    miscalibration: Miscalibration = Miscalibration()
    bursts: Bursts = Bursts()
    period: Period = Period()
    conditions: Conditions = Conditions()

    def for_events(self, rows: range) -> "SimulationSettings":
        """Conditions that change need events in order of time, and so their number."""
        if self.period.events or self.conditions.model_dump() == Conditions().model_dump():
            return self
        if rows.start:
            cause = "a part of a job with conditions must know how many events the whole has"
            raise InputError(cause, "Set period.events to that number in every part.")
        return self.updated({"period.events": max(len(rows), 1)})

    def resolved(self, detector: Detector | None = None) -> "SimulationSettings":
        """What is not stated of the water and the trigger is the detector's."""
        own_water = TrueWater(site="detector") if detector and detector.water else None
        sections = {
            "source": self.source.resolved(),
            "water": self.water.laid_over(own_water),
            "trigger": self.trigger.laid_over(detector.trigger if detector else None),
        }
        return self.model_copy(update=sections)
