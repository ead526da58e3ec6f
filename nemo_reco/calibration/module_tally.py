"""The first light on the modules along known tracks, as the continuous response is fitted to it."""

from collections.abc import Sequence

import numpy as np

from nemo_reco._support.arrays import Record, vectors
from nemo_reco.calibration.network_fit import FirstHits
from nemo_reco.conditions.tally import KnownEvents, is_lit_stretch
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.references import by_reference
from nemo_reco.reconstruction.context import Batch, event_of
from nemo_reco.reconstruction.evidence.assessment import assess_all
from nemo_reco.reconstruction.evidence.survey import Seen, SeenByHit, Survey, list_hits
from nemo_reco.reconstruction.fit.registry import fit_hypotheses
from nemo_reco.reconstruction.hits.prepared import Hit
from nemo_reco.reconstruction.hypothesis import rows_where
from nemo_reco.reconstruction.measurements.first_light import NetworkSpace, describe_modules
from nemo_reco.reconstruction.sources import FAINTEST_PE
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.tables import LINE
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.telescope.coordinates import angle_between

_SAME_BUNDLE_RAD = 0.1  # a fit that is farther from the truth does not shift it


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
