"""Smoothers: the state at every step, given all the measurements.

Source: Frühwirth, "Track fitting with non-Gaussian noise", section 4.
"""

from collections.abc import Sequence

import numpy as np

from nemo_reco.estimation.filters import FilterResult, Step, gaussian_sum_filter
from nemo_reco.estimation.kalman import predict, update
from nemo_reco.estimation.mixture import Density, Gaussian, Mixture, apply
from nemo_reco.estimation.reduction import Reduction, merge_closest

# The backward filter must know nothing at its start. This many times the forward filter's last
# covariance counts the measurements twice by only one part in a million, and costs six digits.
_VAGUENESS = 1e6


def linear_smoother(steps: Sequence[Step], forward: FilterResult) -> list[Gaussian]:
    """The backward recursion of Rauch, Tung and Striebel, after a Kalman or a robust filter.

    Parameters
    ----------
    steps : sequence of Step
        Those that the forward filter took.
    forward : FilterResult
        Its result.

    Returns
    -------
    list of Gaussian
        One for each step.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> forward = estimation.kalman_filter(prior, steps)
    >>> estimation.linear_smoother(steps, forward)[0].mean
    array([1.5])
    """
    smoothed = [forward.estimate]
    for k in range(len(steps) - 1, 0, -1):
        transition, later = steps[k].transition, smoothed[-1]
        if transition is None and steps[k].process_noise is None:
            smoothed.append(later)
            continue
        filtered, predicted = forward.filtered[k - 1].collapse(), forward.predicted[k].collapse()
        carried = filtered.covariance if transition is None else transition @ filtered.covariance
        gain = np.linalg.solve(predicted.covariance, carried).mT
        mean = filtered.mean + apply(gain, later.mean - predicted.mean)
        change = gain @ (later.covariance - predicted.covariance) @ gain.mT
        smoothed.append(Gaussian(mean, filtered.covariance + change))
    return smoothed[::-1]


def backward_filter(
    steps: Sequence[Step],
    forward: FilterResult,
    max_components: int | None,
    reduce: Reduction = merge_closest,
) -> FilterResult:
    """The Gaussian sum filter from the last step to the first, listed in the order of `steps`.

    It starts from a much widened copy of the forward estimate. Each transition must be invertible.

    Parameters
    ----------
    steps : sequence of Step
        Those that the forward filter took.
    forward : FilterResult
        Its result.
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
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> forward = estimation.kalman_filter(prior, steps)
    >>> backward = estimation.backward_filter(steps, forward, None)
    >>> backward.filtered[0].collapse().mean.round(3)
    array([2.])
    """
    last = forward.estimate
    backward_steps = [steps[-1]._replace(transition=None, process_noise=None)]
    backward_steps += [_step_back(steps[k], steps[k - 1]) for k in range(len(steps) - 1, 0, -1)]
    vague = Gaussian(last.mean, _VAGUENESS * last.covariance)
    result = gaussian_sum_filter(vague, backward_steps, max_components, reduce)
    return FilterResult(
        result.predicted[::-1],
        result.filtered[::-1],
        result.posterior_weights[::-1],
        result.chi2,
        result.log_likelihood,
    )


def bayesian_smoother(forward: FilterResult, backward: FilterResult) -> list[Mixture]:
    """The product of the forward prediction and the backward posterior at every step.

    Parameters
    ----------
    forward, backward : FilterResult
        Of a filter, and of `backward_filter` on the same steps.

    Returns
    -------
    list of Mixture
        One for each step.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> forward = estimation.kalman_filter(prior, steps)
    >>> backward = estimation.backward_filter(steps, forward, None)
    >>> estimation.bayesian_smoother(forward, backward)[0].collapse().mean.round(3)
    array([1.5])
    """
    return [_product(*pair) for pair in zip(forward.predicted, backward.filtered, strict=True)]


def weighted_mean_smoother(forward: FilterResult, backward: FilterResult) -> list[Gaussian]:
    """The weighted mean of the two filters, each known only by its mean and covariance.

    Parameters
    ----------
    forward, backward : FilterResult
        Of a filter, and of `backward_filter` on the same steps.

    Returns
    -------
    list of Gaussian
        One for each step.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> forward = estimation.kalman_filter(prior, steps)
    >>> backward = estimation.backward_filter(steps, forward, None)
    >>> estimation.weighted_mean_smoother(forward, backward)[0].collapse().mean.round(3)
    array([1.5])
    """
    return [
        _product(before.collapse(), after.collapse()).collapse()
        for before, after in zip(forward.predicted, backward.filtered, strict=True)
    ]


def kitagawa_smoother(forward: FilterResult, backward: FilterResult) -> list[Mixture]:
    """The Bayesian smoother's components, weighted without regard to how well a pair agrees.

    It is biased, and serves only for comparison.

    Parameters
    ----------
    forward, backward : FilterResult
        Of a filter, and of `backward_filter` on the same steps.

    Returns
    -------
    list of Mixture
        One for each step.

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> prior = estimation.Gaussian(np.zeros(1), np.eye(1))
    >>> steps = [estimation.Step(y, np.ones(1), prior) for y in (1.0, 2.0, 3.0)]
    >>> forward = estimation.kalman_filter(prior, steps)
    >>> backward = estimation.backward_filter(steps, forward, None)
    >>> estimation.kitagawa_smoother(forward, backward)[0].collapse().mean.round(3)
    array([1.5])
    """
    smoothed = []
    for before, after in zip(forward.predicted, backward.filtered, strict=True):
        product = _product(before, after)
        log_weights = before.log_weights[..., :, None] + after.log_weights[..., None, :]
        smoothed.append(product._replace(log_weights=log_weights.reshape(product.weights.shape)))
    return smoothed


def _step_back(undone: Step, measured: Step) -> Step:
    """Undo one step's move, x → F⁻¹·x − F⁻¹·ω, and take the measurement of the step before."""
    back = None if undone.transition is None else np.linalg.inv(undone.transition)
    noise = undone.process_noise
    if noise is not None:
        noise = predict(noise, back)
        noise = noise._replace(means=-noise.means)
    return measured._replace(transition=back, process_noise=noise)


def _product(first: Density, second: Density) -> Mixture:
    """The normalised product: `second` acts as the measurement 0 = x + ε, with −ε ~ `second`."""
    second = second.as_mixture()
    n = second.means.shape[-1]
    return update(first, np.zeros(n), np.eye(n), second._replace(means=-second.means)).posterior
