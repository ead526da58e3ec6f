"""What the lit and the dark PMTs along fitted muons say of the light that reaches each module."""

import numpy as np

from nemo_reco._support.arrays import Array, Record, stacked
from nemo_reco.kernels.jit import compiled, lean_kernel
from nemo_reco.kernels.lanes import LANES, block, in_all_lanes, new_table, row_numbers, take, total
from nemo_reco.kernels.references import by_reference
from nemo_reco.kernels.vectors import Vector, vector_at
from nemo_reco.reconstruction.context import Batch, Event, event_of
from nemo_reco.reconstruction.evidence.survey import Survey, list_hits
from nemo_reco.reconstruction.hits.detector_tables import Module, incidence
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.sources import FAINTEST_PE, reach_m, source_of, view
from nemo_reco.response.classes import cell_of
from nemo_reco.response.hit_probability import light_score, no_noise_probability, visibility
from nemo_reco.response.tables import LINE

MODULE_LIGHT = np.dtype(
    [
        ("track", "i8"),
        ("module", "i8"),
        ("distance_m", "f8"),
        ("emission_m", "f8"),
        ("score", "f8"),  # by ln of its light
        ("information", "f8"),
        ("facing_score", "f8"),  # by the slope of that with the incidence of its PMTs
        ("facing_information", "f8"),
    ]
)


def light_on_modules(batch: Batch, tracks: Array) -> Array:
    """A row for each module beside the lit stretch of each track, at the track's brightness."""
    first_slots, survey = batch.detector.first_slots, Survey.sized_for(batch)
    rows = np.zeros(len(first_slots), (np.record, MODULE_LIGHT))
    is_lit = new_table(1, first_slots[-1])[0]
    parts = [rows[:0].copy()]
    for row, track in enumerate(tracks):
        rows["track"] = row
        parts.append(rows[: _survey_modules(batch, track, survey, is_lit, rows)].copy())
    return stacked(parts)


@lean_kernel
def _survey_modules(batch: Batch, track: Record, survey: Survey, is_lit: Array, rows: Array) -> int:
    event, survey, count = event_of(by_reference(batch), track.event), by_reference(survey), 0
    list_hits(event, track, FAINTEST_PE, survey)
    for hit in range(survey.sizes.hits):
        is_lit[int(survey.hits[Hit.SLOT, hit])] = 1.0
    radius_m = reach_m(event.response, source_of(track, LINE), FAINTEST_PE)
    for module in range(len(event.detector.first_slots) - 1):
        place = vector_at(event.detector.modules, Module.X, module)
        seen = view(LINE, track_of(track), place, event.detector.optics)
        if seen.distance_m < radius_m and track.first_lit_m < seen.emission < track.last_lit_m:
            row, count = rows[count], count + 1
            row.module, row.distance_m, row.emission_m = module, seen.distance_m, seen.emission
            _add_pmts(event, track.brightness, seen.back, is_lit, row)
    for hit in range(survey.sizes.hits):
        is_lit[int(survey.hits[Hit.SLOT, hit])] = 0.0
    return count


@compiled
def _add_pmts(event: Event, brightness: float, back: Vector, is_lit: Array, row: Record) -> None:
    detector, no_noise = event.detector, no_noise_probability(event.noise_per_ns)
    row.score = row.information = row.facing_score = row.facing_information = 0.0
    end, cosine_sum = detector.first_slots[row.module + 1], 0.0
    for slot in range(detector.first_slots[row.module], end, LANES):
        slots = block(slot)
        cosine, is_own = incidence(detector.facing, 0, slots, back), row_numbers(slots) < end
        cell = cell_of(in_all_lanes(row.distance_m), cosine)
        light = brightness * detector.efficiency[slots] * take(event.response.line_light, cell)
        score, information = light_score(
            visibility(LINE, light), event.working_pmts[slots], is_lit[slots], no_noise
        )
        row.score += total(score * is_own)
        row.information += total(information * is_own)
        row.facing_score += total(score * cosine * is_own)
        row.facing_information += total(information * cosine * cosine * is_own)
        cosine_sum += total(information * cosine * is_own)
    # The module's light as a whole is left free.
    row.facing_score -= cosine_sum * row.score / (row.information + 1e-9)
    row.facing_information -= cosine_sum * cosine_sum / (row.information + 1e-9)
