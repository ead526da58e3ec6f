"""The continuous response, and what it tells of bundles."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DIRECTION, POSITION, angles_deg, batch_of, candidate_in, direct_hits, events_of
from scipy.stats import norm, spearmanr

import nemo_reco
from nemo_reco._support.jit import kernel
from nemo_reco.calibration.network_fit import Pulses, fitted_network, gradients_of, log_density
from nemo_reco.calibration.pulse_tally import pulses_along
from nemo_reco.calibration.responses import Sample
from nemo_reco.calibration.true_tracks import true_candidates
from nemo_reco.io.model_file import default_model
from nemo_reco.reconstruction.track.problem import hits_of, pose_problem
from nemo_reco.response import network
from nemo_reco.response.classes import WINDOW_NS

MODEL = default_model("pmt10")
SETTINGS = nemo_reco.ReconstructionSettings()


def random_pulses(count, sigma_ns=10.0, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(0, 0.3, (count, network.N_FEATURES)).astype("f4")
    return Pulses(features, rng.normal(0, sigma_ns, count), np.full(count, 4e-5))


@pytest.fixture(scope="module")
def pulses(muons):
    batch, origin = batch_of(muons[:5])
    true, _ = true_candidates(muons[:5].truth, batch, origin)
    found = pulses_along([Sample(batch, true)], MODEL, SETTINGS)
    return found.take(np.random.default_rng(0).permutation(len(found.features))[: network.BLOCK])


@kernel
def evaluate_compiled(weights, features, hidden, outputs):
    network.evaluate(weights, features, hidden, outputs)


@pytest.mark.parametrize("evaluate", [network.evaluate, evaluate_compiled])
def test_the_kernel_gives_the_density_that_was_fitted(pulses, evaluate):
    block, noise = network.BLOCK, pulses.noise_per_ns
    hidden, outputs = (
        network.empty_blocks(2, network.N_HIDDEN),
        network.empty_blocks(1, network.N_OUTPUTS)[0],
    )
    evaluate(network.flat_weights(MODEL.network), pulses.features.T.ravel(), hidden, outputs)
    signal, mean, sigma = outputs.reshape(-1, block)[:15].reshape(3, 5, block)
    light = (signal * norm.pdf(pulses.residual_ns, mean, sigma)).sum(axis=0)
    density = (light + noise) / (signal.sum(axis=0) + noise * WINDOW_NS)
    np.testing.assert_allclose(np.log(density), log_density(MODEL.network, pulses), atol=1e-3)


def test_back_propagation_matches_numerical_derivatives(pulses):
    layers, rng = list(MODEL.network), np.random.default_rng(1)
    for index, gradient in enumerate(gradients_of(layers, pulses)):
        step = 1e-7 * rng.normal(size=gradient.shape)
        above, below = (
            log_density([*layers[:index], layers[index] + one, *layers[index + 1 :]], pulses).mean()
            for one in (step, -step)
        )
        assert np.vdot(gradient, step) == pytest.approx((below - above) / 2, rel=1e-3)


def test_training_finds_a_known_density():
    layers = fitted_network(MODEL.network, MODEL.overall, random_pulses(60_000, 6.0))
    unseen = random_pulses(2000, 6.0, seed=1)
    best = norm.logpdf(unseen.residual_ns, 0, 6.0).mean()
    assert log_density(MODEL.network, unseen).mean() < best - 0.3
    assert log_density(layers, unseen).mean() == pytest.approx(best, abs=0.05)
    assert fitted_network(None, MODEL.overall, unseen) is None


def test_a_module_gives_one_measurement_which_is_its_first_hit(nemo):
    pmt, time, charge = direct_hits(nemo, POSITION, DIRECTION, 60)
    time = time + 5.0 * (pmt % 2)
    problem = pose_problem(*candidate_in(events_of(nemo, [(pmt, time, charge)])), SETTINGS)
    chosen = hits_of(problem, 0)
    assert len(set(chosen.module)) == len(chosen.module) == len(set(nemo.module_id[pmt])) < len(pmt)
    x, y, z, time = chosen.measurements[:4]
    residual_ns = time - (z + problem.kappa * np.hypot(x, y)) / 0.299792458
    assert np.median(abs(residual_ns)) < 0.01


def test_the_network_is_sharper_than_the_classes():
    events = nemo_reco.simulate(400, seed=12, settings={"source": {"energy_min_gev": 3e5}})
    ours, by_class = (
        angles_deg(nemo_reco.reconstruct(events, model=one).tracks["gsf"], events.truth)
        for one in (MODEL, replace(MODEL, network=None))
    )
    assert np.median(ours / by_class) < 0.93


def test_the_multiplicity_follows_the_number_of_muons(muons):
    events = nemo_reco.simulate(
        100, seed=13, settings={"source": {"kind": "bundles", "margin_m": 150}}
    )
    found, true = (
        nemo_reco.reconstruct(events).tracks["gsf"]["multiplicity"],
        events.truth["n_muons"],
    )
    assert spearmanr(found, true, nan_policy="omit").statistic > 0.6
    assert 0.55 < np.nanmedian(found / true) < 1.3
    tracks = nemo_reco.reconstruct(muons[:50]).tracks["gsf"]
    assert np.all(tracks["multiplicity"][tracks["dir_z"] > 0.1] == 1)
