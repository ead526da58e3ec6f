"""Directions for a muon from a known vertex, from the pulses that outran the shower's light."""

import math

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.vectors import (
    Vector,
    combined,
    cross,
    dot,
    length,
    minus,
    row,
    set_row,
    unit,
)
from nemo_reco.cherenkov import NS_PER_M, arrival_time
from nemo_reco.reconstruction.hits.pulses import (
    STRENGTH,
    TIME,
    Pulses,
    odds_factor,
    position_of,
)
from nemo_reco.reconstruction.hits.telescope import Telescope
from nemo_reco.reconstruction.track.context import BatchContext, EventContext, event_context
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.reconstruction.track.straight_track import Track, along_and_across
from nemo_reco.reconstruction.vertex.pulse_choice import (
    PulseBuffers,
    best_pulses,
    pulses_of,
)
from nemo_reco.response.classes import distance_cell, incidence_cell

N_MUON_SEEDS = 3
_EARLY_NS, _FAR_M = 8.0, 300.0
_PAIRED = 14
"""The strongest of the early pulses, of which every two define two directions."""
_MUON_WIDTH_NS, _SEED_BRIGHTNESS, _SAME_COSINE = 12.0, 4.0, math.cos(math.radians(4))


def find_muons(batch: BatchContext, showers: Array) -> Array:
    """Directions from each shower's vertex; shape (showers, `N_MUON_SEEDS`, 3), NaN if lacking."""
    directions, scores = (
        np.full((len(showers), N_MUON_SEEDS, 3), np.nan),
        np.zeros((len(showers), N_MUON_SEEDS)),
    )
    _find_all_muons(batch, showers, PulseBuffers.sized_for(batch), directions, scores)
    return directions


@lean_kernel
def _find_all_muons(
    batch: BatchContext, showers: Array, buffers: PulseBuffers, directions: Array, scores: Array
) -> None:
    for index in range(len(showers)):
        event, vertex = event_context(batch, showers[index].event), track_of(showers[index])
        pulses = _early_pulses(
            pulses_of(event, buffers),
            vertex,
            batch.telescope,
            buffers,
        )
        for one in range(min(pulses.size, _PAIRED)):
            for other in range(one):
                for side in (-1.0, 1.0):
                    direction = _between_cones(pulses, one, other, side, vertex, batch.telescope)
                    score = _muon_score(
                        event, pulses, Track(vertex.position, direction, vertex.time)
                    )
                    _enlist(directions[index], scores[index], direction, score)


@compiled
def _early_pulses(pulses: Pulses, vertex: Track, water: Telescope, buffers: PulseBuffers) -> Pulses:
    """Those before the shower's light, which only a muon from its vertex can have made."""
    for pulse in range(pulses.size):
        offset = minus(position_of(pulses.table, pulse), vertex.position)
        flight_ns, time = length(offset) * NS_PER_M, pulses.table[TIME, pulse] - vertex.time
        is_early = flight_ns - _EARLY_NS < time < water.group_index * flight_ns - _EARLY_NS
        forward = dot(unit(offset), vertex.direction)
        buffers.values[pulse] = (
            pulses.table[STRENGTH, pulse] + 2.0 * forward - length(offset) / _FAR_M
            if is_early
            else -np.inf
        )
    return best_pulses(pulses, buffers)


@inline
def _cone(pulses: Pulses, pulse: int, vertex: Track, water: Telescope) -> tuple[Vector, float]:
    """The muons whose light meets this pulse on time: their axis, and their cosine to it. It
    solves c·t/distance = cos α + κ·sin α."""
    offset = minus(position_of(pulses.table, pulse), vertex.position)
    delay = (pulses.table[TIME, pulse] - vertex.time) / (length(offset) * NS_PER_M + 1e-9)
    norm = 1.0 + water.kappa**2
    delay = max(delay, 1.0)
    return unit(offset), (delay + water.kappa * math.sqrt(max(norm - delay * delay, 0.0))) / norm


@compiled
def _between_cones(
    pulses: Pulses, one: int, other: int, side: float, vertex: Track, water: Telescope
) -> Vector:
    """One of the two directions on both cones; the nearest, if they do not meet."""
    (first, a), (second, b) = _cone(pulses, one, vertex, water), _cone(pulses, other, vertex, water)
    between = dot(first, second)
    apart = max(1.0 - between * between, 1e-9)
    p, q = (a - b * between) / apart, (b - a * between) / apart
    aside = side * math.sqrt(max(1.0 - p * a - q * b, 0.0) / apart)
    return unit(combined((p, q, aside), first, second, cross(first, second)))


@compiled
def _muon_score(event: EventContext, pulses: Pulses, muon: Track) -> float:
    """Roughly Σ ln(1 + odds), with one peak for every pulse."""
    product = 1.0
    for pulse in range(pulses.size):
        along, across = along_and_across(muon, position_of(pulses.table, pulse))
        residual = (
            pulses.table[TIME, pulse]
            - muon.time
            - arrival_time(along, across, event.telescope.kappa)
        )
        density = 0.25 / _MUON_WIDTH_NS / (1.0 + (residual / _MUON_WIDTH_NS) ** 2) ** 2
        light = min(
            _SEED_BRIGHTNESS * event.response.light[distance_cell(across) + incidence_cell(0.5)],
            1.0,
        )
        odds = light * density * odds_factor(pulses.table, pulse) / event.noise_per_ns
        product *= 1.0 + min(odds, 1e4) * (along > 0.0)
    return math.log(product)


@compiled
def _enlist(directions: Array, scores: Array, direction: Vector, score: float) -> None:
    """In place of a worse one nearby, or else of the worst."""
    chosen = 0
    for seed in range(len(scores)):
        chosen = seed if scores[seed] < scores[chosen] else chosen
    for seed in range(len(scores)):
        chosen = seed if dot(row(directions, seed), direction) > _SAME_COSINE else chosen
    if score > scores[chosen]:
        scores[chosen] = score
        set_row(directions, chosen, direction)
