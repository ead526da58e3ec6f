"""What describes all hits at once: the paper's one mixture, and the timing resolution."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.noise_model import outlier_model_from_chi2, sigma_from_mode
from nemo_reco.reconstruction.calibration.responses import Sample
from nemo_reco.reconstruction.fitters.linear import linearise, prompt_hits
from nemo_reco.reconstruction.settings import ReconstructionSettings
from nemo_reco.reconstruction.starts import pose_problem
from nemo_reco.response.fit import fit_mixture
from nemo_reco.response.model import Mixtures, ResponseModel, Timing

_MOST_RESIDUALS = 60_000
_TIMING_HITS = 12
_SHARP_NS = 4.0
_LEAST_TRACKS = 10


def selected_residuals(
    samples: Sequence[Sample], model: ResponseModel, settings: ReconstructionSettings
) -> Array:
    """Of the hits that the fitters get, noise included."""
    problems = (pose_problem(*sample.under(model), settings.max_hits) for sample in samples)
    return np.concatenate([linearise(problem, settings).residual_ns for problem in problems])


def fit_overall(
    model: ResponseModel,
    samples: Sequence[Sample],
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
        residuals[:: len(residuals) // _MOST_RESIDUALS + 1], start, iterations=200
    )
    return replace(model, overall=overall, timing=_timing(model, samples, settings))


def _timing(
    model: ResponseModel, samples: Sequence[Sample], settings: ReconstructionSettings
) -> Timing:
    """From unweighted least-squares fits to each track's best prompt hits, which needs no truth."""
    designs, squares = [], []
    for sample in samples:
        for hits in prompt_hits(
            pose_problem(*sample.under(model), 2 * _TIMING_HITS), model, settings
        ):
            hits = hits.take(hits.sigma_ns < _SHARP_NS)
            if len(hits.design) >= _TIMING_HITS:
                design, residual = hits.design[:_TIMING_HITS], hits.residual_ns[:_TIMING_HITS]
                left = residual - design @ np.linalg.lstsq(design, residual)[0]
                designs.append(design)
                squares.append(left @ left)
    if len(squares) < _LEAST_TRACKS:
        return model.timing
    outliers = outlier_model_from_chi2(squares, designs)
    return Timing(sigma_from_mode(squares, _TIMING_HITS - 5), *outliers)
