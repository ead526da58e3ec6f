"""The conditions of a detector through one stretch, and what a fit makes of them at one moment."""

import hashlib
import math
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.changes import Level, Spell
from nemo_reco.conditions.clocks import Slip
from nemo_reco.conditions.geometry import Geometry
from nemo_reco.conditions.light import Sea, in_water
from nemo_reco.io.model_file import model_digest
from nemo_reco.reconstruction.chain import Reconstructor
from nemo_reco.reconstruction.uncertainty import Doubts
from nemo_reco.response.model import ResponseModel
from nemo_reco.settings.reconstruction import CalibrationError, ReconstructionSettings
from nemo_reco.tables.events import Events
from nemo_reco.tables.health import UNFIT
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.layout import Layout
from nemo_reco.telescope.modules import bend_shapes, looks_up
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.water import Water

_TILT_OF_BEND = 0.7  # by which a wrong bend turns a track, as a share of the strings' own tilt
_DECADES_BY_ABSORPTION = 1.15  # the slope of log₁₀ of an energy by ln of the absorption length,
_DECADES_BY_EFFICIENCY = 0.5  # and by ln of the efficiency
_ERRORS_BY_ABSORPTION = 0.24
"""The same for an angle. Murkier water takes more of the late light, which has come farther. A
refitted timing knows that."""
_NEARLY_ALL = 0.9
_UNMEASURED_ERROR = 0.1  # of both, in a real detector


class Assumed(NamedTuple):
    """What is taken to be known before anything is measured."""

    errors: CalibrationError
    is_stated: CalibrationError
    """Those of the errors that the user has set."""
    is_recorded: bool
    """A simulation is as it says unless its events show otherwise. The sea never is."""


class Corrections(NamedTuple):
    """Of one moment. The arrays are by the modules of the layout."""

    is_blind: Array
    late_ns: Array
    shift_m: Array
    efficiency: Array
    upward_efficiency: float
    absorption_scale: float
    errors: CalibrationError
    doubts: Doubts


