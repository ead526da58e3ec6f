"""Pulses: a module's coincident hits taken as one, with a strength.

The strength is ln of how much more often a particle than noise makes such a pulse, relative to a
single photoelectron. Its coefficients are rough, since it only steers a search.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32
from nemo_reco._support.vectors import Vector
from nemo_reco.reconstruction.hits.coincidences import are_coincident
from nemo_reco.reconstruction.hits.prepared import Hits
from nemo_reco.response.classes import CHARGE_EDGES_PE

X, Y, Z, TIME, STRENGTH, FACING_X, FACING_Y, FACING_Z, EXP_STRENGTH, N_QUANTITIES = range(10)
"""The rows of a table of pulses, which is laid out by quantity so that loops over it vectorise."""
STRONG = 2.5
"""Any coincidence is stronger than this, and so is a single hit of 2.5 photoelectrons."""
SURE_STRENGTH = 8.0
"""Noise hardly ever gets here, so a stronger pulse counts for no more in a vote."""

_PAIR_STRENGTH, _COINCIDENCE_POWER = 3.7, 2.5
"""The strength of two coincident photoelectrons, and its growth with ln(charge)."""
_SINGLE_SCALE_PE, _SINGLE_POWER = 1.4, 4.5
"""The same for the charge on one PMT."""
_FAULTY_PMT_STRENGTH, _FAULTY_PMT_POWER = 6.0, 0.5
"""A huge charge on one PMT alone may be a fault, so beyond this it counts for little more."""
_MOST_PAIRS, _MOST_SINGLE_PE, _MOST_STRENGTH = 1000.0, 100.0, 12.0
_AFTERGLOW_NS, _AFTERGLOW_MARGIN = 400.0, 1.0
"""So long after a strong pulse, another on its module counts only if this much stronger."""


class Pulses(NamedTuple):
    table: Array
    size: int


def pulse_table(size: int) -> Array:
    return np.zeros((N_QUANTITIES, size), np.float32)


@inline
def position_of(table: Array, pulse: int) -> Vector:
    return float(table[X, pulse]), float(table[Y, pulse]), float(table[Z, pulse])


@inline
def facing_of(table: Array, pulse: int) -> Vector:
    """The mean direction of its PMTs."""
    return table[FACING_X, pulse], table[FACING_Y, pulse], table[FACING_Z, pulse]


@inline
def copy_pulse(source: Array, pulse: int, target: Array, column: int) -> None:
    for quantity in range(N_QUANTITIES):
        target[quantity, column] = source[quantity, pulse]


@compiled
def find_pulses(hits: Hits, facing: Array, table: Array) -> Pulses:
    """Fill the table, leaving out the afterglow of a stronger pulse on the same module."""
    count, first, lit_module, lit_until, lit_strength = 0, 0, -1, 0.0, 0.0
    while first < len(hits.time):
        end, charge, fx, fy, fz = first, 0.0, f32(0), f32(0), f32(0)
        while end == first or are_coincident(hits, first, end):
            slot = hits.slot[end]
            fx, fy, fz = fx + facing[slot, 0], fy + facing[slot, 1], fz + facing[slot, 2]
            charge, end = charge + hits.charge[end], end + 1
        strength, time = _strength(end - first, charge), hits.time[first]
        is_afterglow = hits.module[first] == lit_module and time <= lit_until
        if not is_afterglow or strength > lit_strength + _AFTERGLOW_MARGIN:
            table[X, count], table[Y, count] = hits.x[first], hits.y[first]
            table[Z, count], table[TIME, count] = hits.z[first], time
            table[STRENGTH, count] = strength
            table[EXP_STRENGTH, count] = (
                math.exp(min(strength, _MOST_STRENGTH)) if strength > 0.0 else 1.0
            )
            share = 1.0 / (end - first)
            table[FACING_X, count], table[FACING_Y, count] = fx * share, fy * share
            table[FACING_Z, count] = fz * share
            count += 1
            if strength > STRONG:
                lit_module, lit_until = hits.module[first], time + _AFTERGLOW_NS
                lit_strength = strength
        first = end
    return Pulses(table, count)


@inline
def _strength(n_pmts: int, charge: float) -> float:
    if n_pmts > 1:
        pairs = min(max(0.5 * charge, 0.5 * n_pmts), _MOST_PAIRS)
        return _PAIR_STRENGTH + _COINCIDENCE_POWER * math.log(pairs)
    if charge < CHARGE_EDGES_PE[0]:
        return 0.0
    return min(
        _SINGLE_POWER * math.log(charge / _SINGLE_SCALE_PE),
        _FAULTY_PMT_STRENGTH + _FAULTY_PMT_POWER * math.log(min(charge, _MOST_SINGLE_PE)),
    )
