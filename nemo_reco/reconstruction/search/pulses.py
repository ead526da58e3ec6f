"""Pulses: a module's coincident hits taken as one, with a strength.

The strength is ln of how much more often a particle than noise makes such a pulse, relative to a
single photoelectron. Its coefficients are rough, since it only steers the search.
"""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block, minimum, row_numbers, total
from nemo_reco.kernels.numerics import copy_rows, list_marked, quick_exp, rank_largest
from nemo_reco.kernels.quantities import quantities
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.hits.coincidences import are_coincident
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.response.classes import CHARGE_EDGES_PE, Kind


@quantities
class Pulse:
    """A table of pulses."""

    X = 0
    Y = 1
    Z = 2
    TIME = 3
    STRENGTH = 4
    ODDS_FACTOR = 5  # by which the strength raises the odds against noise
    MODULE = 6
    FACING = 7  # the mean direction of its PMTs, in three numbers
    # The rest serve to choose among pulses, and are not copied with them.
    MARK = 10  # whether `keep_marked` is to keep it
    MERIT = 11  # by which `keep_best` ranks it; −∞ rules it out
    ROW = 12  # the list of those that are kept
    PROMPT_GAIN = 13  # what it adds to the rough ratio of a track whose `landmarks` are sought
    N_QUANTITIES = 14


STRONG = 2.5
"""Any coincidence is stronger than this, and so is a single hit of 2.5 photoelectrons."""
SURE_STRENGTH = 6.0
"""Noise hardly ever gets here, even in the largest detector."""
MOST_COUNTED_STRENGTH = 8.0  # a stronger pulse gets no more votes, and no wider road

_PAIR_STRENGTH = 3.7  # of two coincident photoelectrons
_COINCIDENCE_POWER = 2.5  # its growth with ln(charge)
_SINGLE_SCALE_PE = 1.4  # the charge on one PMT that would have no strength
_SINGLE_POWER = 4.5  # the growth of that strength with ln(charge)
_FAULTY_PMT_POWER = 0.5
"""A huge charge on one PMT alone may be a fault, so beyond being sure it counts for little."""
_MOST_PAIRS = 1000.0  # of photoelectrons, that count in a coincidence
_MOST_SINGLE_PE = 100.0  # that counts on one PMT
_MOST_ODDS_STRENGTH = 12.0  # a greater one raises the odds no further
_AFTERGLOW_NS = 400.0  # so long after a strong pulse, another on its module counts only
_AFTERGLOW_MARGIN = 1.0  # if it is this much stronger


@compiled
def find_pulses(event: Event, table: Array) -> int:
    """Fill the table, leaving out the afterglow of a stronger pulse on the same module."""
    hits, facing = event.hits, event.detector.facing
    count, first, lit_module, lit_until, lit_strength = 0, 0, -1.0, 0.0, 0.0
    while first < hits.shape[1]:
        module, time, end, strength = hits[Hit.MODULE, first], hits[Hit.TIME, first], first + 1, 0.0
        is_new = (module != lit_module) | (time > lit_until)
        slot, row, hit = np.uint32(hits[Hit.SLOT, first]), np.uint32(count), np.uint32(first)
        for axis in range(3):
            table[Pulse.X + axis, row] = hits[Hit.X + axis, hit]
            table[Pulse.FACING + axis, row] = facing[axis, slot]
        if hits[Hit.KIND, first] != Kind.ALONE.value:
            charge = 1.0 * hits[Hit.CHARGE, first]
            while are_coincident(hits, first, end):
                for axis in range(3):
                    towards = (
                        facing[axis, int(hits[Hit.SLOT, end])] - table[Pulse.FACING + axis, count]
                    )
                    table[Pulse.FACING + axis, count] += towards / (end - first + 1)
                charge, end = charge + hits[Hit.CHARGE, end], end + 1
            strength = _strength(end - first, charge)
            is_new |= strength > lit_strength + _AFTERGLOW_MARGIN
            if is_new & (strength > STRONG):
                lit_module, lit_until, lit_strength = module, time + _AFTERGLOW_NS, strength
        table[Pulse.TIME, row] = time
        table[Pulse.STRENGTH, row] = strength
        table[Pulse.MODULE, row] = module
        count, first = count + is_new, end
    for first in range(0, count, LANES):
        strengths = table[Pulse.STRENGTH, block(first)]
        table[Pulse.ODDS_FACTOR, block(first)] = quick_exp(minimum(strengths, _MOST_ODDS_STRENGTH))
    return count


@inline
def _strength(n_pmts: int, charge: float) -> float:
    if n_pmts > 1:
        pairs = min(max(0.5 * charge, 0.5 * n_pmts), _MOST_PAIRS)
        return _PAIR_STRENGTH + _COINCIDENCE_POWER * math.log(pairs)
    if not charge >= CHARGE_EDGES_PE[0]:
        return 0.0
    log_charge = math.log(min(charge, _MOST_SINGLE_PE))
    strength = _SINGLE_POWER * (log_charge - math.log(_SINGLE_SCALE_PE))
    return min(strength, SURE_STRENGTH + _FAULTY_PMT_POWER * log_charge)


@compiled
def count_sure(pulses: Array) -> int:
    count = 0.0
    for first in range(0, pulses.shape[1], LANES):
        is_sure = pulses[Pulse.STRENGTH, block(first)] > SURE_STRENGTH
        count += total(is_sure & (row_numbers(block(first)) < pulses.shape[1]))
    return int(count)


@compiled
def keep_marked(pulses: Array, kept: Array) -> int:
    """Copy those with a mark, as far as there is room, and return their number."""
    n_marked = list_marked(pulses[Pulse.MARK], pulses.shape[1], pulses[Pulse.ROW])
    count = min(n_marked, kept.shape[1] - LANES)
    copy_rows(pulses[: Pulse.MARK], pulses[Pulse.ROW], count, kept)
    return count


@compiled
def keep_best(pulses: Array, most: int, kept: Array) -> int:
    """Copy those with most merit, and return their number."""
    ranking = kept[Pulse.ROW]
    count = rank_largest(pulses[Pulse.MERIT], ranking[:most])
    if count:
        ranking[block(count)] = ranking[0]
    copy_rows(pulses[: Pulse.MARK], ranking, count, kept)
    return count
