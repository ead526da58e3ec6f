"""The pulses along known tracks, as the continuous response is fitted to them."""

from collections.abc import Sequence

import numpy as np

from nemo_reco._support.jit import lean_kernel
from nemo_reco.calibration.network_fit import Pulses
from nemo_reco.calibration.responses import Sample
from nemo_reco.coordinates import angle_between
from nemo_reco.reconstruction.hits.prepared import event_hits
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.track.brightness import survey
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext, event_context
from nemo_reco.reconstruction.track.fitting import fit_candidates
from nemo_reco.reconstruction.track.pulse_features import FeatureBuffers, describe_pulses
from nemo_reco.reconstruction.track.straight_track import track_at
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import BLOCK, N_FEATURES

_SAME_BUNDLE_RAD = 0.1


def _on_bundle_axes(
    sample: Sample, model: ResponseModel, settings: ReconstructionSettings
) -> Sample:
    """A bundle's true track is that of one muon. Shift it to where a fit puts them all."""
    batch, known = sample.under(model)
    fitted = fit_candidates(
        batch.by_class(), known.take(known.is_bundle), "gsf", model, settings
    ).best
    moved, rows = (
        known.take(np.arange(len(known.event))),
        np.searchsorted(known.event, fitted.event),
    )
    direction = known.tracks.direction[rows]
    is_same = angle_between(direction, fitted.tracks.direction) < _SAME_BUNDLE_RAD
    moved.tracks.put(rows[is_same], fitted.tracks._replace(direction=direction).take(is_same))
    moved.brightness[rows[is_same]] = fitted.brightness[is_same]
    return Sample(batch, moved)


def pulses_along(
    samples: Sequence[Sample], model: ResponseModel, settings: ReconstructionSettings
) -> Pulses:
    parts, most = [], settings.max_modules
    for batch, candidates in (_on_bundle_axes(sample, model, settings) for sample in samples):
        buffers = FeatureBuffers.sized_for(most)
        for row, event in enumerate(candidates.event):
            count, first_m, last_m = _describe_one(batch, candidates, row, most, buffers)
            leads = batch.road.hits[:count]
            kept = np.flatnonzero((leads["emission_m"] > first_m) & (leads["emission_m"] < last_m))
            features = buffers.blocks.reshape(-1, N_FEATURES, BLOCK)[kept // BLOCK, :, kept % BLOCK]
            kind = event_hits(batch.prepared, event).kind[leads["row"][kept]]
            noise = batch.prepared.noise_by_kind[event, kind].astype(np.float32)
            parts.append((features, leads["residual_ns"][kept], noise))
    return Pulses(*map(np.concatenate, zip(*parts, strict=True)))


@lean_kernel
def _describe_one(
    batch: BatchContext, candidates: TrackCandidates, row: int, most: int, buffers: FeatureBuffers
) -> tuple[int, float, float]:
    """The number of pulses left in the road and the blocks, and the ends of the lit stretch."""
    event, track = event_context(batch, candidates.event[row]), track_at(candidates.tracks, row)
    stretch = survey(event, track, candidates.brightness[row], 1.0)
    count, _ = describe_pulses(event, track, stretch.brightness, most, 0.0, buffers)
    return count, stretch.first_m, stretch.last_m
