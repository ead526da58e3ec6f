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
from nemo_reco.estimation.mixture import Density, Gaussian, Mixture, apply, gram, whiten
from nemo_reco.estimation.reduction import Reduction, merge_closest


class Step(NamedTuple):
    """A move x → F·x + ω, then a measurement y = H·x + ε; shapes as in `predict` and `update`.

    For a move without a measurement, give a projection of zeros and any Gaussian noise.

    Attributes
    ----------
    measurement : ndarray or float
        y.
    projection : ndarray
        H.
    measurement_noise : Gaussian or Mixture
        The density of ε.
    transition : ndarray, optional
        F; by default the identity.
    process_noise : Gaussian or Mixture, optional
        The density of ω; by default there is none.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> noise = estimation.Mixture.scalar([0.9, 0.1], 0, [0.1, 3])
    >>> point_of_a_line = estimation.Step(2.1, np.array([1.0, 4.0]), noise)
    """

    measurement: Array | float
    projection: Array
    measurement_noise: Density
    transition: Array | None = None
    process_noise: Density | None = None


@dataclass(frozen=True)
class FilterResult:
    """A filter's densities at every step, and its sums over the steps.

    Attributes
    ----------
    predicted, filtered : list of Mixture
        The state before and after each measurement.
    posterior_weights : list of ndarray, shape (..., j, i)
        The probability of predicted component j with measurement-noise component i.
    chi2, log_likelihood : ndarray
        The sums of those of each `Update`.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> len(estimation.kalman_filter(prior, steps).filtered)
    3
    """

    predicted: list[Mixture]
    filtered: list[Mixture]
    posterior_weights: list[Array]
    chi2: Array
    log_likelihood: Array

    @property
    def estimate(self) -> Gaussian:
        """The mean and covariance of the state at the last step."""
        return self.filtered[-1].collapse()


@dataclass(frozen=True)
class RobustResult(FilterResult):
    """A `FilterResult` with the two χ² of Frühwirth (1995).

    Attributes
    ----------
    chi2_prior, chi2_posterior : ndarray
        With the noise averaged by prior and by posterior probability.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> estimation.robust_filter(prior, steps).chi2_prior.round(6).item()
    5.0
    """

    chi2_prior: Array
    chi2_posterior: Array


def gaussian_sum_filter(
    prior: Density,
    steps: Sequence[Step],
    max_components: int | None,
    reduce: Reduction = merge_closest,
) -> FilterResult:
    """The parallel filter (Frühwirth 1997, section 2): a Kalman filter for each component.

    Parameters
    ----------
    prior : Gaussian or Mixture
        The state before the first step.
    steps : sequence of Step
        At least one.
    max_components : int or None
        The most that are kept after each update. With None the posterior is exact, and grows
        exponentially.
    reduce : callable
        The reduction, called with a mixture and that number.

    Returns
    -------
    FilterResult

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> noise = estimation.Mixture.scalar([0.9, 0.1], 0, [0.1, 10])
    >>> steps = [estimation.Step(y, np.ones(1), noise) for y in (0.5, 0.5, 9.0)]
    >>> estimation.gaussian_sum_filter(prior, steps, 4).estimate.mean.round(1)
    array([0.5])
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
    """The best linear filter: of each mixture it uses only the mean and the covariance.

    Parameters
    ----------
    prior : Gaussian or Mixture
        The state before the first step.
    steps : sequence of Step
        At least one.

    Returns
    -------
    FilterResult

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> estimation.kalman_filter(prior, steps).estimate
    Gaussian(mean=array([1.5]), covariance=array([[0.25]]))
    """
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

    Parameters
    ----------
    prior : Gaussian or Mixture
        The state before the first step.
    steps : sequence of Step
        At least one.

    Returns
    -------
    RobustResult

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> noise = estimation.Mixture.scalar([0.9, 0.1], 0, [0.1, 10])
    >>> steps = [estimation.Step(y, np.ones(1), noise) for y in (0.5, 0.5, 9.0)]
    >>> estimation.robust_filter(prior, steps).estimate.mean.round(1)
    array([0.5])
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

    Parameters
    ----------
    prior : Gaussian or Mixture or None
        With None the result is exactly the least-squares fit.
    steps : sequence of Step
        Each transition must be invertible.

    Returns
    -------
    Gaussian

    Raises
    ------
    numpy.linalg.LinAlgError
        If the measurements leave the state undetermined.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> estimation.information_filter(None, steps).mean
    array([2.])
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
        weighted_mean = weighted_mean + apply(projection.mT, measured[..., 0])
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
        weight = back.mT @ weight @ back
        weighted_mean = apply(back.mT, weighted_mean)
    if step.process_noise is not None:
        # (I + G·Q)⁻¹·G equals G − G·(Q⁻¹ + G)⁻¹·G, and holds for a singular Q or G too.
        noise = step.process_noise.collapse()
        dilution = np.linalg.inv(np.eye(weight.shape[-1]) + weight @ noise.covariance)
        weighted_mean = apply(dilution, weighted_mean + apply(weight, noise.mean))
        weight = dilution @ weight
    return weight, weighted_mean
