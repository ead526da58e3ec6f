"""Hold an interaction against all PMTs: its log-likelihood ratio Λ to noise, and what fits need.

A PMT's first hit is noise, the muon's, or the shower's. Each of the two sources has odds o of being
seen and a mixture f of residuals, and comes first if the other is unseen or later, of which the
share is L. With s and b as for a muon alone,

    Λ = Σ_lit ln(1 + [o₁·s₁·f₁·(1 + o₂·L₂) + o₂·s₂·f₂·(1 + o₁·L₁)]/b) − Σ_all ln((1 + o₁)(1 + o₂)).
"""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, records
from nemo_reco._support.jit import compiled, inline
from nemo_reco._support.numerics import fill
from nemo_reco._support.vectors import Vector, combined, perpendiculars
from nemo_reco.cherenkov import NS_PER_M, arrival_time, emission_point
from nemo_reco.reconstruction.track.brightness import SURE_ODDS
from nemo_reco.reconstruction.track.context import BatchContext, EventContext
from nemo_reco.reconstruction.track.likelihood_ratio import string_bit
from nemo_reco.reconstruction.track.road import incidence_of, road_radius_m
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.reconstruction.track.straight_track import Track, in_frame
from nemo_reco.response.classes import (
    CELL_DISTANCE_M,
    EARLIEST_NS,
    LATEST_NS,
    N_PLACES,
    Kind,
    distance_cell,
    first_class,
)
from nemo_reco.response.hit_probability import MOST_ODDS, capped_odds
from nemo_reco.response.shower_light import N_PLACES as N_SHOWER_PLACES
from nemo_reco.response.shower_light import (
    ShowerTables,
    Visibility,
    emission_step,
    light_and_slope,
    visibility,
)
from nemo_reco.response.shower_light import first_class as first_shower_class
from nemo_reco.response.tables import looked_up
from nemo_reco.showers import mean_depth_m

_FAINTEST_PE = 0.004
"""A shower's reach ends where its brightest PMT would expect less."""
_BINS_PER_ROOT_M, _HALF_BINS = 2.5, 128
"""The muon's part of Λ is summed by point of emission, in bins that widen away from the vertex."""
_END_COST, _EARLIER_START_COST = 4.0, 6.0
"""−ln of the prior odds that the muon stops among the PMTs, or starts there before the shower."""
_STOPPING_BRIGHTNESS = 3.0
"""A brighter muon has ever more energy than it could lose in the detector."""
_OUTSHONE = 0.5
"""A source with less than this share of the other's light says nothing of the hit's charge."""
_SINGLE = int(Kind.ALONE)


class SurveyBuffers(NamedTuple):
    hits: Array
    """Filled from the front: the hits that a source may have made, in the interaction's frame."""
    gain: Array
    """By bin of emission."""

    @classmethod
    def sized_for(cls, batch: BatchContext) -> "SurveyBuffers":
        of_each = ("residual_ns", "signal_ns", "probability")
        floats = [f"{source}_{name}" for source in ("muon", "shower") for name in of_each]
        hits = records(
            len(batch.road.hits),
            row=np.uint32,
            muon_class=np.int32,
            shower_class=np.int32,
            **dict.fromkeys(["x", "y", "z", *floats], float),
        )
        return cls(hits, np.empty(2 * _HALF_BINS))


class Sources(NamedTuple):
    vertex: Track
    axes: tuple[Vector, Vector]
    depth_m: float
    shower_gev: float
    shower_reach_m: float
    brightness: float
    road_m: float
    first_m: float
    last_m: float


class Sight(NamedTuple):
    """How a point sees one source."""

    distance_m: float
    direct_ns: float
    cell: int
    """To which the incidence has to be added."""
    back: Vector
    """The way to where its light came from, in the detector's frame."""
    emission: float
    """For the muon, metres from the vertex. For the shower, the cosine to its axis."""


class LightSums(NamedTuple):
    """Derivatives of Λ by the shower's two tilts and ln(energy), and its Fisher information."""

    score: Vector
    diagonal: Vector
    xy: float
    x_energy: float
    y_energy: float


class Survey(NamedTuple):
    n_listed: int
    shower: LightSums
    brightness_score: float
    brightness_information: float


@compiled
def survey(
    event: EventContext, tables: ShowerTables, one: Record, buffers: SurveyBuffers
) -> Survey:
    """Also set the interaction's log-ratio, the ends of its muon, and its counts of hits."""
    sources = sources_of(event, tables, one)
    fill(buffers.gain, 0.0)
    dark, sums, score, information = _add_pmts(event, tables, sources, buffers.gain)
    lit, n_listed, sums, lit_score = _add_hits(event, tables, sources, sums, buffers)
    _choose_ends(buffers.gain, one)
    _count_hits(event, sources, buffers.hits[:n_listed], one)
    one.log_ratio = dark + lit + one.muon_gain
    one.shower_information, one.brightness_information = sums.diagonal[2], information
    return Survey(n_listed, sums, score + lit_score, information)


