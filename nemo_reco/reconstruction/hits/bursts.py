"""Modules in a burst of bioluminescence: they are busy all through an event, and even before it.

A particle lights a module in one short stretch, with a tail.
"""

import math

from nemo_reco._support.arrays import Array
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.numerics import fill
from nemo_reco.reconstruction.hits.coincidences import are_coincident
from nemo_reco.reconstruction.hits.noise_rate import Background
from nemo_reco.reconstruction.hits.prepared import Hit

QUARTERS = 4
_FIRST_EXCESS_PULSES = 1.0  # the event's first quarter must exceed the background by so many,
_FIRST_EXCESS_SIGMAS = 2.0  # plus so many of the background's errors
_QUIET_EXCESS_PULSES = 4.0  # the same two for all but the busiest quarter, together
_QUIET_EXCESS_SIGMAS = 4.0
_STEADY_FACTOR = 3.0  # a steady quarter's charge is within this factor of the lowest,
_STEADY_MARGIN_PE = 8.0  # plus this much


@compiled
def blind_bursts(
    hits: Array, first_slots: Array, background: Background, quarters: Array, is_blind: Array
) -> int:
    """Mark the PMTs of such modules, and return how many those are. `quarters` is work space."""
    end, n_blinded, fewest = 0, 0, int(_QUIET_EXCESS_PULSES)
    for first in range(hits.shape[1] - fewest):
        module = int(hits[Hit.MODULE, first])
        if hits[Hit.MODULE, first + fewest] == module and first >= end:
            end = first + fewest
            while end < hits.shape[1] and hits[Hit.MODULE, end] == module:
                end += 1
            slots = range(first_slots[module], first_slots[module + 1])
            if _is_burst(hits, first, end, len(slots), background, quarters):
                for slot in slots:
                    n_blinded += not is_blind[slot]
                    is_blind[slot] = True
    return n_blinded


@inline
def _is_burst(
    hits: Array, first: int, end: int, n_pmts: int, background: Background, quarters: Array
) -> bool:
    quarter_ns, leader = (background.end_ns - background.start_ns) / QUARTERS, -1
    if not hits[Hit.TIME, first + 1] < background.start_ns + quarter_ns:
        return False  # as for most modules that a particle lit
    counts, charges = quarters[0], quarters[1]
    fill(counts, 0.0)
    fill(charges, 0.0)
    for hit in range(first, end):
        quarter = (hits[Hit.TIME, hit] - background.start_ns) / quarter_ns
        if 0.0 <= quarter < QUARTERS:
            charges[int(quarter)] += hits[Hit.CHARGE, hit]
            if not are_coincident(hits, leader, hit):  # a decay of ⁴⁰K counts once
                leader = hit
                counts[int(quarter)] += 1.0
    return _is_busy(counts, background.per_ns * quarter_ns * n_pmts) and _is_steady(charges)


@inline
def _is_busy(counts: Array, expected: float) -> bool:
    total, fewest, most, quiet = 0.0, math.inf, 0.0, (QUARTERS - 1) * expected
    for count in counts:
        total, fewest, most = total + count, min(fewest, count), max(most, count)
    return bool(
        fewest > 0.0
        and counts[0]
        >= expected + _FIRST_EXCESS_PULSES + _FIRST_EXCESS_SIGMAS * math.sqrt(expected)
        and total - most >= quiet + _QUIET_EXCESS_PULSES + _QUIET_EXCESS_SIGMAS * math.sqrt(quiet)
    )


@inline
def _is_steady(charges: Array) -> bool:
    """One quarter, but not the first, may hold a particle's flash."""
    lowest, n_above = math.inf, 0
    for charge in charges:
        lowest = min(lowest, charge)
    limit = _STEADY_FACTOR * lowest + _STEADY_MARGIN_PE
    for charge in charges:
        n_above += charge > limit
    return bool(n_above <= 1 and charges[0] <= limit)
