"""Small seeded versions of the studies in Frühwirth's tracker."""

import fruhwirth_1995
import fruhwirth_1997
import numpy as np
import pytest
from fruhwirth_sample import RADII, Sample, crossings


@pytest.fixture(scope="module")
def sample():
    return Sample(4000)


@pytest.mark.parametrize("radius", [3000.0, -8000.0])
def test_a_helix_from_the_origin_crosses_where_it_should(radius):
    turn = np.arcsin(RADII / (2 * radius))
    expected = np.column_stack([RADII * turn, 2 * radius * turn / np.tan(1.0)])
    state = [*expected[-1], 1.0, 2 * turn[-1], 1 / radius]
    np.testing.assert_allclose(crossings(np.array([state]))[0], expected, atol=1e-8)


@pytest.mark.parametrize(
    ("p", "rho", "paper"), [(0.1, 2, 0.854), (0.2, 2.5, 0.573), (0.1, 3, 0.492)]
)
def test_table_1(sample, p, rho, paper):
    assert fruhwirth_1995.relative_variance(sample, p, rho) == pytest.approx(paper, rel=0.1)


def test_the_misprinted_weights_lose_much_for_wide_tails(sample):
    right = fruhwirth_1995.relative_variance(sample, 0.2, 5)
    assert 1.3 * right < fruhwirth_1995.relative_variance_as_printed(sample, 0.2, 5)


def test_table_3(sample):
    model = sample.estimated_model(sample.measurements(0.25, 2.75))
    assert model.sigma == pytest.approx(0.2, rel=0.02)
    assert model.p == pytest.approx(0.25, abs=0.08)
    assert model.rho == pytest.approx(2.75, abs=0.3)


def test_algorithm_c_beats_d():
    merged, cut = fruhwirth_1997.filter_efficiencies(Sample(1000), 0.2, 3, components=4)
    assert merged > 1.1 * cut


def test_bayesian_beats_weighted_mean_beats_kitagawa():
    by_layer = fruhwirth_1997.smoother_efficiencies(Sample(500), 0.2, 3, components=4)
    bayesian, weighted_mean, kitagawa = by_layer.mean(axis=1)
    assert bayesian > weighted_mean > kitagawa > 1


def test_pulls_have_unit_width(sample):
    np.testing.assert_allclose(fruhwirth_1997.pull_widths(sample), 1, atol=0.04)
