"""Λ of any hypothesis, with its prior. Its sources get the strengths and ends that suit them."""

import math

from nemo_reco._support.arrays import Record
from nemo_reco.kernels.jit import compiled, inline
from nemo_reco.kernels.lanes import LANES, block, in_all_lanes, total
from nemo_reco.kernels.numerics import clip, is_number
from nemo_reco.reconstruction.context import Event
from nemo_reco.reconstruction.evidence.ends import choose_ends
from nemo_reco.reconstruction.evidence.prior import STEEPEST_BUNDLE, sources_cost
from nemo_reco.reconstruction.evidence.survey import Seen, SeenByHit, Survey, list_hits, list_pmts
from nemo_reco.reconstruction.evidence.terms import (
    Stretch,
    Sums,
    classify_hits,
    dark_terms,
    hit_terms,
)
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import place_vertex
from nemo_reco.reconstruction.sources import kinds_of, source_of
from nemo_reco.response.classes import first_class
from nemo_reco.response.tables import LINE, POINT, Pdf, of_class

_SURE_PROBABILITY = 10 / 11  # a hit is surely a source's from odds of ten to one on
END_MARGIN_M = 20.0
"""The lit stretch reaches so far beyond its sure hits."""

_WHOLE_LINE = -math.inf, math.inf
_LEAST_STRENGTH = 1.0  # a line's brightness, or a point's GeV
MOST_BRIGHTNESS = 1e7
_MOST_SHOWER_GEV = 1e10
_MOST_SURVEYS = 5  # of one assessment
_MOST_TURNS = 3  # of fitting the strengths and then the ends, in one survey
_MOST_STEPS = 6  # in the strengths, in one turn
_SAME_END_M = 20.0  # ends that move less need no further turn
_LARGEST_STEP_FACTOR = math.e**2  # on a strength
_SETTLED_CHI_SQUARED = 0.3  # a smaller step in the strengths is not taken
DAMPING = 0.5
"""Added to the information on ln(strength), so that a handful of PMTs cannot throw a step far."""


@compiled
def assess(
    event: Event,
    hypothesis: Record,
    faintest_pe: float,
    pooled_below_pe: float,
    leeway: float,
    survey: Survey,
) -> None:
    """Fill in all that a hypothesis has from the evidence, and leave its terms in the survey.

    The survey is repeated until the strengths are within the factor `leeway` of those that set
    its reach and its classes.
    """
    hypothesis.is_bundle &= hypothesis.dir_z < STEEPEST_BUNDLE and hypothesis.shower_gev == 0.0
    for _ in range(_MOST_SURVEYS):
        brightness, gev = hypothesis.brightness, hypothesis.shower_gev
        list_hits(event, hypothesis, faintest_pe, survey)
        for kind in kinds_of(hypothesis):
            list_pmts(event, source_of(hypothesis, kind), faintest_pe, pooled_below_pe, survey)
        log_ratio = _fit_light(event, hypothesis, survey) - sources_cost(hypothesis)
        if _is_within(hypothesis.brightness, brightness, leeway) and _is_within(
            hypothesis.shower_gev, gev, leeway
        ):
            break
    hypothesis.log_ratio = log_ratio if is_number(log_ratio) else -math.inf
    if hypothesis.first_m > -math.inf or hypothesis.last_m < math.inf:
        hit_terms(hypothesis, (hypothesis.first_m, hypothesis.last_m), survey)
    _count_hits(event, hypothesis, survey)


@compiled
def _fit_light(event: Event, hypothesis: Record, survey: Survey) -> float:
    """The strengths and the line's ends in turn, until they suit each other. Return their Λ."""
    classify_hits(event, hypothesis, survey)
    for _ in range(_MOST_TURNS):
        stretch = (hypothesis.first_m, hypothesis.last_m)
        classes = first_class(hypothesis.brightness, False)
        log_ratio = _fit_strengths(hypothesis, stretch, survey)
        place_vertex(hypothesis)
        hypothesis.line_gain = hypothesis.middle_m = 0.0
        if hypothesis.brightness == 0.0:
            return log_ratio
        is_new_class = first_class(hypothesis.brightness, False) != classes
        if is_new_class:
            classify_hits(event, hypothesis, survey)
        if is_new_class or stretch != _WHOLE_LINE:
            hit_terms(hypothesis, _WHOLE_LINE, survey)
        hypothesis.middle_m = _middle_m(event.response, survey)
        choose_ends(hypothesis, survey)
        if not (
            abs(hypothesis.first_m - stretch[0]) > _SAME_END_M
            or abs(hypothesis.last_m - stretch[1]) > _SAME_END_M
        ):
            break
    return log_ratio + hypothesis.line_gain


