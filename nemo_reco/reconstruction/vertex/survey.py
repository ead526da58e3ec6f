"""Hold an interaction against all PMTs: its log-likelihood ratio Λ to noise, and what fits need.

A PMT's first hit is noise, the muon's, or the shower's. Each of the two sources has odds o of being
seen and a mixture f of residuals, and comes first if the other is unseen or later, of which the
share is L. With s and b as for a muon alone,

    Λ = Σ_lit ln(1 + [o₁·s₁·f₁·(1 + o₂·L₂) + o₂·s₂·f₂·(1 + o₁·L₁)]/b) − Σ_all ln((1 + o₁)(1 + o₂)).
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import f32, fill, list_marked, quick_log
from nemo_reco.reconstruction.track.brightness import SURE_ODDS
from nemo_reco.reconstruction.track.context import BatchContext, EventContext
from nemo_reco.reconstruction.track.likelihood_ratio import count_bits, string_bit
from nemo_reco.reconstruction.track.road import Views, cell_of, mark_first_hits, view_track
from nemo_reco.reconstruction.track.straight_track import in_frame
from nemo_reco.reconstruction.vertex.dark_pmts import (
    LightSums,
    PmtBuffers,
    muon_in_the_dark,
    shower_in_the_dark,
)
from nemo_reco.reconstruction.vertex.muon_ends import bin_of, choose_ends, gain_bins
from nemo_reco.reconstruction.vertex.sources import (
    Sources,
    muon_visibility,
    sources_of,
    view_shower,
)
from nemo_reco.response.classes import EARLIEST_NS, LATEST_NS, N_PLACES, Kind, first_class
from nemo_reco.response.shower_light import N_PLACES as N_SHOWER_PLACES
from nemo_reco.response.shower_light import (
    ShowerTables,
    Visibility,
    emission_step,
    light_and_rise,
    visibility,
)
from nemo_reco.response.shower_light import first_class as first_shower_class
from nemo_reco.response.tables import looked_up

_OUTSHONE = 0.5
"""A source with less than this share of the other's light says nothing of the hit's charge."""
_SINGLE = int(Kind.ALONE)


class SurveyBuffers(NamedTuple):
    hits: Array
    """Filled from the front: the hits that a source may have made, in the interaction's frame."""
    shower_views: Views
    """The muon's are the road's."""
    is_seen: Array
    pmts: PmtBuffers
    gain: Array
    """The muon's part of Λ, by `bin_of` its emission."""

    @classmethod
    def sized_for(cls, batch: BatchContext) -> "SurveyBuffers":
        of_each = ("residual_ns", "pe", "signal_ns", "probability")
        floats = [f"{source}_{name}" for source in ("muon", "shower") for name in of_each]
        hits = records(
            len(batch.road.hits),
            **dict.fromkeys(["row", "muon_class", "shower_class"], np.uint32),
            **dict.fromkeys(["x", "y", "z", "emission_m", "turning", *floats], float),
        )
        views, pmts = Views.empty(len(batch.road.near)), PmtBuffers.sized_for(batch.telescope)
        return cls(hits, views, np.empty_like(batch.road.near), pmts, gain_bins())


class Survey(NamedTuple):
    n_listed: int
    shower: LightSums
    brightness_score: float
    brightness_information: float


@compiled
def survey(
    event: EventContext, tables: ShowerTables, one: Record, narrowing: float, buffers: SurveyBuffers
) -> Survey:
    """Also set the interaction's log-ratio, the ends of its muon, and its counts of hits."""
    sources, score, information = sources_of(event, tables, one, narrowing), 0.0, 0.0
    fill(buffers.gain, 0.0)
    if one.brightness > 0.0:
        score, information = muon_in_the_dark(event, sources, buffers.pmts.by_level, buffers.gain)
    log_ratio, sums = shower_in_the_dark(event, tables, sources, buffers.pmts)
    listed = buffers.hits[: _list_hits(event, tables, sources, buffers)]
    by_x, by_y, by_energy = sums.score
    for hit in listed:
        gain, of_muon, of_shower = _weigh(event, tables, sources, hit, buffers.gain)
        log_ratio, score, by_energy = log_ratio + gain, score + of_muon, by_energy + of_shower
        by_x, by_y = by_x + of_shower * hit.turning * hit.x, by_y + of_shower * hit.turning * hit.y
    choose_ends(buffers.gain, one)
    _count_hits(event, listed, one)
    one.log_ratio = log_ratio + one.muon_gain
    one.shower_information, one.brightness_information = sums.diagonal[2], information
    return Survey(len(listed), LightSums((by_x, by_y, by_energy), *sums[1:]), score, information)