class Conditions(NamedTuple):
    layout: Layout
    n_events: int
    knots: Array
    """The moments from which each value of the current and of the light holds."""
    assumed: Assumed
    silent_pmts: tuple[int, ...]
    """By their rows in the detector."""
    spells: list[Spell]
    geometry: Geometry
    module_slips: list[Slip]
    absorption: Level
    efficiency: Level
    """Of the PMTs that do not look up, in a mean module. The next two multiply it."""
    upward_efficiency: Level
    module_efficiency: Array
    has_scale: bool = True
    """Whether it is known how much light a muon gives."""
    timing: ResponseModel | None = None
    """The model, if its timing was refitted."""
    error_factor: float = 1.0
    unfollowed_bend_m: float = 0.0
    oversize: tuple[float, float] = (0.0, 0.0)
    """The shares by which the detector is wider and taller than stated."""

    @classmethod
    def as_stated(
        cls, layout: Layout, n_events: int, knots: Array, assumed: Assumed
    ) -> "Conditions":
        geometry, level = Geometry.as_stated(layout, knots), Level.unmeasured(len(knots))
        return cls(
            layout,
            n_events,
            knots,
            assumed,
            (),
            [],
            geometry,
            [],
            level,
            level,
            level,
            np.ones(len(layout.string)),
        )

    @property
    def are_hits_unfit(self) -> bool:
        """Nearly throughout the stretch."""
        unfit = [spell.stop - max(spell.start, 0) for spell in self.spells if spell.kind in UNFIT]
        return sum(length for length in unfit if length > 0) > _NEARLY_ALL * self.n_events

    @property
    def resized_m(self) -> Array:
        """How the `oversize` moves each module."""
        position = self.layout.position
        return np.asarray((position - position.mean(axis=0)) * np.take(self.oversize, [0, 0, 1]))

    def do_hits_fit(self, moment: int) -> bool:
        return not any(spell.kind in UNFIT and spell.holds(moment) for spell in self.spells)

    def knot_at(self, moment: int) -> int:
        return int(np.searchsorted(self.knots, moment, "right")) - 1

    def periods(self, start: int, stop: int) -> list[tuple[int, int]]:
        """These moments, cut wherever a correction changes."""
        geometry = self.geometry
        levels = np.column_stack(
            [
                geometry.bend_m,
                geometry.bend_error_m,
                *self.absorption,
                *self.efficiency,
                *self.upward_efficiency,
            ]
        )
        edges = set(self.knots[1:][np.diff(np.nan_to_num(levels), axis=0).any(axis=1)].tolist())
        edges |= {epoch.start for epoch in geometry.epochs}
        spans = [(spell.start, spell.stop) for spell in self.spells]
        spans += [(slip.start, slip.stop) for slip in geometry.slips + self.module_slips]
        edges |= {edge for span in spans for edge in span}
        return list(pairwise([start, *sorted(edge for edge in edges if start < edge < stop), stop]))

    def slipped_ns(self, moment: int) -> Array:
        """By string."""
        return _summed(self.geometry.slips, moment, self.layout.string.max() + 1)

    def strings_at(self, moment: int) -> tuple[Array, Array]:
        """Each string's clock and its two leans, and their errors."""
        values, errors = (table.copy() for table in self.geometry.epoch_at(moment).strings[:2])
        for slip in self.geometry.slips:
            if slip.holds(moment):
                values[slip.unit, 0] += slip.late_ns
                errors[slip.unit, 0] = slip.error_ns
        return values, errors

    def module_late_ns(self, moment: int) -> Array:
        """Beyond their strings'."""
        slipped_ns = _summed(self.module_slips, moment, len(self.layout.string))
        return np.asarray(self.geometry.epoch_at(moment).modules.values + slipped_ns)

    def at(self, moment: int) -> Corrections:
        layout, knot, string = self.layout, self.knot_at(moment), self.layout.string
        strings, _ = self.strings_at(moment)
        is_blind = np.zeros(len(string), bool)
        for spell in self.spells:
            is_blind[list(spell.modules)] |= spell.holds(moment)
        shapes = bend_shapes(layout.heights(string, layout.position[:, 2]))
        shift_m = strings[string, 1:] * shapes[:, :1] + shapes @ self.geometry.bend_m[knot].reshape(
            2, 2
        )
        return Corrections(
            is_blind,
            strings[string, 0] + self.module_late_ns(moment),
            np.pad(shift_m, [(0, 0), (0, 1)]) + self.resized_m,
            self.efficiency.value[knot] * self.module_efficiency,
            float(self.upward_efficiency.value[knot]),
            float(self.absorption.value[knot]),
            self.errors_at(moment),
            self._doubts_at(moment),
        )

    def errors_at(self, moment: int) -> CalibrationError:
        """What a correction leaves. Without one, what was assumed, or less if that is measured."""
        _, strings, modules = self.geometry.epoch_at(moment)
        errors = self.assumed.errors.model_dump()
        for name, offsets, left in [
            ("string_ns", strings, strings.left[0]),
            ("lean_m", strings, np.sqrt(np.mean(strings.left[1:] ** 2))),
            ("module_ns", modules, modules.left),
        ]:
            is_less = left < errors[name] and getattr(self.assumed.is_stated, name) is None
            if (offsets.values.any() and np.isfinite(left)) or is_less:
                errors[name] = round(float(left), 2)
        return CalibrationError(**errors)

    def _doubts_at(self, moment: int) -> Doubts:
        knot, is_recorded = self.knot_at(moment), self.assumed.is_recorded
        bend_error_m = np.nan_to_num(np.sqrt(np.mean(self.geometry.bend_error_m[knot] ** 2)))
        bend_error_m *= is_recorded or self.geometry.bend_m[knot].any()
        bend_error_m = np.hypot(bend_error_m, self.unfollowed_bend_m)
        decades = 0.0
        for level, slope in [
            (self.absorption, _DECADES_BY_ABSORPTION),
            (self.efficiency, _DECADES_BY_EFFICIENCY),
        ]:
            value, error, likeliest = (column[knot] for column in level)
            if value != 1:
                decades = math.hypot(decades, slope * error / value)
            elif is_recorded or (np.isnan(error) and likeliest != 1):
                usual = np.fmin(error, _UNMEASURED_ERROR)
                decades = math.hypot(decades, slope * max(usual, abs(math.log(likeliest)) - usual))
        return Doubts(
            float(_TILT_OF_BEND * bend_error_m / max(np.ptp(self.layout.position[:, 2]), 1.0)),
            self.error_factor
            * (1.0 if self.timing else float(self.absorption.value[knot]) ** _ERRORS_BY_ABSORPTION),
            decades if self.has_scale else math.nan,
            self.do_hits_fit(moment),
        )

    def digest(self, start: int, stop: int) -> str:
        """Of all that the fits of these moments depend on."""
        model = self.timing and model_digest(self.timing)
        digest = hashlib.sha256(repr([self.silent_pmts, model]).encode())
        for first, _ in self.periods(start, stop):
            for value in (first - start, *self.at(first)):
                digest.update(
                    value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
                )
        return digest.hexdigest()[:16]


