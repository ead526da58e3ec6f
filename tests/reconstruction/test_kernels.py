"""The tuned five-parameter kernels against FilterPy, SciPy and the general filters."""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from helpers import batch_of, mixtures_of
from scipy.optimize import minimize

from nemo_reco import estimation
from nemo_reco._support.symmetric5 import SQUARE
from nemo_reco.cherenkov import arrival_and_gradient
from nemo_reco.estimation import Gaussian, Mixture, Step
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.settings import REDUCTIONS, ReconstructionSettings
from nemo_reco.reconstruction.track.fitters import gsf, likelihood, parallel_filter
from nemo_reco.reconstruction.track.fitters.linear import linearise
from nemo_reco.reconstruction.track.fitters.parallel_filter import Noise, Rules, run_filter
from nemo_reco.reconstruction.track.problem import pose_problem, prior_covariance
from nemo_reco.reconstruction.track.search.strategy import search

MODEL, SETTINGS = default_model("pmt10"), ReconstructionSettings()
TWO_GAUSSIANS = np.array([[[0.7, 0.3]], [[0.0, 6.0]], [[9.0, 200.0]]])


@pytest.fixture(scope="module")
def pose(muons):
    """The problem of one well contained muon, with a given number of hits."""
    batch, _ = batch_of(muons[:30])
    starts = search(batch, SETTINGS.search)
    information = pose_problem(batch, starts, SETTINGS.updated({"max_hits": 12})).information[
        :, SQUARE
    ]
    best = np.trace(np.linalg.inv(information), axis1=1, axis2=2).argmin()
    return lambda count: pose_problem(
        batch, starts.take(np.array([best])), SETTINGS.updated({"max_hits": count})
    )


def prior_of(problem):
    return Gaussian(np.zeros(5), np.array(prior_covariance(problem, 0))[SQUARE])


def steps_of(problem, noises):
    hits = linearise(problem, SETTINGS)
    return list(map(Step, hits.residual_ns, hits.design, noises))


def assert_agree(fits, expected, within):
    sigma = np.sqrt(np.diag(expected.covariance))
    assert abs((fits.state[0] - expected.mean) / sigma).max() < within
    assert (
        abs((fits.covariance[0][SQUARE] - expected.covariance) / np.outer(sigma, sigma)).max()
        < within
    )


def test_ekf_matches_filterpy(pose):
    problem = pose(40)
    fits = run_filter(problem, Noise(*np.array([1.0, 2.0, 25.0])[:, None, None]), Rules(1, 0, 1e6))
    ekf, measurements = ExtendedKalmanFilter(5, 1), problem.chosen.measurements
    ekf.x, ekf.P = prior_of(problem)
    for x, y, z, time in np.array(measurements[:4]).T[:40]:
        expected, gradient = arrival_and_gradient(tuple(ekf.x), x, y, z, problem.kappa)
        ekf.update(
            time - 2.0,
            lambda _, g=gradient: np.array([g]),
            lambda _, e=expected: np.array([e]),
            R=25.0,
        )
    assert_agree(fits, Gaussian(ekf.x, ekf.P), 1e-7)


def test_gate_skips_an_outlier(pose):
    problem, noise = pose(20), Noise(*np.array([1.0, 0.0, 25.0])[:, None, None])
    without = run_filter(problem._replace(offsets=np.array([0, 19])), noise, Rules(1, 0, 3.0))
    problem.chosen.measurements.time[19] += 100
    np.testing.assert_array_equal(run_filter(problem, noise, Rules(1, 0, 3.0)).state, without.state)
    assert not np.allclose(run_filter(problem, noise, Rules(1, 0, 1e6)).state, without.state)


@pytest.mark.parametrize(
    ("components", "reduction", "reduce"),
    [
        (256, "heaviest", None),
        (6, "heaviest", estimation.keep_heaviest),
        (4, "kullback-leibler", estimation.merge_closest),
        (1, "kullback-leibler", estimation.merge_closest),
    ],
)
def test_parallel_filter_matches_the_general_one(pose, components, reduction, reduce):
    """Times are shrunk until the kernel's relinearisation at every hit changes nothing."""
    problem, shrink = pose(8), 1e-3
    problem.chosen.measurements.time[:8] -= (1 - shrink) * linearise(problem, SETTINGS).residual_ns
    problem.information[:] /= shrink**2
    gaussians = TWO_GAUSSIANS * shrink ** np.arange(3)[:, None, None]
    weight, mean, variance = gaussians[:, 0]
    fits = run_filter(
        problem, Noise(*gaussians), Rules(components, REDUCTIONS.index(reduction), 1e6)
    )
    steps = steps_of(problem, [Mixture.scalar(weight, mean, np.sqrt(variance))] * 8)
    general = estimation.gaussian_sum_filter(
        prior_of(problem), steps, reduce and components, reduce
    )
    assert_agree(fits, general.estimate, 1e-3)


def test_resampling_approaches_the_unreduced_filter(pose):
    problem, noise = pose(9), Noise(*TWO_GAUSSIANS)
    exact = run_filter(problem, noise, Rules(512, 0, 1e6))
    drawn = run_filter(problem, noise, Rules(100, REDUCTIONS.index("resampling"), 1e6))
    assert not np.array_equal(drawn.state, exact.state)
    assert_agree(drawn, Gaussian(exact.state[0], exact.covariance[0][SQUARE]), 0.15)


