"""The light tables, the residual densities and the timing, from known muons or showers."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.noise_model import outlier_model_from_chi2, sigma_from_mode
from nemo_reco.estimation.splft import smooth_histogram
from nemo_reco.learning.tally import KnownEvents, n_known, observations
from nemo_reco.reconstruction.fit.linear import linearise, prompt_hits
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.response import fit
from nemo_reco.response.model import Mixtures, ResponseModel, Timing
from nemo_reco.response.tables import POINT
from nemo_reco.settings.reconstruction import ReconstructionSettings

_LIGHT_ROUNDS = 2  # Newton steps on a muon's light table
_SHOWER_LIGHT_ROUNDS = 5
_LEAST_HITS_TO_REFIT = 1.0  # expected in a class, for its mixture to change
_PRIOR_HITS = 300.0
"""With so many, a smoothed histogram counts as much as the related classes' shape."""
_LEAST_HITS_TO_SMOOTH = 50
_LEAST_SMOOTH_SHARE = 0.1  # of that shape, that a smooth density keeps in every bin

_MOST_RESIDUALS = 60_000  # to which the one mixture is fitted
_MIXTURE_ITERATIONS = 200
_TIMING_HITS = 12  # of each track, that measure the timing
_SHARP_NS = (4.0, 8.0, 16.0)  # the first limit that leaves enough tracks is taken
_LEAST_TRACKS = 10
_log = logging.getLogger("nemo_reco")


def fit_light(base: ResponseModel, samples: Sequence[KnownEvents]) -> ResponseModel:
    model, of_light = base, single_muons_if_most(samples)
    for _ in range(_LIGHT_ROUNDS):
        model = replace(
            model, log_light=fit.improved_light(model.log_light, observations(of_light, model))
        )
    return model


def fit_residuals(
    base: ResponseModel, samples: Sequence[KnownEvents], components: int
) -> ResponseModel:
    seen = observations(samples, base)
    noise_share = fit.fitted_noise_share(base, seen)
    shapes = fit.signal_shapes(base, seen, noise_share)
    expected_hits = seen.signal_pmts[..., None] * shapes
    rates = np.concatenate([sample.batch.prepared.noise_per_ns for sample in samples])
    return replace(
        base,
        mixtures=_mixtures(base.mixtures, shapes, seen, components),
        kind_share=_rounded(shapes.sum(axis=-1)),
        noise_share=noise_share,
        noise_rate_hz=float(np.median(rates) * 1e9),
        smooth_density=_rounded(
            _smooth_densities(seen, noise_share, expected_hits + 1e-6 * shapes)
        ),
    )


def single_muons_if_most(samples: Sequence[KnownEvents]) -> Sequence[KnownEvents]:
    """The light of a bundle seems to fade faster than that of one muon."""
    singles = [sample.only(~sample.known["is_bundle"]) for sample in samples]
    return singles if 2 * n_known(singles) > n_known(samples) else samples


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


def selected_residuals(
    samples: Sequence[KnownEvents], model: ResponseModel, settings: ReconstructionSettings
) -> Array:
    """Of the hits that the fitters get, noise included."""
    problems = (pose_problem(*sample.under(model), settings) for sample in samples)
    return np.concatenate([linearise(problem).residual_ns for problem in problems])


def fit_overall(
    model: ResponseModel,
    samples: Sequence[KnownEvents],
    settings: ReconstructionSettings,
    components: int,
) -> ResponseModel:
    """What describes all hits at once: the paper's one mixture, and the timing resolution."""
    residuals = selected_residuals(samples, model, settings)
    rows = np.linspace(0, len(model.overall.weight) - 1, components).round().astype(int)
    start = Mixtures(*(values[rows] for values in model.overall))
    overall = fit.fit_mixture(
        residuals[:: len(residuals) // _MOST_RESIDUALS + 1], start, iterations=_MIXTURE_ITERATIONS
    )
    return replace(model, overall=overall, timing=_timing(model, samples, settings))


def _timing(
    model: ResponseModel, samples: Sequence[KnownEvents], settings: ReconstructionSettings
) -> Timing:
    """From unweighted least-squares fits to each track's best prompt hits, which needs no truth."""
    few_hits = settings.updated({"max_hits": 2 * _TIMING_HITS})
    tracks = [
        hits
        for sample in samples
        for hits in prompt_hits(pose_problem(*sample.under(model), few_hits))
    ]
    for limit_ns in _SHARP_NS:
        sharp = (
            hits.take(np.flatnonzero(hits.sigma_ns < limit_ns)[:_TIMING_HITS]) for hits in tracks
        )
        usable = [hits for hits in sharp if len(hits.design) == _TIMING_HITS]
        if len(usable) >= _LEAST_TRACKS:
            squares = [_sum_of_squares(hits.design, hits.residual_ns) for hits in usable]
            outliers = outlier_model_from_chi2(squares, [hits.design for hits in usable])
            return Timing(sigma_from_mode(squares, _TIMING_HITS - 5), *outliers)
    _log.warning(
        "Too few tracks have %d prompt hits to measure the timing: the base model's is kept.",
        _TIMING_HITS,
    )
    return model.timing


def _sum_of_squares(design: Array, residual_ns: Array) -> float:
    left = residual_ns - design @ np.linalg.lstsq(design, residual_ns)[0]
    return float(left @ left)
