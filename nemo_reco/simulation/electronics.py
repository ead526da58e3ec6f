"""From photoelectrons to hits: transit time, gain, threshold, and the merging of pulses."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import inline, kernel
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
_LEADS = ndtri((np.arange(1, 1000) - 0.375) / (np.arange(1, 1000) + 0.25))
"""The slewing table is measured with flashes, so it already holds the lead that the quickest of n
photoelectrons has over their mean. In units of their spread, that is Blom's order statistic."""


class Hits(NamedTuple):
    pmt: Array
    time: Array
    charge: Array
    signal: Array
    """Whether the muon's light is in the hit."""

    def take(self, rows: Array | slice) -> "Hits":
        return Hits(*(column[rows] for column in self))

    @classmethod
    def joined(cls, *parts: "Hits") -> "Hits":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def digitise(
    light: Photons, noise: tuple[Array, Array], sensor: OpticalModule, rng: np.random.Generator
) -> Hits:
    """Calibrated hits, in order of time."""
    pmt, time = np.concatenate([light.pmt, noise[0]]), np.concatenate([light.time, noise[1]])
    time += sensor.transit_time_spread_ns * rng.standard_normal(len(time))
    charge = _amplify(light.multiplicity, len(time), sensor.gain_spread, sensor.threshold_pe, rng)
    pulses = Hits(pmt, time, charge, np.arange(len(time)) < len(light.pmt))
    by_time = np.argsort(time)
    hits = Hits(*(np.zeros(len(pmt), kind) for kind in (np.int32, float, float, bool)))
    open_hit = np.full(pmt.max(initial=0) + 1, -1, np.int32)  # of each PMT; none yet
    if sensor.integration_ns:
        _integrate(pulses, by_time, sensor.integration_ns, open_hit, hits)
        return hits.take(np.flatnonzero(hits.charge >= sensor.threshold_pe))
    spread_ns, threshold = sensor.transit_time_spread_ns, sensor.threshold_pe
    count = _time_over_threshold(pulses, by_time, threshold, spread_ns, open_hit, hits)
    return hits.take(np.argsort(hits.time[:count], kind="stable"))


@kernel
def _amplify(
    multiplicity: Array, total: int, spread: float, threshold: float, rng: np.random.Generator
) -> Array:
    """Noise rates are counted above threshold, so the noise's charges are drawn above it."""
    charge = np.zeros(total)
    for pulse in range(total):
        mean, least = (multiplicity[pulse], 0.0) if pulse < len(multiplicity) else (1.0, threshold)
        while charge[pulse] <= least:
            charge[pulse] = mean + spread * math.sqrt(mean) * rng.standard_normal()
    return charge


@kernel
def _integrate(pulses: Hits, by_time: Array, window_ns: float, open_hit: Array, hits: Hits) -> None:
    """Fill `hits`. A hit has the time of its first pulse and the charge of all in the window."""
    count = 0
    for pulse in by_time:
        pmt, time = pulses.pmt[pulse], pulses.time[pulse]
        hit = open_hit[pmt]
        if hit < 0 or time > hits.time[hit] + window_ns:
            hit, count = count, count + 1
            hits.pmt[hit], hits.time[hit], open_hit[pmt] = pmt, time, hit
        hits.charge[hit] += pulses.charge[pulse]
        hits.signal[hit] |= pulses.signal[pulse]


@kernel
def _time_over_threshold(
    pulses: Hits, by_time: Array, threshold: float, spread_ns: float, open_hit: Array, hits: Hits
) -> int:
    """Fill `hits`, and return their number. A hit lasts while pulses keep it above threshold."""
    summed, front_tot, count = np.zeros(len(by_time)), np.empty(len(by_time)), 0
    tot, in_front = np.zeros(len(by_time)), np.zeros(len(by_time), np.int64)
    for pulse in by_time:
        pmt, time, charge = pulses.pmt[pulse], pulses.time[pulse], pulses.charge[pulse]
        hit = open_hit[pmt]
        if hit < 0 or time > hits.time[hit] + tot[hit]:
            if charge < threshold:
                continue
            hit, count = count, count + 1
            hits.pmt[hit], hits.time[hit], open_hit[pmt] = pmt, time, hit
        since, is_first = time - hits.time[hit], summed[hit] == 0.0
        summed[hit] += charge
        lasts = _pulse_length_ns(summed[hit])
        if since <= _PULSE_FRONT_NS:
            front_tot[hit], in_front[hit] = lasts, in_front[hit] + 1
        if not is_first:
            lasts = max(lasts, since + _pulse_length_ns(charge))
        tot[hit] = min(max(tot[hit], lasts), MAX_TOT_NS)
        hits.signal[hit] |= pulses.signal[pulse]
    for hit in range(count):
        # The front of a pulse decides when it crosses, but calibration knows only its whole length.
        lead_ns = spread_ns * _LEADS[min(in_front[hit], len(_LEADS)) - 1]
        crossing_ns = hits.time[hit] + lead_ns + _SLEWING_NS[round(front_tot[hit] * _STEPS_PER_NS)]
        hits.time[hit] = np.rint(crossing_ns) - _SLEWING_NS[round(tot[hit]) * _STEPS_PER_NS]
        hits.charge[hit] = _CHARGES[round(tot[hit])]
    return count


@inline
def _pulse_length_ns(charge: float) -> float:
    """Logarithmic below one photoelectron, linear above, and saturating."""
    growth = charge - 1.0 if charge > 1.0 else math.log(charge)
    unsaturated = max(_ONE_PHOTOELECTRON_TOT_NS + _TOT_SLOPE_NS * growth, 1.0)
    return unsaturated / math.sqrt(1.0 + (unsaturated / _TOT_SATURATION_NS) ** 2)