@inline
def sources_of(event: EventContext, tables: ShowerTables, one: Record) -> Sources:
    vertex, has_muon, reach = track_of(one), one.brightness > 0.0, 0
    while (
        reach < len(CELL_DISTANCE_M) - 1 and one.shower_gev * tables.brightest[reach] > _FAINTEST_PE
    ):
        reach += 1
    return Sources(
        vertex,
        perpendiculars(vertex.direction),
        mean_depth_m(one.shower_gev, has_muon),
        one.shower_gev,
        CELL_DISTANCE_M[reach],
        one.brightness,
        road_radius_m(event.response.light, one.brightness) if has_muon else 0.0,
        one.first_m,
        one.last_m,
    )


@inline
def shower_sight(event: EventContext, sources: Sources, point: Vector) -> Sight:
    """`point` is in the interaction's frame."""
    x, y, ahead = point[0], point[1], point[2] - sources.depth_m
    distance = math.sqrt(x * x + y * y + ahead * ahead + 1e-6)
    direct_ns = (sources.depth_m + event.telescope.group_index * distance) * NS_PER_M
    back = -x / distance, -y / distance, -ahead / distance
    back = combined(back, sources.axes[0], sources.axes[1], sources.vertex.direction)
    return Sight(distance, direct_ns, distance_cell(distance), back, ahead / distance)


@inline
def _muon_sight(event: EventContext, sources: Sources, point: Vector) -> Sight:
    (x, y, along), water = point, event.telescope
    across = math.sqrt(x * x + y * y + 1e-6)
    inward = -water.sin_cherenkov / across
    back = x * inward, y * inward, -water.cos_cherenkov
    back = combined(back, sources.axes[0], sources.axes[1], sources.vertex.direction)
    emission_m = emission_point(along, across, water.cot_cherenkov)
    return Sight(
        across, arrival_time(along, across, water.kappa), distance_cell(across), back, emission_m
    )


@inline
def _muon_visibility(expected_pe: float) -> Visibility:
    odds = capped_odds(expected_pe)
    cost = expected_pe if expected_pe < 0.02 else math.log(1.0 + odds)
    return Visibility(odds, cost, (odds < MOST_ODDS) * expected_pe / (1.0 + 0.5 * expected_pe))


@inline
def _bin_of(emission_m: float) -> int:
    steps = min(int(_BINS_PER_ROOT_M * math.sqrt(abs(emission_m))), _HALF_BINS - 1)
    return _HALF_BINS + steps if emission_m >= 0.0 else _HALF_BINS - 1 - steps


@inline
def _is_in_reach(sources: Sources, point: Vector) -> tuple[bool, bool]:
    """Of the muon, and of the shower."""
    aside_m2 = point[0] * point[0] + point[1] * point[1]
    from_shower_m2 = aside_m2 + (point[2] - sources.depth_m) ** 2
    return aside_m2 < sources.road_m**2, from_shower_m2 < sources.shower_reach_m**2


@compiled
def _add_pmts(
    event: EventContext, tables: ShowerTables, sources: Sources, gain: Array
) -> tuple[float, LightSums, float, float]:
    """As if all were dark. The shower's part of Λ, its sums, and the brightness's two."""
    telescope, total, brightness_score, brightness_information = event.telescope, 0.0, 0.0, 0.0
    sums = LightSums((0.0, 0.0, 0.0), (0.0, 0.0, 0.0), 0.0, 0.0, 0.0)
    for module in range(len(telescope.module_x)):
        centre = telescope.module_x[module], telescope.module_y[module], telescope.module_z[module]
        point = in_frame(sources.vertex, sources.axes, centre)
        sees_muon, sees_shower = _is_in_reach(sources, point)
        first, end = telescope.module_start[module], telescope.module_start[module + 1]
        if sees_muon:
            sight, cost, slope, information = _muon_sight(event, sources, point), 0.0, 0.0, 0.0
            for slot in range(first, end):
                if not event.is_blind[slot]:
                    cell = sight.cell + incidence_of(telescope.facing, slot, sight.back)
                    seen = _muon_visibility(sources.brightness * event.response.light[cell])
                    cost, slope = cost + seen.cost, slope + seen.slope
                    information += seen.slope * seen.slope / seen.odds
            gain[_bin_of(sight.emission)] -= cost
            if sources.first_m <= sight.emission <= sources.last_m:
                brightness_score -= slope
                brightness_information += information
        if sees_shower:
            sight = shower_sight(event, sources, point)
            step, beyond = emission_step(sight.emission)
            slope, turned, information, mixed, turning = 0.0, 0.0, 0.0, 0.0, 0.0
            for slot in range(first, end):
                if not event.is_blind[slot]:
                    cell = sight.cell + incidence_of(telescope.facing, slot, sight.back)
                    per_gev, by_cosine = light_and_slope(tables.light, step, beyond, cell)
                    seen = visibility(sources.shower_gev * per_gev)
                    own = seen.slope * seen.slope / (seen.odds + 1e-30)
                    total, slope, turned = (
                        total - seen.cost,
                        slope - seen.slope,
                        turned - seen.slope * by_cosine,
                    )
                    information, mixed = information + own, mixed + own * by_cosine
                    turning += own * by_cosine * by_cosine
            x, y = point[0] / sight.distance_m, point[1] / sight.distance_m
            sums = LightSums(
                _plus(sums.score, turned * x, turned * y, slope),
                _plus(sums.diagonal, turning * x * x, turning * y * y, information),
                sums.xy + turning * x * y,
                sums.x_energy + mixed * x,
                sums.y_energy + mixed * y,
            )
    return total, sums, brightness_score, brightness_information


