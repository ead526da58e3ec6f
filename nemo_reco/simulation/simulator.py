"""The chain from thrown primaries to a batch of triggered events."""

import logging
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco._support.errors import InputError
from nemo_reco.kernels.streams import Stream
from nemo_reco.settings.simulation import SimulationSettings, Source, TrueWater
from nemo_reco.simulation.aim import Aim
from nemo_reco.simulation.atmospheric_muons import AtmosphericMuonSource
from nemo_reco.simulation.changes import Changes, Sensitivity
from nemo_reco.simulation.earth import Sea
from nemo_reco.simulation.electronics import Hits
from nemo_reco.simulation.energy_loss import loss_tables
from nemo_reco.simulation.expectation import module_table
from nemo_reco.simulation.light import Receivers
from nemo_reco.simulation.light_tables import LightTables, light_tables
from nemo_reco.simulation.miscalibration import Deviations
from nemo_reco.simulation.muon import Trajectory
from nemo_reco.simulation.neutrinos import NeutrinoSource
from nemo_reco.simulation.noise_events import NoiseTrials
from nemo_reco.simulation.primaries import Primary, throw
from nemo_reco.simulation.readout import Readout
from nemo_reco.simulation.seeds import Purpose
from nemo_reco.simulation.surface import Ranges
from nemo_reco.simulation.trial import Outcome, Scene, observe_primary
from nemo_reco.simulation.trigger import Snapshot
from nemo_reco.simulation.truth import truth_of, turned
from nemo_reco.tables.events import Events, concatenate_columns, offsets_of
from nemo_reco.tables.generation import ATMOSPHERIC_MUONS, NEUTRINOS
from nemo_reco.tables.origin import Origin, Simulation, Surface
from nemo_reco.telescope.geometry import Detector, module_of, water_of
from nemo_reco.telescope.volume import Cylinder

_MOST_TRIALS = 1_000_000
"""For one event, before that is given up."""
_FEW_PHOTONS = 30_000
"""For the light tables of a `World`, or of changing water: both need many."""
_ACCEPTANCE_COSINES = np.linspace(-1, 1, 401)
Throw = Callable[[Ranges, Scene, np.random.Generator], tuple[Primary, Outcome, int]]
"""Gives a primary with its light, and the number of primaries that it has gone through."""
_log = logging.getLogger("nemo_reco")


