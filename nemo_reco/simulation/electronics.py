"""From photoelectrons to hits: transit time, gain, threshold, and the merging of pulses."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.simulation.light import Photons
from nemo_reco.telescope.optical_module import OpticalModule
from nemo_reco.telescope.time_over_threshold import MAX_TOT_NS, charge_from_tot, slewing_ns

_ONE_PHOTOELECTRON_TOT_NS = 26.9
_TOT_SLOPE_NS = 7.0
"""What each further photoelectron adds to the time over threshold."""
_TOT_SATURATION_NS = 210.0
"""The time over threshold of the largest single pulse."""
_PULSE_FRONT_NS = 7.24
"""Photoelectrons within this of the first shape the pulse's rise."""
_STEPS_PER_NS = 8  # of the slewing table
_SLEWING_NS = slewing_ns(np.arange(MAX_TOT_NS * _STEPS_PER_NS + 1) / _STEPS_PER_NS)
_CHARGES = charge_from_tot(np.arange(MAX_TOT_NS + 1))
_LOG_CHARGE = np.log(np.linspace(1e-4, 1, 1025))  # far quicker than a logarithm for each pulse
_PULSE = np.dtype([("tot_ns", "f8"), ("front_tot_ns", "f8"), ("in_front", "i8")])
_LEADS = np.array([NormalDist().inv_cdf((n - 0.375) / (n + 0.25)) for n in range(1, 1000)])
"""The slewing table is measured with flashes, so it already holds the lead that the quickest of n
photoelectrons has over their mean. In units of their spread, that is Blom's order statistic."""


class Hits(NamedTuple):
    pmt: Array
    time: Array
    charge: Array
    signal: Array
    """Whether the muon's light is in the hit."""

    def take(self, rows: Array) -> "Hits":
        return Hits(*(column[rows] for column in self))

    @classmethod
    def joined(cls, *parts: "Hits") -> "Hits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class Tube(NamedTuple):
    """What the electronics need of an `OpticalModule`."""

    gain_spread: float
    threshold_pe: float
    transit_time_spread_ns: float
    integration_ns: float

    @classmethod
    def of(cls, sensor: OpticalModule) -> "Tube":
        return cls(*(float(getattr(sensor, name)) for name in cls._fields))


@compiled
def digitise(
    light: Photons, noise: tuple[Array, Array], tube: Tube, rng: np.random.Generator
) -> Hits:
    """Calibrated hits, in order of time. The noise is in that order, and has had its transit."""
    time = np.empty(len(light.time))
    for photon in range(len(time)):
        time[photon] = light.time[photon] + tube.transit_time_spread_ns * rng.standard_normal()
    pulses, light = _blank(len(time) + len(noise[0])), Photons(light.pmt, time, light.multiplicity)
    n_pmts = _amplify(light, _order_of(time), noise[0], noise[1], tube, pulses, rng)
    open_hit = np.full(n_pmts, -1, np.int32)  # of each PMT; none yet
    if tube.integration_ns:
        count = _integrate(pulses, tube.integration_ns, open_hit)
    else:
        count = _time_over_threshold(pulses, tube, open_hit, np.empty(len(pulses.pmt), _PULSE))
    (pmt, time, charge, signal), hits, n_hits = pulses, _blank(count), 0
    for hit in _order_of(time[:count]):
        hits.pmt[n_hits], hits.time[n_hits] = pmt[hit], time[hit]
        hits.charge[n_hits], hits.signal[n_hits] = charge[hit], signal[hit]
        n_hits += charge[hit] >= tube.threshold_pe or not tube.integration_ns
    return between(hits, 0, n_hits)


@compiled
def between(hits: Hits, start: int, stop: int) -> Hits:
    pmt, time, charge, signal = hits
    return Hits(pmt[start:stop], time[start:stop], charge[start:stop], signal[start:stop])


@compiled
def _blank(count: int) -> Hits:
    return Hits(
        np.empty(count, np.int32), np.empty(count), np.empty(count), np.empty(count, np.bool_)
    )


@compiled
def _order_of(time: Array) -> Array:
    """A counting sort into as many bins as there are times, and insertion within those."""
    count, first_ns, last_ns = len(time), math.inf, -math.inf
    for row in range(count):
        first_ns, last_ns = min(first_ns, time[row]), max(last_ns, time[row])
    bins_per_ns = (count - 1) / (last_ns - first_ns + 1.0)
    starts, order = np.zeros(count + 1, np.uint32), np.empty(count, np.uint32)
    for row in range(count):
        starts[np.uint32((time[row] - first_ns) * bins_per_ns) + 1] += 1
    for row in range(count):
        starts[row + 1] += starts[row]
    for row in range(count):
        own = np.uint32((time[row] - first_ns) * bins_per_ns)
        order[starts[own]] = row
        starts[own] += 1
    for row in range(1, count):
        moving, at = order[row], row
        while at and time[order[at - 1]] > time[moving]:
            order[at], at = order[at - 1], at - 1
        order[at] = moving
    return order


