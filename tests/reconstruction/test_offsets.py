"""Fits in a detector whose strings and modules are off."""

from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from helpers import angles_deg, assert_same_results
from reconstruction.problems import (
    MODEL,
    POOR,
    arrival_ns,
    covariance_in,
    derivatives,
    fitted_muons,
    hits_in,
    linear_model,
    made_problem,
    posed,
    pulls_from_the_peak,
    set_mixtures,
    string_design,
)

import nemo_reco
from nemo_reco.kernels.symmetric6 import SQUARE
from nemo_reco.reconstruction.fit import gsf, likelihood
from nemo_reco.reconstruction.fit.linear import offset_spread
from nemo_reco.reconstruction.hits.detector_tables import Module
from nemo_reco.reconstruction.measurements.table import Measured, mixture
from nemo_reco.reconstruction.offset_evidence import offset_evidence
from nemo_reco.response.tables import LINE, POINT, Pdf
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.tables.tracks import Tracks
from nemo_reco.telescope.cherenkov import SEA_WATER, expected_time
from nemo_reco.telescope.coordinates import transverse_axes

SETTINGS = ReconstructionSettings(calibration_error=POOR)


@pytest.fixture(scope="module")
def sharpest(muons):
    batch, found = fitted_muons(muons[:30])
    return batch, found[:1]


@pytest.fixture
def problem(sharpest):
    batch, start = sharpest
    return posed(batch, start.copy(), 80)


@pytest.mark.parametrize("kind", [LINE, POINT])
def test_the_levers_are_the_delays_of_a_leaning_string(sharpest, kind):
    batch, start = sharpest[0], sharpest[1].copy()
    if kind == POINT:
        start["brightness"], start["shower_gev"] = 0.0, 1e4
    problem = posed(batch, start, 80)
    hits, (direction,) = hits_in(problem).astype(float), Tracks.of(start).direction
    places = hits[: Measured.TIME].T @ np.vstack([*transverse_axes(direction), direction])

    def delay(lean):
        moved = places + np.outer(batch.detector.modules[Module.HEIGHT, module], [*lean, 0])
        if kind == POINT:
            return np.linalg.norm(moved, axis=1) * SEA_WATER.group_index / 0.299792458
        return expected_time(moved, np.zeros(3), direction, 0, SEA_WATER)

    module = hits[Measured.MODULE].astype(int)
    strings = problem.links["string"][: problem.setups[0].n_links]
    assert len(set(strings)) == len(strings) > 1
    np.testing.assert_array_equal(
        strings[hits[Measured.LINK].astype(int)], batch.detector.module_string[module]
    )
    np.testing.assert_allclose(
        hits[[Measured.LEVER_X, Measured.LEVER_Y]].T, derivatives(delay, np.zeros(2)), atol=1e-3
    )


def with_gaussian_noise():
    """Of 4 ns, and with no hit that may be background."""
    problem = made_problem(80, n_strings=6)
    set_mixtures(problem, [1, 0, 0, 0, 0], [0] * 5, [4] * 5, signal_ns=1e12)
    hits_in(problem)[mixture(LINE, Pdf.INFORMATION)] = 1 / 16
    residual = np.random.default_rng(0).normal(0, 1, 80) + hits_in(problem)[Measured.LINK] - 2
    hits_in(problem)[Measured.TIME] = arrival_ns(problem, np.zeros(6)) + residual
    return problem


def filterpy_on_all_offsets(problem, settings, state):
    """The state's, the strings' and the modules'; linearised at this state."""
    values, design, prior = linear_model(problem, settings, state)
    reference = KalmanFilter(len(prior) + len(values), 1)
    reference.P *= (settings.calibration_error.module_ns or 0) ** 2
    reference.P[: len(prior), : len(prior)] = prior
    for value, row in zip(values, np.hstack([design, np.eye(len(values))]), strict=True):
        reference.update(value, 16.0, row[None])
    return reference.x[:, 0], reference.P


