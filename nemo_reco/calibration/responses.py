"""The light table and the residual densities, from events with known tracks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.calibration.tally import observe
from nemo_reco.estimation.splft import smooth_histogram
from nemo_reco.reconstruction.track.candidates import TrackCandidates
from nemo_reco.reconstruction.track.context import BatchContext
from nemo_reco.response import fit
from nemo_reco.response.model import Mixtures, ResponseModel

_LIGHT_ROUNDS = 2
LEAST_HITS_TO_REFIT = 1.0
_PRIOR_HITS = 300.0


class Sample(NamedTuple):
    """Events, and the tracks that they are taken to hold."""

    batch: BatchContext
    candidates: TrackCandidates

    def under(self, model: ResponseModel) -> "Sample":
        return Sample(self.batch.under(model), self.candidates)


def observations(samples: Sequence[Sample], model: ResponseModel) -> fit.Observations:
    seen = fit.Observations()
    for sample in samples:
        observe(*sample.under(model), seen)
    return seen


def fit_response(base: ResponseModel, samples: Sequence[Sample], components: int) -> ResponseModel:
    model = base
    for _ in range(_LIGHT_ROUNDS):
        model = replace(
            model, log_light=fit.improved_light(model.log_light, observations(samples, model))
        )
    seen = observations(samples, model)
    noise_share = fit.fitted_noise_share(base, seen)
    shapes = fit.signal_shapes(base, seen, noise_share)
    expected_hits = seen.signal_pmts[..., None] * shapes
    is_wanted = expected_hits.sum(axis=-1) > LEAST_HITS_TO_REFIT
    rates = np.concatenate([sample.batch.prepared.noise_per_ns for sample in samples])
    return replace(
        model,
        mixtures=Mixtures(
            *map(rounded, fit.fitted_mixtures(base.mixtures, shapes, is_wanted, components))
        ),
        kind_share=rounded(shapes.sum(axis=-1)),
        noise_share=noise_share,
        noise_rate_hz=float(np.median(rates) * 1e9),
        smooth_density=rounded(_smooth_densities(seen, noise_share, expected_hits + 1e-6 * shapes)),
    )


def rounded(values: Array) -> Array:
    """To four significant digits, which keeps a model file small and equal to the model."""
    return np.strings.mod("%.3e", values).astype(float)


def _smooth_densities(seen: fit.Observations, noise_share: Array, expected_hits: Array) -> Array:
    """Blobel's SPLFT on the single muons' and bundles' histograms together, less the noise. Where
    hits are few or mostly noise, the density leans on the shapes of the related classes."""
    hits, noise, expected = (
        h.sum(axis=(0, 1)) for h in (seen.hits, seen.noise_hits(noise_share), expected_hits)
    )
    smoothed = np.apply_along_axis(smooth_histogram, -1, hits, keep_gaps=False) - noise
    total = expected.sum(axis=-1, keepdims=True)
    trust = expected / (expected + noise) * total / (total + _PRIOR_HITS)
    signal = np.maximum(trust * smoothed + (1 - trust) * expected, 0.1 * expected)
    return np.asarray(signal / signal.sum(axis=-1, keepdims=True) / fit.BIN_WIDTHS_NS)
