"""The chain from thrown primaries to a batch of triggered events."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco._support.options import record_of
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.sensors import Sensor
from nemo_reco.detector.volume import Cylinder
from nemo_reco.events import Events, concatenate_columns, offsets_of
from nemo_reco.simulation.electronics import Hits
from nemo_reco.simulation.emitters import Emitter
from nemo_reco.simulation.energy_loss import loss_tables
from nemo_reco.simulation.light import Photons, Receivers, shine
from nemo_reco.simulation.light_tables import light_tables
from nemo_reco.simulation.miscalibration import Deviations
from nemo_reco.simulation.muon import Trajectory, propagate
from nemo_reco.simulation.noise_events import NoiseTrials
from nemo_reco.simulation.primaries import Muon, Primary, throw
from nemo_reco.simulation.readout import LATE_LIGHT_NS, Readout
from nemo_reco.simulation.settings import SimulationSettings
from nemo_reco.simulation.truth import true_losses, true_muon

_MOST_TRIALS = 200_000


class Event(NamedTuple):
    hits: Hits
    triggered: Array
    primary: Primary
    trajectories: Sequence[Trajectory]
    n_thrown: int = 1


class Simulator:
    """Event number i depends only on the seed and on i, so any split over cores gives the same."""

    def __init__(self, detector: Detector, settings: SimulationSettings, seed: int) -> None:
        if seed < 0:
            raise InputError(f"the seed cannot be {seed}", "Give 0 or more.")
        self.settings, self.seed = settings.resolved(), seed
        name = detector.sensor if settings.sensor == "detector" else settings.sensor
        self.sensor, self.tables = Sensor.named(name), light_tables(name, settings.water)
        if detector.medium != "water":
            message = f"the detector is in {detector.medium}, but it is simulated in sea water"
            warnings.warn(message, InputWarning, stacklevel=2)
        detector = replace(detector, sensor=name, sensor_is_inferred=False, medium="water")
        working = _with_dead_pmts(detector, settings.dead_fraction, seed)
        self.detector = working if settings.mark_dead else detector
        self.instrumented = Cylinder.around(detector)
        self.surface = Cylinder.around(detector, settings.source.margin_m)
        self.deviations = Deviations.draw(detector, settings.miscalibration)
        self.readout = Readout(detector, working, self.sensor, settings, self.deviations.efficiency)
        self.receivers = self._true_receivers()
        is_noise = settings.source.kind == "noise"
        self.noise = NoiseTrials(self.readout, seed) if is_noise else None

    def simulate(self, start: int, stop: int) -> Events:
        """The triggered events with these numbers."""
        return self.batch([self._triggered_event(index) for index in range(start, stop)], start)

    def observe(self, primary: Primary, rng: np.random.Generator) -> Event | None:
        """What the detector records of a primary; None if it does not trigger."""
        trajectories = [self.follow(muon, rng) for muon in primary.muons]
        emitters = [trajectory.emitter for trajectory in trajectories]
        light = self.light_of(emitters, rng)
        if len(light.pmt) < self.settings.trigger.min_modules:
            return None  # Whatever triggered now would be noise, not this primary.
        window = self._window_ns(emitters)
        snapshot = self.readout.snapshot(self.readout.hits(light, window, rng), window)
        if snapshot is None:
            return None
        return Event(*self.readout.with_bursts(snapshot, rng), primary, trajectories)

    def follow(self, muon: Muon, rng: np.random.Generator) -> Trajectory:
        """The muon's path, until it stops or leaves the generation surface."""
        reach_m = max(float(self.surface.crossing(muon.position, muon.direction)[1]), 0.0)
        position, direction = tuple(muon.position), tuple(muon.direction)
        return propagate(
            position,
            direction,
            float(muon.energy_gev),
            float(muon.time),
            reach_m,
            loss_tables(),
            rng,
        )

    def light_of(self, emitters: Sequence[Emitter], rng: np.random.Generator) -> Photons:
        """On the PMTs' own clocks."""
        light = shine(emitters, self.receivers, self.tables, rng)
        return light._replace(time=light.time + self.deviations.offset_ns[light.pmt])

    def batch(self, events: Sequence[Event], first_id: int = 0) -> Events:
        hits = Hits(*map(np.concatenate, zip(*(event.hits for event in events), strict=True)))
        thrown = [
            (e.primary, e.trajectories[0], self.instrumented) for e in events if e.trajectories
        ]
        return Events(
            detector=self.detector,
            offsets=offsets_of(np.array([len(event.triggered) for event in events])),
            pmt=hits.pmt,
            time=hits.time,
            charge=hits.charge.astype(np.float32),
            table={
                "event_id": first_id + np.arange(len(events)),
                "weight": np.array([event.primary.weight for event in events]),
                "n_thrown": np.array([event.n_thrown for event in events]),
            },
            hit_columns={
                "triggered": np.concatenate([event.triggered for event in events]),
                "signal": hits.signal,
            },
            truth=concatenate_columns([true_muon(*one) for one in thrown]) if thrown else {},
            losses=concatenate_columns([true_losses(*one) for one in thrown]) if thrown else {},
            metadata={"simulation": self._record()},
            detector_truth=self.deviations.columns(self.detector),
        )

    def _true_receivers(self) -> Receivers:
        modules, shift_m = self.readout.modules, self.deviations.shift_m
        acceptance = self.sensor.acceptance_at(np.linspace(-1, 1, 401))
        best = float(self.deviations.efficiency.max())
        return Receivers(
            modules._replace(centre=modules.centre + shift_m[modules.pmts[modules.start[:-1]]]),
            self.detector.position + shift_m,
            self.detector.direction,
            self.sensor.area_m2 * best,
            acceptance,
            float(acceptance.mean()),
            self.deviations.efficiency / best,
        )

    def _triggered_event(self, index: int) -> Event:
        rng = np.random.default_rng([self.seed, index])
        if self.noise:
            snapshot, trials = self.noise.next_trigger(rng)
            snapshot = self.readout.with_bursts(snapshot, rng)
            return Event(*snapshot, Primary(muons=[]), trajectories=[], n_thrown=trials)
        for trial in range(1, _MOST_TRIALS + 1):
            if event := self.observe(throw(self.settings.source, self.surface, rng), rng):
                return event._replace(n_thrown=trial)
        raise InputError(
            f"nothing triggered in {_MOST_TRIALS:,} trials",
            "Lower trigger.min_modules (0 keeps every event), or raise the energies.",
        )

    def _window_ns(self, emitters: Sequence[Emitter]) -> tuple[float, float]:
        """Long enough for the snapshot around any hit that they can make."""
        margin = self.settings.trigger.snapshot_margin_ns
        start, end = min(e.time for e in emitters), max(e.end_time for e in emitters)
        return start - margin, end + LATE_LIGHT_NS + margin

    def _record(self) -> dict[str, Any]:
        surface = {**self.surface._asdict(), "centre": self.surface.centre.tolist()}
        settings = record_of(replace(self.settings, noise_rate_hz=self.readout.singles_hz))
        if self.noise:
            return {"seed": self.seed, "settings": settings, "trial_ns": self.noise.trial_ns}
        return {"seed": self.seed, "settings": settings, "generation_surface": surface}


def _with_dead_pmts(detector: Detector, fraction: float, seed: int) -> Detector:
    order = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,))).permutation
    enabled = detector.enabled & (order(len(detector)) >= round(fraction * len(detector)))
    if not enabled.any():
        raise InputError("the detector has no working PMT")
    return replace(detector, enabled=enabled)