@inline
def _is_within(value: float, before: float, factor: float) -> bool:
    return value <= before * factor and before <= value * factor


@compiled
def _sure_ends(survey: Survey) -> Stretch:
    table, first_m, last_m = survey.seen[LINE], math.inf, -math.inf
    for hit in range(survey.sizes.hits):
        is_sure = table[SeenByHit.PROBABILITY, hit] > _SURE_PROBABILITY
        emission_m = table[Seen.EMISSION, hit]
        first_m = min(first_m, emission_m if is_sure else math.inf)
        last_m = max(last_m, emission_m if is_sure else -math.inf)
    return first_m, last_m


@compiled
def _fit_strengths(hypothesis: Record, stretch: Stretch, survey: Survey) -> float:
    """Fisher scoring on the light itself, in which Λ is nearer to a parabola than in its logarithm.
    Return the Λ of the point alone."""
    for turn in range(_MOST_STEPS + 1):
        without_line, line_score, point_score = hit_terms(hypothesis, stretch, survey)
        line = dark_terms(LINE, hypothesis.brightness, stretch, survey)
        point = dark_terms(POINT, hypothesis.shower_gev, stretch, survey)
        brightness, of_line = _stepped(hypothesis.brightness, line_score, line, MOST_BRIGHTNESS)
        gev, of_point = _stepped(hypothesis.shower_gev, point_score, point, _MOST_SHOWER_GEV)
        if turn == _MOST_STEPS or not of_line + of_point > _SETTLED_CHI_SQUARED:
            break
        hypothesis.brightness, hypothesis.shower_gev = brightness, gev
    information = line.information if hypothesis.brightness > 0.0 else point.information
    hypothesis.light_sigma = (information + 1.0) ** -0.5  # with a prior of a factor e
    return without_line + point.log_ratio


@compiled
def _stepped(strength: float, hits_score: float, dark: Sums, most: float) -> tuple[float, float]:
    """And the step's χ²."""
    if strength == 0.0:
        return 0.0, 0.0
    factor = 1.0 + (hits_score + dark.score) / (dark.information + DAMPING)
    factor = clip(factor, 1 / _LARGEST_STEP_FACTOR, _LARGEST_STEP_FACTOR)
    stepped = clip(strength * factor, _LEAST_STRENGTH, most)
    return stepped, math.log(stepped / strength) ** 2 * (dark.information + 1.0)


@inline
def _middle_m(response: Record, survey: Survey) -> float:
    table, weights, moment = survey.seen[LINE], in_all_lanes(1e-12), in_all_lanes(0.0)
    for first in range(0, survey.sizes.hits, LANES):
        rows = block(first)
        weight = table[SeenByHit.PROBABILITY, rows] * of_class(
            response.mixtures, table[SeenByHit.CLASS, rows], Pdf.INFORMATION
        )
        weights, moment = weights + weight, moment + weight * table[Seen.EMISSION, rows]
    return total(moment) / total(weights)


@inline
def _count_hits(event: Event, hypothesis: Record, survey: Survey) -> None:
    """Hits that are more likely a source's than noise, and strings with a sure one."""
    n_hits, n_line_hits, n_strings, last_string = 0, 0.0, 0, -1.0
    for hit in range(survey.sizes.hits):
        of_line = survey.seen[LINE, SeenByHit.PROBABILITY, hit]
        probability = of_line + (
            survey.seen[POINT, SeenByHit.PROBABILITY, hit] if hypothesis.shower_gev else 0.0
        )
        string = event.detector.modules[Module.STRING, int(survey.hits[Hit.MODULE, hit])]
        n_hits, n_line_hits = n_hits + (probability > 0.5), n_line_hits + of_line
        n_strings += (probability > _SURE_PROBABILITY) & (string != last_string)
        last_string = string if probability > _SURE_PROBABILITY else last_string
    hypothesis.n_hits, hypothesis.n_line_hits, hypothesis.n_strings = n_hits, n_line_hits, n_strings
    hypothesis.first_lit_m, hypothesis.last_lit_m = _sure_ends(survey)
