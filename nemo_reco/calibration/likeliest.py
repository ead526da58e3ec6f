"""Fit a few positive numbers of a model by maximum likelihood."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.calibration.held_out import if_better

_LOG_FACTOR_RANGE = -3, 3  # from the base; it keeps the trial steps finite

Numbers = TypeVar("Numbers", bound=tuple[float, ...])


def likeliest(probabilities_of: Callable[[Numbers], Array], base: Numbers) -> Numbers:
    """What the events leave open stays within about a factor e of the base, a named tuple."""
    from scipy.optimize import minimize

    def numbers(log_factors: Array) -> Numbers:
        return type(base)(*(np.exp(log_factors) * base).tolist())

    def losses(trial: Numbers) -> Array:
        return -np.log(probabilities_of(trial) + 1e-12)

    def fit(rows: Array) -> Numbers:
        def cost(log_factors: Array) -> float:
            return float(log_factors @ log_factors / 2 + losses(numbers(log_factors))[rows].sum())

        bounds = len(base) * [_LOG_FACTOR_RANGE]
        return numbers(minimize(cost, np.zeros(len(base)), bounds=bounds, tol=1e-6).x)

    return if_better(fit, losses, base)
