"""What describes all hits at once: the paper's one mixture, and the timing resolution."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.tally import KnownEvents
from nemo_reco.estimation.noise_model import outlier_model_from_chi2, sigma_from_mode
from nemo_reco.reconstruction.fit.linear import linearise, prompt_hits
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.response.fit import fit_mixture
from nemo_reco.response.model import Mixtures, ResponseModel, Timing
from nemo_reco.settings.reconstruction import ReconstructionSettings

_MOST_RESIDUALS = 60_000  # to which the one mixture is fitted
_MIXTURE_ITERATIONS = 200
_TIMING_HITS = 12  # of each track, that measure the timing
_SHARP_NS = (4.0, 8.0, 16.0)  # the first limit that leaves enough tracks is taken
_LEAST_TRACKS = 10
_log = logging.getLogger("nemo_reco")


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
    residuals = selected_residuals(samples, model, settings)
    start = Mixtures(
        *(
            values[np.linspace(0, len(values) - 1, components).round().astype(int)]
            for values in model.overall
        )
    )
    overall = fit_mixture(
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
