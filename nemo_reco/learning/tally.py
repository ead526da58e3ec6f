"""What was seen of known muons or showers: histograms of the PMTs for the classes of hit, and
the first light on each module for the network."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array, Record, vectors
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.references import by_reference
from nemo_reco.learning.network_fit import FirstHits
from nemo_reco.reconstruction.context import Batch, event_of
from nemo_reco.reconstruction.evidence.assessment import assess_all, is_lit_stretch
from nemo_reco.reconstruction.evidence.survey import (
    Seen,
    SeenByHit,
    SeenByPmt,
    Survey,
    list_hits,
    list_pmts,
)
from nemo_reco.reconstruction.evidence.terms import classify_hits
from nemo_reco.reconstruction.fit.registry import fit_hypotheses
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import rows_where, track_of
from nemo_reco.reconstruction.measurements.first_light import NetworkSpace, describe_modules
from nemo_reco.reconstruction.sources import FAINTEST_PE, source_of, view
from nemo_reco.response.classes import N_CELLS, N_CLASSES, N_KINDS, first_class
from nemo_reco.response.fit import Observations
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.shower_light import FINE_EMISSIONS, emission_step, first_shower_class
from nemo_reco.response.tables import LINE, POINT
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.telescope.coordinates import angle_between

_SURELY_NOISE_NS = -250.0
"""Nothing that a muon makes comes this long before its direct light."""

_SAME_BUNDLE_RAD = 0.1  # a fit that is farther from the truth does not shift it


class KnownEvents(NamedTuple):
    """Events, and the hypotheses that they are taken to hold: lines alone, or points alone."""

    batch: Batch
    known: Array

    def under(self, model: ResponseModel) -> "KnownEvents":
        return KnownEvents(self.batch.under(model), self.known.copy())

    def only(self, rows: Array | slice) -> "KnownEvents":
        return KnownEvents(self.batch, self.known[rows])


def n_known(samples: Sequence[KnownEvents]) -> int:
    return sum(len(sample.known) for sample in samples)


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


def first_hits_along(
    samples: Sequence[KnownEvents], model: ResponseModel, settings: ReconstructionSettings
) -> FirstHits:
    parts, space = [], NetworkSpace.sized_for(settings.max_modules)
    for batch, known in (_on_bundle_axes(sample, model, settings) for sample in samples):
        survey = Survey.sized_for(batch)
        for track in known:
            _describe(batch, track, survey, space)
            seen = survey.seen[LINE, :, : survey.sizes.hits]
            kept = np.flatnonzero(is_lit_stretch(track, seen[Seen.EMISSION]))
            noise = batch.prepared.noise_by_kind[
                track.event, survey.hits[Hit.KIND, kept].astype(int)
            ]
            parts.append((space.features[:, kept].T, seen[SeenByHit.RESIDUAL_NS, kept], noise))
    return FirstHits(*map(np.concatenate, zip(*parts, strict=True)))


def _on_bundle_axes(
    sample: KnownEvents, model: ResponseModel, settings: ReconstructionSettings
) -> KnownEvents:
    """A bundle's true track is that of one muon. Shift it to where a fit puts them all."""
    batch, known = sample.under(model)
    bundles = rows_where(known, known["is_bundle"])
    fitted = fit_hypotheses(batch, bundles, "gsf", model, settings, by_class=True).hypotheses
    rows = np.searchsorted(known["event"], fitted["event"])
    is_same = angle_between(vectors(known[rows], "dir"), vectors(fitted, "dir")) < _SAME_BUNDLE_RAD
    for name in ("pos_x", "pos_y", "pos_z", "time", "brightness"):
        known[name][rows[is_same]] = fitted[name][is_same]
    assess_all(batch, known)
    return KnownEvents(batch, known)


@lean_kernel
def _describe(batch: Batch, track: Record, survey: Survey, space: NetworkSpace) -> None:
    list_hits(event_of(by_reference(batch), track.event), track, FAINTEST_PE, by_reference(survey))
    describe_modules(track, 0.0, by_reference(survey), by_reference(space))
