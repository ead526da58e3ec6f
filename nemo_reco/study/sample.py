"""The events of a study, with the tracks of every method."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco._support.errors import InputError
from nemo_reco.coordinates import source_angles
from nemo_reco.study.accuracy import Misses, has_truth, misses

_STEEPEST_INDEX = 10.0


@dataclass(frozen=True, eq=False)
class Fit:
    """One method's tracks."""

    method: str
    tracks: Array
    covariance: Array | None
    """None for another program's tracks, which have no selection either."""
    fit_seconds: float
    search_seconds: float

    def take(self, rows: Array) -> "Fit":
        covariance = None if self.covariance is None else self.covariance[rows]
        return replace(self, tracks=self.tracks[rows], covariance=covariance)


@dataclass(frozen=True, eq=False)
class Sample:
    fits: dict[str, Fit]
    """By label: the method's name, with that of the file if several files hold the method."""
    events: Columns
    truth: Columns
    simulation: dict[str, Any] | None = None
    """The simulator's record, if all events are single muons thrown in one way."""
    response_models: list[dict[str, Any]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    spectral_index: float | None = None
    """Events are weighted to dN/dE ∝ E^−index; None leaves them as they come."""
    showers: dict[str, Array] = field(default_factory=dict)
    """By method, if all events were also fitted as showers."""

    def __len__(self) -> int:
        return len(self.events["event_id"])

    def reweighted(self, spectral_index: float) -> "Sample":
        if not abs(spectral_index) <= _STEEPEST_INDEX:
            cure = f"Give a number between {-_STEEPEST_INDEX:g} and {_STEEPEST_INDEX:g}."
            raise InputError(f"the spectral index cannot be {spectral_index}", cure)
        if self.simulation is None:
            cure = "It needs single muons from nemo-reco simulate, all with the same settings."
            raise InputError("these events cannot be weighted to another spectrum", cure)
        return replace(self, spectral_index=spectral_index)

    @cached_property
    def weights(self) -> Array:
        if self.spectral_index is None:
            return np.ones(len(self))
        weights = self.events["weight"] * self.truth["generated_energy"] ** -self.spectral_index
        return np.asarray(weights / weights.mean())

    @cached_property
    def with_truth(self) -> "Sample":
        """The events that have a true track. Times are still those of all events."""
        rows = np.flatnonzero(has_truth(self.truth, len(self)))
        return replace(
            self,
            fits={label: fit.take(rows) for label, fit in self.fits.items()},
            events={name: column[rows] for name, column in self.events.items()},
            truth={name: column[rows] for name, column in self.truth.items()},
            showers={method: table[rows] for method, table in self.showers.items()},
        )

    @cached_property
    def misses(self) -> dict[str, Misses]:
        return {label: misses(fit.tracks, self.truth) for label, fit in self.fits.items()}

    @property
    def true_energy_gev(self) -> Array:
        """NaN where it is not known."""
        energy = self.truth.get("energy", np.zeros(len(self)))
        return np.where(np.isfinite(energy) & (energy > 0), energy, np.nan)

    @property
    def true_cos_zenith(self) -> Array:
        return np.asarray(np.cos(source_angles(vectors(self.truth, "dir"))[0]))

    def label_of(self, method: str) -> str | None:
        return next((label for label, fit in self.fits.items() if fit.method == method), None)

    @property
    def main_label(self) -> str:
        """The method that the others are compared with."""
        return self.label_of("gsf") or next(iter(self.fits))