@inline
def _amplify(
    light: Photons,
    by_time: Array,
    noise_pmt: Array,
    noise_time: Array,
    tube: Tube,
    pulses: Hits,
    rng: np.random.Generator,
) -> int:
    """Fill in the pulses of both, in order of time. Return one more than the highest PMT."""
    n_photons, highest = 0, -1
    for pulse in range(len(pulses.pmt)):
        dark = pulse - n_photons
        is_signal = n_photons < len(by_time) and (
            dark == len(noise_pmt) or light.time[by_time[n_photons]] < noise_time[dark]
        )
        if is_signal:
            photon, n_photons = by_time[n_photons], n_photons + 1
            pmt, time = light.pmt[photon], light.time[photon]
            mean, least = light.multiplicity[photon], 0.0
            spread = tube.gain_spread * math.sqrt(mean)
        else:  # its rates are counted above threshold, so its charges are drawn above it
            pmt, time = noise_pmt[dark], noise_time[dark]
            mean, least, spread = 1.0, tube.threshold_pe, tube.gain_spread
        charge = 0.0
        while charge <= least:
            charge = mean + spread * rng.standard_normal()
        pulses.pmt[pulse], pulses.time[pulse], highest = pmt, time, max(highest, pmt)
        pulses.charge[pulse], pulses.signal[pulse] = charge, is_signal
    return highest + 1


@inline
def _integrate(hits: Hits, window_ns: float, open_hit: Array) -> int:
    """Replace pulses by hits, and return their number. A hit has the time of its first pulse and
    the charge of all in the window."""
    count = 0
    for pulse in range(len(hits.pmt)):
        pmt, time = hits.pmt[pulse], hits.time[pulse]
        charge, is_signal, hit = hits.charge[pulse], hits.signal[pulse], open_hit[pmt]
        if hit < 0 or time > hits.time[hit] + window_ns:
            hit, count = count, count + 1
            hits.pmt[hit], hits.time[hit], open_hit[pmt] = pmt, time, hit
            hits.charge[hit], hits.signal[hit] = 0.0, False
        hits.charge[hit] += charge
        hits.signal[hit] |= is_signal
    return count


@inline
def _time_over_threshold(hits: Hits, tube: Tube, open_hit: Array, shapes: Array) -> int:
    """The same, where a hit lasts while pulses keep it above threshold."""
    count = 0
    for pulse in range(len(hits.pmt)):
        pmt, time = hits.pmt[pulse], hits.time[pulse]
        charge, is_signal, hit = hits.charge[pulse], hits.signal[pulse], open_hit[pmt]
        if hit >= 0 and time <= hits.time[hit] + shapes[hit].tot_ns:
            hits.charge[hit] += charge
            hits.signal[hit] |= is_signal
            shape, since_ns = shapes[hit], time - hits.time[hit]
            lasts_ns = _pulse_length_ns(hits.charge[hit])
            if since_ns <= _PULSE_FRONT_NS:
                shape.front_tot_ns, shape.in_front = lasts_ns, shape.in_front + 1
            lasts_ns = max(lasts_ns, since_ns + _pulse_length_ns(charge))
            shape.tot_ns = min(max(shape.tot_ns, lasts_ns), MAX_TOT_NS)
        elif charge >= tube.threshold_pe:
            hits.pmt[count], hits.time[count], open_hit[pmt] = pmt, time, count
            hits.charge[count], hits.signal[count], shape = charge, is_signal, shapes[count]
            shape.tot_ns = shape.front_tot_ns = _pulse_length_ns(charge)
            shape.in_front, count = 1, count + 1
    for hit in range(count):
        # The front of a pulse decides when it crosses, but calibration knows only its whole length.
        shape = shapes[hit]
        lead_ns = tube.transit_time_spread_ns * _LEADS[min(shape.in_front, len(_LEADS)) - 1]
        front, tot = int(shape.front_tot_ns * _STEPS_PER_NS + 0.5), int(shape.tot_ns + 0.5)
        crossing_ns = hits.time[hit] + lead_ns + _SLEWING_NS[front]
        hits.time[hit] = np.rint(crossing_ns) - _SLEWING_NS[tot * _STEPS_PER_NS]
        hits.charge[hit] = _CHARGES[tot]
    return count


@inline
def _pulse_length_ns(charge: float) -> float:
    """Logarithmic below one photoelectron, linear above, and saturating."""
    growth = _LOG_CHARGE[int(min(charge, 1.0) * (len(_LOG_CHARGE) - 1) + 0.5)] + max(
        charge - 1, 0.0
    )
    unsaturated = max(_ONE_PHOTOELECTRON_TOT_NS + _TOT_SLOPE_NS * growth, 1.0)
    return unsaturated / math.sqrt(1.0 + (unsaturated / _TOT_SATURATION_NS) ** 2)
