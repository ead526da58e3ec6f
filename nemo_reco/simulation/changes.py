"""How the sea and the detector change during a simulated period: the section ``conditions``."""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco._support.options import Numbers
from nemo_reco.settings.simulation import Conditions
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import Strings, bend_shapes, looks_up

_ABSORPTION_STEP = 0.05
"""Each value needs light tables of its own, which take seconds."""


class Sensitivity(NamedTuple):
    """What the light tables and the readout depend on, in steps, so that few are ever made."""

    absorption_scale: float
    efficiency: float
    upward_efficiency: float
    is_silent: bool


class Changes:
    """A moment is given in hours since the period's start."""

    def __init__(self, detector: Detector, conditions: Conditions, period_h: float) -> None:
        self._conditions, self._period_h = conditions, period_h
        self._shape = bend_shapes(Strings.of(detector).height) @ [1.0, conditions.bend_curvature]
        self._looks_up = looks_up(detector.direction)
        self._is_faulty = {
            fault: _pmts_of(detector, conditions, fault)
            for fault in ("silent", "noisy", "flashing", "slipped")
        }

    def sensitivity(self, hour: float) -> Sensitivity:
        conditions = self._conditions
        absorption = self._at(conditions.absorption_scale, hour, 1.0)
        return Sensitivity(
            round(round(absorption / _ABSORPTION_STEP) * _ABSORPTION_STEP, 2),
            round(self._at(conditions.efficiency, hour, 1.0), 2),
            round(self._at(conditions.upward_efficiency, hour, 1.0), 2),
            bool(self.faulty("silent", hour).any()),
        )

    def efficiency(self, sensitivity: Sensitivity) -> Array:
        """Of each PMT."""
        efficiency = np.where(self._looks_up, sensitivity.upward_efficiency, 1.0)
        is_silent = self._is_faulty["silent"] & sensitivity.is_silent
        return np.asarray(efficiency * sensitivity.efficiency * ~is_silent)

    def shift_m(self, hour: float) -> Array:
        """Of each PMT, by the current."""
        top_m = self._at(self._conditions.bend_m, hour, 0.0)
        bearing = np.radians(self._at(self._conditions.bend_deg, hour, 0.0))
        return np.outer(top_m * self._shape, [np.cos(bearing), np.sin(bearing), 0.0])

    def late_ns(self, hour: float) -> Array:
        return self._conditions.slip_ns * self.faulty("slipped", hour)

    def faulty(self, fault: str, hour: float) -> Array:
        """For each PMT."""
        begin_h, end_h, *_ = *_listed(getattr(self._conditions, f"{fault}_h") or 0.0), np.inf
        return np.asarray(self._is_faulty[fault] & (begin_h <= hour < end_h))

    def _at(self, course: Numbers, hour: float, usual: float) -> float:
        values = _listed(usual if course is None else course)
        return float(np.interp(hour, np.linspace(0, self._period_h, len(values)), values))


def _listed(numbers: Numbers) -> list[float]:
    return [] if numbers is None else np.atleast_1d(np.array(numbers, float)).tolist()


def _pmts_of(detector: Detector, conditions: Conditions, fault: str) -> Array:
    is_faulty = np.zeros(len(detector), bool)
    for part, ids in [("string", detector.string_id), ("module", detector.module_id)]:
        named = _listed(getattr(conditions, f"{fault}_{part}s"))
        if len(unknown := np.setdiff1d(named, ids)):
            cause = f"conditions.{fault}_{part}s: the detector has no {part} {unknown[0]:.12g}"
            raise InputError(cause, f"Its ids run from {ids.min()} to {ids.max()}.")
        is_faulty |= np.isin(ids, named)
    return is_faulty
