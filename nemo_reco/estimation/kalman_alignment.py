"""Alignment: parameters that many tracks share, beside those that each track has for itself.

Each track's own parameters are marginalised, and the sum over the tracks is the reduced system of
Blobel, "Software alignment for tracking detectors" (Millepede). It is what a Kalman filter with the
shared parameters in its state knows after the last track: see Frühwirth, Todorov and Winkler,
"Estimation of detector alignment parameters using the Kalman filter with annealing".
"""

from typing import Any, NamedTuple

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import Gaussian


class Blocks(NamedTuple):
    """The tracks' information. A row is a block of k shared parameters that one track has touched.

    A track's matrix is that of its blocks' `local` on the diagonal, less taken·takenᵀ.
    """

    track: Array
    """Numbered from 0."""
    local: Array
    """What a block would learn if the track were known; shape (rows, k, k)."""
    taken: Array
    """Shape (rows, k, the track's own parameters)."""

    def diagonal(self) -> Array:
        return np.asarray(np.diagonal(self.local, 0, 1, 2) - np.sum(self.taken**2, axis=2))

    def times(self, values: Array) -> Array:
        """The information times values of shape (rows, k)."""
        of_tracks = np.zeros((self.track.max(initial=-1) + 1, self.taken.shape[2]))
        np.add.at(of_tracks, self.track, np.einsum("rkp,rk->rp", self.taken, values))
        local = np.einsum("rij,rj->ri", self.local, values)
        return np.asarray(local - np.einsum("rkp,rp->rk", self.taken, of_tracks[self.track]))

    def information(self, design: Any) -> Array:
        """On any parameters. The sparse `design` makes the blocks' values of them, by rows."""
        from scipy.sparse import bsr_array

        rows = np.arange(len(self.track) + 1)
        local = bsr_array((self.local, rows[:-1], rows)).tocsr()
        taken = design.T @ bsr_array((self.taken, self.track, rows)).tocsr()
        return np.asarray((design.T @ local @ design - taken @ taken.T).toarray())


def reduced(
    track: Array, products: Array, scores: Array, leeway: Array, vague: Array
) -> tuple[Blocks, Array]:
    """The blocks and their scores, with each track's own parameters marginalised.

    `products` has each block's Σ w·z·zᵀ, and `scores` its Σ w·r·z. Here z holds a measurement's
    derivatives by the shared parameters and then by the track's own, whose prior information is
    `vague`. In each track the first shared ones may also have values of their own, with the
    variances `leeway`. The residuals r are those of a fit that has found these.
    """
    free, k, n_tracks = slice(len(leeway)), scores.shape[1] - len(vague), track.max(initial=-1) + 1
    products = products - products[:, :, free] @ np.linalg.solve(
        products[:, free, free] + np.diag(1 / leeway), products[:, free]
    )
    information, score = np.tile(np.diag(vague), (n_tracks, 1, 1)), np.zeros((n_tracks, len(vague)))
    np.add.at(information, track, products[:, k:, k:])
    np.add.at(score, track, scores[:, k:])
    root = np.linalg.cholesky(np.linalg.inv(information))
    taken, step = products[:, :k, k:] @ root[track], np.einsum("tpq,tp->tq", root, score)
    blocks = Blocks(track, products[:, :k, :k], taken)
    return blocks, scores[:, :k] - np.einsum("rkp,rp->rk", taken, step[track])


class Scatter(NamedTuple):
    """The width of a prior that some parameters share, from their own scatter (empirical Bayes)."""

    width: float
    """The root mean square of its posterior. So it stays wide where the tracks tell little, as the
    likeliest value would not."""
    log_odds: float
    """Of the likeliest width, against the likeliest of those that can be tolerated."""

    @classmethod
    def of(cls, information: Array, weighted: Array, widths: Array, tolerated: float) -> "Scatter":
        """Of independent parameters, for a prior that is flat over `widths`. `weighted` is the
        information times the likeliest parameters."""
        logs = log_evidence(information, weighted, widths)
        weights = np.exp(logs - logs.max()) * np.gradient(widths)
        width = float(np.sqrt(np.average(widths**2, weights=weights)))
        return cls(width, float(logs.max() - logs[widths <= tolerated].max()))


def log_evidence(information: Array, weighted: Array, widths: Array) -> Array:
    """For each width of a prior about zero, over that of no width. The last axis runs over
    independent parameters, and gives way to the widths."""
    information, weighted = information[..., None, :], weighted[..., None, :]
    gain = 1 + information * widths[:, None] ** 2
    return np.asarray((weighted**2 * widths[:, None] ** 2 / gain - np.log(gain)).sum(axis=-1) / 2)


def posterior(information: Array, weighted: Array, prior_variance: Array) -> Gaussian:
    """For a prior about zero."""
    covariance = np.linalg.inv(information + np.diag(1 / prior_variance))
    return Gaussian(covariance @ weighted, covariance)


def marginal(
    information: Array, weighted: Array, prior_variance: Array, members: Array
) -> tuple[Array, Array]:
    """The same two for the members alone, if the others have their prior."""
    others = ~members
    coupling = information[members][:, others]
    rest = posterior(information[others][:, others], weighted[others], prior_variance[others])
    return (
        information[members][:, members] - coupling @ rest.covariance @ coupling.T,
        weighted[members] - coupling @ rest.mean,
    )


def independent(information: Array, weighted: Array) -> tuple[Array, Array]:
    """The same two along the information's own axes."""
    values, vectors = np.linalg.eigh(information)
    return np.maximum(values, 0), weighted @ vectors
