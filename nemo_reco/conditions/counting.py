"""What can be counted in any event without a track: which modules are lit, bright or early."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.kernels.jit import compiled, lean_kernel
from nemo_reco.kernels.numerics import fill
from nemo_reco.tables.events import Events, hit_arrays

_BLOCK_EVENTS = 25
_EARLY_SHARE = 0.2  # so much of an event comes before its particle, and so shows the noise
_MOST_EARLY_HITS = 3  # that count on a module in one event, so that a single burst makes no fault
_LONGEST_NS = 1e5  # a longer event has a stray hit, and no early part
_BRIGHT_SIGMAS = 3.0  # a module is bright if its charge is so many σ over the noise,
_BRIGHT_PE = 3.0  # and by so much more


class _Hits(NamedTuple):
    module_of_pmt: Array
    pmt: Array
    time: Array
    charge: Array
    offsets: Array


class _Counts(NamedTuple):
    lit_modules: Array
    """By event and string."""
    lit: Array
    bright: Array
    early: Array
    """By block and module: the events in which it has a hit, or is bright; and its early hits."""


def counts_of(
    events: Events, moments: Array, module_of_pmt: Array, string: Array
) -> dict[str, Columns]:
    """A table by event, and one by block of events. `string` is that of each module."""
    hits = _Hits(module_of_pmt.astype(np.uint32), *hit_arrays(events))
    n_blocks = max(round(len(events) / _BLOCK_EVENTS), 1)
    block = np.arange(len(events)) * n_blocks // len(events)
    counts = _Counts(
        np.zeros((len(events), string.max() + 1), np.uint16),
        *np.zeros((3, n_blocks, len(string)), np.uint8),
    )
    _count(hits, block, string, np.zeros((2, len(string))), counts)
    of_blocks = {name: getattr(counts, name) for name in ("lit", "bright", "early")}
    first = np.searchsorted(block, np.arange(n_blocks))
    return {
        "events": {"moment": moments, "lit_modules": counts.lit_modules},
        "blocks": {"moment": moments[first], "n_events": np.bincount(block), **of_blocks},
    }


@compiled
def early_part(time: Array) -> tuple[float, int]:
    """Of the event with these hits: when it begins, and for how many nanoseconds it is early."""
    first_ns, last_ns = math.inf, -math.inf
    for hit in range((len(time) + 1) // 2):  # from both ends, which halves the waiting
        one, other = time[hit], time[len(time) - 1 - hit]
        first_ns, last_ns = min(first_ns, min(one, other)), max(last_ns, max(one, other))
    length_ns = last_ns - first_ns
    return first_ns, int(_EARLY_SHARE * length_ns) if 0 < length_ns < _LONGEST_NS else 0


@lean_kernel
def _count(hits: _Hits, block: Array, string: Array, space: Array, counts: _Counts) -> None:
    charge, n_early = space[0], space[1]
    for event in range(len(block)):
        rows = slice(hits.offsets[event], hits.offsets[event + 1])
        pmt, time, pe = hits.pmt[rows], hits.time[rows], hits.charge[rows]
        first_ns, early_ns = early_part(time)
        fill(charge, 0.0)
        fill(n_early, 0.0)
        noise = 0.0  # the hits that a mean module has in the whole event
        for hit in range(len(pmt)):
            module = hits.module_of_pmt[np.uint32(pmt[hit])]
            charge[module] += pe[hit] + 1e-6
            if time[hit] - first_ns < early_ns and n_early[module] < _MOST_EARLY_HITS:
                n_early[module] += 1.0
                noise += 1 / _EARLY_SHARE / len(string)
        bright_pe = noise + _BRIGHT_SIGMAS * math.sqrt(noise) + _BRIGHT_PE
        lit, bright = counts.lit[block[event]], counts.bright[block[event]]
        early, lit_modules = counts.early[block[event]], counts.lit_modules[event]
        for module in range(len(string)):
            lit_modules[string[module]] += charge[module] > 0.0
            lit[module] += charge[module] > 0.0
            bright[module] += charge[module] > bright_pe
            early[module] += int(n_early[module])
