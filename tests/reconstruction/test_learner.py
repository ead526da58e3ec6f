"""The small learner, and the threshold of the neutrino score."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.stats import norm

from nemo_reco.calibration.held_out import better_learner
from nemo_reco.calibration.neutrino_learners import threshold_for
from nemo_reco.learning.learner_fit import REGRESSION, Examples, fitted_learner
from nemo_reco.response.learner import outputs_of, quantiles_of


def random_layers(rng, widths):
    return tuple(rng.normal(0, 0.3, (n, m + 1)) for m, n in pairwise(widths))


@pytest.mark.parametrize("widths", [(7, 1), (43, 64, 64, 48), (5, 20, 9, 13, 3)])
def test_a_committee_gives_the_mean_of_its_matrix_products_in_any_batch(widths):
    rng = np.random.default_rng(0)
    learner, features = [random_layers(rng, widths) for _ in range(3)], rng.normal(size=(37, 43))

    def by_hand(layers):
        values = features[:, : widths[0]]
        for layer in layers:
            summed = values @ layer[:, :-1].T + layer[:, -1]
            values = summed.clip(0)
        return summed

    found = outputs_of(learner, features)
    np.testing.assert_allclose(found, np.mean([*map(by_hand, learner)], axis=0), atol=1e-4)
    np.testing.assert_array_equal(outputs_of(learner, features[20:21]), found[20:21])
    features[3, 0] = np.nan
    assert np.flatnonzero(np.isnan(outputs_of(learner, features)[:, 0])).tolist() == [3]


def test_it_learns_the_weighted_likelihood_ratio_of_two_gaussians():
    rng = np.random.default_rng(1)
    is_signal = rng.random(20_000) < 0.5
    features = rng.normal(size=(20_000, 1)) + is_signal[:, None]
    learner, _ = fitted_learner(None, Examples(features, is_signal, 1 + 3.0 * is_signal, 2), 1)
    x = np.linspace(-1, 2, 7)
    np.testing.assert_allclose(
        outputs_of(learner, x[:, None])[:, 0], x - 0.5 + np.log(4), atol=0.15
    )


def test_it_learns_quantiles_though_some_bins_are_empty():
    rng, edges = np.random.default_rng(2), np.linspace(-12, 12, 49)
    x = rng.uniform(-1, 1, (40_000, 1))
    bins = np.searchsorted(edges[1:-1], rng.normal(x[:, 0], 1 + 0.5 * x[:, 0]))
    learner, _ = fitted_learner(None, Examples(x, bins, np.ones(len(x)), 48), 1)
    found = quantiles_of(outputs_of(learner, np.array([[0.5]])), edges, (0.16, 0.5, 0.84))
    np.testing.assert_allclose(np.ravel(found), norm.ppf([0.16, 0.5, 0.84], 0.5, 1.25), atol=0.1)


def test_a_base_is_corrected_only_if_it_is_wrong():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(5000, 1))
    examples = Examples(x, 2 * x[:, 0] + rng.normal(size=5000), np.ones(5000), REGRESSION)
    right, wrong = (((np.array([[slope, 0.0]]),),) for slope in (2.0, 1.5))
    assert better_learner(right, examples, 1) is right
    assert 1.52 < better_learner(wrong, examples, 1)[0][0][0, 0] < 2.05


def test_the_threshold_continues_a_tail_far_beyond_the_last_muon():
    """10⁶ Hz of muons fall as e^−z. So 0.025 Hz of them lie above ln(4·10⁷), and no event does."""
    rng = np.random.default_rng(4)
    logit = np.append(rng.exponential(size=50_000), rng.normal(40, 1, 1000))
    is_neutrino = np.arange(len(logit)) >= 50_000
    rows = {"is_neutrino": is_neutrino, "rate_hz": np.where(is_neutrino, 1e-3, 20.0)}
    assert logit[~is_neutrino].max() < 14
    assert threshold_for(logit, rows) == pytest.approx(np.log(4e7), abs=2)
