"""The terms of Λ, the logarithm of a hypothesis' likelihood over that of noise alone.

A PMT's first hit is noise, the line's or the point's. Each source has odds o of being seen and a
density f of residuals, and comes first if the other is unseen or later, of which the share is L.
With b the noise rate, and s how much likelier the hit's charge is for the source than for noise,

    Λ = Σ_lit ln(1 + [o₁·s₁·f₁·(1 + o₂·L₂) + o₂·s₂·f₂·(1 + o₁·L₁)]/b) − Σ_all ln((1 + o₁)(1 + o₂)).
"""

from typing import NamedTuple

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, Block, Lanes, block, in_all_lanes, take, total
from nemo_reco.kernels.numerics import quick_log
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.evidence.survey import Listed, Seen, SeenByHit, SeenByPmt, Survey
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.sources import kinds_of
from nemo_reco.response.classes import N_PLACES, first_class
from nemo_reco.response.hit_probability import visibility
from nemo_reco.response.shower_light import N_PLACES as N_SHOWER_PLACES
from nemo_reco.response.shower_light import first_shower_class
from nemo_reco.response.tables import LINE, POINT, Pdf, density_and_later, of_class

Stretch = tuple[float, float]
"""The part of the line that is taken to shine."""


class Sums(NamedTuple):
    log_ratio: float
    score: float
    information: float
    """The last two are on ln of a source's strength."""


class _Chances(NamedTuple):
    """Of one source, at some hits."""

    signal_ns: Lanes
    """o·s/b."""
    density: Lanes
    later: Lanes
    """o·L."""
    odds_slope: Lanes
    """Of ln o, by ln of the strength."""


@compiled
def classify_hits(event: Event, hypothesis: Record, survey: Survey) -> None:
    """Give each listed hit its class, and that class's s/b, f and L."""
    response = event.response
    line_classes = first_class(hypothesis.brightness, hypothesis.is_bundle)
    for kind in kinds_of(hypothesis):
        table = survey.seen[kind]
        for first in range(0, survey.sizes.hits, LANES):
            rows = block(first)
            hit_kind = survey.hits[Hit.KIND, rows]
            place = take(response.place[kind], table[Seen.CELL, rows])
            if kind == LINE:
                hit_class = line_classes + hit_kind * N_PLACES + place
            else:
                expected_pe = hypothesis.shower_gev * table[Seen.LIGHT, rows]
                hit_class = first_shower_class(table[Seen.EMISSION, rows], expected_pe)
                hit_class += hit_kind * N_SHOWER_PLACES + place
            noise_per_ns = take(event.noise_by_kind, hit_kind)
            table[SeenByHit.CLASS, rows] = hit_class
            table[SeenByHit.CHARGE_ODDS, rows] = (
                of_class(response.mixtures, hit_class, Pdf.SIGNAL) / noise_per_ns
            )
            table[SeenByHit.DENSITY, rows], table[SeenByHit.LATER, rows] = density_and_later(
                response, hit_class, table[SeenByHit.RESIDUAL_NS, rows]
            )


@compiled
def hit_terms(hypothesis: Record, stretch: Stretch, survey: Survey) -> tuple[float, float, float]:
    """Share each hit among the sources and noise.

    This gives it a probability and a signal for each source; see `SeenByHit`. Return the hits' Λ
    without the line, and their scores for the two strengths.
    """
    of_line, of_point = survey.seen[LINE], survey.seen[POINT]
    without_line = line_score = point_score = in_all_lanes(0.0)
    for first in range(0, survey.sizes.hits, LANES):
        rows = block(first)
        line = _chances(of_line, rows, LINE, hypothesis.brightness, stretch)
        point = _chances(of_point, rows, POINT, hypothesis.shower_gev, stretch)
        line_ns = line.signal_ns * (1.0 + point.later)
        point_ns = point.signal_ns * (1.0 + line.later)
        ratio = 1.0 + line_ns * line.density + point_ns * point.density
        gain, per_ratio = quick_log(ratio), 1.0 / ratio
        is_line, is_point = line_ns * line.density * per_ratio, point_ns * point.density * per_ratio
        of_line[SeenByHit.SIGNAL_NS, rows], of_line[SeenByHit.PROBABILITY, rows] = line_ns, is_line
        if hypothesis.shower_gev > 0.0:
            of_point[SeenByHit.SIGNAL_NS, rows] = point_ns
            of_point[SeenByHit.PROBABILITY, rows] = is_point
            alone = quick_log(1.0 + point.signal_ns * point.density)
            gain, without_line = gain - alone, without_line + alone
            # A source was seen if it came first, or perhaps if the other did.
            saw_point = is_point + is_line * point.later / (1.0 + point.later)
            of_point[Seen.SCORE, rows] = saw_point * point.odds_slope
            point_score += saw_point * point.odds_slope
            is_line += is_point * line.later / (1.0 + line.later)
        survey.hits[Listed.GAIN, rows], line_score = gain, line_score + is_line * line.odds_slope
    return total(without_line), total(line_score), total(point_score)


@inline
def _chances(table: Array, rows: Block, kind: int, strength: float, stretch: Stretch) -> _Chances:
    if strength == 0.0:
        zero = in_all_lanes(0.0)
        return _Chances(zero, zero, zero, zero)
    odds, slope = visibility(
        kind, strength * table[Seen.LIGHT, rows] * _is_within(table, rows, kind, stretch)
    )
    odds_slope = slope * (1.0 + odds) / (odds + 1e-20)
    signal_ns = odds * table[SeenByHit.CHARGE_ODDS, rows]
    return _Chances(
        signal_ns, table[SeenByHit.DENSITY, rows], odds * table[SeenByHit.LATER, rows], odds_slope
    )


@compiled
def dark_terms(kind: int, strength: float, stretch: Stretch, survey: Survey) -> Sums:
    """What a source would get if every PMT were dark. The sums are over the stretch."""
    if not strength > 0.0:
        return Sums(0.0, 0.0, 0.0)
    table = survey.pmts[kind]
    all_cost = all_score = all_information = in_all_lanes(0.0)
    for first in range(0, survey.sizes.pmts[kind], LANES):
        rows = block(first)
        odds, slope = visibility(kind, strength * table[Seen.LIGHT, rows])
        cost = table[SeenByPmt.COUNT, rows] * quick_log(1.0 + odds)
        score = -table[SeenByPmt.COUNT, rows] * slope
        score *= _is_within(table, rows, kind, stretch)
        information = -score * slope / (odds + 1e-20)
        table[SeenByPmt.COST, rows] = cost
        table[Seen.SCORE, rows] = score
        table[SeenByPmt.FISHER, rows] = information
        all_cost, all_score = all_cost + cost, all_score + score
        all_information += information
    return Sums(-total(all_cost), total(all_score), total(all_information))


@inline
def _is_within(table: Array, rows: Block, kind: int, stretch: Stretch) -> Lanes:
    if kind != LINE:
        return in_all_lanes(1.0)
    emission_m = table[Seen.EMISSION, rows]
    return (emission_m >= stretch[0]) & (emission_m <= stretch[1])
