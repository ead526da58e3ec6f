"""The chain from thrown primaries to a batch of triggered events."""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.kernels.streams import Stream
from nemo_reco.settings.simulation import SimulationSettings, TrueWater
from nemo_reco.simulation.atmospheric_muons import AtmosphericMuonSource
from nemo_reco.simulation.changes import Changes, Sensitivity
from nemo_reco.simulation.earth import Sea
from nemo_reco.simulation.electronics import Hits
from nemo_reco.simulation.emitters import Emitter
from nemo_reco.simulation.energy_loss import loss_tables
from nemo_reco.simulation.light import Photons, Receivers, shine
from nemo_reco.simulation.light_tables import LightTables, light_tables
from nemo_reco.simulation.miscalibration import Deviations
from nemo_reco.simulation.muon import Muon, Trajectory, propagate_within
from nemo_reco.simulation.neutrinos import NeutrinoSource
from nemo_reco.simulation.noise_events import NoiseTrials
from nemo_reco.simulation.primaries import Primary, throw
from nemo_reco.simulation.readout import LATE_LIGHT_NS, Readout, Snapshot
from nemo_reco.simulation.seeds import Purpose
from nemo_reco.simulation.shower import develop
from nemo_reco.simulation.truth import truth_of
from nemo_reco.tables.events import Events, concatenate_columns, offsets_of
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.tables.origin import Origin, Simulation, Surface
from nemo_reco.telescope.geometry import Detector, module_of, water_of
from nemo_reco.telescope.volume import Cylinder

_MOST_TRIALS = 200_000
"""For one event, before that is given up."""
_FEW_PHOTONS = 30_000
"""For the light tables of a `World`, or of changing water: both need many."""
_ACCEPTANCE_COSINES = np.linspace(-1, 1, 401)
_log = logging.getLogger("nemo_reco")


class Event(NamedTuple):
    hits: Hits
    triggered: Array
    primary: Primary
    trajectories: Sequence[Trajectory]
    n_thrown: int = 1


class World(NamedTuple):
    """Factors by which the true water and PMTs differ from those that are stated."""

    absorption: float = 1.0
    scattering: float = 1.0
    """Both on the lengths."""
    efficiency: float = 1.0
    threshold: float = 1.0
    timing: float = 1.0
    noise: float = 1.0


