"""Improve interactions in rounds: survey all PMTs, filter the best hits, and rescale the light."""

import math
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco._support.jit import compiled, inline, lean_kernel
from nemo_reco._support.numerics import fill, is_number
from nemo_reco._support.vectors import combined, moved, perpendiculars, unit
from nemo_reco.reconstruction.settings import ReconstructionSettings, variances_ns2, wide_inflation
from nemo_reco.reconstruction.track.brightness import BRIGHTEST, MOST_NARROWING
from nemo_reco.reconstruction.track.context import BatchContext, EventContext, event_context
from nemo_reco.reconstruction.track.hit_selection import (
    RankingBuffers,
    next_rank,
    start_ranking,
    useful_information,
)
from nemo_reco.reconstruction.track.search.shortlist import track_of
from nemo_reco.reconstruction.track.straight_track import Track
from nemo_reco.reconstruction.vertex.filter import (
    MUON,
    SHOWER,
    Belief,
    HitModel,
    add_outer,
    filter_hits,
    invert,
    maximise_likelihood,
    set_gradients,
    set_scaled,
)
from nemo_reco.reconstruction.vertex.interactions import (
    N_PARAMETERS,
    TILT_X,
    TILT_Y,
    TIME,
    X,
    Y,
    Z,
    set_vertex,
)
from nemo_reco.reconstruction.vertex.survey import Survey, SurveyBuffers, survey
from nemo_reco.response.shower_light import ShowerTables
from nemo_reco.showers import mean_depth_m

_VAGUE_SIGMA = np.array([30.0, 30.0, 30.0, 120.0, 0.6, 0.6])
_SEED_SIGMA = np.array([3.0, 3.0, 5.0, 15.0, 0.02, 0.02])
"""A rough start may be this far off, however well its hits seem to pin it down."""
_FAINTEST_GEV, _BRIGHTEST_GEV, _BARE_MUON = 1.0, 1e10, 1.4
_LARGEST_LOG_STEP, _DAMPING = 2.0, 0.5
_APART_RAD, _APART_GEV = 0.15, 50.0
"""Between a muon and the hadrons' axis, along each axis, at this energy; it falls as its root."""
_SETBACK, _SETBACK_SHARE = 3.0, 0.002
"""A step that lowers the log-ratio by more than this, plus this share, is cut short or undone."""
_SETTLED = 0.1
"""A fit ends when its step's χ² is below this, times one plus a hundredth of its hits."""


class Plan(NamedTuple):
    rounds: int
    most_hits: int
    is_rough: bool
    narrowing: float
    uses_likelihood: bool
    prior_inflation: float
    module_variance: float
    string_variance: float

    @classmethod
    def of(
        cls,
        settings: ReconstructionSettings,
        rounds: int,
        most_hits: int,
        is_rough: bool = False,
        method: str | None = None,
    ) -> "Plan":
        """Without a method it is the search's."""
        return cls(
            rounds,
            min(most_hits, settings.max_hits),
            is_rough,
            1.0 if method else MOST_NARROWING,
            method == "likelihood",
            wide_inflation(settings),
            *variances_ns2(settings.calibration_error),
        )


class _Buffers(NamedTuple):
    survey: SurveyBuffers
    ranking: RankingBuffers
    order: Array
    belief: Belief
    expected: Array
    spread: Array
    by_string: Array


class _Step(NamedTuple):
    """What a round would change, from where it began."""

    start: Track
    shower_gev: float
    brightness: float
    log_gev: float
    log_brightness: float


def refine(batch: BatchContext, tables: ShowerTables, rows: Array, plan: Plan) -> Array:
    """In place. Each row ends as it was last surveyed."""
    if not len(rows):
        return rows
    n_strings = batch.telescope.module_string.max(initial=0) + 1
    buffers = _Buffers(
        SurveyBuffers.sized_for(batch),
        RankingBuffers.sized_for(batch.road),
        np.empty(plan.most_hits, np.int64),
        Belief.empty(),
        np.empty((N_PARAMETERS, N_PARAMETERS)),
        np.empty((N_PARAMETERS, N_PARAMETERS)),
        np.empty((n_strings + 1, N_PARAMETERS)),
    )
    _refine_all(batch, tables, rows, plan, buffers)
    return rows