@inline
def _plus(vector: Vector, x: float, y: float, z: float) -> Vector:
    return vector[0] + x, vector[1] + y, vector[2] + z


@inline
def _is_first(residual_ns: float, gap_ns: float) -> bool:
    return EARLIEST_NS < residual_ns < LATEST_NS and residual_ns - gap_ns <= EARLIEST_NS


@compiled
def _add_hits(
    event: EventContext,
    tables: ShowerTables,
    sources: Sources,
    sums: LightSums,
    buffers: SurveyBuffers,
) -> tuple[float, int, LightSums, float]:
    """The shower's part of Λ, the number of hits listed, its sums, and the brightness's score."""
    hits, response, facing = event.hits, event.response, event.telescope.facing
    total, count, shower_score, brightness_score = 0.0, 0, sums.score, 0.0
    muon_classes = first_class(sources.brightness, False)
    for row in range(len(hits.time)):
        point = in_frame(sources.vertex, sources.axes, (hits.x[row], hits.y[row], hits.z[row]))
        sees_muon, sees_shower = _is_in_reach(sources, point)
        if not (sees_muon or sees_shower):
            continue
        muon, shower = _muon_sight(event, sources, point), shower_sight(event, sources, point)
        time, hit = hits.time[row] - sources.vertex.time, buffers.hits[count]
        hit.muon_residual_ns, hit.shower_residual_ns = (
            time - muon.direct_ns,
            time - shower.direct_ns,
        )
        sees_muon &= _is_first(hit.muon_residual_ns, hits.gap_ns[row])
        sees_shower &= _is_first(hit.shower_residual_ns, hits.gap_ns[row])
        if not (sees_muon or sees_shower):
            continue

        muon_cell = muon.cell + incidence_of(facing, hits.slot[row], muon.back)
        shower_cell = shower.cell + incidence_of(facing, hits.slot[row], shower.back)
        step, beyond = emission_step(shower.emission)
        per_gev, by_cosine = light_and_slope(tables.light, step, beyond, shower_cell)
        muon_pe = sees_muon * sources.brightness * response.light[muon_cell]
        shower_pe = sees_shower * sources.shower_gev * per_gev
        of_muon, of_shower = _muon_visibility(muon_pe), visibility(shower_pe)

        kind = int(hits.kind[row])
        is_outshone = muon_pe < _OUTSHONE * shower_pe
        hit.muon_class = (
            muon_classes + (_SINGLE if is_outshone else kind) * N_PLACES + response.place[muon_cell]
        )
        hit.shower_class = (
            first_shower_class(shower.emission, shower_pe)
            + kind * N_SHOWER_PLACES
            + tables.place[shower_cell]
        )
        noise = event.noise_by_kind[kind]
        shower_charge = tables.classes.charge_ratio[hit.shower_class] / noise
        muon_charge = (
            shower_charge if is_outshone else response.charge_ratio[hit.muon_class] / noise
        )
        muon_density = (
            looked_up(response.shape, hit.muon_class, hit.muon_residual_ns)[0] if sees_muon else 0.0
        )
        shower_density = (
            looked_up(tables.classes.shape, hit.shower_class, hit.shower_residual_ns)[0]
            if sees_shower
            else 0.0
        )
        alone = of_shower.odds * shower_charge * shower_density
        total += math.log(1.0 + alone)

        muon_later, shower_later, muon_first, shower_first = 0.0, 0.0, 0.0, alone
        hit.muon_signal_ns, hit.shower_signal_ns = 0.0, of_shower.odds * shower_charge
        if sees_muon:
            if sees_shower:
                muon_later = (
                    of_muon.odds
                    * looked_up(response.shape, hit.muon_class, hit.muon_residual_ns)[1]
                )
                shower_later = (
                    of_shower.odds
                    * looked_up(tables.classes.shape, hit.shower_class, hit.shower_residual_ns)[1]
                )
            muon_signal = of_muon.odds * muon_charge * (1.0 + shower_later)
            shower_signal = (
                of_shower.odds
                * (muon_charge if shower_pe < _OUTSHONE * muon_pe else shower_charge)
                * (1.0 + muon_later)
            )
            both = muon_signal * muon_density + shower_signal * shower_density
            buffers.gain[_bin_of(muon.emission)] += math.log((1.0 + both) / (1.0 + alone))
            if sources.first_m <= muon.emission <= sources.last_m:
                hit.muon_signal_ns, hit.shower_signal_ns = muon_signal, shower_signal
                muon_first, shower_first = (
                    muon_signal * muon_density,
                    shower_signal * shower_density,
                )
            else:
                muon_later = shower_later = 0.0
        hit.muon_probability = muon_first / (1.0 + muon_first + shower_first)
        hit.shower_probability = shower_first / (1.0 + muon_first + shower_first)
        hit.row, (hit.x, hit.y, hit.z), count = row, point, count + 1

        # A source was seen if it came first, or perhaps if the other did.
        saw_muon = hit.muon_probability + hit.shower_probability * muon_later / (1.0 + muon_later)
        saw_shower = hit.shower_probability + hit.muon_probability * shower_later / (
            1.0 + shower_later
        )
        brightness_score += saw_muon * _odds_slope(of_muon)
        slope = saw_shower * _odds_slope(of_shower)
        turned = slope * by_cosine / shower.distance_m
        shower_score = _plus(shower_score, turned * point[0], turned * point[1], slope)
    return total, count, LightSums(shower_score, *sums[1:]), brightness_score


