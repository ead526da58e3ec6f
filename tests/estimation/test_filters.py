"""Filters and smoothers against FilterPy, exact posteriors and the papers' closed forms."""

import numpy as np
import pytest
from estimation.linear_problems import assert_same_moments, exact_posterior, random_problem
from filterpy.kalman import KalmanFilter

from nemo_reco import estimation
from nemo_reco.estimation import Gaussian, Mixture, Step


@pytest.mark.parametrize("measured", [1, 2])
def test_kalman_filter_matches_filterpy(measured):
    prior, steps = random_problem(1, 6, noise_size=2, process_size=2, measured=measured)
    reference, log_likelihood = KalmanFilter(3, measured), 0.0
    reference.x, reference.P = prior
    for step in steps:
        process, noise = step.process_noise.collapse(), step.measurement_noise.collapse()
        reference.predict(u=process.mean, B=np.eye(3), F=step.transition, Q=process.covariance)
        reference.update(step.measurement - noise.mean, R=noise.covariance, H=step.projection)
        log_likelihood += reference.log_likelihood
    result = estimation.kalman_filter(prior, steps)
    assert_same_moments(result.estimate, Gaussian(reference.x, reference.P))
    assert result.log_likelihood == pytest.approx(log_likelihood)


@pytest.mark.parametrize("measured", [1, 2])
def test_unreduced_filter_and_bayesian_smoother_give_the_exact_posterior(measured):
    prior, steps = random_problem(2, 3, noise_size=2, process_size=2, measured=measured)
    exact, log_likelihood = exact_posterior(prior, steps)
    forward = estimation.gaussian_sum_filter(prior, steps, None)
    points = np.random.default_rng(0).normal(size=(5, 3))
    assert forward.log_likelihood == pytest.approx(log_likelihood)
    np.testing.assert_allclose(
        forward.filtered[-1].log_density(points), exact[-1].log_density(points)
    )
    smoothed = estimation.bayesian_smoother(
        forward, estimation.backward_filter(steps, forward, None)
    )
    for found, expected in zip(smoothed, exact, strict=True):
        assert_same_moments(found, expected, 1e-3)


def test_with_gaussian_noise_every_smoother_is_the_direct_solution():
    prior, steps = random_problem(3, 6)
    exact, _ = exact_posterior(prior, steps)
    forward = estimation.kalman_filter(prior, steps)
    backward = estimation.backward_filter(steps, forward, 1)
    for smoothed, tolerance in [
        (estimation.linear_smoother(steps, forward), 1e-9),
        (estimation.weighted_mean_smoother(forward, backward), 1e-4),
        (estimation.bayesian_smoother(forward, backward), 1e-4),
        (estimation.kitagawa_smoother(forward, backward), 1e-4),
    ]:
        for found, expected in zip(smoothed, exact, strict=True):
            assert_same_moments(found, expected, tolerance)
    assert_same_moments(estimation.information_filter(prior, steps), exact[-1])


def test_scalar_measurements_of_a_fixed_state_give_least_squares():
    rng = np.random.default_rng(4)
    design, y = rng.normal(size=(30, 5)), rng.normal(size=30)
    steps = [Step(y[k], design[k], Mixture.scalar(1, 0, 0.5)) for k in range(30)]
    solution, (squares,), *_ = np.linalg.lstsq(design, y, rcond=None)
    expected = Gaussian(solution, 0.25 * np.linalg.inv(design.T @ design))
    assert_same_moments(estimation.information_filter(None, steps), expected)
    result = estimation.robust_filter(Gaussian(np.zeros(5), 1e7 * np.eye(5)), steps)
    assert_same_moments(estimation.linear_smoother(steps, result)[0], expected, 1e-6)
    for chi2 in result.chi2, result.chi2_prior, result.chi2_posterior:
        assert chi2 == pytest.approx(squares / 0.25, rel=1e-6)


@pytest.mark.parametrize("has_process_tail", [False, True])
def test_robust_step_follows_the_closed_forms_of_1995(has_process_tail):
    p, r = np.array([0.8, 0.2]), 4.0
    tailed = Mixture.scalar(p, 0, [1, 3])
    if has_process_tail:
        step = Step(r, np.ones(1), Mixture.scalar(1, 0, 1), process_noise=tailed)
        c, v = np.array([3.0, 11.0]), np.ones(2)
    else:
        step = Step(r, np.ones(1), tailed)
        c, v = np.full(2, 2.0), np.array([1.0, 9.0])
    w = 1 / (v + c)
    core = 1 / (1 + p[1] / p[0] * np.sqrt(w[1] / w[0]) * np.exp(0.5 * r * r * (w[0] - w[1])))
    q, gain = np.array([core, 1 - core]), c * w
    x = q @ gain * r
    variance = q @ ((1 - gain) * c) + q.prod() * ((gain[0] - gain[1]) * r) ** 2

    result = estimation.robust_filter(Gaussian(np.zeros(1), np.full((1, 1), 2.0)), [step])
    assert_same_moments(result.estimate, Gaussian(np.array([x]), np.array([[variance]])))
    np.testing.assert_allclose(result.posterior_weights[0].ravel(), q)
    assert result.chi2_prior == pytest.approx((r - x) ** 2 / (p @ v) + x * x / (p @ c))
    assert result.chi2_posterior == pytest.approx((r - x) ** 2 / (q @ v) + x * x / (q @ c))


def test_a_batch_of_tracks_gives_what_each_gives_alone():
    prior, steps = random_problem(5, 4, noise_size=3, process_size=2)
    shifted = [step._replace(measurement=step.measurement + 1) for step in steps]
    both = [step._replace(measurement=step.measurement + np.c_[[0, 1]]) for step in steps]
    together = estimation.gaussian_sum_filter(prior, both, 4)
    alone = estimation.gaussian_sum_filter(prior, shifted, 4)
    assert_same_moments(Gaussian(*(part[1] for part in together.estimate)), alone.estimate)
    assert together.chi2[1] == pytest.approx(alone.chi2)


def test_a_measurement_far_from_every_component_leaves_finite_weights():
    state = Gaussian(np.zeros(2), np.eye(2))
    noise = Mixture.scalar([1, 1, 0], 0, [1, 2, 1])
    posterior = estimation.update(state, 1e8, np.ones(2), noise).posterior
    assert np.isfinite(posterior.log_weights).all()
    np.testing.assert_allclose(posterior.weights, [0, 1, 0])


def test_a_filter_without_steps_is_refused():
    with pytest.raises(ValueError, match="at least one step"):
        estimation.kalman_filter(Gaussian(np.zeros(1), np.eye(1)), [])
