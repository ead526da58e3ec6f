"""What a detector does with light: it adds noise, digitises, triggers and keeps a snapshot."""

import math
from copy import copy

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.kernels.jit import kernel
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.electronics import Hits, Tube, digitise
from nemo_reco.simulation.light import NO_LIGHT
from nemo_reco.simulation.noise import Background, background
from nemo_reco.simulation.trigger import Criteria, Snapshot, Window, snapshot
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import Modules
from nemo_reco.telescope.optical_module import OpticalModule

_MOST_SLEWING_NS = 15.0
"""By so much a PMT's slewing can bring two photons closer in time."""
_MOST_JITTER_SIGMAS = 6.0
"""And by so many σ its transit time."""

_background, _digitise, _snapshot = kernel(background), kernel(digitise), kernel(snapshot)


class Readout:
    def __init__(
        self,
        installed: Detector,
        working: Detector,
        sensor: OpticalModule,
        settings: SimulationSettings,
        efficiency: Array,
    ) -> None:
        self.sensor, self.tube, self.modules = sensor, Tube.of(sensor), Modules.of(working)
        self._installed, self._facing = Modules.of(installed), installed.direction
        rate = settings.noise_rate_hz
        self.singles_hz = sensor.singles_rate_hz if rate is None else rate
        self.coincidences_hz = settings.coincidence_scale * np.array(sensor.coincidence_rates_hz)
        self._bursts = settings.bursts
        self._set_efficiency(efficiency)
        together_ns = max(sensor.coincidence_window_ns, sensor.integration_ns)
        jitter_ns = _MOST_JITTER_SIGMAS * sensor.transit_time_spread_ns
        self.criteria = Criteria(
            sensor.coincidence_window_ns,
            sensor.large_hit_pe,
            settings.trigger.min_modules,
            settings.trigger.road_width_m,
            settings.trigger.slack_ns,
            settings.trigger.snapshot_margin_ns,
            sensor.large_hit_pe < 1 + sensor.gain_spread,
            together_ns + _MOST_SLEWING_NS + jitter_ns,
        )
        self._check_that_it_can_trigger()

    def with_sensor(self, sensor: OpticalModule, noise_factor: float) -> "Readout":
        """The same trigger, for PMTs with other electronics and more or fewer singles."""
        other = copy(self)
        other.sensor, other.tube = sensor, Tube.of(sensor)
        other.singles_hz = self.singles_hz * noise_factor
        other._set_efficiency(self._efficiency)
        return other

    def with_efficiency(self, efficiency: Array) -> "Readout":
        other = copy(self)
        other._set_efficiency(efficiency)
        return other

    def noise_hits(
        self, window: Window, rng: np.random.Generator, module: int | None = None
    ) -> Hits:
        """Those of all modules in the dark, or of one; in order of time."""
        modules = whole = self._installed
        if module is not None:
            index = whole.of_pmt[self.modules.pmts[self.modules.start[module]]]
            first, end = whole.start[index : index + 2]
            modules = whole._replace(
                centre=whole.centre[index : index + 1],
                start=np.array([0, end - first], np.int32),
                pmts=whole.pmts[first:end],
            )
        pulses = _background(self.noise._replace(installed=modules), *window, rng)
        return _digitise(NO_LIGHT, pulses, self.tube, rng)

    def snapshot(self, hits: Hits, window: Window, live: Window) -> Snapshot | None:
        """The hits of the window that are kept; None unless a trigger starts while `live`."""
        kept, trigger_ns = _snapshot(hits, window, live[0], self.modules, self.criteria)
        return kept if trigger_ns < live[1] else None

    def with_bursts(self, snapshot: Snapshot, rng: np.random.Generator) -> Snapshot:
        """They come after the trigger, which in a real detector vetoes such light."""
        if not (self._bursts.share and len(snapshot.triggered)):
            return snapshot
        modules = self.modules
        is_in_burst = rng.random(len(modules.centre)) < self._bursts.share
        pmts = modules.pmts[is_in_burst[modules.of_pmt[modules.pmts]]]
        return self.with_glow(snapshot, pmts, self._bursts.rate_hz, rng)

    def with_glow(
        self, snapshot: Snapshot, pmts: Array, rate_hz: float, rng: np.random.Generator
    ) -> Snapshot:
        """Steady light on these PMTs."""
        times = snapshot.hits.time
        pmt = np.repeat(pmts, rng.poisson(1e-9 * rate_hz * np.ptp(times) * self._efficiency[pmts]))
        return self._with_light(snapshot, pmt, rng.uniform(times[0], times[-1], len(pmt)), rng)

    def with_flashes(
        self, snapshot: Snapshot, pmts: Array, flash_pe: float, rng: np.random.Generator
    ) -> Snapshot:
        """One on each of these PMTs' modules, at any time."""
        times, modules = snapshot.hits.time, self.modules
        pmt = np.repeat(pmts, rng.poisson(flash_pe * self._efficiency[pmts]))
        flash_ns = rng.uniform(times[0], times[-1], len(modules.centre))[modules.of_pmt[pmt]]
        return self._with_light(snapshot, pmt, flash_ns, rng)

    def _with_light(
        self, snapshot: Snapshot, pmt: Array, time: Array, rng: np.random.Generator
    ) -> Snapshot:
        time = time + self.tube.transit_time_spread_ns * rng.standard_normal(len(time))
        order = time.argsort()
        added = _digitise(NO_LIGHT, (pmt[order], time[order]), self.tube, rng)
        hits = Hits.joined(snapshot.hits, added)
        order = np.argsort(hits.time, kind="stable")
        return Snapshot(hits.take(order), np.pad(snapshot.triggered, (0, len(added.pmt)))[order])

    def _set_efficiency(self, efficiency: Array) -> None:
        """Noise is drawn for the best PMT, and thinned for the others."""
        self._efficiency, best = efficiency, max(efficiency.max(), 1.0)
        rates_hz = np.append(self.singles_hz, self.coincidences_hz)
        share = efficiency / best * (self.modules.of_pmt >= 0)
        self.noise = Background(
            rates_hz * best ** np.arange(1, len(rates_hz) + 1),
            self._installed,
            self._facing,
            share if share.min() < 1 else np.empty(0),
            self.sensor.transit_time_spread_ns,
        )

    def _check_that_it_can_trigger(self) -> None:
        fewest_pmts = 1 if math.isfinite(self.sensor.large_hit_pe) else 2
        able = np.count_nonzero(np.diff(self.modules.start) >= fewest_pmts)
        if able < self.criteria.min_modules:
            raise InputError(
                f"the trigger needs {self.criteria.min_modules} modules of {fewest_pmts} or more "
                f"working PMTs, and the detector has {able}",
                "Lower trigger.min_modules (0 keeps every event), or set module.large_hit_pe.",
            )
