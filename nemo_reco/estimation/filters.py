"""Filters over a sequence of steps: Gaussian sum, Kalman, robust and information.

Sources: Frühwirth, "Track fitting with long-tailed noise: a Bayesian approach" (1995) and
"Track fitting with non-Gaussian noise" (1997).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.kalman import predict, update
from nemo_reco.estimation.mixture import Density, Gaussian, Mixture, apply, gram, transpose, whiten
from nemo_reco.estimation.reduction import Reduction, merge_closest


class Step(NamedTuple):
    """A move x → F·x + ω, then a measurement y = H·x + ε; shapes as in `predict` and `update`.

    For a move without a measurement, give a projection of zeros and any Gaussian noise.
    """

    measurement: Array | float
    projection: Array
    measurement_noise: Density
    transition: Array | None = None
    process_noise: Density | None = None


@dataclass(frozen=True)
class FilterResult:
    """A filter's densities at every step, and its sums over the steps."""

    predicted: list[Mixture]
    filtered: list[Mixture]
    posterior_weights: list[Array]
    """(..., j, i): the probability of predicted component j with measurement-noise component i."""
    chi2: Array
    log_likelihood: Array

    @property
    def estimate(self) -> Gaussian:
        """The mean and covariance of the state at the last step."""
        return self.filtered[-1].collapse()


@dataclass(frozen=True)
class RobustResult(FilterResult):
    """Adds the two χ² of 1995: with the noise averaged by prior and by posterior probability."""

    chi2_prior: Array
    chi2_posterior: Array


def gaussian_sum_filter(
    prior: Density,
    steps: Sequence[Step],
    max_components: int | None,
    reduce: Reduction = merge_closest,
) -> FilterResult:
    """The parallel filter (1997, section 2), reduced to `max_components` after each update.

    With None nothing is reduced: the posterior is exact and grows exponentially.
    """
    _require_steps(steps)
    state = prior.as_mixture()
    predicted, filtered, weights = [], [], []
    chi2 = log_likelihood = np.zeros(())
    for step in steps:
        prediction = predict(state, step.transition, step.process_noise)
        outcome = update(prediction, step.measurement, step.projection, step.measurement_noise)
        state = outcome.posterior
        pairs = prediction.size, state.size // prediction.size
        weights.append(state.weights.reshape(*state.log_weights.shape[:-1], *pairs))
        if max_components is not None:
            state = reduce(state, max_components)
        predicted.append(prediction)
        filtered.append(state)
        chi2 = chi2 + outcome.chi2
        log_likelihood = log_likelihood + outcome.log_likelihood
    return FilterResult(predicted, filtered, weights, chi2, log_likelihood)


def kalman_filter(prior: Density, steps: Sequence[Step]) -> FilterResult:
    """The best linear filter: of each mixture it uses only the mean and the covariance."""
    linear_steps = [
        step._replace(
            measurement_noise=step.measurement_noise.collapse(),
            process_noise=None if step.process_noise is None else step.process_noise.collapse(),
        )
        for step in steps
    ]
    return gaussian_sum_filter(prior.collapse(), linear_steps, None)


def robust_filter(prior: Density, steps: Sequence[Step]) -> RobustResult:
    """The robust filter (1995, sections 2 and 6): the posterior is collapsed at every step.

    The measurement noise, the process noise or both may be mixtures.
    """
    result = gaussian_sum_filter(prior.collapse(), steps, max_components=1)
    chi2_prior = chi2_posterior = np.zeros(())
    for step, predicted, filtered, weights in zip(
        steps, result.predicted, result.filtered, result.posterior_weights, strict=True
    ):
        state = filtered.collapse().mean
        residual = step.measurement - apply(np.atleast_2d(step.projection), state)
        noise_terms = _chi2_pair(residual, step.measurement_noise, weights.sum(axis=-2))
        state_terms = _chi2_pair(state, predicted, weights.sum(axis=-1))
        chi2_prior = chi2_prior + noise_terms[0] + state_terms[0]
        chi2_posterior = chi2_posterior + noise_terms[1] + state_terms[1]
    return RobustResult(**vars(result), chi2_prior=chi2_prior, chi2_posterior=chi2_posterior)


def information_filter(prior: Density | None, steps: Sequence[Step]) -> Gaussian:
    """The Kalman filter's last estimate, found with weight matrices G = C⁻¹ (1997, section 6).

    It needs no prior: with None it is exactly the least-squares fit, and raises LinAlgError if the
    measurements leave the state undetermined. Each transition must be invertible.
    """
    _require_steps(steps)
    n = steps[0].projection.shape[-1]
    weight, weighted_mean = np.zeros((n, n)), np.zeros(n)
    if prior is not None:
        mean, covariance = prior.collapse()
        weight = np.linalg.inv(covariance)
        weighted_mean = apply(weight, mean)
    for step in steps:
        weight, weighted_mean = _predict_information(weight, weighted_mean, step)
        noise = step.measurement_noise.collapse()
        projection, _ = whiten(noise.covariance, np.atleast_2d(step.projection))
        measured, _ = whiten(noise.covariance, (step.measurement - noise.mean)[..., None])
        weight = weight + gram(projection)
        weighted_mean = weighted_mean + apply(transpose(projection), measured[..., 0])
    covariance = np.linalg.inv(weight)
    return Gaussian(apply(covariance, weighted_mean), covariance)


def _require_steps(steps: Sequence[Step]) -> None:
    if not steps:
        raise ValueError("a filter needs at least one step")


def _chi2_pair(point: Array, density: Density, posterior_weights: Array) -> tuple[Array, Array]:
    """The χ² of `point` against the density's moments: with its own weights, and with others."""
    mixture = density.as_mixture()
    with_prior = _chi2(point, mixture.collapse())
    if mixture.size == 1:
        return with_prior, with_prior
    with np.errstate(divide="ignore"):
        reweighted = mixture._replace(log_weights=np.log(posterior_weights))
    return with_prior, _chi2(point, reweighted.collapse())


def _chi2(point: Array, gaussian: Gaussian) -> Array:
    gap = (point - gaussian.mean)[..., None]
    return (gap * np.linalg.solve(gaussian.covariance, gap)).sum(axis=(-2, -1))


def _predict_information(weight: Array, weighted_mean: Array, step: Step) -> tuple[Array, Array]:
    """G and G·x after the step's move."""
    if step.transition is not None:
        back = np.linalg.inv(step.transition)
        weight = transpose(back) @ weight @ back
        weighted_mean = apply(transpose(back), weighted_mean)
    if step.process_noise is not None:
        # (I + G·Q)⁻¹·G equals G − G·(Q⁻¹ + G)⁻¹·G, and holds for a singular Q or G too.
        noise = step.process_noise.collapse()
        dilution = np.linalg.inv(np.eye(weight.shape[-1]) + weight @ noise.covariance)
        weighted_mean = apply(dilution, weighted_mean + apply(weight, noise.mean))
        weight = dilution @ weight
    return weight, weighted_mean
