"""A fit replaces the base model's numbers only if it does better on events that it has not seen."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.learning.learner_fit import Examples, fitted_learner
from nemo_reco.response.learner import Learner, outputs_of

Fitted = TypeVar("Fitted")


def is_gain(gains: Array) -> bool:
    """Whether the gains of independent events, or groups of them, add up to over their error."""
    return bool(gains.sum() > gains.std() * np.sqrt(len(gains)))


def if_better(
    fit: Callable[[Array], Fitted], losses: Callable[[Fitted], Array], base: Fitted
) -> Fitted:
    """The `fit` to all events, if that to either half beats the base on the other half. It is told
    which events to use, and `losses` gives one for each."""
    before = losses(base)
    is_odd = np.arange(len(before)) % 2 == 1
    after = np.where(is_odd, losses(fit(~is_odd)), losses(fit(is_odd)))
    return fit(is_odd | ~is_odd) if is_gain(np.nan_to_num(before - after)) else base


def better_learner(base: Learner | None, examples: Examples, jobs: int | None) -> Learner:
    learner, unseen = fitted_learner(base, examples, jobs)
    if base is None:
        return learner
    before = examples.losses(outputs_of(base, examples.features))
    return learner if is_gain(before - examples.losses(unseen)) else base


def quantile_loss(log_pulls: Array, coverage: float) -> Array:
    """It is least for errors that hold this share of the misses (Koenker and Bassett, "Regression
    quantiles")."""
    return np.maximum(coverage * log_pulls, (coverage - 1) * log_pulls)
