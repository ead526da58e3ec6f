"""Fit a few positive numbers of a model by maximum likelihood."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nemo_reco._support.arrays import Array

_LOG_FACTOR_RANGE = -3, 3  # from the base; it keeps the trial steps finite

Numbers = TypeVar("Numbers", bound=tuple[float, ...])


def likeliest(probabilities_of: Callable[[Numbers], Array], base: Numbers) -> Numbers:
    """What the events leave open stays within about a factor e of the base, a named tuple."""
    from scipy.optimize import minimize

    def numbers(log_factors: Array) -> Numbers:
        return type(base)(*(np.exp(log_factors) * base).tolist())

    def cost(log_factors: Array) -> float:
        return float(
            log_factors @ log_factors / 2
            - np.log(probabilities_of(numbers(log_factors)) + 1e-12).sum()
        )

    return numbers(
        minimize(
            cost,
            np.zeros(len(base)),
            method="L-BFGS-B",
            bounds=len(base) * [_LOG_FACTOR_RANGE],
            tol=1e-6,
        ).x
    )
