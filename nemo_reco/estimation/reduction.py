"""Three ways to limit the number of components. Each leaves a small enough mixture as it is.

Sources: Frühwirth, "Track fitting with non-Gaussian noise", section 2; De Rosa and Petukhov,
"A Kalman Filter approach for track reconstruction in a neutrino telescope".
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from nemo_reco._support.arrays import Array
from nemo_reco.estimation.mixture import Mixture, normalise

Reduction: TypeAlias = Callable[[Mixture, int], Mixture]


def keep_heaviest(mixture: Mixture, max_components: int) -> Mixture:
    """Algorithm D: drop all but the heaviest components.

    Parameters
    ----------
    mixture : Mixture
        One that is small enough is returned as it is.
    max_components : int
        At least one.

    Returns
    -------
    Mixture
        Normalised again.

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> mixture = estimation.Mixture.scalar([0.5, 0.3, 0.2], [0, 0.1, 9], 1)
    >>> estimation.keep_heaviest(mixture, 2).weights
    array([0.625, 0.375])
    """
    if _is_small_enough(mixture, max_components):
        return mixture
    order = np.argsort(-mixture.log_weights, axis=-1, kind="stable")
    kept = _select(mixture, order[..., :max_components])
    return kept._replace(log_weights=normalise(kept.log_weights)[0])


def merge_closest(mixture: Mixture, max_components: int) -> Mixture:
    """Algorithm C: merge pairs that are close in symmetric Kullback-Leibler distance.

    The heaviest unused component is merged with its nearest unused one, until few enough are left.
    If all are used before that, the pairing starts again. Mean and covariance are preserved.
    The covariances must be invertible.

    Parameters
    ----------
    mixture : Mixture
        One that is small enough is returned as it is.
    max_components : int
        At least one.

    Returns
    -------
    Mixture

    Examples
    --------
    >>> from nemo_reco import estimation
    >>> mixture = estimation.Mixture.scalar([0.5, 0.3, 0.2], [0, 0.1, 9], 1)
    >>> estimation.merge_closest(mixture, 2).weights
    array([0.8, 0.2])
    """
    while not _is_small_enough(mixture, max_components):
        if max_components == 1:
            return mixture.collapse().as_mixture()
        mixture = _merge_pairs(mixture, min(mixture.size - max_components, mixture.size // 2))
    return mixture


def resample(mixture: Mixture, max_components: int, rng: np.random.Generator) -> Mixture:
    """Draw components by weight, systematically; the draws may repeat and have equal weights.

    For a filter, bind the generator first: ``functools.partial(resample, rng=rng)``.

    Parameters
    ----------
    mixture : Mixture
        One that is small enough is returned as it is.
    max_components : int
        At least one.
    rng : numpy.random.Generator
        Gives the phase of the draws.

    Returns
    -------
    Mixture

    Examples
    --------
    >>> import numpy as np
    >>> from nemo_reco import estimation
    >>> mixture = estimation.Mixture.scalar([0.5, 0.3, 0.2], [0, 0.1, 9], 1)
    >>> estimation.resample(mixture, 2, np.random.default_rng(0)).weights
    array([0.5, 0.5])
    """
    if _is_small_enough(mixture, max_components):
        return mixture
    start = rng.random((*mixture.log_weights.shape[:-1], 1))
    marks = (start + np.arange(max_components)) / max_components
    borders = np.cumsum(mixture.weights, axis=-1)[..., :-1]
    drawn = (borders[..., None, :] <= marks[..., None]).sum(axis=-1)
    equal = np.full(drawn.shape, -np.log(max_components))
    return _select(mixture, drawn)._replace(log_weights=equal)


def _is_small_enough(mixture: Mixture, max_components: int) -> bool:
    if max_components < 1:
        raise ValueError(f"a mixture needs at least one component, not {max_components}")
    return mixture.size <= max_components


def _select(mixture: Mixture, chosen: Array) -> Mixture:
    """The components `chosen`, which has the mixture's leading axes and then any others."""
    batch = mixture.log_weights.shape[:-1]
    extra_axes = (..., *[None] * (chosen.ndim - len(batch)))
    tracks: tuple[Array, ...] = np.indices(batch, sparse=True)
    index = (*(axis[extra_axes] for axis in tracks), chosen)
    return Mixture(*(part[index] for part in mixture))


def _distances(mixture: Mixture) -> Array:
    """tr[(V₁ − V₂)(G₂ − G₁)] + (μ₁ − μ₂)ᵀ(G₁ + G₂)(μ₁ − μ₂) for every pair, with G = V⁻¹."""
    _, means, covariances = mixture
    inverses = np.linalg.inv(covariances)
    flat = (*means.shape[:-1], -1)
    traces = inverses.reshape(flat) @ covariances.reshape(flat).mT
    gaps = means[..., None, :, :] - means[..., :, None, :]
    one_way = traces - means.shape[-1] + np.einsum("...a,...a->...", gaps @ inverses, gaps)
    return one_way + one_way.mT


def _choose_pairs(mixture: Mixture, count: int) -> tuple[Array, Array]:
    """The indices of `count` pairs (..., count, 2) and of the components left over."""
    batch, size = mixture.log_weights.shape[:-1], mixture.size
    log_weights = mixture.log_weights.reshape(-1, size)
    distances = np.nan_to_num(_distances(mixture)).reshape(-1, size, size)
    rows = np.arange(len(log_weights))
    is_used = np.zeros(log_weights.shape, bool)
    pairs = np.empty((len(rows), count, 2), int)
    for pair in range(count):
        heaviest = np.where(is_used, -np.inf, log_weights).argmax(axis=1)
        is_used[rows, heaviest] = True
        nearest = np.where(is_used, np.inf, distances[rows, heaviest]).argmin(axis=1)
        is_used[rows, nearest] = True
        pairs[:, pair, 0], pairs[:, pair, 1] = heaviest, nearest
    unused = np.nonzero(~is_used)[1]
    return pairs.reshape(*batch, count, 2), unused.reshape(*batch, size - 2 * count)


def _merge_pairs(mixture: Mixture, count: int) -> Mixture:
    paired, unused = (_select(mixture, chosen) for chosen in _choose_pairs(mixture, count))
    shares, log_weights = normalise(paired.log_weights)
    merged = paired._replace(log_weights=shares).collapse()
    return Mixture(
        np.concatenate([log_weights, unused.log_weights], axis=-1),
        np.concatenate([merged.mean, unused.means], axis=-2),
        np.concatenate([merged.covariance, unused.covariances], axis=-3),
    )
