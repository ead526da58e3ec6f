"""Light from ⁴⁰K decays: single photoelectrons, and genuine coincidences within a module."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.vectors import dot, row
from nemo_reco.telescope.modules import Modules

_COINCIDENCE_SPREAD_NS = 1.0
"""Of the photons from one decay."""
_SPARE_SIGMAS = 10  # there is room for so many more pulses than are expected


class Background(NamedTuple):
    """Decays light dead PMTs too, so a module with fewer working ones has fewer coincidences."""

    rates_hz: Array
    """Of singles on a PMT; then of coincidences on a module, two-fold first."""
    installed: Modules
    facing: Array
    seen_share: Array
    """Of each PMT, since the rates are those of the best; or empty, if all are alike."""
    transit_time_spread_ns: float


@compiled
def background(
    noise: Background, start_ns: float, end_ns: float, rng: np.random.Generator
) -> tuple[Array, Array]:
    """PMTs and times, in order of time."""
    modules, per_ns = noise.installed, np.empty(len(noise.rates_hz))
    pulses = 0.0
    for kind in range(len(per_ns)):
        per_ns[kind] = (
            1e-9 * noise.rates_hz[kind] * (len(modules.centre) if kind else len(modules.pmts))
        )
        pulses += (kind + 1) * per_ns[kind] * (end_ns - start_ns)
    room = int(
        pulses + _SPARE_SIGMAS * math.sqrt(len(per_ns) * pulses) + _SPARE_SIGMAS * len(per_ns)
    )
    pmt, time, together = np.empty(room, np.int32), np.empty(room), np.empty(len(per_ns), np.int32)
    count = _decay(noise, per_ns, start_ns, end_ns, together, pmt, time, rng)
    return pmt[:count], time[:count]


@inline
def _decay(
    noise: Background,
    per_ns: Array,
    now_ns: float,
    end_ns: float,
    together: Array,
    pmt: Array,
    time: Array,
    rng: np.random.Generator,
) -> int:
    """One decay after another, so that nothing has to be sorted. Return the number of pulses."""
    modules, all_per_ns, count = noise.installed, 0.0, 0
    spread_ns = math.hypot(_COINCIDENCE_SPREAD_NS, noise.transit_time_spread_ns)
    for rate in per_ns:
        all_per_ns += rate
    mean_gap_ns, n_pmts = 1.0 / all_per_ns, len(modules.pmts)
    pmts_per_chance = n_pmts * all_per_ns / per_ns[0]
    while True:
        now_ns += rng.standard_exponential() * mean_gap_ns
        if not now_ns < end_ns or count + len(per_ns) > len(pmt):
            return count
        chance, fold = rng.random(), 1
        if chance * pmts_per_chance < n_pmts:
            member = int(chance * pmts_per_chance)  # of all PMTs, its row is as good as any
            together[0] = member if n_pmts == len(noise.facing) else modules.pmts[member]
        else:
            fold, left = 2, chance * all_per_ns - per_ns[0]
            while fold < len(per_ns) and left >= per_ns[fold - 1]:
                fold, left = fold + 1, left - per_ns[fold - 1]
            module = int(rng.random() * len(modules.centre))
            members = modules.pmts[modules.start[module] : modules.start[module + 1]]
            if len(members) < fold:
                continue
            _choose_neighbours(members, noise.facing, together[:fold], rng)
        for lit in together[:fold]:
            if len(noise.seen_share) and rng.random() >= noise.seen_share[lit]:
                continue
            # A spread changes nothing for singles, which come at random anyway.
            pulse_ns, at = now_ns + (spread_ns * rng.standard_normal() if fold > 1 else 0.0), count
            while at and time[at - 1] > pulse_ns:
                pmt[at], time[at], at = pmt[at - 1], time[at - 1], at - 1
            pmt[at], time[at], count = lit, pulse_ns, count + 1


@inline
def _choose_neighbours(
    members: Array, facing: Array, chosen: Array, rng: np.random.Generator
) -> None:
    """Different PMTs, preferring those that look the same way as the first (k40gen's weights)."""
    chosen[0] = members[int(rng.random() * len(members))]
    count = 1
    while count < len(chosen):
        other = members[int(rng.random() * len(members))]
        cosine = dot(row(facing, chosen[0]), row(facing, other))
        is_new = True
        for earlier in chosen[:count]:
            is_new &= earlier != other
        if is_new and rng.random() < math.exp(_log_pair_weight(cosine) - _log_pair_weight(1.0)):
            chosen[count] = other
            count += 1


@inline
def _log_pair_weight(cosine: float) -> float:
    return 2.4347 * cosine - 0.68884 * cosine**2 + 1.3911 * cosine**3