def _summed(slips: list[Slip], moment: int, count: int) -> Array:
    late_ns = np.zeros(count)
    for slip in slips:
        late_ns[slip.unit] += slip.late_ns * slip.holds(moment)
    return late_ns


class Corrected(NamedTuple):
    events: Events
    chain: Reconstructor
    module_of_pmt: Array
    """Its row in the layout."""


class Corrector:
    """Applies conditions to events. It keeps the tables of the last few detectors that it made."""

    def __init__(self, settings: ReconstructionSettings) -> None:
        self._settings, self._chain = settings, lru_cache(4)(self._new_chain)
        self._modules: tuple[Detector, Layout, Array] | None = None

    def corrected(
        self, events: Events, model: ResponseModel, conditions: Conditions, moment: int
    ) -> Corrected:
        """The events must be of one period."""
        detector, now = events.detector, conditions.at(moment)
        module = self._module_of_pmt(detector, conditions.layout)
        enabled = detector.enabled & ~now.is_blind[module]
        enabled[list(conditions.silent_pmts)] = False
        efficiency = (
            np.where(looks_up(detector.direction), now.upward_efficiency, 1.0)
            * now.efficiency[module]
        )
        model = in_water(conditions.timing or model, sea_of(detector), now.absorption_scale)
        chain = self._chain(detector, model, now.errors, enabled.tobytes(), efficiency.tobytes())
        if now.late_ns.any():
            events = replace(events, time=events.time - now.late_ns[module][events.pmt])
        return Corrected(events, chain.in_sea(now.shift_m[module], now.doubts), module)

    def _module_of_pmt(self, detector: Detector, layout: Layout) -> Array:
        known = self._modules
        if not (known and known[0] is detector and known[1] is layout):
            known = self._modules = detector, layout, layout.rows_of(detector)
        return known[2]

    def _new_chain(
        self,
        detector: Detector,
        model: ResponseModel,
        errors: CalibrationError,
        enabled: bytes,
        efficiency: bytes,
    ) -> Reconstructor:
        """A PMT that is disabled counts as blind, and not as dark."""
        working = replace(detector, enabled=np.frombuffer(enabled, bool))
        settings = self._settings.updated({"calibration_error": errors})
        return Reconstructor(working, model, settings, np.frombuffer(efficiency))


def sea_of(detector: Detector) -> Sea:
    return _sea(detector.sensor, detector.module, detector.water)


@lru_cache(4)
def _sea(sensor: str, module: OpticalModule | None, water: Water | None) -> Sea:
    return Sea(module or OpticalModule(like=sensor), water or Water())