@pytest.mark.parametrize("fit", [gsf.fit, likelihood.fit], ids=["gsf", "likelihood"])
@pytest.mark.parametrize("error", [POOR, {"string_ns": 3}, {"lean_m": 1}, {"module_ns": 2}, {}])
def test_with_gaussian_noise_it_is_one_kalman_filter_on_all_offsets(fit, error):
    problem, settings = with_gaussian_noise(), ReconstructionSettings(calibration_error=error)
    fits = fit(problem, MODEL, settings)
    mean, covariance = filterpy_on_all_offsets(problem, settings, fits.state[0])
    sigma = np.sqrt(covariance.diagonal()[:6])
    np.testing.assert_allclose(fits.state[0] / sigma, mean[:6] / sigma, atol=0.01)
    scale = np.outer(sigma, sigma)
    np.testing.assert_allclose(covariance_in(fits) / scale, covariance[:6, :6] / scale, atol=1e-4)


def test_with_gaussian_noise_the_evidence_on_offsets_is_that_filters_too(sharpest):
    """A score is the posterior's mean over the prior's variance, and the information is what the
    filter takes off the prior's."""
    problem = with_gaussian_noise()
    state = gsf.fit(problem, MODEL, SETTINGS).state[0]
    mean, covariance = filterpy_on_all_offsets(problem, SETTINGS, state)
    found, prior = offset_evidence(*sharpest, problem, SETTINGS), np.array([9.0, 1, 1])
    shifts = np.append(prior * found.string_score[:, :3], found.module_score)
    np.testing.assert_allclose(shifts, mean[6:], atol=0.01)
    left = prior - prior**2 * found.blocks.diagonal()[:, :3]
    np.testing.assert_allclose(left.ravel(), covariance.diagonal()[6:24], rtol=1e-3)


def test_the_baseline_finds_the_maximum_that_scipy_does(problem):
    fits = likelihood.fit(problem, MODEL, SETTINGS.updated({"likelihood": {"starts": 1}}))
    assert abs(pulls_from_the_peak(problem, SETTINGS, fits)).max() < 0.15


def test_the_spread_of_a_fit_that_ignores_them_is_the_sandwich_formula(problem):
    hits, (strings, variance) = hits_in(problem), string_design(problem, SETTINGS)
    modules = hits[Measured.MODULE, :, None] == np.unique(hits[Measured.MODULE])
    design = derivatives(lambda at: arrival_ns(problem, at), np.zeros(6))
    weighted = design.T * hits[Measured.EXPECTED]
    information = weighted @ design + problem.setups[0].information[SQUARE]
    moves = np.linalg.solve(information, weighted @ np.hstack([strings * variance**0.5, modules]))
    np.testing.assert_allclose(
        offset_spread(problem, SETTINGS)[0, SQUARE], moves @ moves.T, rtol=1e-4
    )


@pytest.fixture(scope="module")
def miscalibrated():
    events = nemo_reco.simulate(1500, seed=12, settings={"miscalibration": POOR})
    unchecked, none = {"self_check": False}, {"calibration_error": dict.fromkeys(POOR, 0)}
    stated = nemo_reco.reconstruct(events, "gsf,likelihood,robust", settings=unchecked)
    unstated = nemo_reco.reconstruct(events, settings=unchecked | none)
    return events, stated, unstated


def coverage(tracks, events):
    return np.mean(angles_deg(tracks, events.truth) < np.degrees(tracks["angular_error"]))


def test_stated_errors_give_true_coverage(miscalibrated):
    events, stated, _ = miscalibrated
    for method, tracks in stated.tracks.items():
        assert coverage(tracks, events) == pytest.approx(0.68, abs=0.07), method


def test_stated_errors_give_better_tracks_and_unstated_ones_are_noticed(miscalibrated):
    events, stated, unstated = miscalibrated
    assert coverage(unstated.tracks["gsf"], events) < 0.4
    worst = np.median(angles_deg(unstated.tracks["gsf"], events.truth))
    for method in ("gsf", "likelihood"):
        assert np.median(angles_deg(stated.tracks[method], events.truth)) < 0.9 * worst

    none = {"calibration_error": dict.fromkeys(POOR, 0)}
    found = nemo_reco.reconstruct(events, settings=none).metadata["string_disagreement"]
    assert (found["string_ns"], found["lean_m"]) == pytest.approx((3, 1), rel=0.25)
    assert found["is_more_than_stated"]
    assert not nemo_reco.reconstruct(events).metadata["string_disagreement"]["is_more_than_stated"]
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
    assert_same_results(results, nemo_reco.reconstruct(events, settings=explicit))
