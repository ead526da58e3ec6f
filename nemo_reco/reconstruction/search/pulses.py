"""Pulses, the seeds of the search: a module's coincident hits as one, with a strength."""

import math
from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import rank_largest
from nemo_reco._support.vectors import Vector, dot, minus
from nemo_reco.reconstruction.hits import Hits, are_coincident
from nemo_reco.response.classes import CHARGE_EDGES_PE

X, Y, Z, TIME, STRENGTH, FACING_X, FACING_Y, FACING_Z, BOOST = range(9)
"""Rows of a table of pulses. The strength is ln of how much more often a muon than noise makes
such a pulse, relative to a single photoelectron; the boost is its exponential."""
N_ROWS = 9
STRONG = 2.5
STRONGEST_KEPT = 64

_STRONG_SHARE_OF_NOISE = 0.004
_PLENTY_STRONG = 50
"""With this many strong pulses, single photoelectrons add nothing to the search."""
_AFTERGLOW_NS = 400.0
_STRONGEST_ALONE = 6.0
_LIGHT_NS_PER_M = 4.6
_NEIGHBOUR_M = 160.0
_MOST_WEAK_ANCHORS = 6000
f32: Any = np.float32
"""Without it a constant would turn a single-precision loop into a double-precision one."""


class Pulses(NamedTuple):
    table: Array
    size: int


@inline
def position_of(table: Array, pulse: int) -> Vector:
    return float(table[X, pulse]), float(table[Y, pulse]), float(table[Z, pulse])


@inline
def copy_pulse(source: Array, pulse: int, target: Array, slot: int) -> None:
    for row in range(N_ROWS):
        target[row, slot] = source[row, pulse]


@compiled
def find_pulses(hits: Hits, facing: Array, table: Array) -> Pulses:
    """Fill the table, leaving out the afterglow of a stronger pulse on the same module."""
    count, first, glow_module, glow_until, glow_strength = 0, 0, -1, 0.0, 0.0
    while first < len(hits.time):
        end, charge, fx, fy, fz = first, 0.0, f32(0), f32(0), f32(0)
        while end == first or are_coincident(hits, first, end):
            slot = hits.slot[end]
            fx, fy, fz = fx + facing[slot, 0], fy + facing[slot, 1], fz + facing[slot, 2]
            charge, end = charge + hits.charge[end], end + 1
        strength, time = _strength(end - first, charge), hits.time[first]
        if hits.module[first] != glow_module or time > glow_until or strength > glow_strength + 1.0:
            table[X, count], table[Y, count], table[Z, count] = (
                hits.x[first],
                hits.y[first],
                hits.z[first],
            )
            table[TIME, count], table[STRENGTH, count] = time, strength
            table[BOOST, count] = math.exp(min(strength, 12.0)) if strength > 0.0 else 1.0
            share = 1.0 / (end - first)
            table[FACING_X, count], table[FACING_Y, count] = fx * share, fy * share
            table[FACING_Z, count] = fz * share
            count += 1
            if strength > STRONG:
                glow_module, glow_until = hits.module[first], time + _AFTERGLOW_NS
                glow_strength = strength
        first = end
    return Pulses(table, count)


@inline
def _strength(n_pmts: int, charge: float) -> float:
    if n_pmts > 1:
        return 3.7 + 2.5 * math.log(min(max(0.5 * charge, 0.5 * n_pmts), 1000.0))
    if charge < CHARGE_EDGES_PE[0]:
        return 0.0
    return min(4.5 * math.log(charge / 1.4), _STRONGEST_ALONE + 0.5 * math.log(min(charge, 100.0)))


@compiled
def useful_pulses(pulses: Pulses, strongest: Array, ranking: Array) -> tuple[Pulses, float]:
    """The pulses to search, and a first guess at the muon's brightness."""
    strength, n_strong = pulses.table[STRENGTH][: pulses.size], 0
    for pulse in range(pulses.size):
        n_strong += strength[pulse] > STRONG
    excess = max(n_strong - _STRONG_SHARE_OF_NOISE * pulses.size, 0.0)
    brightness = min(2.0 + 0.05 * excess * excess, 1e5)
    if excess < _PLENTY_STRONG:
        return pulses, brightness
    count = rank_largest(strength, ranking[: min(n_strong, STRONGEST_KEPT)])
    for rank in range(count):
        copy_pulse(pulses.table, ranking[rank], strongest, rank)
    return Pulses(strongest, count), brightness


@compiled
def next_anchor(pulses: Pulses, supports: Array, with_weak: bool) -> int:
    """The unused pulse with most support, or −1. `supports` starts at −1 for each event.

    Weighing every pulse against every other is slow, so weak ones wait until they are wanted or
    nothing else is left. An anchor's neighbours are marked down, as they would lead the same way.
    """
    table, best = pulses.table, -1
    for wants_weak in (with_weak, True):
        for pulse in range(pulses.size):
            is_wanted = table[STRENGTH, pulse] > STRONG or (
                wants_weak and pulse < _MOST_WEAK_ANCHORS
            )
            if supports[pulse] < 0.0 and is_wanted:
                supports[pulse] = _support(pulses, pulse) + 1e-3
            if supports[pulse] > (supports[best] if best >= 0 else 0.0):
                best = pulse
        if best >= 0:
            break
    if best >= 0:
        for pulse in range(pulses.size):
            offset = minus(position_of(table, pulse), position_of(table, best))
            is_near = (
                dot(offset, offset) < 70.0**2
                and abs(table[TIME, pulse] - table[TIME, best]) < 400.0
            )
            supports[pulse] *= 0.6 if is_near else 1.0
        supports[best] = 0.0
    return best


@inline
def _support(pulses: Pulses, pulse: int) -> float:
    """A pulse's strength, plus that of the causally connected ones near it: the muon lights
    neighbours, and noise does not."""
    table = pulses.table
    x, y, z, time = table[X, pulse], table[Y, pulse], table[Z, pulse], table[TIME, pulse]
    total = f32(0)
    for other in range(pulses.size):
        dx, dy, dz = table[X, other] - x, table[Y, other] - y, table[Z, other] - z
        squared_m, squared_ns = dx * dx + dy * dy + dz * dz, (table[TIME, other] - time) ** 2
        nearness = max(f32(1) - squared_m * f32(1 / _NEIGHBOUR_M**2), f32(0))
        nearness *= nearness
        is_causal = (squared_ns < squared_m * f32(_LIGHT_NS_PER_M**2) + f32(900)) & (
            squared_m > f32(1)
        )
        vote = nearness * (f32(2) * nearness + f32(0.7) * min(table[STRENGTH, other], f32(8)))
        total += vote if is_causal else f32(0)
    own = table[STRENGTH, pulse]
    return float(own + min(total, f32(4) * own + f32(12)) + f32(0.05) * total)