def noises_with_background(problem):
    weights, means, sigmas = mixtures_of(problem)
    wide = 1e6 * np.sqrt(2 * np.pi) / problem.chosen.measurements.signal_over_noise_ns
    return [
        Mixture.scalar([*weight, flat], [*mean, 0], [*sigma, 1e6])
        for weight, mean, sigma, flat in zip(weights, means, sigmas, wide, strict=False)
    ]


def test_gsf_with_one_component_is_the_general_filter_merged_at_every_hit(pose):
    problem = pose(30)
    fits = gsf.fit(
        problem, MODEL, SETTINGS.updated({"gsf": {"components": 1, "branching_hits": 30}})
    )
    steps = steps_of(problem, noises_with_background(problem))
    assert_agree(fits, estimation.robust_filter(prior_of(problem), steps).estimate, 0.003)


def test_gsf_branches_towards_the_exact_posterior(pose):
    problem = pose(6)
    problem.information[:] /= 30
    problem.chosen.measurements.time[:6] += [9, 0, 14, 0, 0, 3]
    steps = steps_of(problem, noises_with_background(problem))
    exact = estimation.gaussian_sum_filter(prior_of(problem), steps, None).estimate

    def miss(components):
        state = gsf.fit(
            problem, MODEL, SETTINGS.updated({"gsf": {"components": components}})
        ).state[0]
        return (state - exact.mean) @ np.linalg.solve(exact.covariance, state - exact.mean)

    assert miss(16) < 0.5 * miss(1)


def test_gsf_in_blocks_agrees_with_hit_by_hit(pose):
    problem = pose(150)
    slow = gsf.fit(problem, MODEL, SETTINGS.updated({"gsf": {"branching_hits": 150}}))
    assert_agree(
        gsf.fit(problem, MODEL, SETTINGS), Gaussian(slow.state[0], slow.covariance[0][SQUARE]), 0.6
    )


def test_likelihood_finds_the_maximum_that_scipy_does(pose):
    problem = pose(300)
    fits = likelihood.fit(problem, MODEL, SETTINGS.updated({"likelihood": {"starts": 1}}))
    weight, mean, sigma = mixtures_of(problem)
    x, y, z, time, signal_over_noise_ns = np.array(problem.chosen.measurements[:5])[
        :, : len(weight)
    ]
    root = np.linalg.cholesky(fits.covariance[0][SQUARE])

    def cost(pulls):
        state = tuple(root @ pulls)
        expected = [
            arrival_and_gradient(state, *point, problem.kappa)[0]
            for point in zip(x, y, z, strict=True)
        ]
        terms = weight / sigma * np.exp(-0.5 * (((time - expected)[:, None] - mean) / sigma) ** 2)
        return -np.log1p(signal_over_noise_ns * terms.sum(axis=1) / np.sqrt(2 * np.pi)).sum()

    best = minimize(cost, np.zeros(5), method="BFGS", options={"gtol": 1e-3})
    assert abs(best.x - np.linalg.solve(root, fits.state[0])).max() < 0.05
    steps = 0.3 * np.eye(5)
    curvature = [
        (cost(best.x + step) + cost(best.x - step) - 2 * best.fun) / 0.09 for step in steps
    ]
    np.testing.assert_allclose(curvature, 1, atol=0.15)


def test_the_loop_over_components_is_vectorised(tmp_path):
    """A cached kernel shows no code, so a fresh process compiles that one loop."""
    script = """
import numpy as np
from nemo_reco._support.jit import lean_kernel
from nemo_reco.reconstruction.track.fitters import bank, gsf

@lean_kernel
def weigh(lanes, gaussians, values):
    gsf._weigh(values, lanes, gaussians, 0, 0.1)

weigh(4, np.ones((1, 5, 5)), bank.empty_bank())
print(weigh.inspect_llvm(weigh.signatures[0]))
"""
    (tmp_path / "weigh.py").write_text(script)
    fresh = os.environ | {"NEMO_RECO_CACHE": str(tmp_path)}
    code = subprocess.check_output([sys.executable, tmp_path / "weigh.py"], text=True, env=fresh)
    assert re.search(r"llvm\.sqrt\.(nx)?v\d+f64", code)


def test_likelihood_rounds_alike_wherever_its_buffers_lie(pose, monkeypatch):
    """A vectorised loop that takes two arrays for overlapping runs as a scalar one instead."""
    problem, buffers, states = pose(200), likelihood._Buffers, set()
    for gap in range(0, 8000, 500):

        def side_by_side(mixtures, ratios, *others, gap=gap):
            memory = np.empty(len(mixtures) + gap + len(ratios))
            return buffers(memory[: len(mixtures)], memory[-len(ratios) :], *others)

        monkeypatch.setattr(likelihood, "_Buffers", side_by_side)
        states.add(likelihood.fit(problem, MODEL, SETTINGS).state.tobytes())
    assert len(states) == 1


def test_the_papers_filter_rounds_alike_wherever_the_noise_lies(pose, monkeypatch):
    problem, kernel, states = pose(20), parallel_filter._filter_all, set()
    for gap in range(parallel_filter._CLEARANCE, 400, 7):

        def behind_the_weights(problem, noise, rules, buffers, fits, gap=gap):
            size = len(buffers.weights)
            memory = np.concatenate([np.empty(size + gap), noise.variance[0]])
            noise = noise._replace(variance=memory[None, size + gap :])
            kernel(problem, noise, rules, buffers._replace(weights=memory[:size]), fits)

        monkeypatch.setattr(parallel_filter, "_filter_all", behind_the_weights)
        fits = parallel_filter.fit_gsf_paper(problem, MODEL, SETTINGS)
        states.add(fits.state.tobytes() + fits.covariance.tobytes())
    assert len(states) == 1