@lean_kernel
def _refine_all(
    batch: BatchContext, tables: ShowerTables, rows: Array, plan: Plan, buffers: _Buffers
) -> None:
    for one in rows:
        event, best, share, is_settled = event_context(batch, one.event), -math.inf, 1.0, False
        step = _Step(track_of(one), one.shower_gev, one.brightness, 0.0, 0.0)
        for turn in range(plan.rounds + 1):
            found = survey(event, tables, one, plan.narrowing, buffers.survey)
            is_last = is_settled or turn >= plan.rounds - 1
            if (
                turn > 0
                and share > 0.0
                and not one.log_ratio > best - _SETBACK - _SETBACK_SHARE * abs(best)
            ):
                share, is_settled = (0.0, True) if is_last or share < 0.5 else (0.4 * share, False)
            elif is_last and plan.is_rough:
                break
            else:
                best, share = one.log_ratio, 1.0
                step, is_settled = _fit(
                    event, tables, one, found, plan, plan.is_rough and turn == 0, buffers
                )
                if is_last or is_settled:
                    break
            _take(step, buffers.belief.mean, share, one)
        if not is_number(one.log_ratio + one.covariance[TILT_X, TILT_X]):
            one.log_ratio = -math.inf


@compiled
def _fit(
    event: EventContext,
    tables: ShowerTables,
    one: Record,
    found: Survey,
    plan: Plan,
    is_rough: bool,
    buffers: _Buffers,
) -> tuple[_Step, bool]:
    """Leave the state's step in the belief's mean, and set the interaction's covariance."""
    belief, listed = buffers.belief, buffers.survey.hits[: found.n_listed]
    depth_m, offsets = (
        mean_depth_m(one.shower_gev, one.brightness > 0.0),
        plan.module_variance + plan.string_variance,
    )
    model = HitModel(
        event.telescope, event.response.gaussians, tables.classes.gaussians, depth_m, offsets
    )
    order = buffers.order[: _choose_hits(event, tables, listed, buffers)]
    _expect(event, tables, listed, order, model, plan, buffers)

    # The prior is wide and about the start. The light then makes its one measurement.
    set_scaled(belief.information, 1.0 / plan.prior_inflation, buffers.expected)
    for i in range(N_PARAMETERS):
        belief.information[i, i] += _VAGUE_SIGMA[i] ** -2
        buffers.expected[i, i] += _VAGUE_SIGMA[i] ** -2
    if is_rough:
        invert(belief.information)
        for i in range(N_PARAMETERS):
            belief.information[i, i] += _SEED_SIGMA[i] ** 2
        invert(belief.information)
    (xx, xy, yy), (score_x, score_y) = _direction_of_light(found, one)
    for matrix in (belief.information, buffers.expected):
        matrix[TILT_X, TILT_X] += xx
        matrix[TILT_Y, TILT_Y] += yy
        matrix[TILT_X, TILT_Y] += xy
        matrix[TILT_Y, TILT_X] += xy
    set_scaled(belief.covariance, 1.0, belief.information)
    invert(belief.covariance)
    for i in range(N_PARAMETERS):
        belief.mean[i] = (
            belief.covariance[i, TILT_X] * score_x + belief.covariance[i, TILT_Y] * score_y
        )

    invert(buffers.expected)
    if plan.uses_likelihood:
        set_scaled(belief.covariance, 1.0, buffers.expected)
        maximise_likelihood(listed, order, model, belief)
    else:
        filter_hits(listed, order, model, belief)

    light, size = found.shower, 0.0
    unexplained = (
        light.score[2] - light.x_energy * belief.mean[TILT_X] - light.y_energy * belief.mean[TILT_Y]
    )
    log_gev = _log_step(
        unexplained, light.diagonal[2], one.shower_gev, _FAINTEST_GEV, _BRIGHTEST_GEV
    )
    log_brightness = 0.0
    if one.brightness > 0.0:
        log_brightness = _log_step(
            found.brightness_score,
            found.brightness_information,
            one.brightness,
            _BARE_MUON,
            BRIGHTEST,
        )
    for i in range(N_PARAMETERS):
        size += belief.mean[i] ** 2 / buffers.expected[i, i]
        for j in range(N_PARAMETERS):
            one.covariance[i, j], one.offset_spread[i, j] = (
                buffers.expected[i, j],
                buffers.spread[i, j],
            )
    size += log_gev**2 * light.diagonal[2] + log_brightness**2 * found.brightness_information
    step = _Step(track_of(one), one.shower_gev, one.brightness, log_gev, log_brightness)
    return step, not size > _SETTLED * (1.0 + 0.01 * one.n_hits)


