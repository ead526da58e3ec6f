"""Fits in a detector whose strings and modules are off."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers import angles_deg, assert_same_results, batch_of, mixtures_of
from scipy.optimize import minimize

import nemo_reco
from nemo_reco._support.symmetric5 import SQUARE
from nemo_reco.cherenkov import SEA_WATER, expected_time
from nemo_reco.coordinates import transverse_axes
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.settings import CalibrationError, ReconstructionSettings
from nemo_reco.reconstruction.track.fitters import offset_gsf, offset_likelihood
from nemo_reco.reconstruction.track.fitters.linear import linearise
from nemo_reco.reconstruction.track.fitters.offset_spread import offset_spread
from nemo_reco.reconstruction.track.fitters.offsets import OffsetPrior
from nemo_reco.reconstruction.track.offset_evidence import offset_posteriors
from nemo_reco.reconstruction.track.problem import (
    VAGUE_INFORMATION,
    hits_of,
    pose_problem,
    weight_and_gradient,
)
from nemo_reco.reconstruction.track.search.strategy import search
from nemo_reco.response.tables import gaussian_rows

POOR = {"string_ns": 3, "module_ns": 1, "lean_m": 1}
MODEL, SETTINGS = default_model("pmt10"), ReconstructionSettings(max_hits=80)


@pytest.fixture(scope="module")
def case(muons):
    """One track's problem and prior; and for all its offsets, their numerical derivatives at each
    hit and their variances."""
    batch, _ = batch_of(muons[:30])
    starts = search(batch, SETTINGS.search)
    best = np.argmax(pose_problem(batch, starts, SETTINGS).information[:, -1])
    problem = pose_problem(batch, starts.take(np.array([best])), SETTINGS)
    hits, module, telescope = problem.chosen.measurements, problem.chosen.module, batch.telescope
    (direction,) = problem.starts.direction
    axes = np.vstack([*transverse_axes(problem.starts.direction), direction])
    position = np.column_stack(hits[:3]) @ axes

    def slope(step):
        late, early = (
            expected_time(position + s, np.zeros(3), direction, 0, SEA_WATER) for s in (step, -step)
        )
        return telescope.module_height[module] * (late - early) / 2e-4

    levers = np.column_stack([np.ones(len(module)), *map(slope, 1e-4 * np.eye(3)[:2])])
    string = telescope.module_string[module]
    strings, modules = (ids[:, None] == np.unique(ids) for ids in (string, module))
    design = np.hstack([(strings[:, :, None] * levers[:, None]).reshape(len(module), -1), modules])
    variance = np.concatenate([np.tile([9.0, 1, 1], strings.shape[1]), np.ones(modules.shape[1])])
    return problem, OffsetPrior.of(telescope, CalibrationError(**POOR)), design, variance


def test_with_gaussian_noise_it_is_one_kalman_filter_on_all_offsets(case):
    problem, prior, design, variance = case
    hits = linearise(problem, SETTINGS)
    residual = np.random.default_rng(0).normal(0, 1, len(design))
    times = problem.chosen.measurements.time - hits.residual_ns + residual
    certain = problem.chosen.measurements._replace(
        time=times, signal_over_noise_ns=0 * times + 1e12
    )
    problem = problem._replace(chosen=problem.chosen._replace(measurements=certain))
    problem = problem._replace(prior_inflation=100.0)  # these hits tell less than expected
    gaussians = gaussian_rows(*np.tile([[[1.0]], [[0.0]], [[4.0]]], (1, len(design), 1)))
    problem = problem._replace(mixtures=problem.mixtures._replace(gaussians=gaussians))
    reference = KalmanFilter(5 + len(variance), 1)
    reference.P = np.diag(np.append(1 / np.array(VAGUE_INFORMATION), variance))
    for value, row in zip(residual, np.hstack([hits.design, design]), strict=True):
        reference.update(value, 16.0, row[None])

    fit, sigma = offset_gsf.fit(problem, prior), np.sqrt(reference.P.diagonal())
    np.testing.assert_allclose(fit.state[0] / sigma[:5], reference.x[:5, 0] / sigma[:5], atol=0.01)
    scale = np.outer(sigma[:5], sigma[:5])
    np.testing.assert_allclose(
        fit.covariance[0, SQUARE] / scale, reference.P[:5, :5] / scale, atol=1e-4
    )
    strings, modules = offset_posteriors(problem, prior)
    offsets = [
        strings.shift[np.argsort(strings.block)].ravel(),
        modules.score[np.unique(problem.chosen.module)],
    ]
    np.testing.assert_allclose(np.concatenate(offsets), reference.x[5:, 0], atol=0.01)
    n_modules = len(offsets[1])
    information = modules.information[np.unique(problem.chosen.module)]
    np.testing.assert_allclose(information, 1 - sigma[-n_modules:] ** 2, atol=1e-4)


def test_the_baseline_finds_the_maximum_that_scipy_does(case):
    problem, prior, design, variance = case
    hits, (weight, mean, sigma) = linearise(problem, SETTINGS), mixtures_of(problem)
    fit, _ = offset_likelihood.fit(
        problem, prior, MODEL, SETTINGS.updated({"likelihood": {"starts": 1}})
    )
    errors = np.sqrt(np.append(fit.covariance[0, SQUARE].diagonal(), variance))

    def cost(pulls):
        residual = hits.residual_ns - np.hstack([hits.design, design]) @ (pulls * errors)
        density = (weight / sigma * np.exp(-0.5 * ((residual[:, None] - mean) / sigma) ** 2)).sum(1)
        odds = problem.chosen.measurements.signal_over_noise_ns * density / np.sqrt(2 * np.pi)
        return pulls[5:] @ pulls[5:] / 2 - np.log1p(odds).sum()

    best = minimize(cost, np.zeros(len(errors))).x
    np.testing.assert_allclose(fit.state[0] / errors[:5], best[:5], atol=0.1)


def test_the_spread_of_a_fit_that_ignores_them_is_the_sandwich_formula(case):
    problem, prior, design, variance = case
    chosen = hits_of(problem, 0)
    weights = [weight_and_gradient(problem, chosen, hit)[0] for hit in range(len(design))]
    moves = np.linalg.solve(
        problem.information[0, SQUARE], linearise(problem, SETTINGS).design.T * weights @ design
    )
    np.testing.assert_allclose(
        offset_spread(problem, prior)[0, SQUARE], moves * variance @ moves.T, rtol=1e-4
    )


def test_stated_errors_give_true_coverage_and_better_tracks():
    events = nemo_reco.simulate(500, seed=12, settings={"miscalibration": POOR})
    stated = nemo_reco.reconstruct(events, "gsf,likelihood,robust")
    unstated = nemo_reco.reconstruct(events, settings={"calibration_error": dict.fromkeys(POOR, 0)})

    def coverage(tracks):
        return np.mean(angles_deg(tracks, events.truth) < np.degrees(tracks["angular_error"]))

    assert coverage(unstated.tracks["gsf"]) < 0.4
    for method, tracks in stated.tracks.items():
        assert coverage(tracks) == pytest.approx(0.68, abs=0.07), method  # three errors
    worst = np.median(angles_deg(unstated.tracks["gsf"], events.truth))
    for method in ("gsf", "likelihood"):
        assert np.median(angles_deg(stated.tracks[method], events.truth)) < 0.9 * worst

    found = unstated.metadata["string_disagreement"]
    assert (found["string_ns"], found["lean_m"]) == pytest.approx((3, 1), rel=0.25)
    assert found["is_more_than_stated"]
    assert not stated.metadata["string_disagreement"]["is_more_than_stated"]
    blind = replace(events[:20], truth={}, losses={}, detector_truth={})
    assert_same_results(nemo_reco.reconstruct(blind), nemo_reco.reconstruct(events[:20]))


@pytest.mark.parametrize(
    ("metadata", "given", "expected", "origin"),
    [
        ({}, {}, (1, 1, 0.2), "design goals"),
        ({}, {"lean_m": 2}, (1, 1, 2), "settings and the design goals"),
        ({"is_simulated": True}, {}, (0, 0, 0), "another program"),
        (
            {"simulation": {"settings": {"miscalibration": POOR}}},
            {},
            (3, 1, 1),
            "simulator's record",
        ),
        ({"simulation": {"settings": {}}}, {}, (0, 0, 0), "simulator's record"),
    ],
)
def test_the_default_errors_follow_the_events_origin(muons, metadata, given, expected, origin):
    events = replace(muons[:3], metadata=metadata)
    results = nemo_reco.reconstruct(events, settings={"calibration_error": given})
    assert origin in results.metadata["inputs"][0]["calibration_error"]["origin"]
    explicit = {"calibration_error": dict(zip(POOR, expected, strict=True))}
    assert_same_results(results, nemo_reco.reconstruct(muons[:3], settings=explicit))
