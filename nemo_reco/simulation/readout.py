"""What a detector does with light: it adds noise, digitises, triggers and keeps a snapshot."""

import math
from copy import copy
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.errors import InputError
from nemo_reco.settings.simulation import SimulationSettings
from nemo_reco.simulation.electronics import Hits, digitise
from nemo_reco.simulation.light import NO_LIGHT, Photons
from nemo_reco.simulation.noise import background
from nemo_reco.simulation.trigger import Criteria, count_close_pairs, triggered_hits
from nemo_reco.telescope.geometry import Detector
from nemo_reco.telescope.modules import Modules
from nemo_reco.telescope.optical_module import OpticalModule

LATE_LIGHT_NS = 1500.0
"""How long after a muon has gone its light can still trigger."""

_MOST_SLEWING_NS = 15.0
"""By so much a PMT's slewing can bring two photons closer in time."""
_MOST_JITTER_SIGMAS = 6.0
"""And by so many σ its transit time."""

Window = tuple[float, float]
"""Start and end in nanoseconds."""


class Snapshot(NamedTuple):
    hits: Hits
    triggered: Array


class Readout:
    def __init__(
        self,
        installed: Detector,
        working: Detector,
        sensor: OpticalModule,
        settings: SimulationSettings,
        efficiency: Array,
    ) -> None:
        self.sensor, self.modules = sensor, Modules.of(working)
        # Decays light dead PMTs too, so a module with fewer working ones has fewer coincidences.
        self._installed, self._facing = Modules.of(installed), installed.direction
        rate = settings.noise_rate_hz
        self.singles_hz = sensor.singles_rate_hz if rate is None else rate
        self.coincidences_hz = settings.coincidence_scale * np.array(sensor.coincidence_rates_hz)
        self.margin_ns = settings.trigger.snapshot_margin_ns
        self._bursts = settings.bursts
        self._set_efficiency(efficiency)
        self._fewest_photons = 1 if sensor.large_hit_pe < 1 + sensor.gain_spread else 2
        together_ns = max(sensor.coincidence_window_ns, sensor.integration_ns)
        jitter_ns = _MOST_JITTER_SIGMAS * sensor.transit_time_spread_ns
        self._close_ns = together_ns + _MOST_SLEWING_NS + jitter_ns
        self.criteria = Criteria(
            sensor.coincidence_window_ns,
            sensor.large_hit_pe,
            settings.trigger.min_modules,
            settings.trigger.road_width_m,
            settings.trigger.slack_ns,
        )
        self._check_that_it_can_trigger()

    def with_sensor(self, sensor: OpticalModule, noise_factor: float) -> "Readout":
        """The same trigger, for PMTs with other electronics and more or fewer singles."""
        other = copy(self)
        other.sensor, other.singles_hz = sensor, self.singles_hz * noise_factor
        other._drawn_hz = self._drawn_hz[0] * noise_factor, self._drawn_hz[1]
        return other

    def with_efficiency(self, efficiency: Array) -> "Readout":
        other = copy(self)
        other._set_efficiency(efficiency)
        return other

    def could_trigger(self, light: Photons) -> bool:
        """Whether this light can give all but one of the level-one hits that the trigger needs.
        Whatever triggered otherwise would be noise, and drawing that is most of the work."""
        if len(light.pmt) < max(self.criteria.min_modules, 1):
            return not self.criteria.min_modules
        module, needed = self.modules.of_pmt[light.pmt], self.criteria.min_modules - 1
        if self._fewest_photons == 1:
            return len(np.unique(module)) >= needed
        return count_close_pairs(module, light.time, self._close_ns, needed) >= needed

    def hits(self, light: Photons, window: Window, rng: np.random.Generator) -> Hits:
        """The hits of this light and of the noise within the window, in order of time."""
        return digitise(light, self._noise(self._installed, window, rng), self.sensor, rng)

    def noise_hits_of(self, module: int, window: Window, rng: np.random.Generator) -> Hits:
        """The hits of one module in the dark."""
        whole = self._installed
        index = whole.of_pmt[self.modules.pmts[self.modules.start[module]]]
        first, end = whole.start[index : index + 2]
        alone = whole._replace(
            centre=whole.centre[index : index + 1],
            start=np.array([0, end - first], np.int32),
            pmts=whole.pmts[first:end],
        )
        return digitise(NO_LIGHT, self._noise(alone, window, rng), self.sensor, rng)

    def snapshot(
        self, hits: Hits, window: Window, live: Window = (-math.inf, math.inf)
    ) -> Snapshot | None:
        """The hits of the window that are kept; None unless a trigger starts while `live`."""
        flags, (start, end) = np.zeros(len(hits.pmt), bool), window
        if self.criteria.min_modules:
            first = np.searchsorted(hits.time, live[0])
            later = hits.take(slice(first, None))
            rows, trigger_ns = triggered_hits(later, self.modules, self.criteria)
            if trigger_ns >= live[1]:
                return None
            flags[first + rows] = True
            start = max(start, later.time[rows].min() - self.margin_ns)
            end = min(end, later.time[rows].max() + self.margin_ns)
        kept = np.arange(hits.time.searchsorted(start), hits.time.searchsorted(end, "right"))
        return Snapshot(hits.take(kept), flags[kept])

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
        added = digitise(NO_LIGHT, (pmt, time), self.sensor, rng)
        hits = Hits.joined(snapshot.hits, added)
        order = np.argsort(hits.time, kind="stable")
        return Snapshot(hits.take(order), np.pad(snapshot.triggered, (0, len(added.pmt)))[order])

    def _set_efficiency(self, efficiency: Array) -> None:
        """Noise is drawn for the best PMT, and thinned for the others."""
        best, folds = max(efficiency.max(), 1.0), 2 + np.arange(len(self.coincidences_hz))
        self._drawn_hz = self.singles_hz * best, self.coincidences_hz * best**folds
        share = efficiency / best * (self.modules.of_pmt >= 0)
        self._efficiency, self._seen_share = efficiency, share if share.min() < 1 else None

    def _noise(
        self, modules: Modules, window: Window, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        start, span = float(window[0]), float(window[1] - window[0])
        pmt, time = background(start, span, *self._drawn_hz, modules, self._facing, rng)
        if self._seen_share is None:
            return pmt, time
        is_seen = rng.random(len(pmt)) < self._seen_share[pmt]
        return pmt[is_seen], time[is_seen]

    def _check_that_it_can_trigger(self) -> None:
        fewest_pmts = 1 if math.isfinite(self.sensor.large_hit_pe) else 2
        able = np.count_nonzero(np.diff(self.modules.start) >= fewest_pmts)
        if able < self.criteria.min_modules:
            raise InputError(
                f"the trigger needs {self.criteria.min_modules} modules of {fewest_pmts} or more "
                f"working PMTs, and the detector has {able}",
                "Lower trigger.min_modules (0 keeps every event), or set module.large_hit_pe.",
            )
