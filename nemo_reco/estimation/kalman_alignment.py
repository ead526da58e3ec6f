"""Alignment: parameters that many tracks share, beside those that each track has for itself.

After Frühwirth, Todorov and Winkler, "Estimation of detector alignment parameters using the Kalman
filter with annealing". Each track is filtered with the shared parameters in its state, and its
evidence is how far it moved them from their prior. For Gaussian noise the sum over the tracks is
the reduced system of Blobel, "Software alignment for tracking detectors" (Millepede). For a mixture
it is the slope and the curvature of the likelihood, with every track marginalised.
"""

from typing import NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import Gaussian


class TrackPosteriors(NamedTuple):
    """The shared parameters come in blocks, which are independent given a track's own. There is
    a row for each block that a track has touched."""

    track: Array
    block: Array
    shift: Array
    """The block's mean less its prior mean; shape (rows, k)."""
    covariance: Array
    """Given the track's own parameters; shape (rows, k, k)."""
    slope: Array
    """Of the block's mean by those; shape (rows, k, track parameters)."""
    track_covariance: Array
    """Shape (tracks, track parameters, track parameters)."""

    def scores(self, prior_variance: Array) -> Array:
        """The log-likelihood's slope, for each row. The prior has the shape (blocks, k)."""
        return np.asarray(self.shift / prior_variance[self.block])

    def informations(self, prior_variance: Array) -> Array:
        """Minus its second derivative by each parameter."""
        spread = np.einsum(
            "rki,rij,rkj->rk", self.slope, self.track_covariance[self.track], self.slope
        )
        prior = prior_variance[self.block]
        return np.asarray((prior - np.diagonal(self.covariance, 0, 1, 2) - spread) / prior**2)


class Evidence(NamedTuple):
    """Sums over tracks. Parameters are numbered block after block."""

    score: Array
    information: Array
    scatter: Array
    """The sum of the scores' outer products. If the model is right, it equals the information."""

    @classmethod
    def of(cls, tracks: TrackPosteriors, prior_variance: Array) -> "Evidence":
        from scipy.sparse import coo_array

        (n_blocks, k), size = prior_variance.shape, prior_variance.size
        n_tracks, per_track, _ = tracks.track_covariance.shape
        precision, scores = 1 / prior_variance[tracks.block], tracks.scores(prior_variance)
        parameter = tracks.block[:, None] * k + np.arange(k)

        # What the blocks would learn if the track were known, less what it takes for itself.
        root = np.linalg.cholesky(tracks.track_covariance)[tracks.track]
        column = tracks.track[:, None, None] * per_track + np.arange(per_track)
        places = (index.ravel() for index in np.broadcast_arrays(parameter[..., None], column))
        values = (precision[..., None] * (tracks.slope @ root)).ravel()
        taken = coo_array((values, tuple(places)), (size, n_tracks * per_track)).tocsr()
        information = -(taken @ taken.T).toarray()
        blocks = np.zeros((n_blocks, k, k))
        known = np.eye(k) - tracks.covariance * precision[:, None]
        np.add.at(blocks, tracks.block, precision[..., None] * known)
        diagonal = np.arange(n_blocks)
        information.reshape(n_blocks, k, n_blocks, k)[diagonal, :, diagonal] += blocks

        by_track = coo_array(
            (scores.ravel(), (parameter.ravel(), tracks.track.repeat(k))), (size, n_tracks)
        ).tocsr()
        return cls(by_track.sum(axis=1), information, (by_track @ by_track.T).toarray())

    def plus(self, other: "Evidence") -> "Evidence":
        return Evidence(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))


def posterior(information: Array, weighted: Array, prior_variance: Array) -> Gaussian:
    """For a prior about zero. `weighted` is the information times the likeliest parameters."""
    covariance = np.linalg.inv(information + np.diag(1 / prior_variance))
    return Gaussian(covariance @ weighted, covariance)


def prior_width(
    information: Array, weighted: Array, prior_variance: Array, members: Array, widths: Array
) -> float:
    """As `independent_width`, for the members among correlated parameters. The others keep their
    prior, and are marginalised."""
    others = ~members
    coupling = information[members][:, others]
    rest = posterior(information[others][:, others], weighted[others], prior_variance[others])
    reduced = information[members][:, members] - coupling @ rest.covariance @ coupling.T
    values, vectors = np.linalg.eigh(reduced)
    projected = (weighted[members] - coupling @ rest.mean) @ vectors
    return independent_width(np.maximum(values, 0), projected, widths)


def independent_width(information: Array, weighted: Array, widths: Array) -> float:
    """The width of a prior that the parameters share, from their own scatter (empirical Bayes).

    It is the root mean square of its posterior, for a prior that is flat over `widths`. So it
    stays wide where the tracks tell little, as the likeliest value would not.
    """
    variance = widths[:, None] ** 2
    gain = 1 + information * variance
    log_evidence = (weighted**2 * variance / gain - np.log(gain)).sum(axis=1) / 2
    weights = np.exp(log_evidence - log_evidence.max()) * np.gradient(widths)
    return float(np.sqrt(np.average(widths**2, weights=weights)))
