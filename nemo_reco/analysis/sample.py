"""The events of a study, with the tracks of every method."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.analysis.accuracy import Misses, has_truth, misses
from nemo_reco.analysis.exposure import Exposure
from nemo_reco.analysis.instrument_response import Observed
from nemo_reco.analysis.origin import coverage_text
from nemo_reco.tables.columns import has_neutrinos, passes
from nemo_reco.tables.conditions import Periods
from nemo_reco.tables.cuts import Cut, cut_columns
from nemo_reco.tables.generation import MUONS, NEUTRINOS
from nemo_reco.tables.health import Health
from nemo_reco.tables.origin import Simulation
from nemo_reco.tables.provenance import InputRecord, ModelRecord
from nemo_reco.tables.trials import with_trials_kept

_STEEPEST_INDEX = 10.0
_DRAWN, _FEW = ("gsf", "likelihood", "gsf-paper", "ekf", "kfs", "jpp"), 4


@dataclass(frozen=True, eq=False)
class Fit:
    """One method's tracks."""

    method: str
    recipe: str
    """The settings and the models that it was run with."""
    file: str
    tracks: Array
    covariance: Array | None
    """None for another program's tracks, which have no selection either."""
    residuals: Array | None
    seconds: Array
    """Processor time of the fit and of the search, summed over the events."""

    def take(self, rows: Array) -> "Fit":
        covariance, residuals = (
            None if table is None else table[rows] for table in (self.covariance, self.residuals)
        )
        tracks = self.tracks[rows]
        seconds = len(tracks) / max(len(self.tracks), 1) * self.seconds
        return Fit(self.method, self.recipe, self.file, tracks, covariance, residuals, seconds)


@dataclass(frozen=True, eq=False)
class Sample:
    fits: dict[str, Fit]
    """By label: the method's name, with that of the file if several files hold the method."""
    events: Columns
    truth: Columns
    exposure: Exposure | None = None
    """If the events have weights."""
    response_models: list[ModelRecord] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    spectral_index: float | None = None
    """Events are weighted to dN/dE ∝ E^−index; None leaves them as they come."""
    showers: dict[str, Array] = field(default_factory=dict)
    """By method, if all events were also fitted as showers."""
    inputs: list[InputRecord] = field(default_factory=list)
    """The records of the files of hits."""
    modules: Columns = field(default_factory=dict)
    health: Health | None = None
    periods: Periods = Periods({}, {})  # noqa: RUF009
    binned_as: int = 0
    """Samples that are compared have their histograms binned as for this many events."""
    background: "Sample | None" = None
    """The atmospheric muons that were given with neutrinos."""
    years: float = 10.0
    uncut: "Sample | None" = None
    cuts: dict[str, Array] = field(default_factory=dict)
    """What each part of the user's cut keeps of `uncut`."""
    neutrinos: Array = field(kw_only=True)
    """That table. Its scores are NaN for the events of an earlier release."""
    uses_neutrinos: bool = False
    """Whether the sensitivity is to come from it."""

    def __len__(self) -> int:
        return len(self.events["event_id"])

    def reweighted(self, spectral_index: float) -> "Sample":
        if not abs(spectral_index) <= _STEEPEST_INDEX:
            cure = f"Give a number between {-_STEEPEST_INDEX:g} and {_STEEPEST_INDEX:g}."
            raise InputError(f"the spectral index cannot be {spectral_index}", cure)
        if self.primary not in (MUONS, NEUTRINOS):
            cure = "It needs simulated neutrinos, or single muons from nemo-reco simulate."
            raise InputError("these events cannot be weighted to another spectrum", cure)
        return replace(self, spectral_index=spectral_index)

    @property
    def primary(self) -> str | None:
        return self.exposure.primary if self.exposure else None

    @property
    def coverage(self) -> str:
        """What was thrown, in words. It heads every rate."""
        return coverage_text(self.exposure.generations) if self.exposure else ""

    @property
    def simulation(self) -> Simulation | None:
        """Our simulator's record, if all inputs have the same but for the seed."""
        records = [source.metadata.simulation for source in self.inputs]
        first, *others = (record and record.changed(seed=None) for record in records)
        return first if all(record == first for record in others) else None

    @cached_property
    def weights(self) -> Array:
        if self.spectral_index is None or self.exposure is None:
            return np.ones(len(self))
        spectrum = self.exposure.energy_gev**-self.spectral_index
        weights = np.nan_to_num(self.exposure.weight * spectrum)
        return np.asarray(weights / weights.mean()) if weights.any() else weights

    @cached_property
    def with_truth(self) -> "Sample":
        """The events that have a true track."""
        is_known = has_truth(self.truth, len(self))
        return self if is_known.all() else self._take(np.flatnonzero(is_known))

    def passing(self, cut: Cut) -> "Sample":
        """By the main method's tracks. Trials and live time stay."""
        has_score = has_neutrinos(self.neutrinos)
        score = {"neutrino_score": self.neutrinos["neutrino_score"]} if has_score else {}
        cuts = cut.clauses(cut_columns(self.tracks, self.events, self.truth) | score)
        kept = self._take(np.flatnonzero(np.logical_and.reduce([*cuts.values()])))
        note = f"Only the {len(kept):,} of {len(self):,} events that pass “{cut.text}” are shown."
        muons = None if self.background is None else self.background.passing(cut)
        return replace(kept, notes=[*self.notes, note], background=muons, uncut=self, cuts=cuts)

    @property
    def is_neutrino(self) -> Array:
        return passes(self.neutrinos, "neutrinos", "gsf")

    def observed(self, is_kept: Array, fits: Array | None = None) -> Observed:
        """These events, by default by the main method's tracks. They must have weights."""
        assert self.exposure is not None
        return Observed.of(
            self.exposure, self.tracks if fits is None else fits, self.truth, is_kept
        )

    def _take(self, rows: Array) -> "Sample":
        return replace(
            self,
            fits={label: fit.take(rows) for label, fit in self.fits.items()},
            events=with_trials_kept(self.events, rows, np.zeros(len(self), int)),
            truth={name: column[rows] for name, column in self.truth.items()},
            showers={method: table[rows] for method, table in self.showers.items()},
            neutrinos=self.neutrinos[rows],
            exposure=self.exposure and self.exposure.take(rows),
        )

    @cached_property
    def misses(self) -> dict[str, Misses]:
        return {label: misses(fit.tracks, self.truth) for label, fit in self.fits.items()}

    @property
    def true_energy_gev(self) -> Array:
        """NaN where it is not known."""
        energy = self.truth.get("energy", np.zeros(len(self)))
        return np.where(np.isfinite(energy) & (energy > 0), energy, np.nan)

    def label_of(self, method: str) -> str | None:
        return next((label for label, fit in self.fits.items() if fit.method == method), None)

    @property
    def main_label(self) -> str:
        """The method that the others are compared with."""
        return self.label_of("gsf") or next(iter(self.fits))

    @property
    def tracks(self) -> Array:
        """The main method's."""
        return self.fits[self.main_label].tracks

    @property
    def drawn_labels(self) -> list[str]:
        """The few that figures show. Tables have all."""
        chosen = [label for label, fit in self.fits.items() if fit.method in _DRAWN]
        if len(self.fits) <= _FEW or not chosen:
            return list(self.fits)
        return chosen if self.main_label in chosen else [self.main_label, *chosen]
