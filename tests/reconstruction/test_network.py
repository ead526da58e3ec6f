"""The continuous response, and what it tells of bundles."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DIRECTION, POSITION, angles_deg, direct_hits, events_of
from reconstruction.problems import MODEL, SETTINGS, given_in, mixtures_in, prepared
from scipy.stats import norm, spearmanr

import nemo_reco
from nemo_reco.calibration.true_tracks import true_muons
from nemo_reco.kernels.jit import lean_kernel
from nemo_reco.kernels.lanes import new_table
from nemo_reco.learning.network_fit import FirstHits, fitted_network, gradients_of, log_density
from nemo_reco.learning.tally import KnownEvents, first_hits_along
from nemo_reco.reconstruction.fit.linear import linearise
from nemo_reco.reconstruction.fit.problem import pose_problem
from nemo_reco.response.classes import WINDOW_NS
from nemo_reco.response.network import (
    N_FEATURES,
    PADDED_OUTPUTS,
    Output,
    evaluate,
    hidden_units,
    kernel_weights,
)
from nemo_reco.response.tables import shape_summaries


def random_hits(count, sigma_ns=10.0, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(0, 0.3, (count, N_FEATURES)).astype("f4")
    return FirstHits(features, rng.normal(0, sigma_ns, count), np.full(count, 4e-5))


@pytest.fixture(scope="module")
def first_hits(muons):
    batch, frame = prepared(muons[:5])
    sample = KnownEvents(batch, true_muons(muons[:5].truth, batch, frame))
    found = first_hits_along([sample], MODEL, SETTINGS)
    return found.take(np.random.default_rng(0).permutation(len(found.features))[:125])


@lean_kernel
def _evaluate(weights, features, count, hidden, outputs):
    evaluate(weights, features, count, hidden, outputs)


@pytest.fixture(scope="module")
def outputs(first_hits):
    count = len(first_hits.features)
    features, outputs = new_table(N_FEATURES, count), new_table(PADDED_OUTPUTS, count)
    features[:, :count] = first_hits.features.T
    _evaluate(kernel_weights(MODEL.network), features, count, hidden_units(), outputs)
    return outputs[:, :count].astype(float)


def test_the_kernel_gives_the_density_that_was_fitted(first_hits, outputs):
    (signal, mean, sigma), noise = np.split(outputs[: Output.PEAK_NS], 3), first_hits.noise_per_ns
    light = (signal * norm.pdf(first_hits.residual_ns, mean, sigma)).sum(axis=0)
    density = (light + noise) / (signal.sum(axis=0) + noise * WINDOW_NS)
    np.testing.assert_allclose(np.log(density), log_density(MODEL.network, first_hits), atol=1e-3)


def test_the_last_outputs_sum_up_the_mixture_that_the_others_give(outputs):
    signal, mean, sigma = np.split(outputs[: Output.PEAK_NS].T, 3, axis=1)
    peak, width, information, _ = shape_summaries(signal / signal.sum(axis=1)[:, None], mean, sigma)
    misses = [
        (outputs[Output.PEAK_NS] - peak) / width,
        np.log(outputs[Output.WIDTH_NS] / width),
        np.log(outputs[Output.INFORMATION] / information),
    ]
    assert np.median(np.abs(misses), axis=1).max() < 0.2


def test_back_propagation_matches_numerical_derivatives(first_hits):
    layers, rng = list(MODEL.network), np.random.default_rng(1)
    for index, gradient in enumerate(gradients_of(layers, first_hits)):
        step = 1e-7 * rng.normal(size=gradient.shape)
        above, below = (
            log_density(
                [*layers[:index], layers[index] + one, *layers[index + 1 :]], first_hits
            ).mean()
            for one in (step, -step)
        )
        assert np.vdot(gradient, step) == pytest.approx((below - above) / 2, rel=1e-3)


def test_training_finds_a_known_density():
    layers = fitted_network(MODEL.network, MODEL.overall, random_hits(60_000, 6.0))
    unseen = random_hits(2000, 6.0, seed=1)
    best = norm.logpdf(unseen.residual_ns, 0, 6.0).mean()
    assert log_density(MODEL.network, unseen).mean() < best - 0.3
    assert log_density(layers, unseen).mean() == pytest.approx(best, abs=0.05)
    assert fitted_network(None, MODEL.overall, unseen) is None


def test_a_module_gives_one_measurement_which_is_its_first_hit(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    events = events_of(nemo, [(pmt, time + 5.0 * (pmt % 2), charge)])
    hits = linearise(pose_problem(*given_in(events, POSITION, DIRECTION), SETTINGS))
    assert len(set(hits.module)) == len(hits.module) == len(set(nemo.module_id[pmt])) < len(pmt)
    assert np.median(abs(hits.residual_ns)) < 0.01


def test_a_problem_grows_if_its_starts_have_more_hits_than_they_say(nemo):
    events = events_of(nemo, [direct_hits(nemo, POSITION, DIRECTION, 60)])
    batch, start = given_in(events, POSITION, DIRECTION)
    starts, posed = start.repeat(30), []
    for n_hits in (0, 1000):
        starts["n_hits"] = n_hits
        problem = pose_problem(batch, starts, SETTINGS)
        posed.append(problem.measurements[:, problem.rows()[1]])
    assert posed[0].shape[1] > 30 * 16
    np.testing.assert_array_equal(*posed)


def test_a_fit_gets_the_mixtures_that_a_calibration_fits(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    late = np.random.default_rng(0).exponential(6.0, len(pmt))
    batch, known = given_in(events_of(nemo, [(pmt, time + late, charge / 4)]), POSITION, DIRECTION)
    problem = pose_problem(batch, known, SETTINGS)
    fitted = first_hits_along([KnownEvents(batch, known)], MODEL, SETTINGS)
    signal_ns, mean, variance = mixtures_in(problem)
    light = (
        signal_ns * norm.pdf(linearise(problem).residual_ns[:, None], mean, variance**0.5)
    ).sum(1)
    ours = np.log((light + 1) / (signal_ns.sum(axis=1) + WINDOW_NS))
    np.testing.assert_allclose(
        np.sort(ours), np.sort(log_density(MODEL.network, fitted)), atol=0.01
    )


def test_the_network_is_sharper_than_the_classes():
    events = nemo_reco.simulate(1200, seed=12, settings={"source": {"energy_min_gev": 3e5}})
    ours, by_class = (
        angles_deg(nemo_reco.reconstruct(events, model=one).tracks["gsf"], events.truth)
        for one in (MODEL, replace(MODEL, network=None))
    )
    assert np.median(ours / by_class) < 0.93


def test_the_multiplicity_follows_the_number_of_muons(muons):
    events = nemo_reco.simulate(
        400, seed=13, settings={"source": {"kind": "bundles", "margin_m": 150}}
    )
    found = nemo_reco.reconstruct(events).tracks["gsf"]["multiplicity"]
    true = events.truth["n_muons"]
    assert spearmanr(found, true, nan_policy="omit").statistic > 0.6
    assert 0.55 < np.nanmedian(found / true) < 1.3
    tracks = nemo_reco.reconstruct(muons[:50]).tracks["gsf"]
    assert np.all(tracks["multiplicity"][tracks["dir_z"] > 0.1] == 1)
