"""The chain from thrown muons to a batch of triggered events."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError, InputWarning
from nemo_reco.cherenkov import NS_PER_M
from nemo_reco.detector.geometry import Detector
from nemo_reco.detector.sensors import Sensor
from nemo_reco.detector.volume import Cylinder
from nemo_reco.events import Events, concatenate_columns, offsets_of, vector_columns
from nemo_reco.simulation.electronics import Hits
from nemo_reco.simulation.energy_loss import loss_tables
from nemo_reco.simulation.light import Photons, Receivers, shine
from nemo_reco.simulation.light_tables import light_tables
from nemo_reco.simulation.muon import STEP_M, Trajectory, propagate
from nemo_reco.simulation.noise_events import NoiseTrials
from nemo_reco.simulation.readout import LATE_LIGHT_NS, Readout
from nemo_reco.simulation.settings import SimulationSettings
from nemo_reco.simulation.sources import Muon, throw

_MOST_TRIALS = 200_000


class Event(NamedTuple):
    hits: Hits
    triggered: Array
    muons: Sequence[Muon]
    paths: Sequence[Trajectory]
    weight: float = 1.0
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
        self.readout = Readout(detector, working, self.sensor, settings)
        acceptance = self.sensor.acceptance_at(np.linspace(-1, 1, 401))
        self.receivers = Receivers(
            self.readout.modules,
            detector.position,
            detector.direction,
            self.sensor.area_m2,
            acceptance,
            float(acceptance.mean()),
        )
        is_noise = settings.source.kind == "noise"
        self.noise = NoiseTrials(self.readout, seed) if is_noise else None

    def simulate(self, start: int, stop: int) -> Events:
        """The triggered events with these numbers."""
        return self.batch([self._triggered_event(index) for index in range(start, stop)], start)

    def light_of(
        self, muons: Sequence[Muon], rng: np.random.Generator
    ) -> tuple[list[Trajectory], Photons]:
        """The muons' paths, and the photoelectrons that they make."""
        paths = [self.follow(muon, rng) for muon in muons]
        beams = [
            shine(path, muon.time, self.receivers, self.tables, rng)
            for muon, path in zip(muons, paths, strict=True)
        ]
        return paths, Photons(*map(np.concatenate, zip(*beams, strict=True)))

    def observe(self, muons: Sequence[Muon], rng: np.random.Generator) -> Event | None:
        """What the detector records of one or more muons; None if it does not trigger."""
        paths, light = self.light_of(muons, rng)
        if len(light.pmt) < self.settings.trigger.min_modules:
            return None  # Whatever triggered now would be noise, not these muons.
        window = self._window_ns(muons, paths)
        snapshot = self.readout.snapshot(self.readout.hits(light, window, rng), window)
        return Event(*snapshot, muons, paths) if snapshot else None

    def batch(self, events: Sequence[Event], first_id: int = 0) -> Events:
        hits = Hits(*map(np.concatenate, zip(*(event.hits for event in events), strict=True)))
        has_muons = bool(events[0].muons)
        return Events(
            detector=self.detector,
            offsets=offsets_of(np.array([len(event.triggered) for event in events])),
            pmt=hits.pmt,
            time=hits.time,
            charge=hits.charge.astype(np.float32),
            table={
                "event_id": first_id + np.arange(len(events)),
                "weight": np.array([event.weight for event in events]),
                "n_thrown": np.array([event.n_thrown for event in events]),
            },
            hit_columns={
                "triggered": np.concatenate([event.triggered for event in events]),
                "signal": hits.signal,
            },
            truth=concatenate_columns([self._truth(e) for e in events]) if has_muons else {},
            losses=concatenate_columns([self._losses(e) for e in events]) if has_muons else {},
            metadata={"simulation": self._record()},
        )

    def _triggered_event(self, index: int) -> Event:
        rng = np.random.default_rng([self.seed, index])
        if self.noise:
            snapshot, trials = self.noise.next_trigger(rng)
            return Event(*snapshot, muons=[], paths=[], n_thrown=trials)
        for trial in range(1, _MOST_TRIALS + 1):
            muons, weight = throw(self.settings.source, self.surface, rng)
            if event := self.observe(muons, rng):
                return event._replace(weight=weight, n_thrown=trial)
        raise InputError(
            f"nothing triggered in {_MOST_TRIALS:,} trials",
            "Lower trigger.min_modules (0 keeps every event), or raise the energies.",
        )

    def follow(self, muon: Muon, rng: np.random.Generator) -> Trajectory:
        """The muon's path, until it stops or leaves the generation surface."""
        reach_m = max(float(self.surface.crossing(muon.position, muon.direction)[1]), 0.0)
        position, direction = tuple(muon.position), tuple(muon.direction)
        return propagate(position, direction, float(muon.energy_gev), reach_m, loss_tables(), rng)

    def _window_ns(self, muons: Sequence[Muon], paths: Sequence[Trajectory]) -> tuple[float, float]:
        """Long enough for the snapshot around any hit that the muons can make."""
        margin = self.settings.trigger.snapshot_margin_ns
        starts = np.array([muon.time for muon in muons])
        ends = starts + np.array([path.length_m for path in paths]) * NS_PER_M
        return starts.min() - margin, ends.max() + LATE_LIGHT_NS + margin

    def _entry_m(self, event: Event) -> float:
        """How far the leading muon goes to the PMTs' cylinder, or to its closest approach."""
        entry = self.instrumented.crossing(event.muons[0].position, event.muons[0].direction)[0]
        return float(np.clip(entry, 0.0, event.paths[0].length_m))

    def _truth(self, event: Event) -> Columns:
        muon, path, entry_m = event.muons[0], event.paths[0], self._entry_m(event)
        step = [min(int(entry_m / STEP_M), len(path.position) - 1)]
        position = path.position[step] + (entry_m - step[0] * STEP_M) * path.direction[step]
        return {
            **vector_columns("pos", position),
            **vector_columns("dir", path.direction[step]),
            "time": np.array([muon.time + entry_m * NS_PER_M]),
            "energy": path.energy_gev[step],
            "generated_energy": np.array([muon.energy_gev]),
            "n_muons": np.array([len(event.muons)]),
            "n_losses": np.array([len(path.shower_energy_gev)]),
        }

    def _losses(self, event: Event) -> Columns:
        path = event.paths[0]
        order = np.argsort(path.shower_distance_m)
        return {
            "distance": path.shower_distance_m[order] - self._entry_m(event),
            "energy": path.shower_energy_gev[order],
            "process": path.shower_process[order].astype(np.int8),
        }

    def _record(self) -> dict[str, Any]:
        surface = {**self.surface._asdict(), "centre": self.surface.centre.tolist()}
        settings = asdict(replace(self.settings, noise_rate_hz=self.readout.singles_hz))
        if self.noise:
            return {"seed": self.seed, "settings": settings, "trial_ns": self.noise.trial_ns}
        return {"seed": self.seed, "settings": settings, "generation_surface": surface}


def _with_dead_pmts(detector: Detector, fraction: float, seed: int) -> Detector:
    order = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1,))).permutation
    enabled = detector.enabled & (order(len(detector)) >= round(fraction * len(detector)))
    if not enabled.any():
        raise InputError("the detector has no working PMT")
    return replace(detector, enabled=enabled)
