"""Whether the hits' times are as the response model says, and a refit of it where they are not."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nemo_reco._support.arrays import Array, Columns, vectors
from nemo_reco.conditions.light import AtHome, other_facing
from nemo_reco.conditions.sample import Evidence
from nemo_reco.learning.network_fit import FirstHits, fitted_network, time_scores
from nemo_reco.learning.tally import KnownEvents, first_hits_along, n_known, observations
from nemo_reco.reconstruction.hypothesis import move
from nemo_reco.response import fit
from nemo_reco.response.model import ResponseModel
from nemo_reco.response.network import Feature
from nemo_reco.settings.reconstruction import ReconstructionSettings
from nemo_reco.telescope.coordinates import angle_between

_LEAST_HITS = 800
_CHANCE_GAIN = 15.0  # that all hits together may have by chance
_GAIN_OF_A_FIT = 0.35  # by shifts, of the hits of one track, since it leans on them
_LEAST_TRACKS = 50  # to refit the timing
_ERRORS_PER_GAIN = 20.0  # by which the angular errors grow without that
_SETTLED_ERRORS = 0.25  # by which a refit moves the median track, for it to be the last
_EPOCHS = 15  # of the network, in each of several refits
_PRIOR_SIGMA = 0.05  # of its weights; wider than a calibration's, since the base is known to misfit
_MOST_GAIN = 0.005  # of a hit's log-likelihood, by shifts or by a larger width
_BUNDLE_GAIN = 0.01  # more from above, where wide bundles blur the times
_MOST_NARROWING_GAIN = 0.06
"""By a smaller width. A fit to few hits leans on them, so in faint events they seem narrow."""
_MOST_FACING = 0.3
_LEVERS = [Feature.LOG_DISTANCE, Feature.LOG_FIRST_CHARGE, Feature.LOG_CHARGE]


def timing_sums(hits: FirstHits, n_tracks: int, model: ResponseModel) -> Columns:
    """One row. A time walk, other scattering or another clock of the light make the hits early or
    late by their charge and distance, and other jitter makes them wider or narrower."""
    assert model.network
    by_shift, by_width = time_scores(model.network, hits)
    scores = np.column_stack([by_shift, by_shift[:, None] * hits.features[:, _LEVERS], by_width])
    return {
        "n_hits": np.array([len(scores)]),
        "n_tracks": np.array([n_tracks]),
        "score": scores.sum(axis=0)[None],
        "scatter": (scores.T @ scores)[None],
    }


def gains_of(evidence: Evidence) -> tuple[float, float] | None:
    """The log-likelihood that a hit would gain from such shifts, and from another width. The second
    is negative for a smaller one. None if the hits are too few."""
    if "timing" not in evidence or evidence["timing"]["n_hits"].sum() < _LEAST_HITS:
        return None
    score, scatter, n_hits = (
        evidence["timing"][name].sum(axis=0) for name in ("score", "scatter", "n_hits")
    )
    by_shifts = score[:-1] @ np.linalg.pinv(scatter[:-1, :-1]) @ score[:-1] / 2
    by_shifts -= _GAIN_OF_A_FIT * evidence["timing"]["n_tracks"].sum()
    by_width = score[-1] ** 2 / scatter[-1, -1] / 2
    shifts, width = np.maximum(np.array([by_shifts, by_width]) - _CHANCE_GAIN, 0) / n_hits
    return float(shifts), float(np.sign(score[-1]) * width)


def scatters_otherwise(evidence: Evidence, model: ResponseModel) -> bool:
    """By far. That shows sooner in the light than in the peak of the times."""
    facing = other_facing(evidence["light"], AtHome.of(model)) if "light" in evidence else 0.0
    return abs(facing) > _MOST_FACING


def is_misfit(evidence: Evidence) -> bool:
    if not (gains := gains_of(evidence)):
        return False
    most = _MOST_GAIN + _BUNDLE_GAIN * evidence["links"]["from_above"].mean()
    return bool(max(gains) > most or gains[1] < -_MOST_NARROWING_GAIN)


def error_factor(evidence: Evidence) -> float:
    """For a misfit that the tracks are too few to mend. It is rough, and rather too large."""
    gains = gains_of(evidence) or (0.0, 0.0)
    return round(1 + _ERRORS_PER_GAIN * max(gains), 2)


def refitted(
    base: ResponseModel,
    now: ResponseModel,
    tracks: Sequence[KnownEvents],
    settings: ReconstructionSettings,
) -> ResponseModel | None:
    """The base with the mixtures and the network that suit these tracks, which were fitted with the
    model `now`. Its light stays, and with that its energies. None if the tracks are too few."""
    if n_known(tracks) < _LEAST_TRACKS:
        return None
    rng = np.random.default_rng(0)
    tracks = [KnownEvents(batch, drawn_within_errors(fitted, rng)) for batch, fitted in tracks]
    seen = observations(tracks, now)
    shapes = fit.signal_shapes(base, seen, base.noise_share)
    is_seen = seen.signal_pmts * shapes.sum(axis=-1) > 1
    mixtures = fit.fitted_mixtures(base.mixtures, shapes, is_seen, base.mixtures.weight.shape[-1])
    network = base.network and fitted_network(
        base.network, base.overall, first_hits_along(tracks, now, settings), _EPOCHS, _PRIOR_SIGMA
    )
    return replace(base, mixtures=mixtures, kind_share=shapes.sum(axis=-1), network=network)


def drawn_within_errors(tracks: Array, rng: np.random.Generator) -> Array:
    """A fit leans on its hits, so a model that is learnt from its residuals is too narrow. Those to
    a track drawn from its posterior are as wide as those to the true one (Celeux and Diebolt, "The
    SEM algorithm")."""
    variances, axes = np.linalg.eigh(tracks["covariance"][:, :5, :5])
    # The symmetric root, which does not depend on the signs that a processor gives the axes.
    roots = axes * np.sqrt(variances.clip(0))[:, None] @ axes.swapaxes(1, 2)
    drawn = tracks.copy()
    for track, root in zip(drawn, roots, strict=True):
        move(track, (*root @ rng.normal(size=5), 0.0))
    return drawn


def have_settled(before: Array, now: Array) -> bool:
    """Whether the last refit has hardly moved the tracks."""
    _, old, new = np.intersect1d(before["event"], now["event"], return_indices=True)
    moved = angle_between(vectors(before[old], "dir"), vectors(now[new], "dir"))
    return bool(len(moved) and np.median(moved / now["angular_error"][new]) < _SETTLED_ERRORS)
