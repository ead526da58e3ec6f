"""The tracks' summed evidence against one least-squares fit of all parameters at once."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal

from nemo_reco.estimation.kalman_alignment import Evidence, TrackPosteriors, posterior, prior_width

BLOCKS, K, OWN, HITS = 4, 2, 3, 5


def posterior_of_one_track(own_design, shared_design, values, variance):
    """With a flat prior for the track's own parameters, which come first."""
    design = np.hstack([own_design, shared_design])
    information = design.T @ design + np.diag(np.append(np.zeros(OWN), 1 / variance))
    covariance, given_track = np.linalg.inv(information), np.linalg.inv(information[OWN:, OWN:])
    blocks = given_track.reshape(BLOCKS, K, BLOCKS, K)[range(BLOCKS), :, range(BLOCKS)]
    shift = (covariance @ design.T @ values)[OWN:].reshape(BLOCKS, K)
    slope = (-given_track @ information[OWN:, :OWN]).reshape(BLOCKS, K, OWN)
    return shift, blocks, slope, covariance[None, :OWN, :OWN]


@pytest.mark.parametrize("seed", range(3))
def test_it_is_millepede_for_gaussian_noise_whatever_the_filters_prior(seed):
    rng, n_tracks = np.random.default_rng(seed), 6
    own = rng.normal(size=(n_tracks, BLOCKS * HITS, OWN))
    shared = [block_diag(*rng.normal(size=(BLOCKS, HITS, K))) for _ in own]
    values, variance = rng.normal(size=(n_tracks, BLOCKS * HITS)), rng.uniform(0.1, 5, (BLOCKS, K))
    parts = [
        posterior_of_one_track(*one, variance.ravel())
        for one in zip(own, shared, values, strict=True)
    ]
    numbers = np.indices((n_tracks, BLOCKS)).reshape(2, -1)
    tracks = TrackPosteriors(*numbers, *map(np.concatenate, zip(*parts, strict=True)))
    evidence = Evidence.of(tracks, variance)

    # The filter's prior lets each track have offsets of its own, which is correlated noise.
    noise = block_diag(*(np.eye(len(g)) + g * variance.ravel() @ g.T for g in shared))
    design = np.hstack([np.vstack(shared), block_diag(*own)])
    covariance = np.linalg.inv(design.T @ np.linalg.solve(noise, design))
    expected = covariance @ design.T @ np.linalg.solve(noise, values.ravel())
    found = posterior(evidence.information, evidence.score, np.full(BLOCKS * K, np.inf))
    np.testing.assert_allclose(found.mean, expected[: BLOCKS * K], atol=1e-9)
    np.testing.assert_allclose(found.covariance, covariance[: BLOCKS * K, : BLOCKS * K], atol=1e-9)
    summed = tracks.informations(variance).reshape(n_tracks, -1).sum(axis=0)
    np.testing.assert_allclose(summed, evidence.information.diagonal())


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
    found = prior_width(information, information @ measured, np.full(8, 3.0), members, widths)
    assert found == pytest.approx(np.sqrt(np.average(widths**2, weights=density)))