@compiled
def _list_hits(
    event: EventContext, tables: ShowerTables, sources: Sources, buffers: SurveyBuffers
) -> int:
    """With the light that each expects of the two sources, which is none outside the window."""
    hits, water, muon, shower = event.hits, event.telescope, event.road.views, buffers.shower_views
    view_track(hits.x, hits.y, hits.z, water, sources.vertex, sources.road_m, muon)
    view_shower(hits.x, hits.y, hits.z, water, sources.centre, sources.shower_reach_m, shower)
    mark_first_hits(hits, muon)
    mark_first_hits(hits, shower)
    for row in range(len(hits.time)):
        buffers.is_seen[row] = muon.is_near[row] | shower.is_near[row]
    listed = buffers.hits[: list_marked(buffers.is_seen[: len(hits.time)], event.road.near)]
    muon_classes = first_class(sources.brightness, False)
    for index in range(len(listed)):
        hit, row = listed[index], event.road.near[index]
        hit.row, hit.emission_m, kind = row, muon.emission[row], int(hits.kind[row])
        point = hits.x[row], hits.y[row], hits.z[row]
        hit.x, hit.y, hit.z = in_frame(sources.vertex, sources.axes, point)
        hit.muon_residual_ns, hit.shower_residual_ns = (
            muon.residual_ns[row],
            shower.residual_ns[row],
        )

        cell = cell_of(shower, row, water.facing, hits.slot[row])
        step, beyond = emission_step(shower.emission[row])
        per_gev, rise = light_and_rise(tables.light, step, beyond, cell)
        hit.shower_pe = shower.is_near[row] * sources.shower_gev * per_gev
        hit.turning = rise / (per_gev * shower.distance_m[row] + 1e-30)
        classes = first_shower_class(shower.emission[row], hit.shower_pe)
        hit.shower_class = classes + kind * N_SHOWER_PLACES + tables.place[cell]

        cell = cell_of(muon, row, water.facing, hits.slot[row])
        hit.muon_pe = muon.is_near[row] * sources.brightness * event.response.light[cell]
        kind = _SINGLE if hit.muon_pe < _OUTSHONE * hit.shower_pe else kind
        hit.muon_class = muon_classes + kind * N_PLACES + event.response.place[cell]
    return len(listed)


@inline
def _weigh(
    event: EventContext, tables: ShowerTables, sources: Sources, hit: Record, gain: Array
) -> tuple[float, float, float]:
    """Share a hit between the sources, and add the muon's part of Λ to `gain`. Return the
    shower's part, and the derivatives by ln of the light of the muon and of the shower."""
    per_noise = 1.0 / event.noise_by_kind[event.hits.kind[hit.row]]
    shower, of_shower = visibility(hit.shower_pe), tables.classes.charge_ratio[hit.shower_class]
    density, later = _in_window(tables.classes.shape, hit.shower_class, hit.shower_residual_ns)
    hit.muon_signal_ns, hit.shower_signal_ns = 0.0, shower.odds * of_shower * per_noise
    alone = hit.shower_signal_ns * density
    hit.muon_probability, hit.shower_probability = 0.0, alone / (1.0 + alone)
    muon_score, saw_shower = 0.0, hit.shower_probability
    if hit.muon_pe > 0.0:
        muon, of_muon = muon_visibility(hit.muon_pe), event.response.charge_ratio[hit.muon_class]
        of_muon = of_shower if hit.muon_pe < _OUTSHONE * hit.shower_pe else of_muon
        of_shower = of_muon if hit.shower_pe < _OUTSHONE * hit.muon_pe else of_shower
        own, own_later = looked_up(event.response.shape, hit.muon_class, hit.muon_residual_ns)
        muon_later, shower_later = muon.odds * own_later, shower.odds * later
        muon_signal = muon.odds * of_muon * per_noise * (1.0 + shower_later)
        shower_signal = shower.odds * of_shower * per_noise * (1.0 + muon_later)
        total = 1.0 + muon_signal * own + shower_signal * density
        gain[bin_of(f32(hit.emission_m))] += quick_log(total / (1.0 + alone))
        if sources.first_m <= hit.emission_m <= sources.last_m:
            hit.muon_signal_ns, hit.shower_signal_ns = muon_signal, shower_signal
            first, second = muon_signal * own / total, shower_signal * density / total
            hit.muon_probability, hit.shower_probability = first, second
            # A source was seen if it came first, or perhaps if the other did.
            muon_score = (first + second * muon_later / (1.0 + muon_later)) * _odds_slope(muon)
            saw_shower = second + first * shower_later / (1.0 + shower_later)
    return quick_log(1.0 + alone), muon_score, saw_shower * _odds_slope(shower)


@inline
def _in_window(shape: Array, hit_class: int, residual_ns: float) -> tuple[float, float]:
    return looked_up(shape, hit_class, min(max(residual_ns, EARLIEST_NS), LATEST_NS))


@inline
def _odds_slope(seen: Visibility) -> float:
    """Of ln o, by ln of the light."""
    return seen.slope * (1.0 + seen.odds) / (seen.odds + 1e-30)


@compiled
def _count_hits(event: EventContext, listed: Array, one: Record) -> None:
    n_hits, strings_seen, n_muon_hits, first_m, last_m = 0, 0, 0.0, 0.0, 0.0
    sure, module, in_module, most = SURE_ODDS / (1.0 + SURE_ODDS), -1, 0.0, -1.0
    for hit in listed:
        probability = hit.muon_probability + hit.shower_probability
        module, last = event.hits.module[hit.row], module
        in_module = in_module * (module == last) + probability
        if in_module > most:
            most, one.pivot_x, one.pivot_y = in_module, event.hits.x[hit.row], event.hits.y[hit.row]
        n_hits, n_muon_hits = n_hits + (probability > 0.5), n_muon_hits + hit.muon_probability
        strings_seen |= (probability > sure) * string_bit(event, hit.row)
        emission_m = hit.emission_m * (hit.muon_probability > sure)
        first_m, last_m = min(first_m, emission_m), max(last_m, emission_m)
    one.n_hits, one.n_strings, one.n_muon_hits = n_hits, count_bits(strings_seen), n_muon_hits
    one.lit_from_m, one.lit_m = first_m, last_m