@inline
def _log_step(score: float, information: float, value: float, least: float, most: float) -> float:
    """Fisher scoring on the light itself, in which the likelihood is nearer to a parabola."""
    factor = 1.0 + score / (information + _DAMPING)
    factor = min(max(factor, math.exp(-_LARGEST_LOG_STEP)), math.exp(_LARGEST_LOG_STEP))
    return math.log(min(max(value * factor, least), most) / value)


@inline
def _direction_of_light(
    found: Survey, one: Record
) -> tuple[tuple[float, float, float], tuple[float, float]]:
    """The information and the score on the two tilts, whatever the shower's energy is."""
    light = found.shower
    by_x, by_y = (
        light.x_energy / (light.diagonal[2] + _DAMPING),
        light.y_energy / (light.diagonal[2] + _DAMPING),
    )
    xx, yy = light.diagonal[0] - by_x * light.x_energy, light.diagonal[1] - by_y * light.y_energy
    apart = _APART_RAD**2 * _APART_GEV / one.shower_gev if one.brightness > 0.0 else 0.0
    kept = 1.0 / (1.0 + 0.5 * (xx + yy) * apart)
    score = (
        kept * (light.score[0] - by_x * light.score[2]),
        kept * (light.score[1] - by_y * light.score[2]),
    )
    return (kept * xx, kept * (light.xy - by_x * light.y_energy), kept * yy), score


@compiled
def _choose_hits(
    event: EventContext, tables: ShowerTables, listed: Array, buffers: _Buffers
) -> int:
    """Fill `order` with rows of the list, the most informative first. Return their number."""
    muon, shower, ranking = event.response, tables.classes, buffers.ranking
    for index in range(len(listed)):
        hit = listed[index]
        ranking.hits[index].information = max(
            useful_information(
                muon.information[hit.muon_class], hit.muon_signal_ns, muon.width_ns[hit.muon_class]
            ),
            useful_information(
                shower.information[hit.shower_class],
                hit.shower_signal_ns,
                shower.width_ns[hit.shower_class],
            ),
        )
    count = min(start_ranking(event.hits, listed, ranking), len(buffers.order))
    for index in range(len(listed)):
        rank = next_rank(ranking, index)
        if rank < count:
            buffers.order[rank] = index
    return count


@compiled
def _expect(
    event: EventContext,
    tables: ShowerTables,
    listed: Array,
    order: Array,
    model: HitModel,
    plan: Plan,
    buffers: _Buffers,
) -> None:
    """Put the hits' expected information into `buffers.expected`, and the variance that offsets
    give their score into `buffers.spread`."""
    gradients, by_string, by_module = (
        buffers.belief.gradients,
        buffers.by_string[:-1],
        buffers.by_string[-1],
    )
    for i in range(N_PARAMETERS):
        fill(buffers.expected[i], 0.0)
        fill(buffers.spread[i], 0.0)
    for string in range(len(by_string) if plan.string_variance else 0):
        fill(by_string[string], 0.0)
    for index in order:
        hit = listed[index]
        set_gradients(hit, model, gradients)
        muon = hit.muon_probability * event.response.information[hit.muon_class]
        shower = hit.shower_probability * tables.classes.information[hit.shower_class]
        add_outer(buffers.expected, muon, gradients[MUON])
        add_outer(buffers.expected, shower, gradients[SHOWER])
        if model.offset_variance:
            string = by_string[event.telescope.module_string[event.hits.module[hit.row]]]
            for i in range(N_PARAMETERS):
                by_module[i] = muon * gradients[MUON, i] + shower * gradients[SHOWER, i]
                string[i] += by_module[i]
            add_outer(buffers.spread, plan.module_variance, by_module)
    for string in range(len(by_string) if plan.string_variance else 0):
        add_outer(buffers.spread, plan.string_variance, by_string[string])


@compiled
def _take(step: _Step, state: Array, share: float, one: Record) -> None:
    """Move the interaction by this share of a step."""
    (first, second), (position, direction, time) = perpendiculars(step.start.direction), step.start
    if share > 0.0:
        position = moved(
            position, share, combined((state[X], state[Y], state[Z]), first, second, direction)
        )
        direction = unit(
            combined((share * state[TILT_X], share * state[TILT_Y], 1.0), first, second, direction)
        )
        time += share * state[TIME]
    set_vertex(one, Track(position, direction, time))
    one.shower_gev = step.shower_gev * math.exp(share * step.log_gev)
    one.brightness = step.brightness * math.exp(share * step.log_brightness)