class Event(NamedTuple):
    hits: Hits
    triggered: Array
    primary: Primary
    leading: Trajectory | None
    n_thrown: int = 1
    utc_s: float | None = None
    """If its direction decides it."""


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
        self._aim = Aim(settings, detector.site) if settings.source.is_aimed else None
        self._ranges = self._aim.ranges if self._aim else Ranges.of(settings.source)
        self._trial_s = 0.0
        self._throw = self._source(detector)
        self.deviations = Deviations.draw(detector, settings.miscalibration)
        self._detector_truth = self.deviations.columns(self.detector)
        self.readout = Readout(detector, working, self.sensor, settings, self.deviations.efficiency)
        self.receivers = self._true_receivers(self.deviations.efficiency)
        self._changes = Changes(detector, settings.conditions, 24 * settings.period.days)
        self._with_sensitivity = lru_cache(4)(self._as_sensitive_as)
        is_noise = settings.source.kind == "noise"
        self.noise = NoiseTrials(self.readout, seed) if is_noise else None
        self._origin = Origin(simulation=self._record())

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
        other._origin = Origin(simulation=other._record())
        return other

    def simulate(self, start: int, stop: int) -> Events:
        """The triggered events with these numbers."""
        if not self.settings.period.events:
            return self.batch([self._triggered_event(index) for index in range(start, stop)], start)
        hours = 24 * self.settings.period.days * self._shares_of_period(start, stop - start)
        return self.batch([*map(self._event_at, range(start, stop), hours)], start)

    def observe(self, primary: Primary, rng: np.random.Generator) -> Event | None:
        """What the detector records of a primary; None if it does not trigger."""
        return self._event(primary, observe_primary(primary, self.scene, rng), rng)

    @property
    def scene(self) -> Scene:
        readout = self.readout.noise, self.readout.tube, self.readout.criteria
        return Scene(self.surface, loss_tables(), self.tables, self.receivers, *readout)

    def batch(self, events: Sequence[Event], first_id: int = 0) -> Events:
        hits = Hits.joined(*(event.hits for event in events))
        truth: Columns = {}
        losses: Columns = {}
        if not self.noise:
            rows, showers = zip(
                *(truth_of(e.primary, e.leading, self.instrumented) for e in events), strict=True
            )
            truth = {name: np.array([row[name] for row in rows]) for name in rows[0]}
            if rotation_deg := self.settings.miscalibration.rotation_deg:
                truth = turned(truth, self.instrumented.centre, rotation_deg)
            losses = concatenate_columns(showers)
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
                **self._dates(first_id, events),
            },
            hit_columns={
                "triggered": np.concatenate([event.triggered for event in events]),
                "signal": hits.signal,
            },
            truth=truth,
            losses=losses,
            metadata=self._origin.as_json(),
            detector_truth=self._detector_truth,
        )

    def _shares_of_period(self, first_id: int, count: int) -> Array:
        """From random numbers of their own, so that the period changes nothing else."""
        shares = Purpose.DATES.generator(self.seed, skipped=first_id).random(count)
        total = self.settings.period.events
        return (first_id + np.arange(count) + shares) / total if total else shares

    def _dates(self, first_id: int, events: Sequence[Event]) -> dict[str, Array]:
        period, shares = self.settings.period, self._shares_of_period(first_id, len(events))
        dates_s = period.start_s + 86400 * period.days * shares
        fraction, whole = np.modf(np.array([e.utc_s for e in events]) if self._aim else dates_s)
        return {"utc_s": whole.astype(np.int64), "utc_ns": (1e9 * fraction).astype(np.int64)}

    def _source(self, detector: Detector) -> Throw:
        """Those that know the sea cut the generation surface off at its floor."""
        source = self.settings.source
        if source.kind not in (NEUTRINOS, ATMOSPHERIC_MUONS):
            return partial(_throw_one, source)
        sea = Sea.around(detector, source.depth_m)
        self.settings = self.settings.updated({"source": {"depth_m": sea.depth_m}})
        self.surface = sea.clipped(self.surface)
        if source.kind == NEUTRINOS:
            return NeutrinoSource(source, self.surface, sea).throw
        muons = AtmosphericMuonSource(source, self.surface, sea)
        self._trial_s = muons.trial_s(self._ranges)
        return muons.throw

    def _true_receivers(self, efficiency: Array) -> Receivers:
        acceptance, best = self.sensor.acceptance_at(_ACCEPTANCE_COSINES), float(efficiency.max())
        modules, detector = self.readout.modules, self.detector
        aside_m = detector.position - modules.centre[modules.of_pmt]
        pmts = np.column_stack(
            [detector.direction, aside_m, efficiency / best, np.zeros(len(detector))]
        )
        stated = Receivers(
            modules,
            module_table(modules),
            pmts[modules.pmts].astype(np.float32),
            self.sensor.area_m2 * best,
            acceptance,
            float(acceptance.mean()),
            np.zeros(len(modules.centre)),
        )
        return _changed(stated, self.deviations.shift_m, self.deviations.offset_ns)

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
        now.receivers = _changed(now.receivers, changes.shift_m(hour), changes.late_ns(hour))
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
            return Event(*snapshot, Primary(muons=[]), leading=None, n_thrown=trials)
        n_thrown, n_primaries, scene = 0, 0, self.scene
        dates_s, ranges = self._aim.offer(index, rng) if self._aim else (None, self._ranges)
        while n_primaries < _MOST_TRIALS:
            primary, outcome, count = self._throw(ranges, scene, rng)
            n_thrown += primary.n_trials
            if event := self._event(primary, outcome, rng):
                if dates_s is not None:
                    misses = abs(ranges.directions - primary.direction).sum(axis=1)
                    event = event._replace(utc_s=dates_s[misses.argmin()])
                return event._replace(n_thrown=n_thrown)
            n_primaries += count
            if n_primaries - count < _MOST_TRIALS // 10 <= n_primaries:
                _log.warning(
                    "WARNING: hardly anything triggers. Check the layout and the energies."
                )
        raise InputError(
            f"nothing triggered in {_MOST_TRIALS:,} trials",
            "Lower trigger.min_modules (0 keeps every event), or raise the energies.",
        )

    def _event(self, primary: Primary, outcome: Outcome, rng: np.random.Generator) -> Event | None:
        if not outcome.snapshots:
            return None
        leading = outcome.leading[0] if outcome.leading else None
        return Event(*self.readout.with_bursts(outcome.snapshots[0], rng), primary, leading)

    def _record(self) -> Simulation:
        settings = self.settings.updated({"noise_rate_hz": self.readout.singles_hz})
        if self.noise:
            return Simulation(seed=self.seed, settings=settings, trial_ns=self.noise.trial_ns)
        surface = Surface.of(self.surface._asdict())
        return Simulation(seed=self.seed, settings=settings, generation_surface=surface)


def _throw_one(
    source: Source, _: Ranges, scene: Scene, rng: np.random.Generator
) -> tuple[Primary, Outcome, int]:
    primary = throw(source, scene.surface, rng)
    return primary, observe_primary(primary, scene, rng), 1


def _changed(receivers: Receivers, shift_m: Array, late_ns: Array) -> Receivers:
    """Both are given for each PMT, and are the same within a module."""
    modules = receivers.modules
    leading = modules.pmts[modules.start[:-1]]
    modules = modules._replace(centre=modules.centre + shift_m[leading])
    return receivers._replace(
        modules=modules,
        module_table=module_table(modules),
        late_ns=receivers.late_ns + late_ns[leading],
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
