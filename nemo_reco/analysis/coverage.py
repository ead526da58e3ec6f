"""Which primaries some simulated jobs threw between them. Of all others they say nothing."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise, product

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.tables.generation import NEUTRINOS, Generation

Range = tuple[float, float]
ALL_SKY, FROM_BELOW = (-1.0, 1.0), (-1.0, 0.0)

_FLAVOURS = {12: "νe", 14: "νμ", 16: "ντ"}
ANY_GEV = (0.0, np.inf)
_ROUNDING = 1e-3
"""Ends this near are the same: relative for energies, and absolute for cosines."""


def is_thrown(generations: Sequence[Generation], energy_gev: Array, cos_zenith: Array) -> Array:
    """Whether each of their types and currents was thrown there."""
    is_known = np.ones(np.broadcast(energy_gev, cos_zenith).shape, bool)
    for of_channel in channels_of(generations).values():
        is_known &= np.logical_or.reduce(
            [
                (low <= energy_gev) & (energy_gev <= high) & (a <= cos_zenith) & (cos_zenith <= b)
                for (low, high), (a, b) in map(_ranges, of_channel)
            ]
        )
    return is_known


def is_filled(generations: Sequence[Generation], energy_gev: Range, cos_zenith: Range) -> bool:
    """Whether each of their types and currents was thrown all over this bin. A job of one energy,
    or of one zenith, has no width to fill it with, and stands for itself."""
    low, high = energy_gev
    wide = [thrown for thrown in generations if np.ptp(_ranges(thrown), axis=1).all()]
    return all(
        any(a <= low * (1 + _ROUNDING) and high <= b * (1 + _ROUNDING) for a, b in energies)
        for of_channel in channels_of(wide).values()
        for _, energies in bands_of(of_channel, cos_zenith)
    )


def has_gap(generations: Sequence[Generation], cos_zenith: Range) -> bool:
    """Whether a type or current lacks one unbroken range of energy for all these directions."""
    for of_channel in channels_of(generations).values():
        first, *others = {energies for _, energies in bands_of(of_channel, cos_zenith)}
        if others or len(first) != 1:
            return True
    return False


def channels_of(generations: Iterable[Generation]) -> dict[tuple[str, int], list[Generation]]:
    """By name and sign. Neutrinos that are thrown only within the detector miss most muons."""
    channels = defaultdict(list)
    for thrown in generations:
        if thrown.primary != NEUTRINOS:
            channels[thrown.primary.replace("-", " "), 0].append(thrown)
        for pdg, current in product(thrown.pdg_types, thrown.currents):
            name = f"{_FLAVOURS.get(abs(pdg), 'ν')} {current.upper()}"
            channels[name, 1 if pdg > 0 else -1].append(thrown)
    return {
        (name + " (contained)" * all(thrown.is_contained for thrown in found), sign): found
        for (name, sign), found in sorted(channels.items())
    }


def _ranges(thrown: Generation) -> tuple[tuple[float, ...], tuple[float, ...]]:
    return thrown.energy_gev or ANY_GEV, thrown.cos_zenith or ALL_SKY


def bands_of(
    generations: list[Generation], cosines: Range
) -> list[tuple[Range, tuple[Range, ...]]]:
    """These cosines in bands, each with the ranges of energy that were thrown all over it."""
    ranges, (lowest, highest) = [*map(_ranges, generations)], cosines
    ends = {end for _, of_job in ranges for end in of_job if lowest < end < highest}
    bands = [(a, b) for a, b in pairwise(sorted({*cosines, *ends})) if b - a > _ROUNDING]
    bands += {(a, b) for _, (a, b) in ranges if lowest <= a == b <= highest}
    return [
        (band, merged_ranges(gev for gev, (a, b) in ranges if a <= sum(band) / 2 <= b))
        for band in bands or [cosines]
    ]


def merged_ranges(ranges: Iterable[tuple[float, ...]]) -> tuple[Range, ...]:
    """Those that meet become one."""
    joined: list[Range] = []
    for low, high in sorted(ranges):
        if joined and low - joined[-1][1] <= _ROUNDING * max(low, 1):
            joined[-1] = joined[-1][0], max(high, joined[-1][1])
        else:
            joined.append((low, high))
    return tuple(joined)
