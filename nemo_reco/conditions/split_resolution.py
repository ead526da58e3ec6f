"""The angular resolution without truth: two halves of the detector measure each track twice."""

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.conditions.string_halves import LEAST_PAIRS, Pairs
from nemo_reco.response.error_model import error_factors
from nemo_reco.response.model import ResponseModel
from nemo_reco.tables.health import ResolutionFigures
from nemo_reco.tables.results import RADIUS_68_SIGMA

_SCATTER_OF_A_PAIR = 1.0
"""That of ln of the factor, times the root of the number of pairs."""


def resolution_figures(
    pairs: Pairs, halves: str, angular_error: Array, model: ResponseModel
) -> ResolutionFigures | None:
    """`angular_error` is that of the selected tracks. None if too few pairs point."""
    if min(len(pairs.angle), len(angular_error)) < LEAST_PAIRS:
        return None
    # Halves that have the same strings do not differ by those strings' offsets.
    offsets = 0.0 if halves == "floors" else model.offset_factor
    features, own_shares = np.concatenate(pairs.features), np.concatenate(pairs.own_shares)
    factors = error_factors(model.error_scales.get("gsf"), features, own_shares, offsets).radius
    expected = np.linalg.norm(pairs.radius * factors.reshape(-1, 2), axis=1)
    factor = float(np.median(pairs.angle / expected) / _median_miss(np.ones(1)))
    return ResolutionFigures(
        halves=halves,
        n_pairs=len(pairs.angle),
        error_factor=round(factor, 3),
        error_factor_error=round(factor * _SCATTER_OF_A_PAIR / len(pairs.angle) ** 0.5, 3),
        resolution_deg=round(factor * float(np.degrees(_median_miss(angular_error))), 4),
    )


def _median_miss(angular_error: Array) -> float:
    """Of tracks whose errors are true, round and Gaussian."""
    from scipy.optimize import brentq  # slow to import, and a small run does not come here

    sigma = angular_error / RADIUS_68_SIGMA

    def excess(angle: float) -> float:
        return float(np.mean(np.exp(-0.5 * (angle / sigma) ** 2)) - 0.5)

    return float(brentq(excess, 0.0, 2 * sigma.max()))
