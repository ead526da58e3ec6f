"""How well a track explains an event: the logarithm Λ of its likelihood over that of noise alone.

    Λ = Σ_lit ln(1 + o·s·f(r)/b) − Σ_all ln(1 + o)

The sums run over the PMTs of the road. o is a PMT's odds of seeing the muon, s the `charge_ratio`
of its first hit, f the density of that hit's residual r, and b the noise rate.
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco.reconstruction.track.brightness import SURE_ODDS, LitStretch, survey, zone_of
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import (
    BatchContext,
    EventContext,
    event_context,
    odds_against_noise,
)
from nemo_reco.reconstruction.track.road import AFTER, BEFORE, WITHIN
from nemo_reco.reconstruction.track.straight_track import Track, is_finite, track_at
from nemo_reco.response.classes import first_class
from nemo_reco.response.hit_probability import capped_odds
from nemo_reco.response.tables import LEVEL_LIGHT, LEVELS

_END_COST = 4.0
"""−ln of the prior odds that the muon starts, or stops, among the PMTs."""
_BUNDLE_COST = 1.0
"""−ln of the prior odds of a bundle."""
_STEEPEST_BUNDLE = 0.1
"""Bundles come from above: only a track with a smaller dir_z may be one."""
_STRING_BITS = 63
"""Strings are told apart by a bit each, so their count saturates near this."""


class TrackQuality(NamedTuple):
    log_ratio: float
    brightness: float
    is_bundle: bool
    n_hits: int
    """Hits that are more likely the muon's than noise."""
    n_strings: int
    """Strings with a hit that is surely the muon's."""
    first_m: float
    last_m: float
    """The ends of the `LitStretch`."""
    before: float
    """The part of Λ that a muon before the lit stretch would make; very negative if none was."""


class TrackQualities(NamedTuple):
    """A `TrackQuality` for each of several tracks."""

    log_ratio: Array
    brightness: Array
    is_bundle: Array
    n_hits: Array
    n_strings: Array
    first_m: Array
    last_m: Array
    before: Array

    def take(self, rows: Array) -> "TrackQualities":
        return TrackQualities(*(column[rows] for column in self))


def assess_tracks(batch: BatchContext, candidates: TrackCandidates) -> TrackQualities:
    """A track that is not finite gets a ratio of −∞."""
    count = len(candidates.event)
    qualities = TrackQualities(
        log_ratio=np.full(count, -np.inf),
        brightness=np.zeros(count),
        is_bundle=np.zeros(count, bool),
        n_hits=np.zeros(count, np.int64),
        n_strings=np.zeros(count, np.int64),
        first_m=np.zeros(count),
        last_m=np.zeros(count),
        before=np.zeros(count),
    )
    _assess_all(batch, candidates, qualities)
    return qualities


@lean_kernel
def _assess_all(
    batch: BatchContext, candidates: TrackCandidates, qualities: TrackQualities
) -> None:
    for row in range(len(candidates.event)):
        track = track_at(candidates.tracks, row)
        if is_finite(track):
            event = event_context(batch, candidates.event[row])
            found = assess_track(event, track, candidates.brightness[row])
            qualities.log_ratio[row], qualities.brightness[row] = found.log_ratio, found.brightness
            qualities.is_bundle[row], qualities.n_hits[row] = found.is_bundle, found.n_hits
            qualities.n_strings[row], qualities.before[row] = found.n_strings, found.before
            qualities.first_m[row], qualities.last_m[row] = found.first_m, found.last_m


@compiled
def assess_track(event: EventContext, track: Track, brightness: float) -> TrackQuality:
    """As one muon or as a bundle, whichever is likelier; `brightness` is a first guess."""
    stretch = survey(event, track, brightness)
    dark = _dark_terms(event.road.level_counts, stretch.brightness)
    single = _quality(event, stretch, dark, False)
    _, _, dir_z = track.direction
    if dir_z < _STEEPEST_BUNDLE:
        bundle = _quality(event, stretch, dark, True)
        if bundle.log_ratio > single.log_ratio:
            return bundle
    return single


@inline
def _dark_terms(counts: Array, brightness: float) -> tuple[float, float, float]:
    """−Σ ln(1 + o) before, within and after the lit stretch."""
    before, within, after = 0.0, 0.0, 0.0
    for level in range(LEVELS):
        if counts[BEFORE, level] + counts[WITHIN, level] + counts[AFTER, level] > 0.0:
            cost = math.log(1.0 + capped_odds(brightness * LEVEL_LIGHT[level]))
            before -= counts[BEFORE, level] * cost
            within -= counts[WITHIN, level] * cost
            after -= counts[AFTER, level] * cost
    return before, within, after


@compiled
def _quality(
    event: EventContext, stretch: LitStretch, dark: tuple[float, float, float], is_bundle: bool
) -> TrackQuality:
    """Add the hits' terms. Beyond the lit stretch, the muon may instead not have been there."""
    classes = first_class(stretch.brightness, is_bundle)
    before, within, after = dark
    product, n_hits, strings_seen, n_strings = 1.0, 0, 0, 0
    for index in range(stretch.n_hits):
        hit = event.road.hits[index]
        odds = odds_against_noise(event, hit, classes, stretch.brightness)
        zone = zone_of(stretch, hit.emission_m)
        if zone == BEFORE:
            before += math.log(1.0 + odds)
        elif zone == AFTER:
            after += math.log(1.0 + odds)
        else:
            product *= 1.0 + odds  # which saves most of the logarithms
            if product > 1e200:
                within, product = within + math.log(product), 1.0
            n_hits += odds > 1.0
            if odds > SURE_ODDS:
                bit = string_bit(event, hit.row)
                n_strings, strings_seen = n_strings + (strings_seen & bit == 0), strings_seen | bit
    log_ratio = within + math.log(product) + max(before, -_END_COST) + max(after, -_END_COST)
    log_ratio -= _BUNDLE_COST * is_bundle
    return TrackQuality(
        log_ratio,
        stretch.brightness,
        is_bundle,
        n_hits,
        n_strings,
        stretch.first_m,
        stretch.last_m,
        before,
    )


@inline
def string_bit(event: EventContext, row: int) -> int:
    return 1 << (int(event.telescope.module_string[event.hits.module[row]]) % _STRING_BITS)
