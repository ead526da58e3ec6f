"""Small linear problems, and their exact answers found without any recursion."""

import itertools

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax
from scipy.stats import multivariate_normal

from nemo_reco.estimation import Mixture, Step


def random_mixture(rng, size, dimension, batch=()):
    roots = rng.normal(size=(*batch, size, dimension, dimension))
    return Mixture.from_weights(
        rng.uniform(0.1, 1, (*batch, size)),
        rng.normal(size=(*batch, size, dimension)),
        roots @ roots.swapaxes(-1, -2) + 0.2 * np.eye(dimension),
    )


def random_problem(seed, count, noise_size=1, process_size=1, measured=2, n=3):
    """A prior and steps, each with its own F, Q, H and V, and noise with non-zero means."""
    rng = np.random.default_rng(seed)
    steps = [
        Step(
            rng.normal(size=measured),
            rng.normal(size=(measured, n)),
            random_mixture(rng, noise_size, measured),
            np.eye(n) + 0.2 * rng.normal(size=(n, n)),
            random_mixture(rng, process_size, n),
        )
        for _ in range(count)
    ]
    return random_mixture(rng, 1, n).collapse(), steps


def exact_posterior(prior, steps):
    """The posterior of the state at each step, and the log-likelihood of all the measurements.

    For every choice of noise components, states and measurements are jointly Gaussian.
    """
    n = len(prior.mean)
    noises = [prior.as_mixture()]
    noises += [noise for step in steps for noise in (step.process_noise, step.measurement_noise)]
    widths = [noise.means.shape[-1] for noise in noises]
    picks = np.split(np.eye(sum(widths)), np.cumsum(widths)[:-1])
    state, states, measurements = picks[0], [], []
    for step, process, error in zip(steps, picks[1::2], picks[2::2], strict=True):
        state = step.transition @ state + process
        states.append(state)
        measurements.append(step.projection @ state + error)
    to_x, to_y = np.vstack(states), np.vstack(measurements)
    y = np.concatenate([step.measurement for step in steps])

    log_weights, means, covariances = [], [], []
    for choice in itertools.product(*(range(noise.size) for noise in noises)):
        chosen = list(zip(noises, choice, strict=True))
        mean = np.concatenate([noise.means[i] for noise, i in chosen])
        spread = block_diag(*(noise.covariances[i] for noise, i in chosen))
        gain = to_x @ spread @ to_y.T @ np.linalg.inv(to_y @ spread @ to_y.T)
        log_weights.append(
            sum(noise.log_weights[i] for noise, i in chosen)
            + multivariate_normal.logpdf(y, to_y @ mean, to_y @ spread @ to_y.T)
        )
        means.append(to_x @ mean + gain @ (y - to_y @ mean))
        covariances.append((to_x - gain @ to_y) @ spread @ to_x.T)
    blocks = [slice(k * n, (k + 1) * n) for k in range(len(steps))]
    means, covariances = np.array(means), np.array(covariances)
    posteriors = [
        Mixture.from_weights(softmax(log_weights), means[:, block], covariances[:, block, block])
        for block in blocks
    ]
    return posteriors, np.logaddexp.reduce(log_weights)


def assert_same_moments(found, expected, tolerance=1e-9):
    found, expected = found.collapse(), expected.collapse()
    np.testing.assert_allclose(found.mean, expected.mean, atol=tolerance)
    np.testing.assert_allclose(found.covariance, expected.covariance, atol=tolerance)
