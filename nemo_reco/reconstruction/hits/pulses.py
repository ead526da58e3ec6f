"""Pulses: a module's coincident hits taken as one, with a strength.

The strength is ln of how much more often a particle than noise makes such a pulse, relative to a
single photoelectron. Its coefficients are rough, since it only steers a search.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, quick_exp, quick_log, unsigned
from nemo_reco._support.vectors import Vector
from nemo_reco.reconstruction.hits.coincidences import are_coincident
from nemo_reco.reconstruction.hits.prepared import Hits
from nemo_reco.response.classes import CHARGE_EDGES_PE, Kind

X, Y, Z, TIME, STRENGTH, FACING_X, FACING_Y, FACING_Z, N_QUANTITIES = range(9)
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
    count, first, lit_module, lit_until, lit_strength = unsigned(0), unsigned(0), -1, 0.0, 0.0
    while first < unsigned(len(hits.time)):
        slot, time, end, strength = hits.slot[first], hits.time[first], first + unsigned(1), 0.0
        fx, fy, fz = facing[slot, 0], facing[slot, 1], facing[slot, 2]
        table[X, count], table[Y, count] = hits.x[first], hits.y[first]
        table[Z, count], table[TIME, count] = hits.z[first], time
        is_new = (hits.module[first] != lit_module) | (time > lit_until)
        if hits.kind[first] != Kind.ALONE.value:
            charge, n_pmts = hits.charge[first], f32(1)
            while are_coincident(hits, first, end):
                slot, charge = hits.slot[end], charge + hits.charge[end]
                fx, fy, fz = fx + facing[slot, 0], fy + facing[slot, 1], fz + facing[slot, 2]
                n_pmts, end = n_pmts + f32(1), end + unsigned(1)
            fx, fy, fz, strength = fx / n_pmts, fy / n_pmts, fz / n_pmts, _strength(n_pmts, charge)
            is_new |= strength > lit_strength + _AFTERGLOW_MARGIN
            if is_new & (strength > STRONG):
                lit_module, lit_until = hits.module[first], time + _AFTERGLOW_NS
                lit_strength = strength
        table[FACING_X, count], table[FACING_Y, count], table[FACING_Z, count] = fx, fy, fz
        table[STRENGTH, count] = strength
        count, first = count + unsigned(is_new), end
    return Pulses(table, np.intp(count))  # type: ignore[arg-type]


@inline
def odds_factor(table: Array, pulse: int) -> float:
    """By which its strength raises a pulse's odds against noise."""
    return quick_exp(min(table[STRENGTH, pulse], f32(_MOST_STRENGTH)))


@inline
def _strength(n_pmts: float, charge: float) -> float:
    if n_pmts > 1:
        pairs = min(max(0.5 * charge, 0.5 * n_pmts), _MOST_PAIRS)
        return _PAIR_STRENGTH + _COINCIDENCE_POWER * quick_log(pairs)
    if charge < CHARGE_EDGES_PE[0]:
        return 0.0
    return min(
        _SINGLE_POWER * quick_log(charge / _SINGLE_SCALE_PE),
        _FAULTY_PMT_STRENGTH + _FAULTY_PMT_POWER * quick_log(min(charge, _MOST_SINGLE_PE)),
    )
