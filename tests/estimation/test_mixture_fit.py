"""Mixtures fitted to densities and samples."""

import numpy as np
import pytest
from scipy import stats

from nemo_reco.estimation import bethe_heitler_mixture, fit_mixture


def test_a_rare_component_of_a_density_is_recovered():
    grid = np.linspace(-10, 60, 700)
    density = 0.9999 * stats.norm.pdf(grid) + 1e-4 * stats.norm.pdf(grid, 25, 5)
    mixture = fit_mixture(grid, density, components=2)
    np.testing.assert_allclose(mixture.weights, [0.9999, 1e-4], rtol=0.01)
    np.testing.assert_allclose(mixture.means[:, 0], [0, 25], atol=0.1)
    np.testing.assert_allclose(mixture.covariances[:, 0, 0], [1, 25], rtol=0.02)


def test_a_sample_of_few_values_gives_components_at_the_floor():
    mixture = fit_mixture([0] * 9 + [10], components=3, min_sigma=0.1)
    np.testing.assert_allclose(mixture.covariances, 0.01)
    assert mixture.collapse().mean[0] == pytest.approx(1)


@pytest.mark.parametrize("thickness", [1e-3, 0.02, 0.2])
def test_bethe_heitler_mixture_has_the_known_moments_and_distribution(thickness):
    mixture, shape = bethe_heitler_mixture(thickness), thickness / np.log(2)
    mean, covariance = mixture.collapse()
    assert 1 - mean[0] == pytest.approx(1 - 2**-shape, rel=0.005)
    assert covariance[0, 0] == pytest.approx(3**-shape - 4**-shape, rel=0.005)
    z = np.linspace(0.01, 0.99, 99)
    below = stats.norm.cdf(z[:, None], mixture.means[:, 0], np.sqrt(mixture.covariances[:, 0, 0]))
    np.testing.assert_allclose(
        below @ mixture.weights, stats.gamma.sf(-np.log(z), shape), atol=0.03
    )


def test_impossible_requests_are_refused():
    with pytest.raises(ValueError, match="thickness"):
        bethe_heitler_mixture(0)
    with pytest.raises(ValueError, match="weights"):
        fit_mixture([1, 2], [0, 0])
    with pytest.raises(ValueError, match="no spread"):
        fit_mixture([1, 1])