class Simulator:
    """Event number i depends only on the seed and on i, so any split over cores gives the same."""

    def __init__(self, detector: Detector, settings: SimulationSettings, seed: int) -> None:
        if seed < 0:
            raise InputError(f"the seed cannot be {seed}", "Give 0 or more.")
        self.settings = settings = settings.resolved(detector)
        self.seed, detector = seed, _as_simulated(detector, settings)
        self.sensor, self.water = module_of(detector), settings.water.instead_of(water_of(detector))
        self.tables = light_tables(self.sensor, self.water)
        working = _with_dead_pmts(detector, settings.dead_fraction, seed)
        self.detector = working if settings.mark_dead else detector
        self.instrumented = Cylinder.around(detector)
        self.surface = Cylinder.around(detector, settings.source.margin_m)
        self._trial_s = 0.0
        self.throw = self._source(detector)
        self.deviations = Deviations.draw(detector, settings.miscalibration)
        self.readout = Readout(detector, working, self.sensor, settings, self.deviations.efficiency)
        self.receivers = self._true_receivers(self.deviations.efficiency)
        self._late_ns = self.deviations.offset_ns
        self._changes = Changes(detector, settings.conditions, 24 * settings.period.days)
        self._with_sensitivity = lru_cache(4)(self._as_sensitive_as)
        is_noise = settings.source.kind == "noise"
        self.noise = NoiseTrials(self.readout, seed) if is_noise else None

    def in_world(self, world: World) -> "Simulator":
        """For the same stated detector. Its water is tabulated from few photons."""
        other, sensor = copy(self), self.sensor
        other.tables = self._tables_for(world.absorption, world.scattering)
        other.receivers = self.receivers._replace(area_m2=self.receivers.area_m2 * world.efficiency)
        changes = {
            "transit_time_spread_ns": sensor.transit_time_spread_ns * world.timing,
            "threshold_pe": min(sensor.threshold_pe * world.threshold, 1.0),
        }
        other.readout = self.readout.with_sensor(sensor.updated(changes), world.noise)
        return other

    def simulate(self, start: int, stop: int) -> Events:
        """The triggered events with these numbers."""
        if not self.settings.period.events:
            return self.batch([self._triggered_event(index) for index in range(start, stop)], start)
        hours = 24 * self.settings.period.days * self._shares_of_period(start, stop - start)
        return self.batch([*map(self._event_at, range(start, stop), hours)], start)

    def observe(self, primary: Primary, rng: np.random.Generator) -> Event | None:
        """What the detector records of a primary; None if it does not trigger."""
        emitters, trajectories = self.emitters_of(primary, rng)
        light = self.light_of(emitters, rng)
        if not self.readout.could_trigger(light):
            return None
        window = self._window_ns(emitters)
        snapshot = self.readout.snapshot(self.readout.hits(light, window, rng), window)
        if snapshot is None:
            return None
        return Event(*self.readout.with_bursts(snapshot, rng), primary, trajectories)

    def emitters_of(
        self, primary: Primary, rng: np.random.Generator
    ) -> tuple[list[Emitter], list[Trajectory]]:
        trajectories = [self.follow(muon, rng) for muon in primary.muons]
        showers = [develop(shower, rng) for shower in primary.showers]
        return [trajectory.emitter for trajectory in trajectories] + showers, trajectories

    def follow(self, muon: Muon, rng: np.random.Generator) -> Trajectory:
        """The muon's path, until it stops or leaves the generation surface."""
        position, direction = tuple(muon.position.tolist()), tuple(muon.direction.tolist())
        start = position, direction, float(muon.energy_gev), float(muon.time)
        return propagate_within(*start, self.surface, loss_tables(), rng)

    def light_of(self, emitters: Sequence[Emitter], rng: np.random.Generator) -> Photons:
        """On the PMTs' own clocks."""
        light = shine(emitters, self.receivers, self.tables, rng)
        light.time[:] += self._late_ns[light.pmt]
        return light

    def batch(self, events: Sequence[Event], first_id: int = 0) -> Events:
        hits = Hits.joined(*(event.hits for event in events))
        known = [truth_of(e.primary, e.trajectories, self.instrumented) for e in events]
        truth, losses = (
            ({}, {}) if self.noise else map(concatenate_columns, zip(*known, strict=True))
        )
        n_thrown = np.array([event.n_thrown for event in events])
        if self._trial_s:
            bundles = [sum(muon.energy_gev for muon in event.primary.muons) for event in events]
            truth["bundle_energy"] = np.array(bundles)
        return Events(
            detector=self.detector,
            offsets=offsets_of(np.array([len(event.triggered) for event in events])),
            pmt=hits.pmt,
            time=hits.time,
            charge=hits.charge.astype(np.float32),
            table={
                "event_id": first_id + np.arange(len(events)),
                "weight": np.array([event.primary.weight for event in events]),
                "n_thrown": n_thrown,
                **({"livetime_s": n_thrown * self._trial_s} if self._trial_s else {}),
                **self._dates(first_id, len(events)),
            },
            hit_columns={
                "triggered": np.concatenate([event.triggered for event in events]),
                "signal": hits.signal,
            },
            truth=truth,
            losses=losses,
            metadata=Origin(simulation=self._record()).as_json(),
            detector_truth=self.deviations.columns(self.detector),
        )

    def _shares_of_period(self, first_id: int, count: int) -> Array:
        """From random numbers of their own, so that the period changes nothing else."""
        shares = Purpose.DATES.generator(self.seed, skipped=first_id).random(count)
        total = self.settings.period.events
        return (first_id + np.arange(count) + shares) / total if total else shares

    def _dates(self, first_id: int, count: int) -> dict[str, Array]:
        period, shares = self.settings.period, self._shares_of_period(first_id, count)
        fraction, whole = np.modf(period.start_s + 86400 * period.days * shares)
        return {"utc_s": whole.astype(np.int64), "utc_ns": (1e9 * fraction).astype(np.int64)}

    def _source(self, detector: Detector) -> Callable[[np.random.Generator], Primary]:
        """Those that know the sea cut the generation surface off at its floor."""
        source = self.settings.source
        if source.kind not in (NEUTRINOS, ATMOSPHERIC_MUONS):
            return partial(throw, source, self.surface)
        sea = Sea.around(detector, source.depth_m)
        self.settings = self.settings.updated({"source": {"depth_m": sea.depth_m}})
        self.surface = sea.clipped(self.surface)
        if source.kind == NEUTRINOS:
            return NeutrinoSource(source, self.surface, sea).throw
        muons = AtmosphericMuonSource(source, self.surface, sea)
        self._trial_s = muons.trial_s
        return muons.throw

    def _true_receivers(self, efficiency: Array) -> Receivers:
        acceptance, best = self.sensor.acceptance_at(_ACCEPTANCE_COSINES), float(efficiency.max())
        stated = Receivers(
            self.readout.modules,
            self.detector.position,
            self.detector.direction,
            self.sensor.area_m2 * best,
            acceptance,
            float(acceptance.mean()),
            efficiency / best,
        )
        return _moved(stated, self.deviations.shift_m)

    def _tables_for(self, absorption: float, scattering: float) -> LightTables:
        if (absorption, scattering) == (1.0, 1.0):
            return self.tables
        scales = {"absorption_scale": absorption, "scattering_scale": scattering}
        water = TrueWater(site="detector", **scales).instead_of(self.water)
        return light_tables(self.sensor, water, _FEW_PHOTONS)

    def _as_sensitive_as(self, sensitivity: Sensitivity) -> "Simulator":
        other = copy(self)
        efficiency = self.deviations.efficiency * self._changes.efficiency(sensitivity)
        if not efficiency.any():
            raise InputError("the conditions leave no working PMT")
        other.tables = self._tables_for(sensitivity.absorption_scale, 1.0)
        other.readout = self.readout.with_efficiency(efficiency)
        other.receivers = self._true_receivers(efficiency)
        other.noise = self.noise and NoiseTrials(other.readout, self.seed)
        return other

    def _event_at(self, index: int, hour: float) -> Event:
        """Like bursts, the light of faulty modules comes after the trigger."""
        changes, conditions = self._changes, self.settings.conditions
        now = copy(self._with_sensitivity(changes.sensitivity(hour)))
        now.receivers = _moved(now.receivers, changes.shift_m(hour))
        now._late_ns = self._late_ns + changes.late_ns(hour)
        event, rng = now._triggered_event(index), np.random.default_rng([self.seed, index, 1])
        readout, snapshot = now.readout, Snapshot(event.hits, event.triggered)
        is_lit = (readout.modules.of_pmt >= 0) & (len(event.triggered) > 0)
        if len(pmts := np.flatnonzero(changes.faulty("noisy", hour) & is_lit)):
            rate_hz = (conditions.noisy_factor - 1) * readout.singles_hz
            snapshot = readout.with_glow(snapshot, pmts, rate_hz, rng)
        if len(pmts := np.flatnonzero(changes.faulty("flashing", hour) & is_lit)):
            snapshot = readout.with_flashes(snapshot, pmts, conditions.flash_pe, rng)
        return event._replace(hits=snapshot.hits, triggered=snapshot.triggered)

    def _triggered_event(self, index: int) -> Event:
        rng = Stream([self.seed, index])
        if self.noise:
            snapshot, trials = self.noise.next_trigger(rng)
            snapshot = self.readout.with_bursts(snapshot, rng)
            return Event(*snapshot, Primary(muons=[]), trajectories=[], n_thrown=trials)
        n_thrown = 0
        for trial in range(_MOST_TRIALS):
            if trial == _MOST_TRIALS // 10:
                _log.warning(
                    "WARNING: hardly anything triggers. Check the layout and the energies."
                )
            primary = self.throw(rng)
            n_thrown += primary.n_trials
            if event := self.observe(primary, rng):
                return event._replace(n_thrown=n_thrown)
        raise InputError(
            f"nothing triggered in {_MOST_TRIALS:,} trials",
            "Lower trigger.min_modules (0 keeps every event), or raise the energies.",
        )

    def _window_ns(self, emitters: Sequence[Emitter]) -> tuple[float, float]:
        """Long enough for the snapshot around any hit that they can make."""
        margin = self.settings.trigger.snapshot_margin_ns
        start, end = min(e.time for e in emitters), max(e.end_time for e in emitters)
        return start - margin, end + LATE_LIGHT_NS + margin

    def _record(self) -> Simulation:
        settings = self.settings.updated({"noise_rate_hz": self.readout.singles_hz})
        if self.noise:
            return Simulation(seed=self.seed, settings=settings, trial_ns=self.noise.trial_ns)
        surface = Surface.of(self.surface._asdict())
        return Simulation(seed=self.seed, settings=settings, generation_surface=surface)


def _moved(receivers: Receivers, shift_m: Array) -> Receivers:
    modules = receivers.modules
    centre = modules.centre + shift_m[modules.pmts[modules.start[:-1]]]
    return receivers._replace(
        modules=modules._replace(centre=centre), position=receivers.position + shift_m
    )


def _as_simulated(detector: Detector, settings: SimulationSettings) -> Detector:
    if detector.medium != "water" and not detector.water:
        cure = "To try this layout in water, give it a [water] in a telescope file."
        raise InputError(f"the detector is in {detector.medium}, which cannot be simulated", cure)
    if settings.sensor not in ("detector", detector.sensor):
        detector = replace(detector, sensor=settings.sensor, module=None)
    trigger = detector.trigger and settings.trigger
    return replace(detector, sensor_is_inferred=False, medium="water", trigger=trigger)


def _with_dead_pmts(detector: Detector, fraction: float, seed: int) -> Detector:
    rank = Purpose.DEAD_PMTS.generator(seed).permutation(len(detector))
    enabled = detector.enabled & (rank >= round(fraction * len(detector)))
    if not enabled.any():
        raise InputError("the detector has no working PMT")
    return replace(detector, enabled=enabled)
