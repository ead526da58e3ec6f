"""How well a track explains an event: the logarithm Λ of its likelihood over that of noise alone.

    Λ = Σ_lit ln(1 + o·s·f(r)/b) − Σ_all ln(1 + o)

The sums run over the PMTs of the road. o is a PMT's odds of seeing the muon, s the `charge_ratio`
of its first hit, f the density of that hit's residual r, and b the noise rate.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import f32, quick_log
from nemo_reco.reconstruction.track.brightness import (
    SURE_ODDS,
    LitStretch,
    survey,
)
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import (
    BatchContext,
    EventContext,
    event_context,
    odds_against_noise,
)
from nemo_reco.reconstruction.track.light_profile import PROFILE_SHAPE, measure_profile
from nemo_reco.reconstruction.track.road import WHOLE
from nemo_reco.reconstruction.track.straight_track import Track, is_finite, track_at
from nemo_reco.response.classes import first_class
from nemo_reco.response.hit_probability import capped_odds
from nemo_reco.response.tables import LEVEL_LIGHT, LEVELS

END_COST = 4.0
"""−ln of the prior odds that the muon starts, or stops, among the PMTs."""
_BUNDLE_COST = 1.0
"""−ln of the prior odds of a bundle."""
STEEPEST_BUNDLE = 0.1
"""Bundles come from above: only a track with a smaller dir_z may be one."""
_STRING_BITS = 64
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
    profile: Array
    """Each one's `LightProfile`, stacked."""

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
        profile=np.zeros((count, *PROFILE_SHAPE)),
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
            stretch = survey(event, track, candidates.brightness[row], 1.0)
            found = assess_track(event, track, stretch)
            measure_profile(event, stretch, qualities.profile[row])
            qualities.log_ratio[row], qualities.brightness[row] = found.log_ratio, found.brightness
            qualities.is_bundle[row], qualities.n_hits[row] = found.is_bundle, found.n_hits
            qualities.n_strings[row], qualities.before[row] = found.n_strings, found.before
            qualities.first_m[row], qualities.last_m[row] = found.first_m, found.last_m


@compiled
def assess_track(event: EventContext, track: Track, stretch: LitStretch) -> TrackQuality:
    """As one muon or as a bundle, whichever is likelier. The track has just had its `survey`."""
    dark = _dark_terms(event.road.pmt_counts, stretch)
    single = _quality(event, stretch, dark, False)
    _, _, dir_z = track.direction
    if dir_z < STEEPEST_BUNDLE:
        bundle = _quality(event, stretch, dark, True)
        if bundle.log_ratio > single.log_ratio:
            return bundle
    return single


@inline
def _dark_terms(counts: Array, stretch: LitStretch) -> tuple[float, float, float]:
    """−Σ ln(1 + o) before, within and after the lit stretch."""
    before, within, after, beyond = 0.0, 0.0, 0.0, counts[stretch.n_segments + 1]
    for level in range(LEVELS):
        cost = quick_log(1.0 + capped_odds(stretch.brightness * LEVEL_LIGHT[level]))
        before -= counts[0, level] * cost
        within -= counts[WHOLE, level] * cost
        after -= beyond[level] * cost
    return before, within, after


@compiled
def _quality(
    event: EventContext, stretch: LitStretch, dark: tuple[float, float, float], is_bundle: bool
) -> TrackQuality:
    """Add the hits' terms. Beyond the lit stretch, the muon may instead not have been there."""
    classes, listed = first_class(stretch.brightness, is_bundle), event.road.hits
    odds, emission_m = event.road.odds, event.road.emission_m
    first_m, last_m, strings_seen = f32(stretch.first_m), f32(stretch.last_m), 0
    for index in range(stretch.n_hits):
        hit = listed[index]
        own = odds_against_noise(event, hit, classes, stretch.brightness)
        odds[index], emission_m[index] = own, hit.emission_m
        is_sure = (own > SURE_ODDS) & (hit.emission_m >= first_m) & (hit.emission_m <= last_m)
        strings_seen |= is_sure * string_bit(event, hit.row)
    total, early, late, n_hits = f32(0), f32(0), f32(0), 0
    for index in range(stretch.n_hits):
        gain = quick_log(f32(1) + odds[index])
        is_before, is_after = emission_m[index] < first_m, emission_m[index] > last_m
        total += gain
        early += gain if is_before else f32(0)
        late += gain if is_after else f32(0)
        n_hits += (odds[index] > f32(1)) & ~(is_before | is_after)
    before, within, after = dark
    before, within, after = before + early, within + total - early - late, after + late
    log_ratio = within + max(before, -END_COST) + max(after, -END_COST) - _BUNDLE_COST * is_bundle
    return TrackQuality(
        log_ratio,
        stretch.brightness,
        is_bundle,
        n_hits,
        count_bits(strings_seen),
        stretch.first_m,
        stretch.last_m,
        before,
    )


@inline
def string_bit(event: EventContext, row: int) -> int:
    return 1 << (int(event.telescope.module_string[event.hits.module[row]]) & (_STRING_BITS - 1))


@compiled
def count_bits(bits: int) -> int:
    count = 0
    for bit in range(_STRING_BITS):
        count += (bits >> bit) & 1
    return count
