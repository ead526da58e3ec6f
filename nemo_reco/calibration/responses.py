"""The light tables and the residual densities, from events with known muons or showers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.tally import KnownEvents, observations
from nemo_reco.estimation.splft import smooth_histogram
from nemo_reco.response import fit
from nemo_reco.response.model import Mixtures, ResponseModel
from nemo_reco.response.tables import POINT

_LIGHT_ROUNDS = 2  # Newton steps on a muon's light table
_SHOWER_LIGHT_ROUNDS = 5
_LEAST_HITS_TO_REFIT = 1.0  # expected in a class, for its mixture to change
_PRIOR_HITS = 300.0
"""With so many, a smoothed histogram counts as much as the related classes' shape."""
_LEAST_HITS_TO_SMOOTH = 50
_LEAST_SMOOTH_SHARE = 0.1  # of that shape, that a smooth density keeps in every bin


def fit_response(
    base: ResponseModel, samples: Sequence[KnownEvents], components: int
) -> ResponseModel:
    model, of_light = base, _single_muons_if_most(samples)
    for _ in range(_LIGHT_ROUNDS):
        model = replace(
            model, log_light=fit.improved_light(model.log_light, observations(of_light, model))
        )
    seen = observations(samples, model)
    noise_share = fit.fitted_noise_share(base, seen)
    shapes = fit.signal_shapes(base, seen, noise_share)
    expected_hits = seen.signal_pmts[..., None] * shapes
    rates = np.concatenate([sample.batch.prepared.noise_per_ns for sample in samples])
    return replace(
        model,
        mixtures=_mixtures(base.mixtures, shapes, seen, components),
        kind_share=_rounded(shapes.sum(axis=-1)),
        noise_share=noise_share,
        noise_rate_hz=float(np.median(rates) * 1e9),
        smooth_density=_rounded(
            _smooth_densities(seen, noise_share, expected_hits + 1e-6 * shapes)
        ),
    )


def _single_muons_if_most(samples: Sequence[KnownEvents]) -> Sequence[KnownEvents]:
    """The light of a bundle seems to fade faster than that of one muon."""
    singles = [
        sample._replace(known=sample.known[~sample.known["is_bundle"]]) for sample in samples
    ]
    n_singles, n_all = (sum(len(sample.known) for sample in group) for group in (singles, samples))
    return singles if 2 * n_singles > n_all else samples


def fit_shower_response(
    base: ResponseModel, samples: Sequence[KnownEvents], components: int
) -> ResponseModel:
    model, vertex = base, base.vertex
    for _ in range(_SHOWER_LIGHT_ROUNDS):
        log_light = fit.improved_light(vertex.log_light, observations(samples, model, POINT))
        vertex = vertex._replace(log_light=log_light.round(3))
        model = replace(model, vertex=vertex)
    seen = observations(samples, model, POINT)
    shapes = fit.signal_shapes(vertex, seen, model.noise_share)
    mixtures = _mixtures(vertex.mixtures, shapes, seen, components)
    kind_share = _rounded(shapes.sum(axis=-1))
    return replace(model, vertex=vertex._replace(mixtures=mixtures, kind_share=kind_share))


def _mixtures(base: Mixtures, shapes: Array, seen: fit.Observations, components: int) -> Mixtures:
    is_wanted = seen.signal_pmts * shapes.sum(axis=-1) > _LEAST_HITS_TO_REFIT
    return Mixtures(*map(_rounded, fit.fitted_mixtures(base, shapes, is_wanted, components)))


def _rounded(values: Array) -> Array:
    """To four significant digits, which keeps a model file small and equal to the model."""
    return np.strings.mod("%.3e", values).astype(float)


def _smooth_densities(seen: fit.Observations, noise_share: Array, expected_hits: Array) -> Array:
    """Blobel's SPLFT on the single muons' and bundles' histograms together, less the noise. Where
    hits are few or mostly noise, the density leans on the shapes of the related classes."""
    hits, noise, expected = (
        h.sum(axis=(0, 1)) for h in (seen.hits, seen.noise_hits(noise_share), expected_hits)
    )
    smoothed, has_hits = expected.copy(), hits.sum(axis=-1) >= _LEAST_HITS_TO_SMOOTH
    for row in zip(*np.nonzero(has_hits), strict=True):
        smoothed[row] = smooth_histogram(hits[row], keep_gaps=False) - noise[row]
    total = expected.sum(axis=-1, keepdims=True)
    trust = expected / (expected + noise) * total / (total + _PRIOR_HITS)
    signal = np.maximum(trust * smoothed + (1 - trust) * expected, _LEAST_SMOOTH_SHARE * expected)
    return np.asarray(signal / signal.sum(axis=-1, keepdims=True) / fit.BIN_WIDTHS_NS)
