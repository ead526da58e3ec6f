"""The tracks' summed evidence against one least-squares fit of all parameters at once."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.sparse import csr_array
from scipy.stats import multivariate_normal

from nemo_reco.estimation.kalman_alignment import Scatter, independent, marginal, posterior, reduced

BLOCKS, K, OWN, HITS, TRACKS = 4, 3, 3, 6, 6
LEEWAY = np.array([2.0, 0.3])


@pytest.mark.parametrize("seed", range(3))
def test_it_is_millepede_with_each_tracks_leeway_as_correlated_noise(seed):
    rng = np.random.default_rng(seed)
    derivatives = rng.normal(size=(TRACKS, BLOCKS, HITS, K + OWN))
    values = rng.normal(size=(TRACKS, BLOCKS, HITS))
    free = derivatives[..., : len(LEEWAY)]
    noise = np.eye(HITS) + free * LEEWAY @ free.swapaxes(-1, -2)
    # The residuals of a fit that has found the blocks' own values, but not yet the track.
    residuals = np.linalg.solve(noise, values[..., None])
    rows = derivatives.reshape(-1, HITS, K + OWN).swapaxes(1, 2)
    blocks, scores = reduced(
        np.arange(TRACKS).repeat(BLOCKS),
        rows @ rows.swapaxes(1, 2),
        (rows @ residuals.reshape(-1, HITS, 1))[..., 0],
        LEEWAY,
        np.zeros(OWN),
    )
    design = csr_array(np.tile(np.eye(BLOCKS * K), (TRACKS, 1)))
    information = blocks.information(design)
    found = posterior(information, scores.ravel() @ design, np.full(BLOCKS * K, np.inf))

    shared = np.vstack([block_diag(*of_track[..., :K]) for of_track in derivatives])
    whole = np.hstack([shared, block_diag(*derivatives[..., K:].reshape(TRACKS, -1, OWN))])
    weighted = np.linalg.solve(block_diag(*noise.reshape(-1, HITS, HITS)), whole)
    covariance = np.linalg.inv(whole.T @ weighted)
    expected = covariance @ weighted.T @ values.ravel()
    np.testing.assert_allclose(found.mean, expected[: BLOCKS * K], atol=1e-9)
    np.testing.assert_allclose(found.covariance, covariance[: BLOCKS * K, : BLOCKS * K], atol=1e-9)
    np.testing.assert_allclose(blocks.diagonal().ravel() @ design, information.diagonal())
    product = blocks.times((design @ found.mean).reshape(-1, K)).ravel() @ design
    np.testing.assert_allclose(product, information @ found.mean, atol=1e-9)


def test_the_priors_width_is_that_of_the_marginal_density():
    rng, widths = np.random.default_rng(1), np.linspace(0.1, 6, 60)
    root, members = rng.normal(size=(12, 8)), np.arange(8) < 5
    information, measured = root.T @ root, rng.normal(0, 2, 8)
    density = [
        multivariate_normal.pdf(
            measured, cov=np.linalg.inv(information) + np.diag(np.where(members, w**2, 3))
        )
        for w in widths
    ]
    of_members = marginal(information, information @ measured, np.full(8, 3.0), members)
    found = Scatter.of(*independent(*of_members), widths, tolerated=0.1)
    assert found.width == pytest.approx(np.sqrt(np.average(widths**2, weights=density)))
    assert found.log_odds == pytest.approx(np.log(max(density) / density[0]))
