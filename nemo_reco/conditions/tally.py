"""Histograms of what the PMTs saw of known muons or showers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.references import by_reference
from nemo_reco.reconstruction.context import Batch, event_of
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.evidence.log_ratio import END_MARGIN_M
from nemo_reco.reconstruction.evidence.survey import (
    Seen,
    SeenByHit,
    SeenByPmt,
    Survey,
    list_hits,
    list_pmts,
)
from nemo_reco.reconstruction.evidence.terms import classify_hits
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import track_of
from nemo_reco.reconstruction.sources import FAINTEST_PE, source_of, view
from nemo_reco.response.classes import N_CELLS, N_CLASSES, N_KINDS, first_class
from nemo_reco.response.fit import Observations
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.shower_light import FINE_EMISSIONS, emission_step, first_shower_class
from nemo_reco.response.tables import LINE, POINT

_SURELY_NOISE_NS = -250.0
"""Nothing that a muon makes comes this long before its direct light."""


class KnownEvents(NamedTuple):
    """Events, and the hypotheses that they are taken to hold: lines alone, or points alone."""

    batch: Batch
    known: Array

    def under(self, model: ResponseModel) -> "KnownEvents":
        return KnownEvents(self.batch.under(model), self.known.copy())


def observations(
    samples: Sequence[KnownEvents], model: ResponseModel, kind: int = LINE
) -> Observations:
    """Of a line only the lit stretch counts, at the brightness that it shows. A point keeps the
    energy that it is given."""
    seen = Observations(kind)
    for batch, known in (sample.under(model) for sample in samples):
        survey = Survey.sized_for(batch)
        if kind == LINE:
            assess_all(batch, known)
        for hypothesis in known:
            if kind == POINT or hypothesis.first_lit_m <= hypothesis.last_lit_m:
                _survey_every_pmt(batch, hypothesis, kind, survey)
                _add(batch, hypothesis, kind, survey, seen)
    return seen


@lean_kernel
def _survey_every_pmt(batch: Batch, hypothesis: Record, kind: int, survey: Survey) -> None:
    event, survey = event_of(by_reference(batch), hypothesis.event), by_reference(survey)
    list_hits(event, hypothesis, FAINTEST_PE, survey)
    classify_hits(event, hypothesis, survey)
    list_pmts(event, source_of(hypothesis, kind), FAINTEST_PE, 0.0, survey)


def is_lit_stretch(track: Record, emission_m: Array) -> Array:
    first_m, last_m = track.first_lit_m - END_MARGIN_M, track.last_lit_m + END_MARGIN_M
    return np.asarray((emission_m >= first_m) & (emission_m <= last_m))


def _add(batch: Batch, hypothesis: Record, kind: int, survey: Survey, seen: Observations) -> None:
    hits = survey.seen[kind, :, : survey.sizes.hits]
    pmts = survey.pmts[kind, :, : survey.sizes.pmts[kind]]
    weights = [np.ones(hits.shape[1]), pmts[SeenByPmt.COUNT]]
    if kind == LINE:
        weights = [
            weight * is_lit_stretch(hypothesis, table[Seen.EMISSION])
            for weight, table in zip(weights, (hits, pmts), strict=True)
        ]
        seen.noise_kinds += _noise_kinds(batch, hypothesis)
    # A row for each hit, and then one for each group of like PMTs.
    cells = np.concatenate([_fine_cell(hits, kind), _fine_cell(pmts, kind)])
    lit, working = np.append(weights[0], 0 * weights[1]), np.append(0 * weights[0], weights[1])
    if kind == LINE:
        expected_pe = hypothesis.brightness * batch.response.line_light[cells]
        classes = np.full(len(cells), first_class(hypothesis.brightness, hypothesis.is_bundle))
    else:
        expected_pe = hypothesis.shower_gev * batch.response.point_light[cells]
        classes = first_shower_class(FINE_EMISSIONS[cells // N_CELLS], expected_pe)
    place = batch.response.place[kind, cells % N_CELLS] - kind * N_CLASSES
    group = (classes // N_KINDS + place).astype(int)
    noise_per_ns = batch.prepared.noise_per_ns[hypothesis.event]
    seen.add_exposure(cells, group, expected_pe, working, lit, noise_per_ns)
    seen.add_hits(
        hits[SeenByHit.CLASS, weights[0] > 0].astype(int) - kind * N_CLASSES,
        hits[SeenByHit.RESIDUAL_NS, weights[0] > 0],
    )


def _fine_cell(table: Array, kind: int) -> Array:
    """The place in the source's table of light."""
    step = np.round(sum(emission_step(table[Seen.EMISSION]))) if kind == POINT else 0
    return np.asarray(step * N_CELLS + table[Seen.CELL]).astype(int)


def _noise_kinds(batch: Batch, track: Record) -> Array:
    hits = event_of(batch, track.event).hits
    arrival_ns = view(
        LINE, track_of(track), tuple(hits[: Hit.TIME]), batch.detector.optics
    ).arrival_ns
    return np.bincount(
        hits[Hit.KIND, hits[Hit.TIME] - arrival_ns < _SURELY_NOISE_NS].astype(int),
        minlength=N_KINDS,
    )