@inline
def _odds_slope(seen: Visibility) -> float:
    """Of ln o, by ln of the light."""
    return seen.slope * (1.0 + seen.odds) / (seen.odds + 1e-30)


@compiled
def _choose_ends(gain: Array, one: Record) -> None:
    """The muon leaves the detector, or stops. It starts at the vertex, earlier, or outside."""
    after, to_end, end = _best_stretch(gain, _HALF_BINS, 1)
    entering, to_start, start = _best_stretch(gain, _HALF_BINS - 1, -1)
    one.first_m, one.last_m, before = 0.0, math.inf, 0.0
    end_cost = _END_COST * max(one.brightness / _STOPPING_BRIGHTNESS, 1.0)
    if to_end - end_cost > after:
        one.last_m, after = end, to_end - end_cost
    if to_start > _EARLIER_START_COST:
        one.first_m, before = -start, to_start - _EARLIER_START_COST
    if entering > before + 1.0:
        one.first_m, before = -math.inf, entering
    one.muon_gain, one.start_gain = before + after, before - entering


@inline
def _best_stretch(gain: Array, first: int, step: int) -> tuple[float, float, float]:
    """Going one way from the vertex: the whole sum, the largest partial sum, and its length."""
    total, largest, n_bins = 0.0, 0.0, 0
    for count in range(1, _HALF_BINS + 1):
        total += gain[first + step * (count - 1)]
        if total > largest:
            largest, n_bins = total, count
    return total, largest, (n_bins / _BINS_PER_ROOT_M) ** 2


@compiled
def _count_hits(event: EventContext, sources: Sources, listed: Array, one: Record) -> None:
    one.n_hits, one.n_strings, strings_seen = 0, 0, 0
    one.n_muon_hits, one.lit_from_m, one.lit_m = 0.0, 0.0, 0.0
    sure = SURE_ODDS / (1.0 + SURE_ODDS)
    module, in_module, most = -1, 0.0, -1.0
    for hit in listed:
        in_module *= event.hits.module[hit.row] == module
        module, in_module = (
            event.hits.module[hit.row],
            in_module + hit.muon_probability + hit.shower_probability,
        )
        if in_module > most:
            most, one.pivot_x, one.pivot_y = in_module, event.hits.x[hit.row], event.hits.y[hit.row]
        one.n_muon_hits += hit.muon_probability
        one.n_hits += hit.muon_probability + hit.shower_probability > 0.5
        if hit.muon_probability + hit.shower_probability > sure:
            bit = string_bit(event, hit.row)
            one.n_strings, strings_seen = (
                one.n_strings + (strings_seen & bit == 0),
                strings_seen | bit,
            )
        if hit.muon_probability > sure:
            emission_m = _muon_sight(event, sources, (hit.x, hit.y, hit.z)).emission
            one.lit_from_m, one.lit_m = min(one.lit_from_m, emission_m), max(one.lit_m, emission_m)
