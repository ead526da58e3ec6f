"""Silent, noisy and flashing strings and modules, and when they were so, from counts of hits."""

import math

import numpy as np

from nemo_reco._support.arrays import Array, Columns
from nemo_reco.conditions.changes import Spell, faulty_runs
from nemo_reco.tables.health import NOISY, SILENT

_LOW_QUANTILE = 0.05
"""Of the counts: what a working string, module or PMT is expected to have at the least."""
_FALSE_PMTS = 0.01  # the expected number that are called silent by chance
_LOG_ODDS = 9.0  # that a fault needs, beyond the logarithm of the number of places to look at
_WORKING_LOG_ODDS = 1e3  # of a hit, against silence
_USUAL_QUANTILE = 0.75  # of the modules: those in the middle of a detector see more light
_QUIET_QUANTILE = 0.3  # of the modules, which is sound even if most are noisy
_OVER_QUIET = {"early": 1.5, "lit": 1.5, "bright": 4.0}  # the most that is usual, over that
_FEW_COUNTS = 3.0  # by which that may be low by chance
_NOISY_FACTOR = 6.0  # a noisy module is tested as having so many times that
_LEAST_USUAL_SHARE = 0.01  # of the events, in which a module is taken to be bright at the least
_EARLY_CLUMP = 2.0  # early hits come in groups, and so count for less
_LEAST_EXCESS = 1.1  # of a module with many early hits, over the whole event


def silent_pmts(counts: Array, enabled: Array, module: Array, spells: list[Spell]) -> Array:
    """For each PMT, whether it has no hit at all, although its module was never silent."""
    is_judged = enabled & ~np.isin(module, [row for spell in spells for row in spell.modules])
    is_silent = np.zeros(len(counts), bool)
    is_silent[is_judged] = are_silent(counts[is_judged])
    return is_silent


def are_silent(counts: Array) -> Array:
    """Those without a hit, if nearly all others have so many that chance cannot explain none.
    Without noise the counts fall smoothly to zero, and nothing is called silent."""
    low = np.quantile(counts[counts > 0], _LOW_QUANTILE) if counts.any() else 0.0
    return np.asarray((counts == 0) & (len(counts) * math.exp(-low) < _FALSE_PMTS))


def silent_spells(
    events: Columns, blocks: Columns, string: Array, is_enabled: Array, end: int
) -> list[Spell]:
    """A string's noise shows in every event, and a module's in every block of events. The last
    two arrays are by module."""
    edges, spells = np.append(events["moment"], end), []
    for unit, start, stop in _gaps(events["lit_modules"], np.ones(len(edges) - 1)):
        if modules := tuple(np.flatnonzero(is_enabled & (string == unit)).tolist()):
            spells.append(Spell(SILENT, int(edges[start]), int(edges[stop]), modules))

    edges, lit = np.append(blocks["moment"], end), blocks["lit"]
    is_known = np.tile(~is_enabled, (len(lit), 1))
    for spell in spells:
        touched = np.flatnonzero((edges[1:] > spell.start) & (edges[:-1] < spell.stop))
        is_known[np.ix_(touched, np.array(spell.modules))] = True
    gaps = _gaps(lit, blocks["n_events"], is_known)
    never = np.flatnonzero(are_silent(lit.sum(axis=0)) & ~is_known.all(axis=0))
    gaps = [gap for gap in gaps if gap[0] not in never] + [(m, 0, len(lit)) for m in never.tolist()]
    return spells + _module_spells(SILENT, gaps, edges)


def _gaps(
    counts: Array, n_events: Array, is_known: Array | None = None
) -> list[tuple[int, int, int]]:
    """Of `counts` by step and unit. They count lit modules, since hits come in clumps."""
    is_empty = counts == 0 if is_known is None else (counts == 0) & ~is_known
    units = np.flatnonzero(is_empty.any(axis=0))
    if not (len(units) and counts.any()):
        return []
    some = slice(None, None, 1 + counts.size // 200_000)
    rates = ((counts[some] - 1.0) / n_events[some, None])[counts[some] > 0]
    is_seen, usual = counts[:, units] > 0, np.quantile(rates, _LOW_QUANTILE) if len(rates) else 0.0
    own = ((counts[:, units] - 1.0) * is_seen).sum(axis=0) / (n_events @ is_seen + 1e-9)
    expected = np.outer(n_events, np.where(is_seen.any(axis=0), np.minimum(own, usual), usual))
    log_odds = np.where(is_seen, -_WORKING_LOG_ODDS, expected * is_empty[:, units])
    runs = faulty_runs(log_odds, _LOG_ODDS + math.log(counts.size))
    return [(int(units[unit]), start, stop) for unit, start, stop in runs]


def noisy_spells(blocks: Columns, end: int) -> list[Spell]:
    """Modules that are bright in far too many events, or have far too many hits before the particle
    comes. A clock that is early also gives the second, but no more hits in all."""
    edges, needed = np.append(blocks["moment"], end), _LOG_ODDS + math.log(blocks["lit"].size)

    def with_excess(name: str, start: int, stop: int) -> Array:
        sums = blocks[name][start:stop].sum(axis=0)
        return np.asarray(sums > _LEAST_EXCESS * _usual(sums, name))

    runs = faulty_runs(_log_odds_of_excess(blocks, "bright"), needed)
    runs += [
        (module, start, stop)
        for module, start, stop in faulty_runs(
            _log_odds_of_excess(blocks, "early") / _EARLY_CLUMP, needed
        )
        if (with_excess("lit", start, stop) | with_excess("bright", start, stop))[module]
    ]
    return _module_spells(NOISY, runs, edges)


def _usual(sums: Array, name: str) -> float:
    """Of a sound module that sees much light."""
    quiet, usual = np.quantile(sums, [_QUIET_QUANTILE, _USUAL_QUANTILE])
    return float(min(usual, _OVER_QUIET[name] * (quiet + _FEW_COUNTS)))


def _log_odds_of_excess(blocks: Columns, name: str) -> Array:
    """Poisson's, by block and module. What is usual follows the events from block to block."""
    counts = blocks[name].astype(np.float32)
    sums = counts.sum(axis=0)
    usual = _usual(sums[blocks["lit"].any(axis=0)], name)
    level = counts[:, sums <= 2 * usual].sum(axis=1)
    expected = np.maximum(
        usual * level / max(level.sum(), 1), _LEAST_USUAL_SHARE * blocks["n_events"]
    )
    cost = ((_NOISY_FACTOR - 1) * expected).astype(np.float32)
    return np.asarray(counts * math.log(_NOISY_FACTOR) - cost[:, None])


def _module_spells(kind: str, runs: list[tuple[int, int, int]], edges: Array) -> list[Spell]:
    """A fault may begin in the block before its run, and end in the one after. Runs that then touch
    are one."""
    spells: list[Spell] = []
    for module, first, last in sorted(runs):
        start, stop = int(edges[max(first - 1, 0)]), int(edges[min(last + 1, len(edges) - 1)])
        if spells and spells[-1].modules == (module,) and start <= spells[-1].stop:
            earlier = spells.pop()
            start, stop = earlier.start, max(stop, earlier.stop)
        spells.append(Spell(kind, start, stop, (module,)))
    return spells
